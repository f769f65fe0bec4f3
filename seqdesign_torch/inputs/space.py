"""Where runs may lie, as every search sees it."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from scipy.linalg import null_space
from torch import Tensor

from ..numerics.transfer import moved, together
from .categories import Counts, position
from .constraints import Constraints
from .distributions import Inputs
from .marginals import Marginal
from .neighbourhood import Neighbourhood
from .sample import Sample
from .scale import Scale
from .space_filling import farthest_rows

Pointwise = Callable[[Tensor], Tensor]  # `... x d` to `...`

# Points closer than this share of the box in every input are the same point.
_SAME = 1e-8
_REFERENCE_STREAM = 4
# The most chance of a lost run. At a half, a search would bisect the edge of a failing region and
# lose every other run to it.
_WALL = 0.25
# The share of the points around a run that draw a category afresh.
_SWITCHED = 0.5


@dataclass(frozen=True)
class Space:
    """Some or all `columns` of the inputs, on the model's device. Restricting it gives a new one.

    Attributes:
        nominal: the inputs as the user gave them, which tolerances take further.
        bounds: `2 x d`, float64.
        scale: on which steps and distances are taken.
        free: `d` flags of the columns that a search may move.
        discrete: by column, those that a search must then snap to their steps or listed values.
        categories: by column, the number of values of those that have no order. They are not free,
            but are `switched`.
        constraints: which no run may break, whatever else is preferred.
        resolution: `d`, the least gap in the unit cube between different points.
        tried: `m x d` points that are not worth a new run.
        rng: makes every random choice; `seed` gives what is the same at every step.
        contains: whether each point is allowed, if that is less than the box.
        log_weight: added to a criterion's logarithm, as for the chance that a run there succeeds.
        pool: the candidates of a space that is only the neighbourhood of a run.
    """

    inputs: Inputs
    nominal: Inputs
    columns: Sequence[int]
    bounds: Tensor
    scale: Scale
    free: Tensor
    discrete: Mapping[int, Marginal]
    categories: Counts
    constraints: Constraints | None
    resolution: Tensor
    tried: Tensor
    rng: np.random.Generator
    seed: int
    contains: Pointwise | None = None
    log_weight: Pointwise | None = None
    pool: Tensor | None = None
    _references: dict[int, Sample] = field(default_factory=dict)

    @classmethod
    def of(
        cls, inputs: Inputs, seed: int, device: Any = "cpu", dtype: torch.dtype = torch.float64
    ) -> Self:
        """Points that `dtype` cannot tell apart are the same too."""
        box, device = inputs.bounds, torch.device(device)
        rounding = inputs.in_box(box * (1 + torch.finfo(dtype).eps)) - inputs.in_box(box)
        # Only whole rows of a table, or of a distribution that can only be sampled, are allowed.
        free = (box[1] > box[0]) & (~inputs.fixed | bool(inputs.marginals))
        free[list(inputs.categories)] = False
        discrete = {i: m for i, m in enumerate(inputs.marginals) if m.fixed or m.discrete}
        gaps = _SAME + rounding.abs().amax(0)
        if levels := inputs.levels:  # which may be tolerances, far below that
            gaps[levels.column] = np.diff(sorted(levels.values)).min() / 2
        bounds, movable, resolution = together([box, free, gaps], device)
        return cls(
            inputs=inputs,
            nominal=inputs,
            columns=range(inputs.dim),
            bounds=bounds,
            scale=moved(copy.deepcopy(inputs.scale), device),
            free=movable,
            discrete={i: marginal for i, marginal in discrete.items() if free[i]},
            categories=inputs.categories,
            constraints=inputs.constraints,
            resolution=resolution,
            tried=bounds[:0],
            rng=np.random.default_rng(seed),
            seed=seed,
        )

    @property
    def device(self) -> torch.device:
        return self.bounds.device

    def to_unit(self, X: Tensor) -> Tensor:
        return self.scale.in_box(X, self.bounds)

    def from_unit(self, unit: Tensor) -> Tensor:
        return self.scale.from_box(unit, self.bounds)

    def position(self, X: Tensor) -> Tensor:
        """`to_unit`, but with all categories equally far apart."""
        return position(self.to_unit(X), X, self.categories)

    def widths(self, X: Tensor) -> Tensor:
        """The change of each free input for a unit step of `to_unit`, near `X`; else 0."""
        here, (low, high) = self.scale(X), self.scale(self.bounds)
        step = 1e-4 * (high - low)
        return (
            (self.scale.inverse(here + step) - self.scale.inverse(here - step)) * self.free / 2e-4
        )

    def directions(self, free: np.ndarray, widths: np.ndarray) -> np.ndarray:
        """`d x m`: orthonormal steps in the unit cube that keep to the equalities.

        It takes the host's copies of `free`, and of the box's widths on the scale.
        """
        axes = np.eye(len(free))[:, free]
        if self.constraints is None or not self.constraints.equalities:
            return axes
        return axes @ null_space((self.constraints.normals * widths) @ axes, 1e-9)

    def snapped(self, X: Tensor, at_random: bool = False) -> Tensor:
        """At the nearest steps and listed values; or at random, up or down by how near they are."""
        if not (self.discrete or self.categories):
            return X
        rows = X.detach().cpu().numpy().copy()
        rows[..., list(self.categories)] = rows[..., list(self.categories)].round()
        for i, marginal in self.discrete.items():
            lean = self.rng.uniform(-0.499, 0.499, X.shape[:-1]) if at_random else 0.0
            rows[..., i] = marginal.snapped(rows[..., i], lean)
        return X.new_tensor(rows)

    def projected(self, X: Tensor) -> Tensor:
        """With the free columns moved to meet the constraints, where a short way can be found."""
        if self.constraints is None or not X.numel():
            return X
        rows = X.detach().reshape(-1, X.shape[-1])
        host = together([rows, self.widths(rows), self.bounds], torch.device("cpu"))
        return X.new_tensor(self.constraints.projected(*(x.numpy() for x in host))).view(X.shape)

    def settled(self, X: Tensor, at_random: bool = False) -> Tensor:
        """`snapped`, and `projected` before and after. Some points may still not be permitted."""
        if self.constraints is None:
            return self.snapped(X, at_random)
        return self.holding_discrete().projected(self.snapped(self.projected(X), at_random))

    def switched(self, x: Tensor, most: int) -> Tensor:
        """Up to so many points that differ from the `d` values of x in one category."""
        changes = [(i, k) for i, count in self.categories.items() for k in range(1, count)]
        if not changes:
            return x[None][:0]
        rows = np.tile(x.cpu().numpy(), (min(len(changes), most), 1))
        for row, pick in zip(rows, self.rng.permutation(len(changes)), strict=False):
            i, k = changes[pick]
            row[i] = (row[i] + k) % self.categories[i]
        return self._offered(self.settled(x.new_tensor(rows)))

    def _offered(self, X: Tensor) -> Tensor:
        """Without the categories that have no weight."""
        for i in self.categories:
            X = X[X.new_tensor(self._marginal(i).contains(X[:, i].cpu().numpy())) > 0]
        return X

    def _marginal(self, column: int) -> Marginal:
        return self.inputs.marginals[self.columns[column]]

    def permits(self, X: Tensor) -> Tensor:
        """`... x d` to `...`: whether each point meets the constraints."""
        if self.constraints is None:
            return torch.ones_like(X[..., 0], dtype=torch.bool)
        flags = self.constraints.hold(X.detach().reshape(-1, X.shape[-1]).cpu().double().numpy())
        return torch.from_numpy(flags).view(X.shape[:-1]).to(X.device)

    @cached_property
    def _tried_in_gaps(self) -> Tensor:
        return self.to_unit(self.tried) / self.resolution

    def is_new(self, X: Tensor) -> Tensor:
        """`... x q x d` to `... x q`: flags of the points that are not tried, or earlier in X."""
        new, old = self.to_unit(X) / self.resolution, self._tried_in_gaps
        flags = (torch.cdist(new.flatten(0, -2), old, p=torch.inf) > 1).all(1).view(X.shape[:-1])
        if X.shape[-2] < 2:
            return flags
        return flags & ~(torch.cdist(new, new, p=torch.inf) <= 1).tril(-1).any(-1)

    def may_run(self, X: Tensor) -> Tensor:
        """`is_new`, and allowed."""
        flags = self.is_new(X) if self.contains is None else self.is_new(X) & self.contains(X)
        return flags if self.constraints is None else flags & self.permits(X)

    def fresh(self, X: Tensor) -> Tensor:
        """The rows of `X` that are not tried; all of them if none is left."""
        return _preferring(X, self.is_new(X[:, None])[:, 0])

    def allowed(self, X: Tensor) -> Tensor:
        """The rows of `X` that the space contains; all of them if it contains none.

        No row breaks a constraint: if all do, draws of the inputs take their place.
        """
        if self.constraints is not None and len(X):
            permitted = X[self.permits(X)]
            X = permitted if len(permitted) else self.sample(len(X))
        return X if self.contains is None else _preferring(X, self.contains(X))

    def sample(self, n: int) -> Tensor:
        """`n x d` points of the inputs' distribution; all of a table that has fewer rows."""
        return self.inputs.sample(n, self.rng)[:, list(self.columns)].to(self.bounds)

    def reference(self, n: int) -> Sample:
        """A large sample on the CPU, the same at every step of a study."""
        if n not in self._references:
            rng = np.random.default_rng([self.seed, _REFERENCE_STREAM])
            sample = Sample.of(self.inputs, n, rng)
            unit = self.inputs.in_box(sample.X).numpy().astype(np.float32)
            self._references[n] = replace(sample, unit=unit)
        return self._references[n]

    def candidates(self, n: int) -> Tensor:
        """Up to n allowed points, spread over the space."""
        if self.pool is not None:
            return self.allowed(self.pool[:n])
        X = self.sample(n)
        return self.allowed(X if self.inputs.is_discrete else X.clamp(*self.bounds))

    def around(self, centres: Tensor, n: int) -> Tensor:
        """Up to n allowed points near the `k x d` centres, at distances of many sizes."""
        if self.pool is not None:  # its candidates are such already
            return centres[:0]
        picked = centres[torch.arange(n, device=centres.device) % len(centres)]
        steps = self.rng.normal(size=picked.shape) * 10 ** self.rng.uniform(-2.5, -0.6, (n, 1))
        near = self.from_unit(self.to_unit(picked) + self.bounds.new_tensor(steps))
        near = near.where(self.free, picked.clamp(*self.bounds))
        for i in self.categories:
            other = near.new_tensor(self._marginal(i).quantile(self.rng.uniform(size=n)))
            is_kept = self.rng.uniform(size=n) > _SWITCHED / len(self.categories)
            near[:, i] = near[:, i].where(near.new_tensor(is_kept) > 0, other)
        near = self.settled(near)
        near = near if self.constraints is None else near[self.permits(near)]
        return near if self.contains is None else near[self.contains(near)]

    def random(self, q: int) -> Tensor:
        X = self.fresh(self.candidates(max(1024, 4 * q)))
        return X[self.rng.choice(len(X), q, replace=q > len(X))]

    def farthest(self, X: Tensor, q: int) -> Tensor:
        """q rows of `X`, each farthest from what is tried and from those before it."""
        return X[farthest_rows(self.position(X), self.position(self.tried), q)]

    def excluding(self, X: Tensor) -> Self:
        return replace(self, tried=torch.cat([self.tried, X]))

    def reaching(self, X: Tensor) -> Self:
        """With a box that holds the points too: a distribution's tails reach past its usual one."""
        return replace(self, bounds=torch.stack(torch.cat([self.bounds, X]).aminmax(dim=0)))

    def holding(self, flags: Tensor) -> Self:
        return replace(self, free=self.free & ~flags)

    def holding_discrete(self) -> Self:
        flags = self.free.new_tensor([i in self.discrete for i in range(len(self.free))])
        return replace(self.holding(flags), discrete={})

    def favouring(self, log_weight: Pointwise) -> Self:
        before = self.log_weight
        if before is None:
            return replace(self, log_weight=log_weight)
        return replace(self, log_weight=lambda X: before(X) + log_weight(X))

    def keeping(self, test: Pointwise) -> Self:
        """With only the points that pass."""
        before = self.contains
        return replace(self, contains=test if before is None else lambda X: before(X) & test(X))

    def narrowed(self, box: Tensor) -> Self:
        """With the free columns inside `2 x d` bounds too."""
        box = box.clamp(*self.bounds).where(self.free, self.bounds)
        share = self.to_unit(box).diff(dim=0)[0]
        return replace(self, bounds=box, resolution=self.resolution / share.where(share > 0, 1))

    def within(self, near: Neighbourhood, n: int) -> Self:
        """With a pool of n candidates."""
        inside = self.keeping(near.holds).narrowed(near.bounds)
        return replace(inside, pool=inside.settled(near.sample(n, self.rng).clamp(*inside.bounds)))

    def avoiding(self, chance: Pointwise) -> Self:
        """Without the parts where the `chance` of losing a run is high."""

        def log_weight(X: Tensor) -> Tensor:
            lost = chance(X.double())
            # A ramp before the wall turns a gradient search back while it is still inside.
            ramp = (lost / _WALL - 0.5).clamp_min(0).square()
            return 2 * (-lost.clamp_max(1 - 1e-9)).log1p() - 12 * ramp

        return self.favouring(log_weight).keeping(lambda X: chance(X.detach()) < _WALL)

    @cached_property
    def _placing(self) -> Tensor:
        identity = torch.eye(self.inputs.dim, dtype=torch.float64, device=self.device)
        return identity if len(self.columns) == len(identity) else identity[list(self.columns)]

    def rows(self, C: Tensor, offsets: Tensor) -> Tensor:
        """Whole rows, `... x m x d`: `... x dc` points of this space plus `m x d` offsets."""
        return (C @ self._placing)[..., None, :] + offsets

    def controls(self, columns: list[int], conditions: Sample) -> "Space":
        """Of those columns' nominal values. They are allowed where most typical rows are."""
        whole = self
        if self.nominal is not self.inputs:
            whole = replace(Space.of(self.nominal, self.seed, self.device), rng=self.rng)
        index = torch.tensor(columns, device=self.device)
        bare = replace(
            whole,
            columns=columns,
            bounds=whole.bounds[:, index],
            scale=whole.scale.columns(index),
            free=whole.free[index],
            discrete={j: whole.discrete[i] for j, i in enumerate(columns) if i in whole.discrete},
            categories={
                j: whole.categories[i] for j, i in enumerate(columns) if i in whole.categories
            },
            constraints=whole.constraints and whole.constraints.on(columns),
            resolution=whole.resolution[index],
            tried=whole.bounds[:0, index],
        )
        typical = _typical(conditions)

        def overall(of_rows: Pointwise, C: Tensor) -> Tensor:
            each = of_rows(bare.rows(C, typical)).double()
            return each.quantile(0.5, -1, interpolation="higher")

        contains, log_weight = self.contains, self.log_weight
        return replace(
            bare,
            contains=contains and (lambda C: overall(contains, C) > 0),
            log_weight=log_weight and (lambda C: overall(log_weight, C)),
        )


def _preferring(X: Tensor, flags: Tensor) -> Tensor:
    return X[flags | ~flags.any()]


def _typical(conditions: Sample) -> Tensor:
    if not conditions.is_whole:
        return conditions.X[: 32 * conditions.replicates : conditions.replicates]
    return conditions.X[conditions.weights.topk(min(8, len(conditions.X))).indices]
