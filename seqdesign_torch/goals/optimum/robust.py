"""The best controls over an environment or tolerances, under limits, for any measure of risk."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...analysis.chances import Chances
from ...analysis.excursion import Excursion
from ...inputs.distributions import Inputs
from ...inputs.environment import Environment
from ...inputs.sample import Sample
from ...inputs.space import Space
from ...models.limits import Limit, LimitState
from ...models.surrogate import Surrogate
from ...search.problem import MEAN, Problem, Span, span_weights
from ...search.robust import search_robust, starts_for
from ..base import Answer, Proposal, State, Surrogates
from .answer import Spread, limit_details, moot_outputs, optimum_spread
from .idle import with_idle_limits

# Conditions for screening controls, for a search among them, for a step's answer and for the last.
_COARSE, _SEARCH, _QUICK, _FINE = 2**7, 2**9, 2**12, 2**17
# The answer meets its limits with the outputs this many standard deviations to their bad side.
_SAFE = 1.5
# It fails less often than allowed by this share, which covers the finest sample's error.
_LEAN = 0.005
# Its rivals reach to the optimum with every output this many standard deviations better.
_HOPE, _RIVALS = 4.0, 9
# The share of conditions that may give a mean no output, if no limit's probability says.
_LOST = 1e-3


class Robust(NamedTuple):
    """`level` is that of a quantile or CVaR, counted from the good side."""

    sign: float
    environment: Environment | None  # none, if only the outputs' scatter is at play
    limits: Sequence[Limit]
    risk: str
    level: float
    is_stochastic: bool = False  # then each condition has many outputs, and fewer will do
    unavoidable: Collection[Surrogate] = ()  # regions out of which no controls can keep

    @property
    def tail(self) -> float:
        return 1 - max([self.level] + [limit.probability or 0.5 for limit in self.limits])

    def _conditions(self, space: Space, size: int) -> Sample:
        size = min(size, _QUICK) if self.is_stochastic else size
        return self.conditions(space.inputs, size).to(space.device)

    def conditions(self, inputs: Inputs, size: int) -> Sample:
        if self.environment is None:
            zero = torch.zeros_like(inputs.bounds[:1])
            return Sample(zero, zero[:, 0] + 1)
        return self.environment._conditions(inputs, size, self.tail)

    def controls(self, inputs: Inputs) -> list[int]:
        if self.environment is None:
            return list(range(inputs.dim))
        return self.environment._controls(inputs.dim, inputs.names)

    @property
    def _lost(self) -> float:
        """The share of conditions that the objective may have in a region without an output."""
        shares = [1 - limit.probability for limit in self.limits if limit.probability]
        if self.risk != "mean":
            shares.append((1 - self.level) * (0.5 if self.risk == "quantile" else 0.02))
        return min(shares, default=_LOST)

    def _problem(
        self,
        surrogates: Surrogates,
        controls: Space,
        size: int,
        lean: float = _LEAN,
        rounded: bool = False,
    ) -> Problem:
        """The objective; the limits' terms; then one for each region that would spoil a mean."""
        conditions = self._conditions(controls, size)

        def counted(state: LimitState) -> LimitState:
            forced = any(region in self.unavoidable for _, region in state.surrogate.sentinels)
            counts: Any = "values" if forced or not state.in_units else "nothing"
            return replace(state, rounded=rounded or forced, counts=counts)

        def often(probability: float) -> Span:
            failing = (1 - probability) * (1 if conditions.is_whole else 1 - lean)
            return _quantile(conditions, size, 1 - failing)

        quantile = _quantile(conditions, size, self.level)
        risks = {"mean": MEAN, "quantile": quantile, "cvar": (self.level, 1.0)}
        states = [counted(LimitState(surrogates[0], [(-self.sign, 0.0)], self.risk != "quantile"))]
        spans, regions = [risks[self.risk]], surrogates[0].regions
        for surrogate, limit in zip(surrogates[1:], self.limits, strict=True):
            if limit.probability:
                states.append(_chance_state(surrogate, limit))
                spans.append(often(limit.probability))
            else:
                states += [counted(LimitState(surrogate, [x], in_units=True)) for x in limit._sides]
                spans += [MEAN for _ in limit._sides]
                regions += surrogate.regions
        avoided = [region for region in dict.fromkeys(regions) if region not in self.unavoidable]
        states += map(LimitState.outside, avoided)
        return Problem(states, spans + [often(1 - self._lost)] * len(avoided), conditions, controls)

    def _settled(self, surrogates: Surrogates, controls: Space, coarse: Sample) -> "Robust":
        """Knowing which regions are `unavoidable`."""
        regions = dict.fromkeys(region for own in surrogates for region in own.regions)
        if not regions:
            return self
        rows = controls.rows(replace(controls, contains=None).candidates(256), coarse.X)
        inside = (region.holds(rows.flatten(0, 1)).view(rows.shape[:2]) for region in regions)
        least = [float((flags.double() @ coarse.weights).min()) for flags in inside]
        pairs = zip(regions, least, strict=True)
        return self._replace(unavoidable=[region for region, x in pairs if x > self._lost])

    @property
    def _counts(self) -> list[int]:
        """Of each limit's terms."""
        return [1 if limit.probability else len(limit._sides) for limit in self.limits]

    def _known(self, surrogate: Surrogate, controls: Space, last: Tensor | None) -> Tensor:
        """The last answer, and the controls of the latest runs."""
        C = controls.settled(surrogate.X[-6:, list(controls.columns)].clamp(*controls.bounds))
        return C if last is None else torch.cat([last[None], C])

    def _in_units(self, problem: Problem, excess: Tensor) -> Tensor:
        objective, value = problem.states[0], -self.sign * excess
        return value if objective.in_units else objective.surrogate.outputs(value)

    @torch.no_grad()
    def estimate(self, state: State, thorough: bool) -> Answer:
        surrogates, space, _ = state
        coarse, inputs = self._conditions(space, _COARSE), space.inputs
        controls = space.controls(self.controls(inputs), coarse)
        solver = self._settled(surrogates, controls, coarse)
        return solver._answer(state, controls, coarse, thorough)

    def _answer(self, state: State, controls: Space, coarse: Sample, thorough: bool) -> Answer:
        surrogates, space, memory = state
        problem = self._problem(surrogates, controls, _SEARCH)
        fine = self._problem(surrogates, controls, _FINE if thorough else _QUICK, rounded=True)
        last = space.bounds.new_tensor(memory["controls"]) if "controls" in memory else None
        known, details = self._known(surrogates[0], controls, last), {}
        if thorough:
            safe = self._problem(surrogates, controls, 4 * _SEARCH).cautious(0.0, _SAFE)
            best = safe.solved(starts_for(safe, coarse, known, 4))
            safe, best = _refined(safe, fine.cautious(0.0, _SAFE), best)
            values = fine.at(best)
            lenient = self._problem(surrogates, controls, _FINE, -_LEAN, rounded=True).at(best)
            problem = replace(problem, corrections=lenient - problem.at(best))
            rivals = _rivals(problem, coarse, torch.cat([best[None], known]))
            details = self._standing(surrogates, safe, fine, best, values) if self.limits else {}
        else:
            safe = problem.cautious(0.0, _SAFE)
            best = safe.solved(starts_for(safe, coarse, known, 1), 8)
            values, rivals = fine.at(best), best[None]
        estimate = float(self._in_units(fine, values[0]))
        spread = self._spread(problem, rivals, values, 256 if thorough else 64)
        weights = problem.conditions.weights
        return Answer(
            estimate,
            spread.interval,
            problem.rows(best)[weights.topk(min(64, len(weights))).indices],
            best,
            details | {"posterior_mean": spread.mean},
            warnings=self._scatter_warnings(fine, best, values) if thorough else (),
            moot=moot_outputs(details, controls),
            workings=(problem, coarse),
        )

    def _scatter_warnings(self, fine: Problem, best: Tensor, values: Tensor) -> list[str]:
        """For each quantile of a stochastic output that decides the answer."""
        sample, said = replace(fine.conditions, X=fine.rows(best)), []
        for index, (state, span) in enumerate(zip(fine.states, fine.spans, strict=True)):
            own, (sign, _), level = state.surrogate, state.sides[0], float(values[index])
            if own.scatter is None or span == MEAN:
                continue
            if not index:
                level = own.on_scale(sign * level) if state.in_units else sign * level
                state = LimitState(own, [(sign, level)])
            chances = Chances([state], sample, fine.space.rng)
            if not index or sample.mass(chances.failing)[0] > 0.1 * (1 - span[0]):
                said += chances.warnings()
        return list(dict.fromkeys(said))

    def _spread(self, problem: Problem, rivals: Tensor, values: Tensor, count: int) -> Spread:
        """`values` are the terms on the finer sample at the first rival, which is the answer."""
        terms = problem.on_paths(rivals, count, problem.rows(rivals[0]))
        objective = self._in_units(problem, terms[..., 0] + values[0] - problem.at(rivals[0])[0])
        estimate, meets = float(self._in_units(problem, values[0])), (terms[..., 1:] <= 0).all(2)
        return optimum_spread(self.sign, estimate, objective, meets, self._is_feasible(values))

    def _is_feasible(self, values: Tensor) -> bool:
        return bool((values[1 : 1 + sum(self._counts)] <= 0).all())

    def _standing(
        self, surrogates: Surrogates, safe: Problem, fine: Problem, best: Tensor, values: Tensor
    ) -> dict[str, Any]:
        counts, sample = self._counts, replace(fine.conditions, X=fine.rows(best))
        each = zip(surrogates[1:], self.limits, strict=True)
        levels, chances, intervals = zip(
            *(_at_the_answer(*parts, sample, fine.space) for parts in each), strict=True
        )
        feasible, binding = self._is_feasible(values), safe.binding(best)
        details = limit_details(self.limits, levels, list(chances), binding, counts, feasible)
        return details | {"probability_intervals": list(intervals)}

    def next_runs(self, state: State, answer: Answer, q: int) -> Proposal:
        """The gain is how much better than the answer the first run's controls may be."""
        (problem, coarse), objective = answer.workings, state.surrogates[0]
        known = self._known(objective, problem.space, answer.best_x)
        X, controls = search_robust(problem, coarse, known, state.space, q, objective.spent)
        hope, mean = (
            self._in_units(problem, problem.cautious(k, 0.0).at(controls)[0]) for k in (-1.0, 0.0)
        )
        gain = (hope - mean).abs().maximum(self.sign * (hope - answer.estimate))
        proposal = Proposal(X, answer, float(gain), {"controls": known[0].tolist()})
        return with_idle_limits(proposal, state, problem, torch.stack([known[0], controls]))


def _quantile(conditions: Sample, size: int, level: float) -> Span:
    # Over a small sample, a mean of nearby quantiles is smoother than one of them.
    half = 1e-10 if conditions.is_whole else min(level, 1 - level) * min(0.4, 200 / size)
    return level - 2e-9 - half, level - 2e-9 + half


def _chance_state(surrogate: Surrogate, limit: Limit) -> LimitState:
    """A run that crashes meets no limit."""
    crashes = surrogate.crash_region
    return replace(LimitState.of(surrogate, limit._sides), lost=[crashes] if crashes else [])


def _refined(problem: Problem, fine: Problem, controls: Tensor) -> tuple[Problem, Tensor]:
    """The optimum on the finer sample: the other's error varies slowly with the controls."""
    corrected = problem
    for _ in range(0 if problem.conditions.is_whole else 3):
        room = 2e-6 * problem.steepness(controls)
        corrected = replace(problem, corrections=fine.at(controls) - problem.at(controls) + room)
        controls = corrected.solved(controls[None])
    return corrected, controls


def _rivals(problem: Problem, coarse: Sample, known: Tensor) -> Tensor:
    """The first of the `known` controls, then a line of them towards the most hopeful."""
    hopeful = problem.cautious(-_HOPE, -_HOPE)
    near, far = problem.solved(known[:1]), hopeful.solved(starts_for(hopeful, coarse, known, 2))
    shares = torch.linspace(0, 1, _RIVALS, dtype=near.dtype, device=near.device)[:, None]
    line = problem.space.allowed(problem.space.settled(near.lerp(far, shares)))
    others = problem.space.switched(near, _RIVALS)
    if len(others):
        line = torch.cat([line, problem.space.allowed(problem.ends(others))])
    return torch.cat([known[:1], line])


def _at_the_answer(
    surrogate: Surrogate, limit: Limit, sample: Sample, space: Space
) -> tuple[float, float, tuple[float, float]]:
    """A limit's mean or quantile on the sample, the probability that it holds, and its interval."""
    state, mean = _chance_state(surrogate, limit), surrogate.moments.mean(sample.X)
    z, weights = surrogate.with_sentinels(sample.X, mean), sample.weights
    excursion = (Chances if surrogate.scatter else Excursion)([state], sample, space.rng)
    if surrogate.scatter is not None:
        mean, shares = surrogate.scatter.runs(sample.X, mean, max(2**12 // len(mean), 9))
        z = mean = mean.flatten()
        weights = (weights[:, None] * shares).flatten()
    failing, (least, most), _, _ = excursion.probability(sample, excursion.failing, 256)
    if limit.probability:
        # The side that is nearer, on average.
        sign, level = max(state.sides, key=lambda x: x[0] * (float(mean @ weights) - x[1]))
        excess = state.excess(z)
        row = span_weights(excess, weights, (x := limit.probability - 2e-9, x + 1e-10)).argmax()
        # The excess there may be over the other side, and is then mirrored.
        mirrored = excess[row] != sign * (z[row] - level)
        value = surrogate.in_units(float(level + sign * excess[row] if mirrored else z[row]))
    else:
        counted = float((z != mean).double() @ weights) > 5 * _LOST
        value = float(surrogate.outputs(z if counted else mean) @ weights)
    return value, 1 - failing, (1 - most, 1 - least)
