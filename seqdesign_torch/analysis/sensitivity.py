"""Which inputs matter: an emulator's indices and main effects, with their uncertainty."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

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
from .shapley import chains, effects

# Independent samples, whose spread is the sampling error, and the most evaluations in all.
_REPLICATES, _EVALUATIONS = 8, 2**17
# Paths, and the pairs of points on which each is seen.
_PATHS, _PAIRS = 256, 128
# No interval is narrower. The model cannot tell an input that matters so little from an idle one.
_RESOLUTION = 1e-4
# From the replicates' standard deviation to half an interval.
_STUDENT = float(stats.t.ppf(0.975, _REPLICATES - 1)) / _REPLICATES**0.5
# A table only samples how its inputs depend on each other. Over the root of its rows, this is the
# error that the replicates all share.
_FEW_ROWS = 1.0

Outputs = Callable[[Tensor], Tensor]  # `n x d` to `n`, NaN where there is none


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity:
    """Shares of an output's variance under the inputs' distribution.

    Independent inputs get Sobol indices, and dependent ones Shapley effects. The others are None.

    Attributes:
        first: `d`, what each input explains alone.
        total: `d`, the same with all its interactions. Near 0, the input can be fixed.
        shapley: `d`, each input's own part, and an even share of what it has in common with others.
            They add up to 1.
        first_interval, total_interval, shapley_interval: `d x 2`, 95%, for the model's and the
            sample's error.
        scatter, scatter_interval: of a stochastic output, the share that no input explains. The
            others are then of the rest, as shares of the whole.
    """

    names: list[str]
    first: Tensor | None
    total: Tensor | None
    first_interval: Tensor | None
    total_interval: Tensor | None
    shapley: Tensor | None = None
    shapley_interval: Tensor | None = None
    scatter: float | None = None
    scatter_interval: tuple[float, float] | None = None

    @property
    def _kinds(self) -> dict[str, Any]:
        """The shares and their intervals, by heading. The last kind ranks the inputs."""
        if self.shapley is not None:
            return {"Shapley effect": (self.shapley, self.shapley_interval)}
        return {
            "Alone": (self.first, self.first_interval),
            "With interactions": (self.total, self.total_interval),
        }

    @property
    def _ranking(self) -> tuple[Tensor, Tensor]:
        return list(self._kinds.values())[-1]

    def __repr__(self) -> str:
        width, cell = max(map(len, [*self.names, "Input"])), "{:.3f} ({:.3f} to {:.3f})"
        lines = [f"{'Input':{width}}  {''.join(f'{kind:23}' for kind in self._kinds)}".rstrip()]
        for i in self._ranking[0].argsort(descending=True, stable=True).tolist():
            cells = (cell.format(shares[i], *ends[i]) for shares, ends in self._kinds.values())
            lines.append(f"{self.names[i]:{width}}  {' '.join(cells)}")
        if self.scatter_interval is not None:
            lines.append(f"Scatter: {cell.format(self.scatter, *self.scatter_interval)}")
        return "\n".join(lines)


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
    z = surrogate.paths(X, _PATHS, rng, over=surrogate.inputs, rank=len(X))
    return surrogate.expected(X, z)


def _on_paths(surrogate: Surrogate, X: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """The outputs by the mean and then on each path, and flags of those that are in no region."""
    outputs = torch.cat([surrogate.predict(X)[None], _paths(surrogate, X, rng)])
    kept = ~surrogate.in_regions(X).repeat(len(outputs), 1)
    kept[1:] = True
    for region in surrogate.regions:
        kept[1:] &= region.paths(X, _PATHS, rng) <= 0
    return outputs, kept


def _unknown(outputs: Tensor, weights: Tensor) -> Tensor:
    """From those outputs, the share of the variance that the runs leave unknown."""
    unknown = _average((outputs[1:] - outputs[0]).square(), weights).median()
    return unknown / (unknown + _variance(outputs[0], weights)).clamp_min(1e-300)


def _shifts(
    surrogate: Surrogate, sampler: PairSampler, column: int, rng: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """`paths x 2`: each path's indices, minus the mean's on the same points.

    Also the share of the variance that the runs leave unknown.
    """
    pairs = Pairs(*(x.to(surrogate.X) for x in sampler.draw(_PAIRS, rng)))
    X = torch.cat([*pairs.X, pairs.mixed(column)])
    outputs, kept = _on_paths(surrogate, X, rng)
    weights = _weights(pairs, torch.stack(kept.chunk(3, 1)), column)
    shares = _shares(torch.stack(outputs.chunk(3, 1)), weights)
    both, own = outputs[:, : 2 * _PAIRS], pairs.weights.prod(2).flatten() * kept[0, : 2 * _PAIRS]
    return (shares[:, 1:] - shares[:, :1]).T, _unknown(both, own)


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


def _ends(shares: Tensor, shifts: Tensor, error: Tensor, unknown: Tensor) -> Tensor:
    """`... x 2`."""
    # Few runs can make an input look idle to every path. What is unknown may belong to any.
    down, up = interval(0.0, shifts, error.cpu() + _RESOLUTION).to(shares)
    low, high = shares - down.hypot(unknown * shares), shares + up.hypot(unknown * (1 - shares))
    return torch.stack([low, high], -1).clamp(0, 1)


def _sobol(
    surrogate: Surrogate, f: Outputs, inputs: Inputs, varied: list[int], rng: np.random.Generator
) -> tuple[Tensor, Tensor, float]:
    """`2 x d` first-order and total indices, their ends, and the share of cases with no output."""
    size = 2 ** max(int(np.log2(_EVALUATIONS / _REPLICATES / (len(varied) + 2))), 8)
    sampler = PairSampler.leaning_to(lambda X: f(X).cpu(), inputs, rng)
    samples = zip(*(sampler.draw(size, rng) for _ in range(_REPLICATES)), strict=True)
    pairs = Pairs(*(torch.cat(x, 1).to(surrogate.X) for x in samples))
    a, b = map(f, pairs.X)
    shares, ends = a.new_zeros(2, inputs.dim), a.new_zeros(2, inputs.dim, 2)
    for i in varied:
        outputs = torch.stack([a, b, f(pairs.mixed(i))])
        parts = outputs.nan_to_num(), _weights(pairs, ~outputs.isnan(), i)
        shares[:, i] = share = _shares(*parts).clamp(0, 1)
        each = _shares(*(x.unflatten(1, (_REPLICATES, -1)) for x in parts))
        shifts, unknown = _shifts(surrogate, sampler, i, rng)
        ends[:, i] = _ends(share, shifts, _STUDENT * each.std(1), unknown)
    shares[0] = shares[0].minimum(shares[1])
    ends[0, :, 0].clamp_max_(shares[0])
    return shares, ends, float(_average(a.isnan(), pairs.weights[0].prod(1)))


def _shapley(
    surrogate: Surrogate, f: Outputs, inputs: Inputs, varied: list[int], rng: np.random.Generator
) -> tuple[Tensor, Tensor, float]:
    """The same for `1 x d` Shapley effects."""
    each, length = [], len(varied) + 1
    for _ in range(_REPLICATES):
        X, orders = chains(inputs, varied, 4 * _EVALUATIONS // _REPLICATES // length, rng)
        outputs = f(X.flatten(0, 1)).view(X.shape[:2])
        each.append(effects(outputs, orders.to(outputs.device), inputs.dim))
    rows = slice(max(min(_PAIRS, 8 * _PAIRS // length), 8))
    few, orders = X[rows].flatten(0, 1).to(surrogate.X), orders[rows].to(outputs.device)
    paths, kept = _on_paths(surrogate, few, rng)
    along = paths.masked_fill(~kept, torch.nan).unflatten(1, (-1, length))
    found = effects(along, orders, inputs.dim)
    shares, spread = torch.stack(each).mean(0).clamp(0, 1), torch.stack(each).std(0)
    # They add up to 1, so an error in one is an error in the others, and the bound is for all.
    student = float(stats.t.ppf(1 - 0.025 / len(varied), _REPLICATES - 1))
    error = student * spread / _REPLICATES**0.5 + _FEW_ROWS / inputs.size**0.5
    ends = _ends(shares, found[1:] - found[0], error, _unknown(paths, kept[0].double()))
    ends[[i for i in range(inputs.dim) if i not in varied]] = 0
    return shares[None], ends[None], float(outputs[:, 0].isnan().double().mean())


def _scatter_share(surrogate: Surrogate, inputs: Inputs, rng: np.random.Generator) -> Tensor:
    """Of the whole variance; then the ends of its interval."""
    assert surrogate.scatter is not None

    def log_odds(X: Tensor, z: Tensor, logs: Tensor | None = None) -> Tensor:
        mean, variance = surrogate.run_moments(X, z, logs)
        return (variance.mean(-1) + 1e-300).log() - (mean.var(-1) + 1e-300).log()

    X = inputs.sample(2**14, rng).to(surrogate.X)
    few, whole = X[:256], log_odds(X, surrogate.moments.mean(X))
    paths = (own.paths(few, _PATHS, rng) for own in (surrogate, surrogate.scatter.size))
    shifts = log_odds(few, *paths) - log_odds(few, surrogate.moments.mean(few))
    return torch.cat([whole[None], interval(float(whole), shifts).to(whole)]).sigmoid()


@torch.no_grad()
def sensitivity(surrogate: Surrogate, inputs: Inputs, rng: np.random.Generator) -> Sensitivity:
    """Over the cases that have an output."""

    def f(X: Tensor) -> Tensor:
        X = X.to(surrogate.X)
        return surrogate.predict(X).masked_fill(surrogate.in_regions(X), torch.nan)

    if not surrogate.moments.y.std() > 0:
        raise ValueError("Every run gave the same output, so no input is known to matter.")
    varied = [i for i, name in enumerate(inputs.names) if name not in inputs.constants]
    method = _sobol if inputs.is_independent else _shapley
    shares, ends, lost = method(surrogate, f, inputs, varied, rng)
    for words in unseen_warnings(surrogate, inputs.typical.to(shares), "the indices"):
        warn(words)
    held = unvaried(surrogate)
    _warn_of_gaps(surrogate, lost, [inputs.names[i] for i in held])
    if held:
        ends[..., 0], ends[:, held, 1] = 0, 1
    found: dict[str, Any] = dict.fromkeys(["first", "total", "first_interval", "total_interval"])
    if surrogate.scatter is not None:
        share, low, high = _scatter_share(surrogate, inputs, rng).tolist()
        found |= {"scatter": share, "scatter_interval": (low, high)}
        shares, ends = shares * (1 - share), ends * ends.new_tensor([1 - high, 1 - low])
    for i, kind in enumerate(["first", "total"] if inputs.is_independent else ["shapley"]):
        found |= {kind: shares[i], f"{kind}_interval": ends[i]}
    return Sensitivity(list(inputs.names), **found)


@torch.no_grad()
def main_effect(
    surrogate: Surrogate, inputs: Inputs, column: int, rng: np.random.Generator
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Values of one input; at each, the output's mean given that value, and its 95% band.

    The mean is over the cases that have an output; NaN if few do, or if no run has varied it.
    """
    levels = torch.linspace(0.002, 0.998, 21, dtype=torch.float64, device="cpu")
    values = inputs.typical[:, column].quantile(levels, interpolation="nearest").unique()
    values = values.to(surrogate.X)

    def rows(count: int) -> tuple[Tensor, Tensor]:
        if column in inputs.dependent:
            cases = inputs.sample(2**16, rng).to(values)
            gaps = (cases[:, column] - values[:, None]).abs()
            nearest = gaps.argsort(stable=True)[:, : max(len(cases) // 32, 2)]
            X = cases[nearest[:, rng.permutation(nearest.shape[1])[:count]]]
        else:
            X = inputs.sample(count, rng).to(values).repeat(len(values), 1, 1)
            X[..., column] = values[:, None]
        return X.flatten(0, 1), ~surrogate.in_regions(X.flatten(0, 1)).view(len(values), -1)

    is_dependent = column in inputs.dependent
    (many, kept), (few, kept_of_few) = rows(2048 if is_dependent else 512), rows(32)
    outputs = surrogate.predict(many).view_as(kept)
    mean = _average(outputs, kept.double())
    # Even points, the same at each value, have next to no error. The nearest cases are neither.
    error = is_dependent * 2 * (_variance(outputs, kept.double()) / kept.shape[1]).sqrt().cpu()
    errors = (_paths(surrogate, few, rng) - surrogate.predict(few)).view(_PATHS, len(values), -1)
    low, high = interval(mean.cpu(), _average(errors, kept_of_few.double()), error).to(mean)
    unknown = (kept_of_few.sum(1) < 2) | (column in unvaried(surrogate))
    ends = surrogate.kind.floor, surrogate.kind.ceiling
    mean, low, high = torch.stack([mean, low, high]).clamp(*ends).masked_fill(unknown, torch.nan)
    return values, mean, low, high
