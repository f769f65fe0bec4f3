"""How likely is it that any limit is broken?"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from scipy.special import ndtri
from scipy.stats import binomtest
from torch import Tensor

from ..analysis.excursion import Excursion
from ..analysis.hazards import Edge, Hazard
from ..analysis.rare import LEAST_PROBABILITY, STUDENT, Weighted
from ..models.sentinels import Cliff
from .base import Answer, Goal, Proposal, State, Terms, central_interval, estimate_words
from .excursion_runs import calibrated, next_runs, sides_of, unexplored_share
from .limits import Limit, as_limits
from .shares import decimals_for, fraction, often, percent

_PATHS = 1024


class FailureProbability(Goal):
    """The probability, under the inputs' law, that any of the limits is broken.

    Args:
        limits: one or more `Limit`s, on one output or several.
        count_crashes: whether a run that gives no output is a failure of the design. If so, the
            region where runs crash is learnt and counted. If not, the outputs there are
            extrapolated from the other runs.
        criterion: "variance", the expected fall in the doubt about the failing set; or, for
            comparison, "random" draws from the law.
        tolerance: stop when half the interval's width is below this share of the probability.
    """

    CRITERIA = ("variance", "random")
    label = "Failure probability"
    estimates_output = False
    seeks_tail = True

    def __init__(
        self,
        *limits: Limit,
        count_crashes: bool = False,
        criterion: str = "variance",
        tolerance: float | None = None,
    ) -> None:
        self.limits = as_limits(limits[0] if len(limits) == 1 else limits, "limits")
        if not self.limits:
            raise ValueError("limits is empty; give at least one, such as Limit(high=250).")
        if any(limit.probability is not None for limit in self.limits):
            raise ValueError("probability is what this goal finds; leave it out of its limits.")
        if not isinstance(count_crashes, bool):
            raise ValueError(f"count_crashes must be True or False; got {count_crashes!r}.")
        self.count_crashes = count_crashes
        super().__init__(criterion, tolerance)

    @property
    def outputs(self) -> list[str | int | None]:
        return [limit.output for limit in self.limits]

    def title(self, terms: Terms) -> str:
        return self.label

    def describe(self) -> dict[str, Any]:
        limits = [limit._describe() for limit in self.limits]
        return {
            "kind": "failure_probability",
            "limits": limits,
            "count_crashes": self.count_crashes,
        }

    def _levels(self, index: int) -> Sequence[float]:
        return [level for _, level in self.limits[index]._sides]

    def origins(self, index: int, y: Tensor) -> Sequence[float]:
        return [0.0] * self.limits[index]._has_logarithm(y)

    def sets_apart(self, cliff: Cliff) -> bool:
        return True

    def doubt_from_cliff(self, cliff: Cliff) -> str:
        return (
            f"{cliff}. They were left out of the model, and the region around them counts with "
            "that output. If they mean that a run crashed, return NaN instead."
        )

    def doubt_from_failures(self) -> str:
        if self.count_crashes:
            return (
                "Crashed runs count as failures, and so does the region around them. If they "
                "crashed by accident, retract them or set count_crashes to false."
            )
        return (
            "Crashed runs do not count as failures: where they lie, the outputs are extrapolated "
            "from the others. If a crash means that the design fails, set count_crashes to true."
        )

    def _hazards(self, state: State) -> list[list[Hazard]]:
        """Those of each limit, then that of crashing if it counts."""
        pairs = zip(state.outputs, self.limits, strict=True)
        groups = [sides_of(own, limit._sides) for own, limit in pairs]
        if self.count_crashes and len(state.failed):
            X = torch.cat([state.X, state.failed])
            groups.append([Edge.of(state.inputs, X, torch.arange(len(X)) >= len(state.X))])
        return groups

    def propose(self, state: State, q: int) -> Proposal:
        hazards = [hazard for group in self._hazards(state) for hazard in group]
        excursion = Excursion(hazards, state.inputs, state.rng, state.y, 2**14)
        answer = _answer(state, excursion, excursion.sample, excursion.failing, paths=128)
        if self.criterion == "random":
            return Proposal(state.random_rows(state.region.candidates(max(1024, 4 * q)), q), answer)
        return Proposal(next_runs(state, excursion, answer.estimate, q), answer)

    def conclude(self, state: State) -> Answer:
        groups = self._hazards(state)
        hazards = [hazard for group in groups for hazard in group]
        excursion = Excursion(hazards, state.inputs, state.rng, state.y, 2**16)
        sample = excursion.draw(min(2**19, 2**23 // state.inputs.dim))
        margins = torch.stack([hazard.margin(sample.X) for hazard in hazards])
        answer = _answer(state, excursion, sample, (margins > 0).any(0), paths=_PATHS)
        estimate, each = answer.estimate, (margins > 0).split([len(group) for group in groups])
        shares = [min(sample.mass(x.any(0))[0] / estimate, 1.0) if estimate else 0.0 for x in each]
        details = {
            "limits": self.limits,
            "shares": shares[: len(self.limits)],
            "crash_share": sum(shares[len(self.limits) :]) if self.count_crashes else None,
            "reliability_index": float(-ndtri(estimate)),
            "likeliest_failure": excursion.likeliest(sample, margins) if estimate else None,
            "sampled_plainly": len(sample.X) if sample.U is None else None,
        }
        doubts = [*_short_table(state, sample, answer), *_extrapolated(state, hazards, estimate)]
        return replace(answer, details=details, doubts=doubts)

    def sentence(self, answer: Answer, terms: Terms) -> str:
        estimate, (low, high) = answer.estimate, answer.interval
        names = terms.outputs or ["output"] * len(self.limits)
        what = f"a limit on the {' or the '.join(dict.fromkeys(names))}"
        if estimate == 0:
            return f"No case was found to break {what}. Fewer than {often(high)} can."
        if estimate == 1:
            return f"No case was found to meet every limit. Fewer than {often(1 - low)} can."
        if estimate > 0.99:
            ends = f"between {often(1 - high)} and" if high < 1 else "at most"
            return (
                f"The yield is {percent(1 - estimate, 0)}: about {often(1 - estimate)} meets "
                f"every limit on the {' and the '.join(dict.fromkeys(names))}. With 95% "
                f"confidence, the share that passes is {ends} {often(1 - low)}."
            )
        common = estimate >= 0.01
        opening = f"The yield is {percent(1 - estimate)}: about" if common else "About"
        verbs = ["break", "crash"] if common else ["breaks", "crashes"]
        crash = f", or {verbs[1]}" * self.count_crashes
        ends = f"between {often(low)} and" if low else "at most"
        return (
            f"{opening} {often(estimate)}{' of cases' * common} {verbs[0]} {what}{crash}. "
            f"With 95% confidence, the share that fails is {ends} {often(high)}."
        )

    def words(self, answer: Answer, terms: Terms) -> list[str]:
        estimate, (low, high), details = answer.estimate, answer.interval, answer.details
        if estimate == 0:
            lines = [f"{self.label}: below {high:.2g}, a bound: no inputs were found to fail"]
        elif estimate == 1:
            bound = fraction(low, 6)
            lines = [f"{self.label}: above {bound}, a bound: no inputs were found to pass"]
        else:
            # Near 1, the digits that matter are those of the yield.
            least = max(decimals_for(max(x, 0.5), 2) for x in (estimate, high))
            lines = estimate_words(self.label, estimate, answer.interval, least=least)
            lines.append(f"{_odds(estimate)}; reliability index {details['reliability_index']:.2f}")
        names = terms.outputs or ["output"] * len(self.limits)
        for limit, name, share in zip(self.limits, names, details["shares"], strict=True):
            broken = f": broken in {percent(share)} of failures" * (estimate > 0)
            lines.append(f"Limit {limit._words(name, terms.unit(name))}{broken}")
        if details["crash_share"] is not None:
            lines.append(f"Crashes count as failures: {percent(details['crash_share'])} of them")
        if (likeliest := details["likeliest_failure"]) is not None:
            lines.append(f"Likeliest failure: {terms.assigned(terms.inputs, likeliest)}")
        if size := details["sampled_plainly"]:
            lines.append(f"From {size:,} plain samples, which see no lower than {3 / size:.1g}")
        return lines


def _odds(probability: float) -> str:
    digits = max(math.ceil(-math.log10(min(probability, 1 - probability))), 1)
    words = [f"Yield: {100 * (1 - probability):.{digits}f}%"] * (probability >= 1e-6)
    rounded = float(f"{1 / probability:.3g}")
    return "; ".join(words + [f"1 in {rounded:,.0f} fails"] * (probability < 0.1))


def _answer(
    state: State, excursion: Excursion, sample: Weighted, failing: Tensor, paths: int
) -> Answer:
    """The interval holds the paths' spread, the sample's error and the directions not yet tried."""
    (estimate, error), where = sample.mass(failing), excursion.where
    # Four replicates can agree by chance.
    error = max(error, 3e-4 * min(estimate, 1 - estimate) * (sample.replicates > 1))
    changes = excursion.path_changes(calibrated(excursion.hazards, where), paths)
    (down, up), centre = central_interval(changes), float(changes.median())
    # A stationary process misplaces the paths' centre, so they may as well lie about the estimate.
    below = estimate - (estimate + down) * min(estimate / max(estimate + centre, 1e-300), 1)
    above = max(up, up - centre, 0)
    low = estimate - math.hypot(max(below, 0), STUDENT * error)
    high = estimate + math.hypot(above, STUDENT * error)
    unexplored = unexplored_share(state, estimate)
    high += unexplored * min(high, max(1 - high, 0))
    if estimate < LEAST_PROBABILITY:
        estimate, low, high = 0.0, 0.0, max(high, sample.least)
    if estimate == 1:
        low = min(low, 1 - 3 / sample.plain)
    low, high = max(low, 0.0), min(high, 1.0)
    # A quick interval is partly sampling error, which must not hold back the stopping rule.
    width = high - low if paths >= _PATHS else up - down
    precision = width / 2 / estimate if estimate and not unexplored else math.inf
    return Answer(estimate, (low, high), where, precision=precision)


def _short_table(state: State, sample: Weighted, answer: Answer) -> list[str]:
    rows, (low, high) = len(sample.X), answer.interval
    if rows < state.inputs.size or not answer.estimate:
        return []
    least, most = binomtest(round(answer.estimate * rows), rows).proportion_ci()
    if most - least <= high - low:
        return []
    ends = " to ".join(fraction(x, 2) if x > 0.5 else f"{x:.2g}" for x in (least, most))
    return [
        f"The interval is for these {rows:,} rows of inputs. If they are a sample, its own error "
        f"is larger: from {ends}. Give more rows, or the inputs' law."
    ]


def _extrapolated(state: State, hazards: list[Hazard], estimate: float) -> list[str]:
    margins = torch.stack([hazard.margin(state.X) for hazard in hazards])
    if not estimate or (margins.amax(1) > -0.1 * margins.std(1)).any():
        return []
    return [
        "No run has come near to breaking a limit, so the probability rests on the model's trend "
        "alone. Make more runs."
    ]
