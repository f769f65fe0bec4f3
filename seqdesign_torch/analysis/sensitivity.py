"""Which inputs matter: Sobol indices and main effects of an emulator, with their uncertainty."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from ..errors import warn
from ..inputs.distributions import Inputs
from ..inputs.naming import listed
from ..models.surrogate import Surrogate
from .diagnostics import unseen_warnings, unvaried
from .interval import interval
from .pairs import Pairs, PairSampler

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


def _average(values: Tensor, weights: Tensor) -> Tensor:
    return (values * weights).sum(-1) / weights.sum(-1).clamp_min(1e-300)


def _variance(values: Tensor, weights: Tensor) -> Tensor:
    return _average((values - _average(values, weights)[..., None]).square(), weights)


def _weights(pairs: Pairs, kept: Tensor, column: int) -> Tensor:
    """`2 x ... x n`: of the terms of the first-order index, and of the total one.

    `kept`, `3 x ... x n`, flags the points that have an output in each sample and in the mixed one.
    """
    (a, b), crossed = pairs.weights.prod(2), pairs.weights[1, :, column]
    return torch.stack([a * b * kept.all(0), a * crossed * kept[0] * kept[2]])


def _shares(outputs: Tensor, weights: Tensor) -> Tensor:
    """From outputs, `3 x ... x n`: Saltelli's first-order and Jansen's total index, `2 x ...`.

    Each is a share of the variance among its own cases, which a region may have thinned.
    """
    (a, b, mixed), (first, total) = outputs, weights
    alone = _average((b - _average(b, first)[..., None]) * (mixed - a), first)
    parts = torch.stack([alone, _average((mixed - a).square(), total) / 2])
    both = torch.stack([torch.cat([a, b], -1), torch.cat([a, mixed], -1)])
    return parts / _variance(both, torch.cat([weights, weights], -1)).clamp_min(1e-300)


def _paths(surrogate: Surrogate, X: Tensor, rng: np.random.Generator) -> Tensor:
    """In the user's units. Differences between near points need all their dependence."""
    return surrogate.outputs(surrogate.paths(X, _PATHS, rng, over=surrogate.inputs, rank=len(X)))


def _shifts(
    surrogate: Surrogate, sampler: PairSampler, column: int, rng: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """`paths x 2`: each path's indices, minus the mean's on the same points.

    Also the share of the variance that the runs leave unknown.
    """
    pairs = Pairs(*(x.to(surrogate.X) for x in sampler.draw(_PAIRS, rng)))
    X = torch.cat([*pairs.X, pairs.mixed(column)])
    outputs = torch.cat([surrogate.predict(X)[None], _paths(surrogate, X, rng)])
    kept = ~surrogate.in_regions(X).repeat(len(outputs), 1)
    kept[1:] = True
    for region in surrogate.regions:
        kept[1:] &= region.paths(X, _PATHS, rng) <= 0
    weights = _weights(pairs, torch.stack(kept.chunk(3, 1)), column)
    shares = _shares(torch.stack(outputs.chunk(3, 1)), weights)
    both, own = outputs[:, : 2 * _PAIRS], pairs.weights.prod(2).flatten() * kept[0, : 2 * _PAIRS]
    unknown = _average((both[1:] - both[0]).square(), own).median()
    unknown /= (unknown + _variance(both[0], own)).clamp_min(1e-300)
    return (shares[:, 1:] - shares[:, :1]).T, unknown


def _warn_of_gaps(surrogate: Surrogate, lost: float, held: list[str]) -> None:
    if surrogate.regions:
        warn(
            f"About {100 * lost:.2g}% of cases fail or give a sentinel value. The indices are "
            "those of the other outputs, and leave out what causes that."
        )
    elif surrogate.crashes is not None:
        warn("Some runs failed. Where they lie, the indices rest on outputs that are extrapolated.")
    if held:
        warn(
            f"The runs hardly vary {listed(held)}, so that share is unknown, and the others may be "
            "smaller by any amount. Make runs at other values."
        )


@torch.no_grad()
def sensitivity(surrogate: Surrogate, inputs: Inputs, rng: np.random.Generator) -> Sensitivity:
    """Over the cases that have an output."""

    def f(X: Tensor) -> Tensor:
        X = X.to(surrogate.X)
        return surrogate.predict(X).masked_fill(surrogate.in_regions(X), torch.nan)

    require_independent(inputs)
    if not surrogate.moments.y.std() > 0:
        raise ValueError("Every run gave the same output, so no input is known to matter.")
    varied = [i for i, name in enumerate(inputs.names) if name not in inputs.constants]
    size = 2 ** max(int(np.log2(_EVALUATIONS / _REPLICATES / (len(varied) + 2))), 8)
    sampler = PairSampler.leaning_to(lambda X: f(X).cpu(), inputs, rng)
    samples = zip(*(sampler.draw(size, rng) for _ in range(_REPLICATES)), strict=True)
    pairs = Pairs(*(torch.cat(x, 1).to(surrogate.X) for x in samples))
    a, b = map(f, pairs.X)
    for words in unseen_warnings(surrogate, inputs.typical.to(a), "the indices"):
        warn(words)
    held = unvaried(surrogate)
    lost = float(_average(a.isnan(), pairs.weights[0].prod(1)))
    _warn_of_gaps(surrogate, lost, [inputs.names[i] for i in held])
    shares, ends = a.new_zeros(2, inputs.dim), a.new_zeros(2, inputs.dim, 2)
    student = stats.t.ppf(0.975, _REPLICATES - 1)
    for i in varied:
        outputs = torch.stack([a, b, f(pairs.mixed(i))])
        parts = outputs.nan_to_num(), _weights(pairs, ~outputs.isnan(), i)
        shares[:, i] = share = _shares(*parts).clamp(0, 1)
        each = _shares(*(x.unflatten(1, (_REPLICATES, -1)) for x in parts))
        error = student * each.std(1) / _REPLICATES**0.5 + _RESOLUTION
        shifts, unknown = _shifts(surrogate, sampler, i, rng)
        down, up = interval(0.0, shifts, error.cpu()).to(share)
        # Few runs can make an input look idle to every path. What is unknown may belong to any.
        ends[:, i, 0] = share - down.hypot(unknown * share)
        ends[:, i, 1] = share + up.hypot(unknown * (1 - share))
    if held:
        ends[..., 0], ends[:, held, 1] = 0, 1
    first = shares[0].minimum(shares[1])
    ends[0, :, 0].clamp_max_(first)
    return Sensitivity(list(inputs.names), first, shares[1], *ends.clamp(0, 1))


@torch.no_grad()
def main_effect(
    surrogate: Surrogate, inputs: Inputs, column: int, rng: np.random.Generator
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Values of one input; at each, the output's mean over the others, and its 95% band.

    The mean is over the cases that have an output; NaN if few do, or if no run has varied it.
    """
    require_independent(inputs)
    levels = torch.linspace(0.002, 0.998, 21, dtype=torch.float64, device="cpu")
    values = inputs.typical[:, column].quantile(levels, interpolation="nearest").unique()
    values = values.to(surrogate.X)

    def rows(count: int) -> tuple[Tensor, Tensor]:
        X = inputs.sample(count, rng).to(values).repeat(len(values), 1, 1)
        X[..., column] = values[:, None]
        return X.flatten(0, 1), ~surrogate.in_regions(X.flatten(0, 1)).view(len(values), -1)

    (many, kept), (few, kept_of_few) = rows(512), rows(32)
    mean = _average(surrogate.predict(many).view_as(kept), kept.double())
    errors = (_paths(surrogate, few, rng) - surrogate.predict(few)).view(_PATHS, len(values), -1)
    low, high = interval(mean.cpu(), _average(errors, kept_of_few.double())).to(mean)
    unknown = (kept_of_few.sum(1) < 2) | (column in unvaried(surrogate))
    ends = surrogate.kind.floor, surrogate.kind.ceiling
    mean, low, high = torch.stack([mean, low, high]).clamp(*ends).masked_fill(unknown, torch.nan)
    return values, mean, low, high
