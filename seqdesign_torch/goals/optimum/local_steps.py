"""Runs near the best of a basin, and what the optimum there may be, by a local model."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ...inputs.space import Space
from ...models.local import Local, fit_local
from ..base import Answer, Memory, State
from .best_run import BestRun

_POOL = 256
# Every other step keeps away from the runs: by this multiple of the model's roughness, within these
# shares of the radius. That stops it from creeping along a valley, or polishing a ripple.
_APART, _LEAST_APART, _MOST_APART = 3.0, 0.15, 0.5
# A step is futile if it expects this share of the nearby outputs' spread; or the larger share, from
# a move of this much of the box. So many in a row exhaust a basin.
_NO_GAIN, _SMALL_GAIN, _SMALL_MOVE, _PATIENCE = 1e-6, 1e-2, 1e-3, 2
# For an answer: the fits in which a metric may be learnt afresh, and the radii that it speaks for.
_FITS, _RADII = 6, 2.0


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


def nearby_interval(
    solver: BestRun, state: State, local: Local, row: int, answer: Answer
) -> tuple[float, float]:
    """Of the optimum within the neighbourhood of the answer, which is that `row`."""
    own, inside = local.surrogate, state.space.within(local.near, 4 * _POOL)
    problem = solver.problem([own, *state.surrogates[1:]], inside)
    best, bar = own.moments.X[:1], solver.bar(own, answer.estimate)
    ends = solver.spread(problem, best, row, answer.estimate, bar, thorough=True)[0].interval
    # The paths leave out the detail that the model cannot resolve, which has its dips too.
    detail = 2 * own.moments.train_noise[0].sqrt() * own.scale.slope(own.moments.y[0])
    far = math.hypot(ends[1] - ends[0], float(detail))
    low, high = sorted([answer.estimate, answer.estimate + solver.sign * far])
    return low, high
