"""A seeded search for a criterion's maximum: score candidates, then climb from the best."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from ..inputs.distributions import Inputs
from ..inputs.scale import Scale
from ..models.adapter import empty_like_model, input_scale_of
from ..numerics.checks import as_bounds
from ..numerics.lbfgs import minimize_each
from ..numerics.normal import sobol_uniform
from ..numerics.transfer import moved, together

Score = Callable[[Tensor], Tensor]  # `b x q x d` to `b`


@dataclass(frozen=True)
class Region:
    """Where a proposal may lie.

    Attributes:
        bounds: `2 x d`, float64, on the model's device.
        rng: the source of every random choice.
        scale: on which steps and distances are taken.
        draw: gives n candidates, `n x d`; by default Sobol points in the box.
        fixed: `d` flags of the columns that take listed values only, so no search may move them.
        contains: `... x d` to `...`, for a support that is less than the box.
        log_weight: `... x d` to `...`, added to a criterion's logarithm, as for the chance that a
            run there succeeds.
        strict: whether one point outside spoils a mean over many, as a cliff's output would.
        grid: `2 x d`, the origin and step of the columns whose step is not 0.
    """

    bounds: Tensor
    rng: np.random.Generator
    scale: Scale
    draw: Callable[[int], Tensor] | None = None
    fixed: Tensor | None = None
    contains: Callable[[Tensor], Tensor] | None = None
    log_weight: Callable[[Tensor], Tensor] | None = None
    strict: bool = False
    grid: Tensor | None = None

    @classmethod
    def of(cls, bounds: Any, seed: int, dim: int, model: Model) -> "Region":
        """The region that a user's `bounds` argument stands for."""
        if isinstance(bounds, Region):
            return bounds
        box = as_bounds(bounds, "bounds", dim, empty_like_model(model).device)
        return cls(box, np.random.default_rng(seed), input_scale_of(model) or Scale.linear(box))

    @classmethod
    def of_inputs(cls, inputs: Inputs, rng: np.random.Generator, device: torch.device) -> "Region":
        bounds, fixed = together([inputs.bounds, inputs.fixed], device)
        grid = None if inputs.grid is None else inputs.grid.to(device)
        return cls(bounds, rng, moved(copy.deepcopy(inputs.scale), device), fixed=fixed, grid=grid)

    def to_unit(self, X: Tensor) -> Tensor:
        return self.scale.in_box(X, self.bounds)

    def from_unit(self, unit: Tensor) -> Tensor:
        return self.scale.from_box(unit, self.bounds)

    def snapped(self, X: Tensor) -> Tensor:
        if self.grid is None:
            return X
        origin, step = self.grid
        nearest = origin + step * ((X - origin) / step.where(step > 0, 1)).round()
        return nearest.clamp(*self.bounds).where(step > 0, X)

    def candidates(self, n: int) -> Tensor:
        """Up to n points of the region, spread over it."""
        if self.draw is not None:
            return self.allowed(self.draw(n).to(self.bounds))
        unit = self.bounds.new_tensor(sobol_uniform(n, self.bounds.shape[1], self.rng))
        return self.allowed(self.from_unit(unit))

    def allowed(self, X: Tensor) -> Tensor:
        """The rows of `X` that the region contains; all of them if it contains none."""
        inside = X if self.contains is None else X[self.contains(X)]
        return inside if len(inside) else X

    def around(self, centres: Tensor, n: int) -> Tensor:
        """Up to n points of the region near the `k x d` centres, at distances of many sizes."""
        picked = centres[torch.arange(n, device=centres.device) % len(centres)]
        steps = self.rng.normal(size=picked.shape) * 10 ** self.rng.uniform(-2.5, -0.6, (n, 1))
        near = self.snapped(self.from_unit(self.to_unit(picked) + self.bounds.new_tensor(steps)))
        if self.fixed is not None:
            near = torch.where(self.fixed, picked.clamp(*self.bounds), near)
        return near if self.contains is None else near[self.contains(near)]

    def reaching(self, X: Tensor) -> "Region":
        """With a box that holds the points too: the tails of a law reach past its usual one."""
        return replace(self, bounds=torch.stack(torch.cat([self.bounds, X]).aminmax(dim=0)))

    def holding(self, columns: Tensor) -> "Region":
        """The same region, with the flagged columns fixed as well."""
        return replace(self, fixed=columns if self.fixed is None else self.fixed | columns)

    def penalised(self, score: Score) -> Score:
        """A score on a log scale, with the weight of each of its points."""
        log_weight = self.log_weight
        return score if log_weight is None else lambda X: score(X) + log_weight(X).sum(-1)


def ascend(
    score: Score,
    region: Region,
    starts: Tensor,
    scores: Tensor | None = None,
    *,
    maxiter: int = 40,
    ftol: float = 1e-6,
) -> tuple[Tensor, Tensor]:
    """Climb from each of `starts` (`b x q x d`); returns the ends and their penalised scores.

    `scores` are those of the starts, if they are known.
    """
    score, width = region.penalised(score), region.bounds[1] - region.bounds[0]
    starts = starts.to(region.bounds)
    free = width > 0 if region.fixed is None else (width > 0) & ~region.fixed
    with torch.no_grad():
        first = score(starts).double() if scores is None else scores
    shape, (low, high) = starts.shape[1:], region.scale(region.bounds)
    # L-BFGS-B's first step is as long as the gradient: in tenths of the box it stays local.
    stretch = 10.0
    start_unit = region.to_unit(starts).clamp(0, 1)
    # Fixed columns ride along as variables with no gradient, so each start keeps its own.
    start_unit = torch.where(free, start_unit * stretch, starts)
    origins, flags = (x.numpy() for x in together([start_unit, free], torch.device("cpu")))
    if not flags.any() or not maxiter:
        return starts, first
    limits = np.where(flags[:, None], [0, stretch], [-np.inf, np.inf])

    def to_points(unit: Tensor) -> Tensor:
        X = region.scale.inverse(low + unit.where(free, 0) * ((high - low) / stretch))
        return torch.where(free, X, unit.detach())

    @torch.enable_grad()
    def objective(flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        unit = starts.new_tensor(flat).view(-1, *shape).requires_grad_()
        loss = -score(to_points(unit)).double()
        gradient = torch.autograd.grad(loss.sum(), unit)[0].nan_to_num(0.0, 0.0, 0.0)
        loss = loss.detach().nan_to_num(1e300, 1e300, 1e300)
        both = torch.cat([loss[:, None], gradient.flatten(1)], 1).cpu().numpy()
        return both[:, 0].copy(), both[:, 1:].copy()

    flat, losses = minimize_each(
        objective,
        origins.reshape(len(starts), -1),
        np.tile(limits, (shape[0], 1)),
        ftol=ftol,
        maxiter=maxiter,
    )
    unit, values = together([torch.from_numpy(x) for x in (flat, -losses)], starts.device)
    unit = unit.view_as(starts)
    # Rounding in the scale must leave an end on a bound neither outside nor just inside.
    ends = to_points(unit).clamp(*region.bounds)
    ends = region.bounds[0].where(unit <= 0, region.bounds[1].where(unit >= stretch, ends))
    ends = ends.where(free, starts)
    if region.grid is not None:
        with torch.no_grad():
            ends = region.snapped(ends)
            values = score(ends).double()
    better = values > first
    if region.contains is not None:
        better &= region.contains(ends).all(-1)
    return torch.where(better[:, None, None], ends, starts), torch.where(better, values, first)


def best_point(
    score: Score,
    region: Region,
    candidates: Tensor,
    *,
    num_starts: int = 4,
    maxiter: int = 40,
    ftol: float = 1e-6,
) -> tuple[Tensor, Tensor]:
    """The best point (`1 x d`) reached from the best of the `n x d` candidates, and its score."""
    with torch.no_grad():
        values = region.penalised(score)(candidates[:, None]).double()
    values = values.nan_to_num(-torch.inf, -torch.inf, -torch.inf)
    if not (finite := int(values.isfinite().sum())):
        raise FloatingPointError("The criterion is not finite at any candidate.")
    values, rows = values.topk(max(1, min(num_starts, finite)))
    points = candidates[rows, None]
    if num_starts and maxiter:
        points, values = ascend(score, region, points, values, maxiter=maxiter, ftol=ftol)
    return points.index_select(0, values.argmax()[None])[0], values.max()
