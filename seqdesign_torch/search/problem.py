"""A design problem on fitted processes: what is wanted of each output, and the best controls."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from ..models.moments import Moments
from ..models.output_scale import OutputScale
from ..numerics.chunks import chunk_slices
from ..numerics.threads import one_blas_thread
from .ascent import Region, ascend

MEAN = (0.0, 1.0)
# In the unit box: how far inside each limit a search aims, and from where it ignores one.
_SLACK = 1e-7
_FAR = 0.1
_ROUNDINGS = 32


def span_weights(values: Tensor, weights: Tensor, span: tuple[float, float]) -> Tensor:
    """The share of each value in the mean of the quantile function over `span`: `... x m`.

    All of [0, 1] gives the mean, [α, 1] the CVaR with part of the atom at its edge, and a narrow
    span a quantile.
    """
    if span == MEAN:
        return weights.expand_as(values)
    order = values.argsort()
    ends = torch.nn.functional.pad(weights[order].cumsum(-1), (1, 0)).clamp(*span).diff()
    return torch.empty_like(values).scatter_(-1, order, ends / ends.sum(-1, keepdim=True))


class Term(NamedTuple):
    """How bad an output is over the environment. A limit holds where that is at most 0.

    Attributes:
        sides: for each bound, 1 if larger is worse and else -1; and its level.
        span: of probability, over which the quantile function of the badness is averaged.
        in_units: whether that is taken in the user's units, as a mean must be. Quantiles carry
            over from the process's own scale, where they are smoother.
    """

    process: Moments
    scale: OutputScale
    sides: Sequence[tuple[float, float]]
    span: tuple[float, float] = MEAN
    in_units: bool = False

    @classmethod
    def of(
        cls,
        process: Moments,
        scale: OutputScale,
        sides: Sequence[tuple[float, float]],
        span: tuple[float, float] = MEAN,
        in_units: bool = False,
    ) -> "Term":
        """From levels in the user's units."""
        own = sides if in_units else [(s, float(scale(process.y.new_tensor(x)))) for s, x in sides]
        return cls(process, scale, own, span, in_units)

    def badness(self, y: Tensor, caution: Tensor | float = 0.0) -> Tensor:
        """Of outputs on the process's scale, each moved by `caution` towards its bad side."""
        each = []
        for sign, level in self.sides:
            moved = y + sign * caution
            each.append(sign * ((self.scale.inverse(moved) if self.in_units else moved) - level))
        return each[0] if len(each) == 1 else torch.maximum(*each)

    def measure(self, badness: Tensor, weights: Tensor) -> Tensor:
        if len(weights) == 1:
            return badness[..., 0]
        return (span_weights(badness.detach(), weights, self.span) * badness).sum(-1)

    def value(self, rows: Tensor, weights: Tensor, caution: float) -> Tensor:
        """`b x m x d` to `b`, with the outputs `caution` standard deviations to their bad side."""
        flat, shape = rows.flatten(0, 1), rows.shape[:2]
        if not caution:
            return self.measure(self.badness(self.process.mean(flat).view(shape)), weights)
        points = self.process.project(flat)
        sd = points.variance.maximum(self.process.floor).sqrt().view(shape)
        return self.measure(self.badness(points.mean.view(shape), caution * sd), weights)


class Conditions(NamedTuple):
    """Whole rows are controls @ `placing` + `offsets`: `dc x d`, and `m x d` with `m` weights."""

    placing: Tensor
    offsets: Tensor
    weights: Tensor

    @classmethod
    def none(cls, like: Tensor) -> "Conditions":
        """For `... x d` points that are all controls."""
        identity = torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)
        return cls(identity, 0 * identity[:1], identity[0, :1])

    def rows(self, C: Tensor) -> Tensor:
        return (C @ self.placing)[..., None, :] + self.offsets


@dataclass(frozen=True)
class Design:
    """Minimise the first term over a region of the controls, with the others at most 0.

    Each term has its `caution`, and an entry of `corrections` that is added to it.
    """

    terms: Sequence[Term]
    conditions: Conditions
    region: Region
    caution: Sequence[float]
    corrections: Tensor | float = 0.0

    def cautious(self, objective: float, limits: float) -> "Design":
        return replace(self, caution=[objective] + [limits] * (len(self.terms) - 1))

    def _each(self, C: Sequence[Tensor] | Tensor) -> Tensor:
        rows, weights = self.conditions.rows, self.conditions.weights
        parts = zip(self.terms, C, self.caution, strict=True)
        return (
            torch.stack([t.value(rows(c), weights, k) for t, c, k in parts], 1) + self.corrections
        )

    def values(self, C: Tensor) -> Tensor:
        """`b x dc` to `b x terms`."""
        cost = len(self.conditions.weights) * len(self.terms[0].process.y) / 2
        parts = chunk_slices(len(C), cost, C.device)
        return torch.cat([self._each([C[rows]] * len(self.terms)) for rows in parts])

    def at(self, controls: Tensor) -> Tensor:
        """The terms at `dc` controls."""
        return self.values(controls[None])[0]

    @torch.enable_grad()
    def slopes(self, unit: Tensor) -> tuple[Tensor, Tensor]:
        """The terms at a point of the unit box, and their `terms x dc` gradients there."""
        copies = unit.expand(len(self.terms), 1, -1).clone().requires_grad_()
        low, high = self.region.scale(self.region.bounds)
        values = self._each(self.region.scale.inverse(low + copies * (high - low)))[0]
        return values.detach(), torch.autograd.grad(values.sum(), copies)[0][:, 0]

    def steepness(self, controls: Tensor) -> Tensor:
        """What turns each term into a distance in the unit box, near `dc` controls."""
        values, slopes = self.slopes(self.region.to_unit(controls))
        return slopes.norm(dim=1).maximum(1e-9 * values.abs()).clamp_min(1e-300)

    def resolution(self, controls: Tensor) -> float:
        """How much better the objective may be than a descent can find, near `dc` controls."""
        return 10 * _SLACK * float(self.steepness(controls)[0])

    def ranked(self, C: Tensor, count: int = 1) -> Tensor:
        """The best rows of `C`: the feasible ones by their objective, then the nearest to that."""
        with torch.no_grad():
            values = self.values(C).nan_to_num(torch.inf)
        broken = self._broken(values)
        order = values[:, 0].argsort(stable=True)
        return C[order[broken[order].argsort(stable=True)][:count]]

    def _broken(self, values: Tensor) -> Tensor:
        """How far rows of terms are from feasible, in the spread of each output at the runs."""
        spreads = torch.stack([t.badness(t.process.y).std() for t in self.terms]).clamp_min(1e-300)
        return (values / spreads)[:, 1:].clamp_min(0).square().sum(1)

    def solved(self, starts: Tensor, maxiter: int = 30) -> Tensor:
        """The best `dc` controls that are reached from `b x dc` starts."""
        return self.ranked(self.region.allowed(torch.cat([self.ends(starts, maxiter), starts])))[0]

    def ends(self, starts: Tensor, maxiter: int = 30) -> Tensor:
        """Of a descent from each start."""
        ends = torch.stack([self._end(start, maxiter) for start in starts])
        if self.region.grid is None:
            return ends
        # The nearest steps may break a limit, so round both ways and let the other controls follow.
        step = self.region.grid[1]
        jitter = ends.new_tensor(self.region.rng.uniform(-0.5, 0.5, (_ROUNDINGS, *ends.shape)))
        held = replace(self, region=replace(self.region.holding(step > 0), grid=None))
        return held.ends(
            self.ranked(self.region.snapped(ends + jitter * step).flatten(0, 1), len(ends)), maxiter
        )

    def only(self, kept: Tensor) -> "Design":
        """With the objective and the limits that are flagged, of all the terms."""
        index = [0, *(i for i, flag in enumerate(kept.tolist()) if flag and i)]
        added = (
            self.corrections[index] if isinstance(self.corrections, Tensor) else self.corrections
        )
        terms, caution = [self.terms[i] for i in index], [self.caution[i] for i in index]
        return replace(self, terms=terms, caution=caution, corrections=added)

    def _end(self, start: Tensor, maxiter: int) -> Tensor:
        """Limits that are far away are left out, unless the descent then breaks them."""
        sizes = self.steepness(start)
        kept = self.at(start) / sizes > -_FAR
        while True:
            kept[0] = True
            end = self.only(kept)._descended(start, sizes[kept], maxiter)
            if kept.all() or not (broken := ~kept & (self.at(end) > 0)).any():
                return end
            kept |= broken

    def _descended(self, start: Tensor, sizes: Tensor, maxiter: int) -> Tensor:
        region = self.region
        free = region.bounds[1] > region.bounds[0]
        free = free if region.fixed is None else free & ~region.fixed
        if not free.any():
            return start
        unit, seen = region.to_unit(start).clamp(0, 1), {}

        def at(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            if (key := x.tobytes()) not in seen:
                values, slopes = self.slopes(unit.masked_scatter(free, unit.new_tensor(x)))
                table = torch.cat([values[:, None], slopes[:, free]], 1) / sizes[:, None]
                # In tenths of the box, the first step stays local.
                table[0] /= 10
                seen[key] = table.nan_to_num().cpu().numpy()
            return seen[key][:, 0], seen[key][:, 1:]

        limits = {
            "type": "ineq",
            "fun": lambda x: -at(x)[0][1:] - _SLACK,
            "jac": lambda x: -at(x)[1][1:],
        }
        options: Any = {"maxiter": maxiter, "ftol": 1e-8}
        with one_blas_thread():
            minimize(
                lambda x: (at(x)[0][0], at(x)[1][0].copy()),
                unit[free].cpu().numpy(),
                jac=True,
                method="SLSQP",
                bounds=[(0, 1)] * int(free.sum()),
                constraints=[limits] * (len(self.terms) > 1),
                options=options,
            )
        # However the search ended, its best point stands.
        key = min(seen, key=lambda key: (seen[key][1:, 0].clip(0).sum(), seen[key][0, 0]))
        end = region.from_unit(
            unit.masked_scatter(free, unit.new_tensor(np.frombuffer(key).copy()))
        )
        return end.where(free, start)

    def nearest(self, starts: Tensor) -> Tensor:
        """From `b x dc` starts, the controls that come closest to every limit."""
        ends, _ = ascend(
            lambda C: -(self._broken(self.values(C[:, 0])) + 1e-30).log(),
            replace(self.region, log_weight=None),
            starts[:, None],
            maxiter=20,
        )
        return ends[:, 0]

    def binding(self, controls: Tensor) -> list[bool]:
        """For each limit, whether it holds the optimum near those controls where it is."""
        free = replace(self, region=replace(self.region, grid=None))
        end = free.ends(controls[None])[0]
        return (self.at(end) / self.steepness(end) > -1e-4)[1:].tolist()

    def after(self, pending: Tensor) -> "Design":
        """With the doubt that is left once the pending runs have returned."""
        ahead: dict[int, Moments] = {}
        for term in self.terms:
            if id(term.process) not in ahead:
                ahead[id(term.process)] = term.process.given_pending(pending)
        return replace(self, terms=[t._replace(process=ahead[id(t.process)]) for t in self.terms])
