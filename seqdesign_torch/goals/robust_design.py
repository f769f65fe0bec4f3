"""The best controls over an environment or tolerances, under limits, for any measure of risk."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..acquisition.design import MEAN, Conditions, Design, Term
from ..acquisition.design_search import search_robust, starts_for
from ..acquisition.quantile import checked_alpha
from ..acquisition.search import Region
from ..inputs.environment import Environment
from ..inputs.laws import Independent, Inputs
from ..inputs.marginals import as_marginal
from ..models.calibration import error_inflation
from ..models.paths import marginal_moments, sample_errors
from ..numerics.checks import require_choice
from .base import Answer, State, central_interval
from .feasible_run import limit_details
from .limits import Limit

RISKS = ("mean", "quantile", "cvar")
# Conditions for screening, for a search, for a step's answer and for the final one.
COARSE, SEARCH, _QUICK, _FINE = 128, 512, 2**12, 2**17
# The answer meets its limits with the outputs this many standard deviations to their bad side.
_SAFE = 1.5
# And fails less often than allowed by this share, which covers the error of the finest sample.
_LEAN = 0.005


@dataclass(frozen=True)
class Wishes:
    """`level` is that of a quantile or CVaR, counted from the good side."""

    sign: float
    environment: Environment
    limits: Sequence[Limit]
    risk: str
    level: float

    @property
    def tail(self) -> float:
        return 1 - max([self.level] + [limit.probability or 0.5 for limit in self.limits])

    def columns(self, dim: int, names: Sequence[str] = ()) -> tuple[list[int], list[int]]:
        """The environment's, and the controls'."""
        columns = self.environment.columns(dim, names)
        return columns, [i for i in range(dim) if i not in columns[self.environment.errors :]]

    def design(
        self,
        outputs: Sequence[Any],
        region: Region,
        names: Sequence[str],
        size: int,
        lean: float = _LEAN,
    ) -> Design:
        """`outputs` have the `moments` and `scale` of the objective, then of each limit.

        `region` is of whole rows, with the nominal values of any that have tolerances.
        """
        like, (first, *rest) = region.bounds, outputs
        columns, controls = self.columns(like.shape[1], names)
        points, weights, whole = self.environment.weighted(size, self.tail)
        offsets = like.new_zeros(len(points), like.shape[1])
        offsets[:, columns] = points.to(like)
        conditions = Conditions(Conditions.none(like).placing[controls], offsets, weights.to(like))

        def quantile(level: float) -> tuple[float, float]:
            # Over a small sample, a mean of nearby quantiles is smoother than one of them.
            half = 1e-10 if whole else min(level, 1 - level) * min(0.4, 200 / size)
            return level - 2e-9 - half, level - 2e-9 + half

        span = {"mean": MEAN, "quantile": quantile(self.level), "cvar": (self.level, 1.0)}[
            self.risk
        ]
        terms = [
            Term(first.moments, first.scale, [(-self.sign, 0.0)], span, self.risk != "quantile")
        ]
        for own, limit in zip(rest, self.limits, strict=True):
            if limit.probability:
                often = 1 - (1 - limit.probability) * (1 if whole else 1 - lean)
                terms.append(Term.of(own.moments, own.scale, limit._sides, quantile(often)))
            else:
                terms += [Term.of(own.moments, own.scale, [x], MEAN, True) for x in limit._sides]
        return Design(
            terms, conditions, _controls(region, conditions, controls), [0.0] * len(terms)
        )


def wishes_of(
    sign: float, environment: Environment | None, limits: Sequence[Limit], risk: str, alpha: Any
) -> Wishes | None:
    """The checked arguments of an optimum; None without an environment."""
    require_choice(risk, "risk", RISKS)
    if (risk == "mean") != (alpha is None):
        raise ValueError("risk='quantile' or 'cvar' and alpha go together, as with alpha=0.95.")
    if environment is None:
        if risk != "mean" or any(limit.probability for limit in limits):
            what = "A limit's probability" if risk == "mean" else f"risk={risk!r}"
            raise ValueError(f"{what} is over an environment; give one, or tolerances.")
        return None
    level = 0.5 if alpha is None else max(checked_alpha(alpha), 1 - checked_alpha(alpha))
    if level > 0.9999 + 1e-12:
        raise ValueError(f"alpha must lie between 0.0001 and 0.9999; got {alpha}.")
    return Wishes(sign, environment, limits, risk, round(level, 12))


def _controls(region: Region, conditions: Conditions, columns: list[int]) -> Region:
    """They are feasible where their likeliest row is."""
    centre, contains = conditions.weights @ conditions.offsets, region.contains
    gaps = (
        (conditions.offsets - centre) / conditions.offsets.std(0).nan_to_num().clamp_min(1e-300)
    ).norm(dim=1)
    typical = conditions._replace(offsets=conditions.offsets[gaps.argmin()][None])
    return Region(
        region.bounds[:, columns],
        region.rng,
        region.scale.columns(columns),
        draw=lambda n: region.candidates(n)[:, columns],
        fixed=None if region.fixed is None else region.fixed[columns],
        contains=contains and (lambda C: contains(typical.rows(C))[..., 0]),
        grid=None if region.grid is None else region.grid[:, columns],
    )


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

    def _design(self, state: State, size: int, lean: float = _LEAN) -> Design:
        region, inputs = state.region, self.nominal
        if inputs is not None:
            device = region.bounds.device
            region = replace(
                region,
                bounds=inputs.bounds.to(device),
                scale=copy.deepcopy(inputs.scale).to(device),
                draw=lambda n: inputs.sample(n, state.rng).clamp(*inputs.bounds),
                fixed=inputs.fixed.to(device),
                grid=None if inputs.grid is None else inputs.grid.to(device),
            )
        return self.wishes.design(state.outputs, region, state.inputs.names, size, lean)

    def _known(self, state: State, design: Design) -> Tensor:
        """The last answer, and the controls of the latest runs."""
        last = state.memory.get("controls")
        C = state.X[-6:] @ design.conditions.placing.T
        valid = self.nominal is None or not self.nominal.fixed.any()
        C = (
            design.region.snapped(C.clamp(*design.region.bounds))
            if valid
            else design.region.candidates(4)
        )
        return C if last is None else torch.cat([C.new_tensor([last]), C])

    def propose(self, state: State, q: int, best: float) -> tuple[Tensor, Tensor]:
        """q runs, and how much better than `best` the first one's controls may be."""
        design, coarse = self._design(state, SEARCH), self._design(state, COARSE)

        def allowed(rows: Tensor) -> Tensor:
            inside = rows[state.inputs.contains(rows)]
            return state.untried(
                state.region.allowed(inside if len(inside) else rows.clamp(*state.region.bounds))
            )

        X, controls = search_robust(
            design, coarse, self._known(state, design), q, state.pending, allowed
        )
        ends = [
            self._in_units(design, design.cautious(k, 0.0).values(controls[None])[0, 0])
            for k in (-1.0, 0.0)
        ]
        return X, (ends[0] - ends[1]).abs().maximum(self.wishes.sign * (ends[0] - best))

    def _in_units(self, design: Design, badness: Tensor) -> Tensor:
        term, value = design.terms[0], -self.wishes.sign * badness
        return value if term.in_units else term.scale.inverse(value)

    @torch.no_grad()
    def answer(self, state: State, thorough: bool) -> Answer:
        design, coarse = (
            self._design(state, SEARCH * (1 + 3 * thorough)),
            self._design(state, COARSE),
        )
        fine = self._design(state, _FINE if thorough else _QUICK).cautious(0.0, _SAFE)
        safe, known = design.cautious(0.0, _SAFE), self._known(state, design)
        starts = torch.cat([known[:1], starts_for(safe, coarse, known, 1 + 3 * thorough)])
        controls = safe.solved(starts, 30 if thorough else 8)
        # What the small sample gets wrong changes little as the controls move.
        for _ in range(
            3 if thorough and len(fine.conditions.weights) > len(design.conditions.weights) else 0
        ):
            uncorrected = replace(safe, corrections=0.0).values(controls[None])[0]
            room = 2e-6 * safe.steepness(controls)
            safe = replace(safe, corrections=fine.values(controls[None])[0] - uncorrected + room)
            controls = safe.solved(controls[None])
        state.memory["controls"] = controls.tolist()
        values = fine.cautious(0.0, 0.0).values(controls[None])[0]
        estimate, rows = float(self._in_units(fine, values[0])), design.conditions.rows(controls)
        paths = self._paths(design, controls, 512 if thorough else 64)
        shifts = (
            design.terms[0].measure(paths, design.conditions.weights)
            - design.values(controls[None])[0, 0]
        )
        outcomes = self._in_units(fine, values[0] + shifts)
        ends = [*central_interval(outcomes), estimate]
        _, columns = self.wishes.columns(state.inputs.dim, state.inputs.names)
        details: dict[str, Any] = {
            "best_names": [state.inputs.names[i] for i in columns],
            "posterior_mean": float(outcomes.mean()),
        }
        moot: list[int] = []
        if thorough:
            loose, plain = self._design(state, _FINE, -_LEAN), design.values(controls[None])[0]
            hopeful = replace(
                design.cautious(-2.0, -2.0), corrections=loose.values(controls[None])[0] - plain
            )
            rival = hopeful.solved(
                torch.cat([controls[None], starts_for(hopeful, coarse, known, 2)])
            )
            ends.append(float(self._in_units(fine, hopeful.values(rival[None])[0, 0])))
            if self.wishes.limits:
                details |= self._limits(state, safe, fine, controls, values)
                moot = [
                    i for i, x in enumerate(details["binding"], 1) if details["feasible"] and not x
                ]
        where = rows[design.conditions.weights.topk(min(64, len(rows))).indices]
        return Answer(estimate, (min(ends), max(ends)), where, controls, details, moot=moot)

    def _paths(self, design: Design, controls: Tensor, count: int) -> Tensor:
        """The objective's badness on paths over the conditions, `count x m`."""
        term, rows = design.terms[0], design.conditions.rows(controls)
        points = term.process.project_sample(rows)
        errors = sample_errors(term.process, points, count, design.region.rng, rank=64)
        return term.badness(points.mean + errors * error_inflation(term.process, rows))

    def _limits(
        self, state: State, safe: Design, fine: Design, controls: Tensor, values: Tensor
    ) -> dict[str, Any]:
        """Each limit's mean or quantile, and the probability with which it holds."""
        limits, rows, weights = (
            self.wishes.limits,
            fine.conditions.rows(controls),
            fine.conditions.weights,
        )
        counts = [1 if limit.probability else len(limit._sides) for limit in limits]
        binding = [bool(x.any()) for x in torch.tensor(safe.binding(controls)).split(counts)]
        levels, chances, intervals = [], [], []
        for own, limit, each in zip(
            state.outputs[1:], limits, values[1:].split(counts), strict=True
        ):
            term, points = (
                Term.of(own.moments, own.scale, limit._sides),
                marginal_moments(own.moments, rows),
            )
            reach = 2 * error_inflation(own.moments, rows) * points.variance.sqrt()
            met = [(term.badness(points.mean, k * reach) <= 0) * weights for k in (0, 1, -1)]
            chance, least, most = (min(float(x.sum()), 1.0) for x in met)
            error = (
                0.0
                if len(rows) < _FINE
                else 2
                * float(
                    np.std(
                        [
                            1 - float(x.sum() / w.sum())
                            for x, w in zip(met[0].chunk(8), weights.chunk(8), strict=True)
                        ],
                        ddof=1,
                    )
                )
                / 8**0.5
            )
            chances.append(chance)
            intervals.append((max(least - error, 0.0), min(most + error, 1.0)))
            # The side that is broken more often, or else the nearer one.
            sides = [
                (float(Term(own.moments, own.scale, [x]).badness(points.mean).max()), i)
                for i, x in enumerate(term.sides)
            ]
            sign, level = term.sides[max(sides)[1]]
            quantile = own.in_units(level + sign * float(each[0]))[0]
            levels.append(
                quantile if limit.probability else float(own.scale.inverse(points.mean) @ weights)
            )
        feasible = bool((values[1:] <= 0).all())
        return {
            **limit_details(limits, levels, binding, feasible),
            "probabilities": chances,
            "probability_intervals": intervals,
        }
