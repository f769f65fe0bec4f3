"""The best run among those that meet every limit."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..models.inflation import error_inflation
from ..models.paths import sample_errors
from ..search.constrained import log_chances, search_feasible
from ..search.problem import Conditions, Design, Term
from .base import Answer, State, central_interval
from .limits import Limit

# With noise, a run counts as feasible if it is this likely to be.
_LIKELY = 0.9


def plain_design(
    outputs: Sequence[Any], sign: float, limits: Sequence[Limit], region: Any
) -> Design:
    """`outputs` have the `moments` and `scale` of the objective, then of each limit."""
    first, *rest = outputs
    terms = [Term(first.moments, first.scale, [(-sign, 0.0)])]
    for own, limit in zip(rest, limits, strict=True):
        terms += [Term.of(own.moments, own.scale, [side]) for side in limit._sides]
    return Design(terms, Conditions.none(region.bounds), region, [0.0] * len(terms))


def by_limit(limits: Sequence[Limit], values: Tensor) -> list[Tensor]:
    """The columns of `... x sides` that belong to each limit."""
    return list(values.split([len(limit._sides) for limit in limits], -1))


class Standing(NamedTuple):
    """The runs, as candidates for the answer."""

    order: Tensor  # the feasible ones by their objective, then the others by how near they come
    feasible: Tensor
    values: Tensor  # `n x outputs`, in the user's units
    chances: Tensor  # `n x limits`


class FeasibleRun(NamedTuple):
    sign: float
    limits: Sequence[Limit]

    def _standing(self, state: State, design: Design) -> Standing:
        X, columns, chances, broken = state.X, [], [], torch.zeros_like(state.y)
        for own in state.outputs:
            values = own.scale.inverse(own.moments.mean(X)) if own.moments.noisy else own.y
            for cliff in own.cliffs:
                values = own.y.where(cliff.rows.to(X.device), values)
            columns.append(values)
        modelled = by_limit(self.limits, log_chances(design, X, None)[:, 1:].exp())
        for own, limit, y, sides in zip(
            state.outputs[1:], self.limits, columns[1:], modelled, strict=True
        ):
            excess = torch.maximum(limit.ends[0] - y, y - limit.ends[1])
            chance = (excess <= 0).double()
            if own.moments.noisy:
                chance = (1 - (1 - sides).sum(1)).clamp_min(0) * (chance if own.cliffs else 1)
            chances.append(chance)
            broken += (
                excess.clamp_min(0) / (y - y.median()).abs().median().clamp_min(1e-300)
            ).square()
        each, allowed = torch.stack(chances, 1), state.inputs.admits(X)
        allowed |= ~allowed.any()
        likely = each.prod(1) * allowed
        feasible = likely >= min(_LIKELY, max(float(likely.max()), 0.5))
        order = (-self.sign * columns[0]).argsort(stable=True)
        behind = (1 + broken - likely).masked_fill(feasible, -1).masked_fill(~allowed, math.inf)
        return Standing(
            order[behind[order].argsort(stable=True)], feasible, torch.stack(columns, 1), each
        )

    def propose(self, state: State, q: int, best: float) -> tuple[Tensor, Tensor | None]:
        """q runs, and the first one's expected improvement, if there is a run to improve on."""
        design = plain_design(state.outputs, self.sign, self.limits, state.region)
        standing, level = self._standing(state, design), state.scale(state.y.new_tensor(best))
        bar = -self.sign * float(level) if standing.feasible.any() else None
        leaders = state.X[standing.order[:4]].clamp(*state.region.bounds)
        X, log_gain = search_feasible(design, leaders, bar, q, state.pending)
        return X, None if bar is None else log_gain.exp() * state.scale.slope(level)

    @torch.no_grad()
    def answer(self, state: State, thorough: bool) -> Answer:
        design = plain_design(state.outputs, self.sign, self.limits, state.region)
        standing = self._standing(state, design)
        row = standing.order[0]
        best, (estimate, *values) = state.X[row], standing.values[row].tolist()
        feasible = bool(standing.feasible[row])
        interval, mean = self._range(state, design, best, estimate, feasible, thorough)
        sides = design.binding(best) if thorough and feasible else [False] * (len(design.terms) - 1)
        binding = [bool(x.any()) for x in by_limit(self.limits, torch.tensor(sides))]
        noisy = any(own.moments.noisy for own in state.outputs[1:])
        details = {
            "best_names": state.inputs.names,
            "posterior_mean": mean,
            **limit_details(self.limits, values, binding, feasible),
            "probabilities": standing.chances[row].tolist() if noisy else None,
        }
        moot = [i for i, binds in enumerate(binding, 1) if feasible and not binds]
        return Answer(estimate, interval, best[None], best.clone(), details, moot=moot)

    def _range(
        self,
        state: State,
        design: Design,
        best: Tensor,
        estimate: float,
        feasible: bool,
        thorough: bool,
    ) -> tuple[tuple[float, float], float]:
        """The interval of the paths' feasible optima, with the answer itself; and their mean."""
        region, size = state.region, 4096 if thorough else 256
        X = torch.cat([region.candidates(size // 2), region.around(best[None], size // 2)])
        bar = -self.sign * float(state.scale(best.new_tensor(estimate))) if feasible else None
        X = X[log_chances(design, X, bar).sum(1).topk(min(size // 8, len(X))).indices]
        starts = torch.stack([best.clamp(*region.bounds), X[0]])
        ends = [
            design.cautious(0.0, k).ends(starts)
            for k in ((2.0, 0.0, -2.0, -4.0) if thorough else ())
        ]
        X, errors = torch.cat([best[None], *map(region.allowed, ends), X]), {}
        for process in {id(term.process): term.process for term in design.terms}.values():
            points = process.project_sample(X)
            paths = sample_errors(process, points, size // 8, state.rng, rank=size // 64 + 28)
            errors[id(process)] = points.mean + paths * error_inflation(process, best[None])
        meets = torch.stack([t.badness(errors[id(t.process)]) <= 0 for t in design.terms[1:]]).all(
            0
        )
        gains = self.sign * (state.scale.inverse(errors[id(state.moments)]) - estimate)
        own = gains[:, 0] * state.moments.noisy
        optima = gains.masked_fill(~meets, -math.inf).amax(1)
        optima = optima.maximum(own) if feasible else optima.where(meets.any(1), own)
        worse, better = (
            min(central_interval(own if feasible else optima)[0], 0),
            max(central_interval(optima)[1], 0),
        )
        if thorough:
            better += design.resolution(best) * float(
                state.scale.slope(state.moments.mean(best[None]))
            )
        low, high = sorted([estimate + self.sign * worse, estimate + self.sign * better])
        return (low, high), estimate + self.sign * float(optima.mean())


def limit_details(
    limits: Sequence[Limit], values: Sequence[float], binding: Sequence[bool], feasible: bool
) -> dict[str, Any]:
    margins = [min(y - x.ends[0], x.ends[1] - y) for x, y in zip(limits, values, strict=True)]
    return {
        "limits": tuple(limits),
        "feasible": feasible,
        "limit_values": list(values),
        "margins": margins,
        "binding": list(binding),
    }
