"""A seeded search for a criterion's maximum: score candidates, then climb from the best."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from ..inputs.distributions import Box
from ..inputs.marginals import as_marginal
from ..inputs.scale import Scale
from ..inputs.space import Space
from ..models.adapter import empty_like_model, input_scale_of
from ..numerics.checks import as_bounds, as_count
from ..numerics.lbfgs import minimize_each
from ..numerics.transfer import moved, together
from .sliding import descended

Score = Callable[[Tensor], Tensor]  # `b x q x d` to `b`

_ROUNDINGS = 32
# L-BFGS-B's first step is as long as the gradient: in tenths of the box it stays local.
_STRETCH = 10.0
_ROUNDS, _CHILDREN, _ELITES = 6, 100, 16


def box_of(bounds: Any, dim: int, model: Model) -> Box:
    """The inputs that a user's `bounds` argument stands for."""
    box = as_bounds(bounds, "bounds", dim, "cpu")
    scale = moved(copy.deepcopy(input_scale_of(model) or Scale.linear(box)), box.device)
    return Box([as_marginal(pair, "bounds") for pair in box.T.tolist()], scale)


def space_of(bounds: Any, seed: int, dim: int, model: Model) -> Space:
    if isinstance(bounds, Space):
        return bounds
    like = empty_like_model(model)
    return Space.of(box_of(bounds, dim, model), as_count(seed, "seed", 0), like.device, like.dtype)


def penalised(score: Score, space: Space) -> Score:
    """A score on a log scale, with the weight of each of its points."""
    log_weight = space.log_weight
    return score if log_weight is None else lambda X: score(X) + log_weight(X).sum(-1)


def relaxed(
    climb: Callable[[Space, Tensor], Tensor],
    best: Callable[[Tensor], Tensor],
    space: Space,
    starts: Tensor,
) -> Tensor:
    """Any local search, on any kind of input: its ends from `b x ... x d` starts.

    Stepped and listed inputs climb as if they were continuous. They are then rounded in many ways,
    of which `best` takes `k x b x ...` to `b x ...`, and the other inputs follow. The best values
    may not be those near the relaxed end, so b more ends keep the starts' own.
    """
    ends = climb(space, starts)
    if not space.discrete:
        return ends
    roundings = space.settled(ends.expand(_ROUNDINGS, *ends.shape), at_random=True)
    roundings[0] = space.settled(ends)
    return climb(space.holding_discrete(), torch.cat([best(roundings), space.snapped(starts)]))


def _slid(score: Score, space: Space, start: Tensor, maxiter: int) -> Tensor:
    """From `q x d` points, along the constraints."""
    low, high = space.scale(space.bounds)

    @torch.enable_grad()
    def fall(unit: Tensor) -> tuple[Tensor, Tensor]:
        unit = unit.clone().requires_grad_()
        X = space.scale.inverse(low + unit * (high - low)).where(space.free, start)
        loss = -score(X[None]).double()
        slopes = torch.autograd.grad(loss.sum(), unit)[0].nan_to_num(0.0, 0.0, 0.0)
        return loss.detach().nan_to_num(1e300, 1e300, 1e300), slopes[None]

    size = fall(space.to_unit(start).clamp(0, 1))[1].norm().clamp_min(1e-3)

    def terms(unit: Tensor) -> tuple[Tensor, Tensor]:
        loss, slopes = fall(unit)
        return loss / size, slopes / size

    return descended(terms, space, start, maxiter)


def _climbed(score: Score, space: Space, starts: Tensor, maxiter: int, ftol: float) -> Tensor:
    """In the free columns; by L-BFGS-B, unless there are constraints."""
    if space.constraints is not None:
        return torch.stack([_slid(score, space, start, maxiter) for start in starts])
    free, shape, (low, high) = space.free, starts.shape[1:], space.scale(space.bounds)
    # The others ride along as variables with no gradient, so each start keeps its own.
    start_unit = torch.where(free, space.to_unit(starts).clamp(0, 1) * _STRETCH, starts)
    origins, flags = (x.numpy() for x in together([start_unit, free], torch.device("cpu")))
    if not flags.any():
        return starts
    limits = np.where(flags[:, None], [0, _STRETCH], [-np.inf, np.inf])

    def to_points(unit: Tensor) -> Tensor:
        X = space.scale.inverse(low + unit.where(free, 0) * ((high - low) / _STRETCH))
        return torch.where(free, X, unit.detach())

    @torch.enable_grad()
    def objective(flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        unit = starts.new_tensor(flat).view(-1, *shape).requires_grad_()
        loss = -score(to_points(unit)).double()
        gradient = torch.autograd.grad(loss.sum(), unit)[0].nan_to_num(0.0, 0.0, 0.0)
        loss = loss.detach().nan_to_num(1e300, 1e300, 1e300)
        both = torch.cat([loss[:, None], gradient.flatten(1)], 1).cpu().numpy()
        return both[:, 0].copy(), both[:, 1:].copy()

    box = np.tile(limits, (shape[0], 1))
    flat, _ = minimize_each(
        objective, origins.reshape(len(starts), -1), box, ftol=ftol, maxiter=maxiter
    )
    unit = starts.new_tensor(flat).view_as(starts)
    # Rounding in the scale must leave an end on a bound neither outside nor just inside.
    ends = to_points(unit).clamp(*space.bounds)
    ends = space.bounds[0].where(unit <= 0, space.bounds[1].where(unit >= _STRETCH, ends))
    return ends.where(free, starts)


@torch.no_grad()
def _values(score: Score, space: Space, X: Tensor) -> Tensor:
    """Of `b x q x d` batches; the lowest for those with a point that is not new, or not allowed."""
    values = score(X).double().nan_to_num(-torch.inf, -torch.inf, -torch.inf)
    return values.masked_fill(~space.may_run(X).all(-1), -torch.inf)


def ascend(
    score: Score, space: Space, starts: Tensor, *, maxiter: int = 40, ftol: float = 1e-6
) -> tuple[Tensor, Tensor]:
    """The ends from `b x q x d` starts, and their penalised scores: -inf if they cannot be run."""
    score = penalised(score, space)

    def best(roundings: Tensor) -> Tensor:
        values = _values(score, space, roundings.flatten(0, 1)).view(roundings.shape[:2])
        return roundings.take_along_dim(values.argmax(0)[None, :, None, None], 0)[0]

    ends = relaxed(lambda own, X: _climbed(score, own, X, maxiter, ftol), best, space, starts)
    return ends, _values(score, space, ends)


def _evolved(score: Score, space: Space, X: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """The cross-entropy method: `n x d` points and their values, bred from the best so far.

    Its steps take the shape of the best points, so no valley is too narrow for it.
    """
    rng, elites = space.rng, max(_ELITES, 2 * X.shape[1])
    for _ in range(_ROUNDS):
        values, rows = values.topk(min(elites, len(X)))
        X, count = X[rows], len(rows)
        mixes = rng.normal(size=(_CHILDREN, count)) * 10 ** rng.uniform(-0.6, 0.2, (_CHILDREN, 1))
        mixes = (mixes - mixes.mean(1, keepdims=True)) / count**0.5
        mixes[np.arange(_CHILDREN), rng.integers(count // 4 + 1, size=_CHILDREN)] += 1
        children = space.settled(space.from_unit(X.new_tensor(mixes) @ space.to_unit(X)))
        X = torch.cat([X, children])
        values = torch.cat([values, _values(score, space, children[:, None])])
    return X, values


def best_point(
    score: Score,
    space: Space,
    candidates: Tensor,
    *,
    num_starts: int = 4,
    maxiter: int = 40,
    ftol: float = 1e-6,
) -> tuple[Tensor, Tensor]:
    """The best point (`1 x d`) reached from the best of the `n x d` candidates, and its score.

    It is new, unless no candidate is.
    """
    new = space.is_new(candidates[:, None])[:, 0]
    with torch.no_grad():
        values = penalised(score, space)(candidates[:, None]).double()
    values = values.masked_fill(~new & new.any(), -torch.inf)
    values = values.nan_to_num(-torch.inf, -torch.inf, -torch.inf)
    if not (finite := int(values.isfinite().sum())):
        raise FloatingPointError("The criterion is not finite at any candidate.")
    if num_starts and space.pool is not None:
        candidates, values = _evolved(penalised(score, space), space, candidates, values)
        num_starts = 0
    values, rows = values.topk(max(1, min(num_starts, finite)))
    points = candidates[rows, None]
    if num_starts and maxiter:
        ends, reached = ascend(score, space, points, maxiter=maxiter, ftol=ftol)
        points, values = torch.cat([points, ends]), torch.cat([values, reached])
    return points.index_select(0, values.argmax()[None])[0], values.max()


def anywhere(space: Space) -> Space:
    """For the search for an answer, which may be a run, and is not worth less near a lost one."""
    return replace(space, tried=space.tried[:0], log_weight=None)
