"""With no environment: the best run, among those that meet every limit."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.acquisition.objective import LinearMCObjective
from botorch.optim import optimize_acqf
from torch import Tensor

from ...errors import count
from ...inputs.space import Space
from ...models.adapter import empty_like_model
from ...models.limits import Limit, LimitState
from ...models.surrogate import Surrogate
from ...numerics.modes import seeded_torch
from ...numerics.multipoint import MAX_POINTS
from ...numerics.transfer import together
from ...search.batches import STRATEGIES
from ...search.constrained import log_chances, search_constrained
from ...search.knowledge import search_knowledge
from ...search.problem import Problem
from ..base import Answer, Proposal, State, Surrogates
from .answer import Spread, limit_details, moot_outputs, optimum_spread, peak_of
from .idle import with_idle_limits

# With noise, a run counts as feasible if it is this likely to be.
_LIKELY = 0.9
# The other categories in which an interval looks for a better optimum along the limits.
_SWITCHES = 8
_NO_RUN = (
    "The runs that could be the answer are outside the inputs' ranges or constraints, or between "
    "their steps, so it is the model's prediction. Make a run there."
)


class Ranking(NamedTuple):
    """The runs, as candidates for the answer."""

    order: Tensor  # the feasible ones by their objective, then the others by how near they come
    feasible: Tensor
    values: Tensor  # `n x outputs`, in the user's units
    chances: Tensor  # `n x limits`
    offered: Tensor  # flags of those that the study could have proposed

    @property
    def lacks_a_run(self) -> Tensor:
        """Whether none of those will do, though the others show where one would."""
        elsewhere = (self.chances.prod(1) >= _LIKELY).any() & ~(self.feasible & self.offered).any()
        return elsewhere | ~self.offered.any()


class Workings(NamedTuple):
    problem: Problem
    ranking: Ranking
    leaders: Tensor  # the first runs of the ranking
    bar: float | None  # the objective's excess that a run must beat, if any is feasible
    lacks_a_run: bool


def _barred(ranking: Ranking, sign: float, estimate: float) -> list[str]:
    better = (sign * (ranking.values[:, 0] - estimate) > 0) & (ranking.chances.prod(1) >= _LIKELY)
    if not (number := int((better & ~ranking.offered).sum())):
        return []
    return [
        f"Left out of the answer: {count(number, 'better run')} outside the inputs' ranges or "
        "constraints, or between their steps. If those inputs can be had, allow them."
    ]


class BestRun(NamedTuple):
    """`strategy` chooses batches by q-EI, which knows no limits."""

    sign: float
    limits: Sequence[Limit]
    strategy: str | None

    def problem(self, surrogates: Surrogates, space: Space) -> Problem:
        states = [LimitState(surrogates[0], [(-self.sign, 0.0)])]
        for surrogate, limit in zip(surrogates[1:], self.limits, strict=True):
            states += [LimitState.of(surrogate, [side]) for side in limit._sides]
        return Problem.plain(states, space)

    def _ranking(self, surrogates: Surrogates, problem: Problem) -> Ranking:
        X, values = surrogates[0].X, torch.stack([own.at_runs() for own in surrogates], 1)
        chances, broken = torch.ones_like(values[:, 1:]), torch.zeros_like(values[:, 0])
        modelled = log_chances(problem, X, None)[:, 1:].exp().split(self._side_counts, 1)
        for i, (own, limit) in enumerate(zip(surrogates[1:], self.limits, strict=True)):
            y = values[:, i + 1]
            edges = [sign * (y - own.kind.edge(sign, level)) for sign, level in limit._sides]
            excess = torch.stack(edges).amax(0).nan_to_num(0.0, 1e99, -1e99)
            for sentinel, _ in own.sentinels:
                excess = excess.where(~sentinel.rows.to(y.device), (y - y.clamp(*limit.ends)).abs())
            by_model = (1 - (1 - modelled[i]).sum(1)).clamp_min(0)
            if own.moments.noisy:
                chances[:, i] = by_model
            elif own.sides is not None:  # a bound settles a limit only on its own side
                unsettled = sum(own.sides == sign for sign, _ in limit._sides)
                chances[:, i] = by_model.where(unsettled > 0, 1)
            if own.sentinels or not own.moments.noisy:
                chances[:, i] *= excess <= 0
            gaps = (y - y.median()).abs()
            spread = gaps.median().where(gaps.median() > 0, gaps.mean()).clamp_min(1e-300)
            broken += ((y - y.clamp(*limit.ends)) / spread).square()
        # Imported runs inform the model wherever they lie, but cannot be the answer.
        offered = surrogates[0].inputs.offers(X)
        allowed = offered | ~offered.any()
        likely = chances.prod(1) * allowed
        feasible = likely >= likely.max().clamp(0.5, _LIKELY)
        order = (-self.sign * values[:, 0]).argsort(stable=True)
        behind = (1 + broken - likely).masked_fill(feasible, -1).masked_fill(~allowed, math.inf)
        order = order[behind[order].argsort(stable=True)]
        return Ranking(order, feasible, values, chances, offered)

    @property
    def _side_counts(self) -> list[int]:
        return [len(limit._sides) for limit in self.limits]

    def bar(self, objective: Surrogate, best: float) -> float:
        """The excess to beat. To improve on a rounded output, a run must leave its cell."""
        edge = objective.kind.edge(self.sign, best)
        return -self.sign * objective.on_scale(edge if math.isfinite(edge) else best)

    @torch.no_grad()
    def estimate(self, state: State, thorough: bool, reach: float | None = None) -> Answer:
        """`reach` is how much better the optimum may be, if that need not be found again."""
        surrogates, space, _ = state
        objective, problem = surrogates[0], self.problem(surrogates, space)
        ranking = self._ranking(surrogates, problem)
        here = [ranking.order, ranking.values, ranking.feasible, ranking.lacks_a_run]
        order, outputs, meets, lacks_a_run = together(here, torch.device("cpu"))
        if thorough and lacks_a_run:
            return self._predicted(surrogates, problem)
        row, leaders = int(order[0]), objective.X[ranking.order[:5]]
        (estimate, *values), feasible = outputs[row].tolist(), bool(meets[row])
        bar = self.bar(objective, estimate) if feasible else None
        if reach is None:
            spread, where = self.spread(problem, leaders, row, estimate, bar, thorough)
        else:
            low, high = sorted([estimate, estimate + self.sign * reach])
            spread, where = Spread((low, high), estimate), leaders[:1]
        details = {"posterior_mean": spread.mean}
        if self.limits:
            sides = problem.binding(leaders[0]) if thorough and feasible else None
            noisy = any(own.moments.noisy or own.sides is not None for own in surrogates[1:])
            chances = ranking.chances[row].tolist() if noisy else None
            details |= limit_details(
                self.limits, values, chances, sides, self._side_counts, feasible
            )
        if lacks_a_run:  # any run is a gain, so the search is for the model's optimum
            bar = float((-self.sign * objective.moments.runs.y).max())
        return Answer(
            estimate,
            spread.interval,
            where,
            leaders[0].clone(),
            details,
            warnings=_barred(ranking, self.sign, estimate) if thorough else (),
            moot=moot_outputs(details, space),
            workings=Workings(problem, ranking, leaders, bar, bool(lacks_a_run)),
        )

    def _predicted(self, surrogates: Surrogates, problem: Problem) -> Answer:
        """The model's optimum, for a study in which no run may be the answer."""
        space, objective = problem.space, surrogates[0]
        C, safe = space.candidates(1024), problem.cautious(0.0, 1.5)
        best = safe.solved(safe.ranked(C, 4))[None]
        estimate, *values = (float(own.predict(best)) for own in surrogates)
        feasible = bool((problem.at(best[0])[1:] <= 0).all())
        terms = problem.on_paths(torch.cat([best, C]), 1024, best)
        paths, meets = objective.outputs(-self.sign * terms[..., 0]), (terms[..., 1:] <= 0).all(2)
        spread = optimum_spread(self.sign, estimate, paths, meets, feasible)
        details = {"posterior_mean": spread.mean}
        if self.limits:
            binding = safe.binding(best[0])
            details |= limit_details(
                self.limits, values, None, binding, self._side_counts, feasible
            )
        return Answer(estimate, spread.interval, best, best[0], details, warnings=[_NO_RUN])

    def spread(
        self,
        problem: Problem,
        leaders: Tensor,
        row: int,
        estimate: float,
        bar: float | None,
        thorough: bool,
    ) -> tuple[Spread, Tensor]:
        """From paths at the most hopeful points; and the point that decides it."""
        space, objective, best = problem.space, problem.states[0].surrogate, leaders[:1]
        size, error = 4096 if thorough else 256, 0.0
        X = torch.cat([space.candidates(size // 2), space.around(leaders, size // 2)])
        hopeful = X[log_chances(problem, X, bar).sum(1).topk(min(size // 4, len(X))).indices]
        if not self.limits:
            where = peak_of(objective.moments, self.sign, space, X, 8 if thorough else 0, 100)
            hopeful = torch.cat([where, hopeful])
        else:
            others = space.switched(best[0], _SWITCHES if thorough and space.pool is None else 0)
            where, starts = best, torch.cat([best.clamp(*space.bounds), hopeful[:1], others])
            for caution in (2.0, 0.0, -2.0, -4.0) if thorough else ():
                ends = problem.cautious(0.0, caution).ends(starts)
                hopeful = torch.cat([space.allowed(ends), hopeful])
            if thorough:
                slope = objective.scale.slope(objective.moments.mean(best))
                error = problem.resolution(best[0]) * float(slope)
        terms = problem.on_paths(torch.cat([best, hopeful]), size // 4, where)
        values = objective.outputs(-self.sign * terms[..., 0])
        if objective.sides is not None and (side := objective.sides[row]):
            values[:, 0] = (
                objective.y[row] + side * (side * (values[:, 0] - objective.y[row])).relu()
            )
        elif not objective.moments.noisy:
            values[:, 0] = estimate
        meets = (terms[..., 1:] <= 0).all(2)
        return optimum_spread(self.sign, estimate, values, meets, bar is not None, error), where

    def next_runs(self, state: State, answer: Answer, q: int) -> Proposal:
        problem, _, leaders, bar, _ = answer.workings
        X, gain = self.search(problem, leaders, bar, q)
        if bar is None:
            return Proposal(X, answer)
        unbeatable = math.isinf(state.surrogates[0].kind.edge(self.sign, answer.estimate))
        proposal = Proposal(X, answer, 0.0 if unbeatable else gain)
        return with_idle_limits(proposal, state, problem, torch.cat([leaders[:1], X]))

    def search(
        self, problem: Problem, leaders: Tensor, bar: float | None, q: int
    ) -> tuple[Tensor, float]:
        """`q x d` runs, and the expected improvement of one of them, in the user's units."""
        objective, space = problem.states[0].surrogate, problem.space
        if self.strategy is None or bar is None:
            starts = leaders[:4].clamp(*space.bounds)
            X, log_gain = search_constrained(problem, starts, bar, q, objective.pending)
        elif self.strategy == "knowledge_gradient":
            X, log_gain = search_knowledge(objective, space, self.sign, q)
        else:
            X = self._batch(objective, space, q, -self.sign * bar)
            log_gain = log_chances(problem, X.double(), bar).max()
        slope = objective.scale.slope(log_gain.new_full((), -self.sign * (bar or 0.0)))
        return X, float(log_gain.exp() * slope)

    def _batch(self, objective: Surrogate, space: Space, q: int, best: float) -> Tensor:
        if self.strategy == "monte_carlo":
            return self._stock_batch(objective, space, q, best)
        # The closed form takes only so many points, and the liars any number.
        too_many = self.strategy == "stepwise" and q + len(objective.pending) > MAX_POINTS
        return STRATEGIES["cl_mix" if too_many else str(self.strategy)](
            objective.model,
            space,
            q,
            best_f=best,
            maximize=self.sign > 0,
            X_pending=objective.pending,
        )

    def _stock_batch(self, objective: Surrogate, space: Space, q: int, best: float) -> Tensor:
        like, pending = empty_like_model(objective.model), objective.pending
        with seeded_torch(space.rng):
            stock = qLogExpectedImprovement(
                objective.model,
                like.new_tensor(self.sign * best),
                objective=LinearMCObjective(like.new_tensor([self.sign])),
                X_pending=pending.to(like) if len(pending) else None,
            )
            X, _ = optimize_acqf(stock, space.bounds.to(like), q, num_restarts=10, raw_samples=512)
        return X.double().clamp(*space.bounds)
