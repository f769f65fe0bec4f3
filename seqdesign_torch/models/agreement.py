"""How well each coarse level agrees with the finest, and whether it helps to predict that."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..inputs.categories import embedded
from ..inputs.distributions import Inputs
from ..inputs.levels import Levels
from .kernels import quadratic
from .kriging import Kriging
from .output_scale import has_one_sign
from .selection import density_score
from .shared import components

# A level must raise the log density of the finest runs: by this much, unless it also cuts their
# squared errors to that share. One run far from all others can swamp those squares.
_LIKELIER, _HELPS = 4.0, 0.5
# Where they are this share of the output's variance, no help is needed, and that correlation does.
_NEGLIGIBLE, _ALIKE = 1e-3, 0.9
# A level's output is known where its variance is below this share of that over its runs.
_KNOWN = 0.05
_LEAST_RUNS = 3


class Coarse(NamedTuple):
    """One output's runs below the finest level, on the CPU."""

    X: Tensor  # `n x d`, of those that succeeded
    Y: Tensor  # `n x m`
    aligned: Tensor  # the same, as its model takes them
    usable: Tensor  # flags of those that gave no sentinel value
    helpful: Sequence[int]  # the ranks of the levels that its model has


def _as_numbers(Y: Tensor) -> Tensor:
    """One for each of `n x m` outputs."""
    return (components(Y) if Y.shape[1] > 1 else Y)[:, 0]


def _pooled(X: Tensor, Y: Tensor) -> tuple[Tensor, Tensor]:
    """With the mean of any repeats."""
    X, index, counts = X.unique(dim=0, return_inverse=True, return_counts=True)
    return X, Y.new_zeros(len(X), Y.shape[1]).index_add_(0, index, Y) / counts[:, None]


def _quick_model(
    inputs: Inputs, X: Tensor, y: Tensor, levels: Levels | None = None, scale: str = "plain"
) -> Kriging:
    """With priors, since the runs may be very few."""
    warp, fidelity = embedded(inputs.scale, inputs.categories), levels and levels.argument
    model = Kriging(
        X, y, kernel=quadratic.NAME, input_transform=warp, output_scale=scale, fidelity=fidelity
    )
    return model.fit(num_starts=1, maxiter=25)


def _scores(model: Kriging, rows: Tensor | slice) -> tuple[float, float]:
    """Of those runs, each left out: the mean squared error, and the log density of Student's t₃."""
    mean, variance = model.own_moments.leave_one_out()
    squares, variance = (model.own_moments.y - mean).square()[rows], variance[rows]
    densities = -variance.log() / 2 - 2 * (squares / variance / 3).log1p()
    return float(squares.mean()), float(densities.sum())


def helpful_levels(inputs: Inputs, X: Tensor, Y: Tensor) -> list[int]:
    """The ranks of those with which each of the finest runs is better predicted from the rest."""
    levels, (X, Y) = inputs.levels, _pooled(X, Y)
    assert levels is not None
    ranks, y = levels.ranks(X), _as_numbers(Y)
    is_fine = ranks == levels.top
    offered = [i for i in range(levels.top) if (ranks == i).sum() >= _LEAST_RUNS]
    if not offered or y.min() == y.max():
        return offered
    scales = ["plain", "log"] if has_one_sign(y) else ["plain"]

    def helps(rank: int) -> bool:
        rows = is_fine | (ranks == rank)
        each = (_quick_model(inputs, X[rows], y[rows], levels.only([rank]), x) for x in scales)
        model = min(each, key=density_score)
        alone = _quick_model(inputs, X[is_fine], y[is_fine], scale=model.output_scale)
        error, density = _scores(alone, slice(None))
        own = _scores(model, is_fine[rows])
        means = torch.stack([model.own_moments.mean(levels.moved(X[rows], i)) for i in (rank, -1)])
        if own[0] < _NEGLIGIBLE * means[1].var() and means.corrcoef()[0, 1] > _ALIKE:
            return True
        return own[1] > density + (0 if own[0] < _HELPS * error else _LIKELIER)

    return [rank for rank in offered if y[ranks == rank].std() > 0 and helps(rank)]


def at_places(inputs: Inputs, X: Tensor, Y: Tensor, places: Tensor) -> tuple[Tensor, Tensor]:
    """From one level's runs, its `l x m` outputs at other places; and flags of those that it ran.

    The rest are interpolated, or NaN where its runs say too little.
    """
    assert inputs.levels is not None
    (X, Y), places = _pooled(inputs.levels.moved(X), Y), inputs.levels.moved(places)
    found = Y.new_full((len(places), Y.shape[1]), torch.nan)
    if len(X) >= _LEAST_RUNS:
        moments = _quick_model(inputs, X, _as_numbers(Y)).own_moments
        points = moments.project(places)
        is_known = points.variance <= _KNOWN * moments.y.var()
        found = (points.solves @ moments.loadings(Y)).where(is_known[:, None], found)
    rows, twins = (torch.cdist(places, X, p=torch.inf) == 0).nonzero().T
    found[rows] = Y[twins]
    return found, torch.isin(torch.arange(len(places), device="cpu"), rows)
