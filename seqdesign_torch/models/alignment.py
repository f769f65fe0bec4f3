"""Coarse outputs brought to the size of the finest, where they are several times off or shifted.

A model's priors expect levels of like size, and sentinel values are sought among all the runs.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..inputs.distributions import Inputs
from ..inputs.levels import Levels
from .agreement import at_places
from .sentinels import find_sentinels

Change = tuple[float, float]  # a factor, and then a shift
_NONE = 1.0, 0.0
_LEAST_PAIRS = 3
# What a model takes as it is: a factor; and in standard deviations, a shift or any difference.
_FACTOR, _SHIFT, _ALIKE = 1.25, 2.0, 0.4


def _apart(y: Tensor) -> Tensor:
    """Flags of any sentinel values."""
    each = [sentinel.rows for sentinel in find_sentinels(y, _LEAST_PAIRS, len(y))]
    return torch.stack([torch.zeros_like(y, dtype=torch.bool), *each]).any(0)


def _regular(ranks: Tensor, Y: Tensor) -> Tensor:
    """Flags of the runs that are no sentinel value, whatever the sizes of the levels."""
    flags = _apart(y := Y.mean(1))
    for rows in (ranks == rank for rank in ranks.unique()):
        # A few runs need the other levels to expose one. If most stand apart, that is their size.
        is_size = 2 * len(y[rows & flags].unique()) > len(y[rows].unique())
        flags[rows] = _apart(y[rows]) | (flags[rows] & (not is_size))
    return ~flags


def _spread(Y: Tensor) -> float:
    return float(Y.var(0).mean().sqrt())


def _change(coarse: Tensor, fine: Tensor) -> Change:
    """From both levels' `n x m` outputs at the same places."""
    if any(len(Y.unique(dim=0)) < _LEAST_PAIRS for Y in (coarse, fine)):
        return _NONE
    if (fine - coarse).abs().mean(1).median() <= _ALIKE * _spread(coarse):
        return _NONE
    ratio = _spread(fine) / _spread(coarse)
    factor = ratio if max(ratio, 1 / ratio) > _FACTOR else 1.0
    shift = float((fine - factor * coarse).mean())
    return factor, shift if abs(shift) > _SHIFT * _spread(fine) else 0.0


def changes(inputs: Inputs, X: Tensor, Y: Tensor) -> list[Change]:
    """For each coarse level, by rank, from one output's `n x m` runs."""
    levels = inputs.levels
    assert levels is not None
    ranks = levels.ranks(X)
    regular, found = _regular(ranks, Y), []
    fine = regular & (ranks == levels.top)
    for rank in range(levels.top):
        rows = regular & (ranks == rank)
        coarse = at_places(inputs, X[rows], Y[rows], X[fine])[0]
        known = coarse.isfinite().all(1)
        found.append(_change(coarse[known], Y[fine][known]))
    return found


def aligned(levels: Levels, X: Tensor, Y: Tensor, each: Sequence[Change]) -> Tensor:
    """`Y` after those changes. Sentinel values stay, so that all levels' are still equal."""
    ranks = levels.ranks(X)
    factors, shifts = Y.new_tensor([*each, _NONE])[ranks].split(1, dim=1)
    return (Y * factors + shifts).where(_regular(ranks, Y)[:, None], Y)
