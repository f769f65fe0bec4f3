"""A constrained problem on surrogates, over a sample of conditions, and its best controls."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from ..inputs.sample import Sample
from ..inputs.space import Space
from ..models.limits import LimitState
from ..models.moments import Projection
from ..models.panel import Panel
from ..models.shape import score_nodes
from ..models.surrogate import Surrogate
from ..numerics.chunks import by_rows
from .ascent import anywhere, ascend, relaxed
from .sliding import SLACK, descended

Span = tuple[float, float]
MEAN = (0.0, 1.0)
# In the unit box: from where a search ignores a limit.
_FAR = 0.1


def span_weights(values: Tensor, weights: Tensor, span: Span) -> Tensor:
    """The share of each value in the mean of the quantile function over `span`: `... x m`.

    All of [0, 1] gives the mean, [α, 1] the CVaR with part of the atom at its edge, and a narrow
    span a quantile.
    """
    if span == MEAN:
        return weights.expand_as(values)
    order = values.argsort()
    ends = torch.nn.functional.pad(weights[order].cumsum(-1), (1, 0)).clamp(*span).diff()
    return torch.empty_like(values).scatter_(-1, order, ends / ends.sum(-1, keepdim=True))


def _steepness(values: Tensor, slopes: Tensor) -> Tensor:
    return slopes.norm(dim=1).maximum(1e-9 * values.abs()).clamp_min(1e-300)


@dataclass(frozen=True)
class Problem:
    """Minimise the first term over a space of controls, with the others at most 0.

    A term is the mean, over a span of probability, of the quantile function of a limit state's
    excess over the conditions. Its outputs are moved `caution` standard deviations to their bad
    side, and an entry of `corrections` is added.
    """

    states: Sequence[LimitState]
    spans: Sequence[Span]
    conditions: Sample
    space: Space
    caution: tuple[float, float] = (0.0, 0.0)  # of the objective, and of the limits
    corrections: Tensor | float = 0.0

    @classmethod
    def plain(cls, states: Sequence[LimitState], space: Space) -> Self:
        """Every input is a control."""
        zero = torch.zeros_like(space.bounds[:1])
        return cls(states, [MEAN] * len(states), Sample(zero, zero[:, 0] + 1), space)

    @property
    def runs(self) -> int:
        return len(self.states[0].surrogate.moments.y)

    def cautious(self, objective: float, limits: float) -> Self:
        return replace(self, caution=(objective, limits))

    def given(self, pending: Tensor) -> Self:
        """With the uncertainty that is left once the pending runs have returned."""
        ahead = {own: own.given(pending) for own in {state.surrogate for state in self.states}}
        return replace(self, states=[replace(x, surrogate=ahead[x.surrogate]) for x in self.states])

    def only(self, kept: Tensor) -> Self:
        """With the objective and the limits that are flagged, of all the terms."""
        index = [0, *(i for i, flag in enumerate(kept.tolist()) if flag and i)]
        added = self.corrections
        return replace(
            self,
            states=[self.states[i] for i in index],
            spans=[self.spans[i] for i in index],
            corrections=added[index] if isinstance(added, Tensor) else added,
        )

    def rows(self, C: Tensor) -> Tensor:
        """`... x dc` controls to `... x m x d`."""
        return self.space.rows(C, self.conditions.X)

    def term(
        self,
        index: int,
        z: Mapping[Surrogate, Tensor],
        caution: Mapping[Surrogate, Tensor] | None = None,
        drawn: bool = False,
    ) -> Tensor:
        """From each of its processes at the conditions, on their scales: `... x m` to `...`.

        If `drawn`, the first dimension is of paths.
        """
        state, weights = self.states[index], self.conditions.weights
        if state.surrogate.scatter is None:
            excess = state.overall(z, caution)
        else:
            excess = state.overall(*self._scattered(index, z, caution, drawn)).flatten(-2)
            weights = (weights[:, None] * self._nodes[1]).flatten()
        if len(weights) == 1:
            return excess[..., 0]
        return (span_weights(excess.detach(), weights, self.spans[index]) * excess).sum(-1)

    @cached_property
    def _nodes(self) -> tuple[Tensor, Tensor]:
        """`m x k` normal scores of a scatter under each condition, and their weights."""
        weights = self.conditions.weights
        return score_nodes(len(weights), min(max(2048 // len(weights), 9), 512), weights)

    def _scattered(
        self, index: int, z: Mapping[Surrogate, Tensor], caution: Any, drawn: bool
    ) -> tuple[dict[Surrogate, Tensor], dict[Surrogate, Tensor]]:
        """`z` and `caution` at those nodes, `... x m x k`."""
        own, scores = self.states[index].surrogate, self._nodes[0]
        assert own.scatter is not None
        logs, scatter = z[own.scatter.size], own.scatter
        values = {key: x[..., None] for key, x in z.items()}
        moves = {key: x[..., None] for key, x in (caution or {}).items()}
        offsets = scatter.offsets(logs, scores, drawn)
        values[own] = values[own] + offsets
        if moves and self.spans[index] != MEAN:  # in which the scatter's errors cancel
            k = self.caution[index > 0]
            shape = k * scatter.variance.sd(logs)[..., None] * scatter.shape.error(scores)
            squares = moves[own].square() + (moves[scatter.size] * offsets).square() + shape**2
            moves[own] = math.copysign(1, k) * squares.sqrt()
        return values, moves

    @cached_property
    def _processes(self) -> list[tuple[int, Surrogate]]:
        """Those of each term, with its index."""
        return [(i, own) for i, state in enumerate(self.states) for own in state.processes]

    @cached_property
    def _panel(self) -> Panel:
        return Panel([own.moments for _, own in self._processes])

    @cached_property
    def outputs(self) -> Panel:
        """Each term's own process, without its regions."""
        return Panel([state.surrogate.moments for state in self.states])

    def _each(self, rows: Sequence[Tensor]) -> Tensor:
        """Each term at its own `b x m x d` rows."""
        shape, cautions = rows[0].shape[:2], [self.caution[i > 0] for i, _ in self._processes]
        flat = [rows[i].flatten(0, 1) for i, _ in self._processes]
        found = self._panel.marginals(flat, list(map(bool, cautions)))
        means: list[dict[Surrogate, Tensor]] = [{} for _ in self.states]
        moves: list[dict[Surrogate, Tensor]] = [{} for _ in self.states]
        for (i, own), X, caution, x in zip(self._processes, flat, cautions, found, strict=True):
            means[i][own] = x[0].view(shape)
            if caution:
                moves[i][own] = caution * own.sd(Projection(X, X, *x)).view(shape)
        each = [self.term(i, means[i], moves[i]) for i in range(len(self.states))]
        return torch.stack(each, 1) + self.corrections

    def values(self, C: Tensor) -> Tensor:
        """`b x dc` to `b x terms`."""
        cost = len(self.conditions.X) * self.runs / 2
        return by_rows(lambda part: self._each([self.rows(part)] * len(self.states)), cost, C)

    def on_paths(self, C: Tensor, count: int, where: Tensor) -> Tensor:
        """`b x dc` to `count x b x terms`, on paths that are widened for the rows `where`."""
        rows = self.rows(C)
        flat, shape = rows.flatten(0, 1), (-1, *rows.shape[:2])
        paths = {
            own: own.paths(flat, count, self.space.rng, where=where).view(shape)
            for own in dict.fromkeys(own for state in self.states for own in state.processes)
        }
        each = [self.term(i, paths, drawn=True) for i in range(len(self.states))]
        return torch.stack(each, 2) + self.corrections

    def at(self, controls: Tensor) -> Tensor:
        """The terms at `dc` controls."""
        return self.values(controls[None])[0]

    @torch.enable_grad()
    def slopes(self, unit: Tensor) -> tuple[Tensor, Tensor]:
        """The terms at a point of the unit box, and their `terms x dc` gradients there."""
        copies = unit.expand(len(self.states), 1, -1).clone().requires_grad_()
        low, high = self.space.scale(self.space.bounds)
        controls = self.space.scale.inverse(low + copies * (high - low))
        values = self._each(self.rows(controls).unbind())[0]
        return values.detach(), torch.autograd.grad(values.sum(), copies)[0][:, 0]

    def steepness(self, controls: Tensor) -> Tensor:
        """What turns each term into a distance in the unit box, near `dc` controls."""
        return _steepness(*self.slopes(self.space.to_unit(controls)))

    def resolution(self, controls: Tensor) -> float:
        """How much better the objective may be than a descent can find, near `dc` controls."""
        return 10 * SLACK * float(self.steepness(controls)[0])

    def _alone(self, index: int) -> Self:
        """With that term as the only one."""
        added = self.corrections
        return replace(
            self,
            states=[self.states[index]],
            spans=[self.spans[index]],
            caution=(self.caution[index > 0], 0.0),
            corrections=added[index] if isinstance(added, Tensor) else added,
        )

    @torch.no_grad()
    def ranked(self, C: Tensor, count: int = 1) -> Tensor:
        """The best rows of `C`: the feasible ones by their objective, then the nearest to that."""
        values = C.new_zeros(len(C), len(self.states), dtype=torch.float64)
        missing = torch.ones_like(values, dtype=torch.bool)
        # A row that breaks one limit needs no other term, unless too few rows are feasible.
        for most in (0.0, torch.inf):
            for index in reversed(range(len(self.states))):
                rows = (missing[:, index] & (self._broken(values) <= most)).nonzero()[:, 0]
                if len(rows):
                    found = self._alone(index).values(C[rows])[:, 0]
                    values[rows, index], missing[rows, index] = found.nan_to_num(torch.inf), False
            if ((broken := self._broken(values)) == 0).sum() >= count:
                break
        order = values[:, 0].argsort(stable=True)
        return C[order[broken[order].argsort(stable=True)][:count]]

    @cached_property
    def spreads(self) -> Tensor:
        """Of each term's output at the runs."""
        each = [x.excess(x.surrogate.moments.y).std() for x in self.states]
        return torch.stack(each).clamp_min(1e-300)

    def _broken(self, values: Tensor) -> Tensor:
        """How far rows of terms are from feasible, in `spreads`."""
        return (values / self.spreads)[:, 1:].clamp_min(0).square().sum(1)

    def solved(self, starts: Tensor, maxiter: int = 30) -> Tensor:
        """The best `dc` controls that are reached from `b x dc` starts."""
        return self.ranked(self.space.allowed(torch.cat([self.ends(starts, maxiter), starts])))[0]

    def ends(self, starts: Tensor, maxiter: int = 30) -> Tensor:
        """Of descents from `b x dc` starts."""

        def descend(space: Space, C: Tensor) -> Tensor:
            within = replace(self, space=space)
            return torch.stack([within._end(start, maxiter) for start in C])

        def best(C: Tensor) -> Tensor:
            C = C.flatten(0, 1)
            return self.ranked(
                C if self.space.constraints is None else self.space.allowed(C), len(starts)
            )

        return relaxed(descend, best, self.space, starts)

    def _end(self, start: Tensor, maxiter: int) -> Tensor:
        """Limits that are far away are left out, unless the descent then breaks them."""
        values, slopes = self.slopes(self.space.to_unit(start))
        sizes = _steepness(values, slopes)
        kept = values / sizes > -_FAR
        while True:
            kept[0] = True
            end = self.only(kept)._descended(start, sizes[kept], maxiter)
            if kept.all() or not (broken := ~kept & (self.at(end) > 0)).any():
                return end
            kept |= broken

    def _descended(self, start: Tensor, sizes: Tensor, maxiter: int) -> Tensor:
        def terms(unit: Tensor) -> tuple[Tensor, Tensor]:
            values, slopes = self.slopes(unit[0])
            return values / sizes, (slopes / sizes[:, None])[:, None]

        return descended(terms, self.space, start[None], maxiter)[0]

    def nearest(self, starts: Tensor) -> Tensor:
        """From `b x dc` starts, the controls that come closest to every limit."""
        ends, values = ascend(
            lambda C: -(self._broken(self.values(C[:, 0])) + 1e-30).log(),
            anywhere(self.space),
            starts[:, None],
            maxiter=20,
        )
        reached = ends[values.isfinite(), 0]
        return reached if len(reached) else starts

    def binding(self, controls: Tensor) -> list[bool]:
        """For each limit, whether it holds the optimum where it is, with steps and choices held."""
        end = replace(self, space=self.space.holding_discrete())._end(controls, 30)
        return (self.at(end) / self.steepness(end) > -1e-4)[1:].tolist()
