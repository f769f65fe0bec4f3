"""The best controls over an environment or tolerances, under limits, for any measure of risk."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..inputs.distributions import Independent, Inputs
from ..inputs.environment import Environment
from ..inputs.marginals import as_marginal
from ..models.inflation import error_inflation
from ..models.paths import marginal_moments, sample_errors
from ..search.ascent import Region
from ..search.constrained import search_robust, starts_for
from ..search.problem import Design, Term
from .base import Answer, State, central_interval
from .feasible_run import limit_details
from .limits import Limit
from .wishes import COARSE, LEAN, SEARCH, Wishes

# Conditions for a step's answer, and for the final one.
_QUICK, _FINE = 2**12, 2**17
# The answer meets its limits with the outputs this many standard deviations to their bad side.
_SAFE = 1.5


def with_errors(inputs: Inputs, environment: Environment) -> Inputs:
    """The inputs that the simulator sees: those with tolerances reach past their nominal range."""
    columns = environment.columns(inputs.dim, inputs.names)[: environment.errors]
    if type(inputs) is not Independent or environment._law is None:
        raise ValueError("With tolerances, inputs must be bounds, or a dict of ranges and values.")
    marginals, errors = list(inputs.marginals), environment._law[0].bounds.T.tolist()
    for column, (least, most) in zip(columns, errors, strict=False):
        (low, high), unit = marginals[column].box(), marginals[column].unit
        marginals[column] = as_marginal((low + min(least, 0), high + max(most, 0)), "inputs")
        marginals[column].unit = unit
    return Independent(marginals, inputs.names)


class RobustDesign(NamedTuple):
    wishes: Wishes
    nominal: Inputs | None  # with tolerances, the inputs as the user gave them

    def _design(self, state: State, size: int, lean: float = LEAN) -> Design:
        region, inputs = state.region, self.nominal
        if inputs is not None:
            region = replace(
                Region.of_inputs(inputs, state.rng, region.bounds.device),
                draw=lambda n: inputs.sample(n, state.rng).clamp(*inputs.bounds),
                contains=region.contains,
                log_weight=region.log_weight,
                strict=region.strict,
            )
        return self.wishes.design(state.outputs, region, state.inputs.names, size, lean)

    def _known(self, state: State, design: Design) -> Tensor:
        """The last answer, and the controls of the latest runs."""
        region, last = design.region, state.memory.get("controls")
        # With errors added, a run does not show a nominal value that must be one of a list.
        if self.nominal is not None and self.nominal.fixed.any():
            C = region.candidates(4)
        else:
            C = region.snapped((state.X[-6:] @ design.conditions.placing.T).clamp(*region.bounds))
        return C if last is None else torch.cat([C.new_tensor([last]), C])

    def _starts(self, state: State, design: Design, count: int) -> Tensor:
        known = self._known(state, design)
        return torch.cat([known[:1], starts_for(design, self._design(state, COARSE), known, count)])

    def _in_units(self, design: Design, badness: Tensor) -> Tensor:
        term, value = design.terms[0], -self.wishes.sign * badness
        return value if term.in_units else term.scale.inverse(value)

    def propose(self, state: State, q: int, best: float) -> tuple[Tensor, Tensor]:
        """q runs, and how much better than `best` the first one's controls may be."""
        design, coarse = self._design(state, SEARCH), self._design(state, COARSE)

        def allowed(rows: Tensor) -> Tensor:
            inside = rows[state.inputs.contains(rows)]
            rows = inside if len(inside) else rows.clamp(*state.region.bounds)
            return state.untried(state.region.allowed(rows))

        known = self._known(state, design)
        X, controls = search_robust(design, coarse, known, q, state.pending, allowed)
        hope, mean = (
            self._in_units(design, design.cautious(k, 0.0).at(controls)[0]) for k in (-1.0, 0.0)
        )
        return X, (hope - mean).abs().maximum(self.wishes.sign * (hope - best))

    @torch.no_grad()
    def answer(self, state: State, thorough: bool) -> Answer:
        design = self._design(state, 4 * SEARCH if thorough else SEARCH)
        fine, safe = self._design(state, _FINE if thorough else _QUICK), design.cautious(0.0, _SAFE)
        if thorough:
            controls = safe.solved(self._starts(state, safe, 4))
            safe, controls = _refined(safe, fine.cautious(0.0, _SAFE), controls)
        else:
            controls = safe.solved(self._starts(state, safe, 1), 8)
        state.memory["controls"] = controls.tolist()
        values, rows = fine.at(controls), design.conditions.rows(controls)
        estimate = float(self._in_units(fine, values[0]))
        outcomes = self._in_units(fine, values[0] + _errors(design, controls, 64 * 8**thorough))
        ends = [*central_interval(outcomes), estimate]
        _, columns = self.wishes.columns(state.inputs.dim, state.inputs.names)
        details: dict[str, Any] = {
            "best_names": [state.inputs.names[i] for i in columns],
            "posterior_mean": float(outcomes.mean()),
        }
        if thorough:
            ends.append(self._best_hope(state, design, controls))
        if thorough and self.wishes.limits:
            details |= self._limits(state, safe, fine, controls, values[1:])
        binding = details["binding"] if details.get("feasible") else ()
        moot = [i for i, binds in enumerate(binding, 1) if not binds]
        where = rows[design.conditions.weights.topk(min(64, len(rows))).indices]
        return Answer(estimate, (min(ends), max(ends)), where, controls, details, moot=moot)

    def _best_hope(self, state: State, design: Design, controls: Tensor) -> float:
        """The optimum, if every output were two standard deviations better."""
        corrections = self._design(state, _FINE, -LEAN).at(controls) - design.at(controls)
        hopeful = replace(design.cautious(-2.0, -2.0), corrections=corrections)
        return float(
            self._in_units(design, hopeful.at(hopeful.solved(self._starts(state, hopeful, 2)))[0])
        )

    def _limits(
        self, state: State, safe: Design, fine: Design, controls: Tensor, values: Tensor
    ) -> dict[str, Any]:
        """`values` are those of the limits' terms."""
        limits, rows = self.wishes.limits, fine.conditions.rows(controls)
        counts = [1 if limit.probability else len(limit._sides) for limit in limits]
        binding = [bool(x.any()) for x in torch.tensor(safe.binding(controls)).split(counts)]
        each = zip(state.outputs[1:], limits, values.split(counts), strict=True)
        levels, chances, intervals = zip(
            *(_standing(*parts, rows, fine.conditions.weights) for parts in each), strict=True
        )
        return {
            **limit_details(limits, levels, binding, bool((values <= 0).all())),
            "probabilities": list(chances),
            "probability_intervals": list(intervals),
        }


def _refined(design: Design, fine: Design, controls: Tensor) -> tuple[Design, Tensor]:
    """The optimum on the finer sample: the other's error varies slowly with the controls."""
    corrected = design
    for _ in range(3 * (len(fine.conditions.weights) > len(design.conditions.weights))):
        room = 2e-6 * design.steepness(controls)
        corrected = replace(design, corrections=fine.at(controls) - design.at(controls) + room)
        controls = corrected.solved(controls[None])
    return corrected, controls


def _errors(design: Design, controls: Tensor, count: int) -> Tensor:
    """The objective's badness on `count` paths, minus that on the mean."""
    term, rows = design.terms[0], design.conditions.rows(controls)
    points = term.process.project_sample(rows)
    errors = sample_errors(term.process, points, count, design.region.rng, rank=64)
    paths = term.badness(points.mean + errors * error_inflation(term.process, rows))
    return term.measure(paths, design.conditions.weights) - design.at(controls)[0]


def _standing(
    own: State, limit: Limit, badness: Tensor, rows: Tensor, weights: Tensor
) -> tuple[float, float, tuple[float, float]]:
    """A limit's mean or quantile over the rows, the probability that it holds, and its interval."""
    term, points = (
        Term.of(own.moments, own.scale, limit._sides),
        marginal_moments(own.moments, rows),
    )
    reach = 2 * error_inflation(own.moments, rows) * points.variance.sqrt()
    met = [(term.badness(points.mean, k * reach) <= 0) * weights for k in (0, 1, -1)]
    chance, least, most = (min(float(x.sum()), 1.0) for x in met)
    error = 0.0
    if len(rows) == _FINE:  # a sample, and not the whole of a table
        error = 2 * float((met[0].view(8, -1).sum(1) / weights.view(8, -1).sum(1)).std()) / 8**0.5
    if limit.probability:
        # The side that is nearer, on average.
        sign, level = max(term.sides, key=lambda x: x[0] * (float(points.mean @ weights) - x[1]))
        value = own.in_units(level + sign * float(badness[0]))[0]
    else:
        value = float(own.scale.inverse(points.mean) @ weights)
    return value, chance, (max(least - error, 0.0), min(most + error, 1.0))
