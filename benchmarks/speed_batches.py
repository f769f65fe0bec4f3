"""A batch of models in one call, beside a loop over the same models."""

from collections.abc import Iterator

import numpy as np
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from meters import cuda_counts, gradient, seconds, sized
from speed_cases import require_agreement
from torch import Tensor

import seqdesign_torch as sd
from seqdesign_torch.inputs.parsing import as_inputs
from seqdesign_torch.problems import PROBLEMS

BRANIN = PROBLEMS["branin"]


def drawn(*shape: int, seed: int) -> Tensor:
    size = torch.Size(shape).numel()
    return as_inputs(BRANIN.inputs).sample(size, np.random.default_rng(seed)).view(*shape, 2)


def model_of(X: Tensor, y: Tensor, lengthscale: Tensor) -> SingleTaskGP:
    model = SingleTaskGP(X, y[..., None], input_transform=Normalize(2, batch_shape=y.shape[:-1]))
    model.covar_module.lengthscale = lengthscale
    return model.eval()


def batch_rows(device: torch.device) -> Iterator[list[str]]:
    """Replications of the Branin experiment at 22 runs: one candidate each, with its gradient."""
    yield ["Criterion", "Batch, ms", "Loop, ms", "Ratio", "Operations, 2 → all models", "Waits"]
    count, sample = sized(32, 3), drawn(200, seed=1).to(device)
    X = drawn(count, 22, seed=0)
    y = BRANIN(X.flatten(0, 1)).view(count, -1)
    scales = torch.linspace(0.2, 0.4, count, dtype=X.dtype).view(-1, 1, 1).expand(-1, 1, 2)
    parts = [x.to(device) for x in (X, y, scales)]
    models = [model_of(*own) for own in zip(*parts, strict=True)]
    batch, two = model_of(*parts), model_of(*(x[:2] for x in parts))
    level, best = float(y.quantile(0.85)), float(y.min())

    def improvement(model: SingleTaskGP) -> sd.qLogAnalyticExpectedImprovement:
        return sd.qLogAnalyticExpectedImprovement(model, best, maximize=False)

    for name, make, q in (
        ("J^Var", lambda model: sd.LogQuantileVariance(model, sample, 0.85), 1),
        ("Excursion variance", lambda model: sd.LogExcursionVariance(model, sample, level), 1),
        ("q-EI, q = 1", improvement, 1),
        ("q-EI, q = 4", improvement, 4),
    ):
        new = drawn(count, q, seed=2).to(device)
        together = gradient(make(batch), new)
        each = [gradient(make(model), x) for model, x in zip(models, new, strict=True)]
        require_agreement(together()[0], torch.stack([call()[0] for call in each]), 1e-5)
        one, loop = seconds([together, lambda each=each: [call() for call in each]], device, 2.0)
        few = gradient(make(two), new[:2])
        few()  # which fills the model's caches
        counts = zip(cuda_counts(few), cuda_counts(together), strict=True)
        times = f"{1e3 * one:.1f}", f"{1e3 * loop:.0f}", f"{one / loop:.3f}"
        yield [name, *times, *(f"{a} → {b}" for a, b in counts)]
