"""How likely is it that any limit is broken?"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from scipy.special import ndtri
from scipy.stats import binomtest
from torch import Tensor

from ..analysis.chances import Chances, has_scatter
from ..analysis.excursion import Excursion, likeliest_failure, modes_of
from ..analysis.interval import percentiles
from ..analysis.rare import LEAST_PROBABILITY, Sampler
from ..inputs.sample import Sample
from ..models.limits import Limit, LimitState, as_limits
from ..models.needs import Needs, OutputNeeds
from ..models.surrogate import Surrogate
from .base import Answer, Goal, Proposal, State
from .rare_events import next_runs, unexplored_directions, unexplored_lines, unexplored_share
from .scattered_runs import scattered_runs
from .wording import Terms, decimals_for, estimate_words, fraction, often, percent, short_table

_CRASHES_COUNT = (
    "Crashed runs count as failures, and so does the region around them. If they crashed by "
    "accident, retract them or set count_crashes to false."
)
_CRASHES_DO_NOT = (
    "Crashed runs do not count as failures: where they lie, the outputs are extrapolated from the "
    "others. If a crash means that the design fails, set count_crashes to true; or for a random "
    "simulator, return a flag for it as a further output."
)


class FailureProbability(Goal):
    """The probability, under the inputs' distribution, that any of the limits is broken.

    Args:
        limits: one or more `Limit`s, on one output or several.
        count_crashes: whether a run that gives no output is a failure of the design. If so, the
            region where runs crash is learnt and counted. If not, the outputs there are
            extrapolated from the other runs.
        criterion: "variance", the expected fall in the uncertainty about the failing set; or, for
            comparison, "random" draws from the distribution.
        tolerance: stop when half the interval's width is below this share of the probability.
    """

    CRITERIA = ("variance", "random")
    label = "Failure probability"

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
    def _needs(self) -> Needs:
        return Needs(
            [OutputNeeds(limit.output, limit._sides) for limit in self.limits],
            seeks_tail=True,
            estimates_output=False,
            wants_rival=True,
            on_sentinels=(
                "They were left out of the model, and the region around them counts with that "
                "output. If they mean that a run crashed, return NaN instead."
            ),
            on_failures=_CRASHES_COUNT if self.count_crashes else _CRASHES_DO_NOT,
        )

    def _check_stochastic(self, flags: Sequence[bool]) -> None:
        super()._check_stochastic(flags)
        if any(flags) and self.count_crashes:
            raise ValueError(
                "count_crashes learns where runs always crash, which a stochastic simulator's do "
                "not. Return 1 for a crash and else 0, as a stochastic output with a Limit."
            )

    def title(self, terms: Terms) -> str:
        return self.label

    def describe(self) -> dict[str, Any]:
        limits = [limit._describe() for limit in self.limits]
        return {
            "kind": "failure_probability",
            "limits": limits,
            "count_crashes": self.count_crashes,
        }

    def _estimate(self, state: State, thorough: bool) -> Answer:
        surrogates, space, _ = state
        pairs = zip(surrogates, self.limits, strict=True)
        limits = [LimitState.of(surrogate, limit._sides) for surrogate, limit in pairs]
        if self.count_crashes and surrogates[0].crashes is not None:
            limits.append(LimitState.outside(surrogates[0].crashes))
        sampler = Sampler(modes_of(limits), space)
        if has_scatter(limits):
            return self._scattered(limits, sampler, state, thorough)
        small = sampler.draw(2**16 if thorough else 2**14, uncertain=True)
        excursion = Excursion(limits, small, space.rng)
        if not thorough:
            answer = _answer(excursion, state, small, excursion.failing, thorough)
            return replace(answer, workings=excursion)
        sample = sampler.draw(min(2**19, 2**23 // space.inputs.dim))
        margins = torch.stack([mode.margin(sample.X) for mode in excursion.modes])
        answer = _answer(excursion, state, sample, (margins > 0).any(0), thorough)
        warnings = [*_short_table(sample, answer), *_extrapolated(excursion, answer)]
        warnings += _unseen_crashes(surrogates[0]) if self.count_crashes else []
        counts = [len(limit.modes) for limit in limits[: len(self.limits)]]
        groups = (margins > 0).split([*counts, len(margins) - sum(counts)])
        masses = [sample.mass(group.any(0))[0] for group in groups]
        likeliest = None
        if answer.estimate:
            likeliest = likeliest_failure(excursion.modes, space, sample, margins)
        details = self._details(sample, masses, answer.estimate, likeliest)
        details["unexplored"] = unexplored_directions(state, answer.estimate)
        return replace(answer, details=details, warnings=warnings)

    def _scattered(
        self, limits: list[LimitState], sampler: Sampler, state: State, thorough: bool
    ) -> Answer:
        sample, rng = sampler.draw(2**16 if thorough else 2**12, uncertain=True), state.space.rng
        chances = Chances(limits, sample, rng)
        answer = _answer(chances, state, sample, chances.failing, thorough)
        if not thorough:
            return replace(answer, workings=chances)
        each = ((Chances if has_scatter([x]) else Excursion)([x], sample, rng) for x in limits)
        apart = each if len(limits) > 1 else [chances]
        whole, *parts = (sample.mass(x.failing)[0] for x in (chances, *apart))
        masses = [answer.estimate * part / max(whole, 1e-300) for part in (*parts, 0)]
        likeliest = chances.likeliest() if answer.estimate else None
        details = self._details(sample, masses, answer.estimate, likeliest) | {"unexplored": 0.0}
        warnings = [*_short_table(sample, answer), *chances.warnings()]
        return replace(answer, details=details, warnings=warnings)

    def _details(
        self, sample: Sample, masses: list[float], estimate: float, likeliest: Tensor | None
    ) -> dict[str, Any]:
        """`masses` are the probabilities of breaking each limit, and then of a crash."""
        *shares, crashing = (min(mass / estimate, 1.0) if estimate else 0.0 for mass in masses)
        return {
            "limits": self.limits,
            "shares": shares,
            "crash_share": crashing if self.count_crashes else None,
            "reliability_index": float(-ndtri(estimate)),
            "likeliest_failure": likeliest,
            "sampled_plainly": len(sample.X) if sample.U is None else None,
        }

    def _next_runs(self, state: State, answer: Answer, q: int) -> Proposal:
        if isinstance(answer.workings, Chances):
            spent = state.surrogates[0].spent
            return Proposal(scattered_runs(answer.workings, state.space, q, spent), answer)
        X, memory = next_runs(answer.workings, state, answer.estimate, q)
        return Proposal(X, answer, memory=memory)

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
        if estimate >= 0.01:
            opening = f"The yield is {percent(1 - estimate)}: about {often(estimate)} of cases"
            breaks, crashes = "break", "crash"
        else:
            opening, breaks, crashes = f"About {often(estimate)}", "breaks", "crashes"
        crash = f", or {crashes}" if self.count_crashes else ""
        ends = f"between {often(low)} and" if low else "at most"
        return (
            f"{opening} {breaks} {what}{crash}. With 95% confidence, the share that fails is "
            f"{ends} {often(high)}."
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
            broken = f": broken in {percent(share)} of failures" if estimate else ""
            lines.append(f"Limit {limit._words(name, terms.unit(name))}{broken}")
        if details["crash_share"] is not None:
            lines.append(f"Crashes count as failures: {percent(details['crash_share'])} of them")
        if (likeliest := details["likeliest_failure"]) is not None:
            lines.append(f"Likeliest failure: {terms.assigned(likeliest)}")
        if size := details["sampled_plainly"]:
            lines.append(f"From {size:,} plain samples, which see no lower than {3 / size:.1g}")
        return lines + unexplored_lines(details, "fail")


def _odds(probability: float) -> str:
    digits = max(math.ceil(-math.log10(min(probability, 1 - probability))), 1)
    words = [f"Yield: {100 * (1 - probability):.{digits}f}%"] if probability >= 1e-6 else []
    if probability < 0.1:
        words.append(f"1 in {float(f'{1 / probability:.3g}'):,.0f} fails")
    return "; ".join(words)


def _answer(
    excursion: Excursion, state: State, sample: Sample, failing: Tensor, thorough: bool
) -> Answer:
    """The interval also allows for the directions not yet tried, and for what no sample can see."""
    paths = 1024 if thorough else 128
    estimate, (low, high), shifts, where = excursion.probability(sample, failing, paths)
    unexplored = 0.0 if isinstance(excursion, Chances) else unexplored_share(state, estimate)
    high += unexplored * min(high, 1 - high)
    if estimate < LEAST_PROBABILITY:
        least = 3 / len(sample.X) if sample.U is None else LEAST_PROBABILITY
        estimate, low, high = 0.0, 0.0, max(high, least)
    if estimate == 1:
        low = min(low, 1 - 3 / sample.plain)
    # Equal outputs leave a model no uncertainty, so there only the runs themselves count.
    if unknown := [len(own.X) for own in state.surrogates if own.all_equal]:
        share = min(3 / unknown[0], 1.0) * (len(unknown) == len(state.surrogates))
        low, high = min(low, max(estimate - share, 0.0)), max(high, min(estimate + share, 1.0))
    # A quick interval is partly sampling error, which must not hold back the stopping rule.
    down, _, up = percentiles(shifts).tolist()
    width = high - low if thorough else up - down
    precision = width / 2 / estimate if estimate and not unexplored else math.inf
    return Answer(estimate, (low, high), where, precision=precision)


def _short_table(sample: Sample, answer: Answer) -> list[str]:
    rows, (low, high) = len(sample.X), answer.interval
    if not (sample.is_whole and answer.estimate):
        return []
    least, most = binomtest(round(answer.estimate * rows), rows).proportion_ci()
    if most - least <= high - low:
        return []
    ends = " to ".join(fraction(x, 2) if x > 0.5 else f"{x:.2g}" for x in (least, most))
    return [short_table(rows, f"from {ends}")]


def _unseen_crashes(surrogate: Surrogate) -> list[str]:
    """With a fidelity, if its finest runs could all miss a tenth of the cases 1 time in 20."""
    runs = len(surrogate.X)
    if not surrogate.inputs.levels or surrogate.crashes is not None or 0.9**runs < 0.05:
        return []
    return [
        f"Crashes count, but only the {runs} runs at the dearest level can show them, and none "
        "did. The answer takes that level never to crash; make runs where it might."
    ]


def _extrapolated(excursion: Excursion, answer: Answer) -> list[str]:
    first = excursion.limits[0].surrogate
    runs, sign = torch.cat([first.seen, first.spent]), 1 if answer.estimate < 0.5 else -1
    margins = torch.stack([mode.margin(runs) for mode in excursion.modes])
    nearest = (sign * (margins / margins.std(1, keepdim=True).clamp_min(1e-300)).amax(0)).max()
    if nearest > -0.1 or first.all_equal:
        return []
    what = "breaking a limit" if sign > 0 else "meeting the limits"
    return [
        f"No run has come near to {what}, so the {'probability' if answer.estimate else 'bound'} "
        "rests on the model's trend alone. Make more runs."
    ]
