"""Runs near the best of a basin, and what the optimum there may be, by a local model."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ...inputs.space import Space
from ...inputs.space_filling import distances
from ...models.local import Local, fit_local
from ...models.surrogate import Surrogate
from ..base import Memory, State
from .best_run import BestRun, Ranking

_POOL = 256
# Every other step keeps away from the runs: by this multiple of the model's roughness, within these
# shares of the radius. That stops it from creeping along a valley, or polishing a ripple.
_APART, _LEAST_APART, _MOST_APART = 3.0, 0.15, 0.5
# A step is futile if it expects this share of the nearby outputs' spread; or the larger share, from
# a move of this much of the box. So many in a row exhaust a basin.
_NO_GAIN, _SMALL_GAIN, _SMALL_MOVE, _PATIENCE = 1e-6, 1e-2, 1e-3, 2
# For an answer: the fits in which a metric may be learnt afresh, and the radii that it speaks for.
_FITS, _RADII = 8, 2.0


class Steps(NamedTuple):
    X: Tensor
    gain: float
    memory: dict[str, Any] | None  # None once the basin is exhausted


def _has_room(space: Space, q: int) -> bool:
    X = space.candidates(_POOL).unique(dim=0)
    return int(space.may_run(X[:, None]).sum()) >= q


def local_steps(solver: BestRun, state: State, rows: np.ndarray, q: int, memory: Memory) -> Steps:
    """q runs around the first of `rows`; none if there is no room for them."""
    (whole, *limited), space, _ = state
    local = fit_local(whole, space, solver.sign, rows, memory.get("model", {}))
    if local is None or not _has_room(inside := space.within(local.near, _POOL), q):
        return Steps(whole.X[:0], 0.0, None)
    near, own, runs = local.near, local.surrogate, local.surrogate.moments.X
    # An optimum on a limit is closed in on, by steps that must be free to shrink.
    spaced = memory.get("spaced") is False and not solver.limits
    if spaced:
        apart = min(max(_APART * local.roughness, _LEAST_APART), _MOST_APART)
        away = inside.keeping(near.away_from(runs, apart))
        inside = away if _has_room(away, q) else inside
    own = replace(own, pending=own.pending[near.holds(own.pending)])
    bar = solver.bar(own, float(whole.y[rows[0]]))
    X, gain = solver.search(solver.problem([own, *limited], inside), runs[:1], bar, q)

    move, futile = (
        (space.to_unit(X) - space.to_unit(runs[0])).abs().amax(1),
        memory.get("futile", 0),
    )
    if not spaced:
        least = _SMALL_GAIN if move.min() < _SMALL_MOVE else _NO_GAIN
        futile = futile + 1 if gain < least * local.spread else 0
    learnt = {"model": local.memory, "spaced": spaced, "futile": futile}
    return Steps(X, gain, learnt if futile < _PATIENCE else None)


def settled(sign: float, state: State, rows: np.ndarray, memory: Memory) -> Local | None:
    """The model for an answer. Runs that were told, or a restart, leave its metric to be learnt."""
    local, learnt = None, memory.get("model", {})
    for _ in range(_FITS):
        if (local := fit_local(state.surrogates[0], state.space, sign, rows, learnt)) is None:
            return None
        learnt = local.memory
    return local and local._replace(near=local.near.widened(_RADII))


def miss(surrogate: Surrogate, X: Tensor, y: Tensor) -> Tensor:
    """The median error of its predictions of those runs, each from all its others."""
    rows = distances(X, surrogate.moments.X).argmin(1)
    return (surrogate.scale.inverse(surrogate.moments.leave_one_out()[0][rows]) - y).abs().median()


def _progress(whole: Surrogate, space: Space, rows: np.ndarray, ranking: Ranking) -> float:
    """How much the latest runs, two for each input, have improved on those before them."""
    earlier = rows[rows < len(whole.y) - 2 * int(space.free.sum())]
    if not len(earlier) or not ranking.feasible[earlier[0]]:
        return 0.0
    return float((whole.y[rows[0]] - whole.y[earlier[0]]).abs())


def nearby_interval(
    solver: BestRun, state: State, local: Local, rows: np.ndarray, ranking: Ranking
) -> tuple[float, float]:
    """Of the optimum in the best run's neighbourhood, by the model that knows it better."""
    row, best = int(rows[0]), float(ranking.values[rows[0], 0])
    own, (whole, *limited) = local.surrogate, state.surrogates
    X, z = own.moments.X, own.moments.y
    good = solver.sign * z >= (solver.sign * z).median()
    runs = X[good], own.scale.inverse(z[good])
    # The paths leave out the detail that a local model cannot resolve, which has its dips too.
    detail = float(2 * own.moments.train_noise[0].sqrt() * own.scale.slope(z[0]))
    # A descent that is still under way goes on beyond what its model can see.
    progress = _progress(whole, state.space, rows, ranking)
    if miss(whole, *runs) < miss(own, *runs):
        own, detail, progress = whole, 0.0, 0.0
    problem = solver.problem([own, *limited], state.space.within(local.near, 4 * _POOL))
    low, high = solver.spread(problem, X[:1], row, best, solver.bar(own, best), True)[0].interval
    far = best + solver.sign * max(math.hypot(high - low, detail), progress)
    return min(best, far), max(best, far)
