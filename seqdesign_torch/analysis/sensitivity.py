"""Which inputs matter: Sobol indices and main effects of an emulator, with their uncertainty."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from ..errors import warn
from ..inputs.distributions import Inputs
from ..models.surrogate import Surrogate
from .interval import interval

# Independent samples, whose spread is the sampling error, and the most evaluations in all.
_REPLICATES, _EVALUATIONS = 8, 2**17
# Paths, and the pairs of points on which each is seen.
_PATHS, _PAIRS = 256, 128
# No interval is narrower. The model cannot tell an input that matters so little from an idle one.
_RESOLUTION = 1e-4


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity:
    """Shares of an output's variance under the inputs' distribution.

    Attributes:
        first: `d`, what each input explains alone.
        total: `d`, the same with all its interactions. Near 0, the input can be fixed.
        first_interval, total_interval: `d x 2`, 95%, for the model's and the sample's error.
    """

    names: list[str]
    first: Tensor
    total: Tensor
    first_interval: Tensor
    total_interval: Tensor

    def __repr__(self) -> str:
        width, cell = max(map(len, [*self.names, "Input"])), "{:.3f} ({:.3f} to {:.3f})"
        lines = [f"{'Input':{width}}  {'Alone':23}With interactions"]
        for i in self.total.argsort(descending=True, stable=True).tolist():
            alone = cell.format(self.first[i], *self.first_interval[i])
            total = cell.format(self.total[i], *self.total_interval[i])
            lines.append(f"{self.names[i]:{width}}  {alone} {total}")
        return "\n".join(lines)


def require_independent(inputs: Inputs) -> None:
    if not inputs.is_independent:
        raise ValueError(
            f"Sobol indices need independent inputs, and these are a {type(inputs).__name__}. "
            "Tell the runs to a Study with a distribution for each input, if that is near enough."
        )


def _mixed(A: Tensor, B: Tensor, column: int) -> Tensor:
    mixed = A.clone()
    mixed[:, column] = B[:, column]
    return mixed


def _shares(a: Tensor, b: Tensor, mixed: Tensor) -> Tensor:
    """From outputs, `... x n`: Saltelli's first-order and Jansen's total index, `2 x ...`."""
    variance, mean = torch.var_mean(torch.cat([a, b], -1), -1)
    change = mixed - a
    first = ((b - mean[..., None]) * change).mean(-1)
    return torch.stack([first, change.square().mean(-1) / 2]) / variance.clamp_min(1e-300)


def _paths(surrogate: Surrogate, X: Tensor, rng: np.random.Generator) -> Tensor:
    """In the user's units. Differences between near points need all their dependence."""
    paths = surrogate.paths(X, _PATHS, rng, over=surrogate.inputs, rank=len(X))
    return surrogate.scale.inverse(paths)


def _shifts(
    surrogate: Surrogate, inputs: Inputs, column: int, rng: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """`paths x 2`: each path's indices, minus the mean's on the same points.

    Also the share of the variance that the runs leave unknown.
    """
    A, B = inputs.paired_samples(_PAIRS, rng).to(surrogate.X)
    X = torch.cat([A, B, _mixed(A, B, column)])
    outputs = torch.cat([surrogate.predict(X)[None], _paths(surrogate, X, rng)])
    shares = _shares(*outputs.chunk(3, 1))
    unknown = (outputs[1:] - outputs[0]).square().mean(1).median()
    unknown /= (unknown + outputs[0].var()).clamp_min(1e-300)
    return (shares[:, 1:] - shares[:, :1]).T, unknown


@torch.no_grad()
def sensitivity(surrogate: Surrogate, inputs: Inputs, rng: np.random.Generator) -> Sensitivity:
    f = surrogate.predict
    require_independent(inputs)
    if not surrogate.moments.y.std() > 0:
        raise ValueError("Every run gave the same output, so no input is known to matter.")
    for sentinel, _ in surrogate.sentinels:
        warn(
            f"{sentinel}. The indices are those of the other outputs, carried on over that region."
        )
    varied = [i for i, name in enumerate(inputs.names) if name not in inputs.constants]
    size = 2 ** max(int(np.log2(_EVALUATIONS / _REPLICATES / (len(varied) + 2))), 8)
    samples = [inputs.paired_samples(size, rng) for _ in range(_REPLICATES)]
    A, B = torch.cat(samples, 1).to(surrogate.X)
    a, b = f(A), f(B)
    shares, ends = a.new_zeros(2, inputs.dim), a.new_zeros(2, inputs.dim, 2)
    student = stats.t.ppf(0.975, _REPLICATES - 1)
    for i in varied:
        outputs = a, b, f(_mixed(A, B, i))
        shares[:, i] = share = _shares(*outputs).clamp(0, 1)
        each = _shares(*(x.view(_REPLICATES, -1) for x in outputs))
        error = student * each.std(1) / _REPLICATES**0.5 + _RESOLUTION
        shifts, unknown = _shifts(surrogate, inputs, i, rng)
        down, up = interval(0.0, shifts, error.cpu()).to(share)
        # Few runs can make an input look idle to every path. What is unknown may belong to any.
        ends[:, i, 0] = share - down.hypot(unknown * share)
        ends[:, i, 1] = share + up.hypot(unknown * (1 - share))
    return Sensitivity(
        list(inputs.names), shares[0].minimum(shares[1]), shares[1], *ends.clamp(0, 1)
    )


@torch.no_grad()
def main_effect(
    surrogate: Surrogate, inputs: Inputs, column: int, rng: np.random.Generator
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Values of one input; at each, the output's mean over the others, and its 95% band."""
    require_independent(inputs)
    levels = torch.linspace(0.002, 0.998, 21, dtype=torch.float64, device="cpu")
    values = inputs.typical[:, column].quantile(levels, interpolation="nearest").unique()
    values = values.to(surrogate.X)

    def rows(count: int) -> Tensor:
        X = inputs.sample(count, rng).to(values).repeat(len(values), 1, 1)
        X[..., column] = values[:, None]
        return X.flatten(0, 1)

    mean, few = surrogate.predict(rows(512)).view(len(values), -1).mean(1), rows(32)
    errors = _paths(surrogate, few, rng) - surrogate.predict(few)
    low, high = interval(mean.cpu(), errors.view(_PATHS, len(values), -1).mean(2)).to(mean)
    return values, mean, low, high
