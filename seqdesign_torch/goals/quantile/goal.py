"""`Quantile`: its settings, its answer and its words."""

import math
from typing import Any

import torch
from scipy.stats import binom
from torch import Tensor

from ...acquisition.quantile import checked_alpha, require_sample_for
from ...analysis.chances import Chances
from ...analysis.interval import interval, percentiles
from ...inputs.distributions import Inputs
from ...inputs.sample import Sample
from ...inputs.space import Space
from ...models.needs import Needs, OutputNeeds
from ...models.surrogate import Surrogate
from ...numerics.checks import as_count
from ..base import Answer, Goal, Proposal, State
from ..rare_events import (
    contour_runs,
    edge_runs,
    next_runs,
    unexplored_directions,
    unexplored_lines,
    unexplored_share,
)
from ..scattered_runs import scattered_runs
from ..wording import Terms, briefly, short_table
from .level import Level, guided_quantile, tail_of, tail_sampler
from .proposals import PROPOSERS
from .scattered import scattered_quantile

# Beyond the first, the tail is sampled by itself where that can be done. The second is the rarest
# event that the largest plain sample still holds some tens of times.
_FAR_TAIL, _LEAST_PLAIN_TAIL, _LEAST_TAIL = 2e-3, 1e-5, 1e-9


class Quantile(Goal):
    """The output's quantile of level `alpha`, under the inputs' distribution.

    Args:
        alpha: between 1e-9 and 1 - 1e-9.
        output: its name, if the study has several.
        criterion: "variance" (J^Var) or "probability" (J^prob). For comparison, "random" draws
            plainly, and "two_stage" spreads a batch where simulated paths put the quantile.
        tolerance: stop when half the interval's width is below this, in the output's units.
        sample_size: the points of the distribution that the criterion sees, renewed at each step.
        num_candidates: how many promising points are scored.
        polish: climb from the best candidate by gradient.
        focus: spend `sample_size` only on points that can cross the level. The paper does not.
    """

    CRITERIA = ("variance", "probability", "random", "two_stage")

    def __init__(
        self,
        alpha: float,
        output: str | None = None,
        *,
        criterion: str = "variance",
        tolerance: float | None = None,
        sample_size: int = 500,
        num_candidates: int = 200,
        polish: bool = True,
        focus: bool = True,
    ) -> None:
        self.alpha = checked_alpha(alpha)
        if self._tail < _LEAST_TAIL:
            raise ValueError(f"alpha={alpha} is too extreme; keep it between 1e-9 and 1 - 1e-9.")
        super().__init__(criterion, tolerance, output)
        self.sample_size = as_count(sample_size, "sample_size", 20, 1_000_000)
        self.num_candidates = as_count(num_candidates, "num_candidates", most=100_000)
        self.polish, self.focus = polish, focus
        if not focus:
            require_sample_for(self.alpha, self.sample_size, "sample_size")
        self.label = f"{100 * self.alpha:.{12 if self.alpha > 0.9999 else 6}g}% quantile"
        if not self._needs.seeks_tail:
            self._require_plain_level(f"criterion={criterion!r} samples plainly", "the default")

    @property
    def _tail(self) -> float:
        return min(self.alpha, 1 - self.alpha) * (1 + 1e-6)  # 1 - alpha has lost some digits

    def _require_plain_level(self, reason: str, cure: str) -> None:
        if self._tail < _LEAST_PLAIN_TAIL:
            raise ValueError(
                f"alpha={self.alpha} is too extreme, since {reason}. Keep it between 1e-5 and "
                f"1 - 1e-5, or use {cure}."
            )

    def describe(self) -> dict[str, Any]:
        return {"kind": "quantile", "alpha": self.alpha}

    @property
    def _needs(self) -> Needs:
        return Needs(
            [OutputNeeds(self.output)],
            seeks_tail=self._tail < _FAR_TAIL and self.criterion == "variance" and self.focus,
            wants_rival=True,
            on_sentinels=(
                "They were left out of the model, and the region around them counts towards the "
                "quantile with that output. If they mean that a run failed, return NaN instead."
            ),
            on_failures=(
                "The quantile may be biased by the failed runs: where they lie, the output is "
                "extrapolated from the others."
            ),
        )

    def check(self, inputs: Inputs) -> None:
        if inputs.size < torch.inf:
            require_sample_for(self.alpha, int(inputs.size), "inputs")
        if self._tail < _LEAST_PLAIN_TAIL and inputs.normal_space is None:
            self._require_plain_level("these inputs can only be sampled", "SciPy's distributions")

    def sentence(self, answer: Answer, terms: Terms) -> str:
        (value, low, high), unit = briefly(answer.estimate, answer.interval), terms.unit()
        share, side = (self.alpha, "below") if self.alpha >= 0.5 else (1 - self.alpha, "above")
        if answer.estimate in answer.interval:  # a value that many cases share
            side = f"at or {side}"
        article = "an" if terms.output[0].lower() in "aeio" else "a"
        return (
            f"{100 * share:.10g}% of cases have {article} {terms.output} {side} {value}{unit}."
            f"{terms.scatter} With 95% confidence, that level lies between {low} and {high}{unit}."
        )

    def words(self, answer: Answer, terms: Terms) -> list[str]:
        return super().words(answer, terms) + unexplored_lines(answer.details, "the tail")

    def _is_far(self, space: Space) -> bool:
        return self._needs.seeks_tail and space.inputs.normal_space is not None

    def _sample_size(self, size: int, beyond: int) -> int:
        """At least `size` points, and enough for `beyond` of them to lie past the quantile."""
        wanted = max(size, 2 ** math.ceil(math.log2(beyond / tail_of(self.alpha)[1])))
        return min(wanted, 64 * size, 2**22)

    def _samples(self, surrogate: Surrogate, space: Space, thorough: bool) -> tuple[Sample, Sample]:
        """One for the paths and the criterion, and a larger one for the estimate."""
        if self._is_far(space):
            sampler = tail_sampler(surrogate, space, self.alpha)
            small = sampler.draw(2**16 if thorough else 2**14, uncertain=True)
            return small, sampler.draw(2**18) if thorough else small
        least = max(2**14, 4 * self.sample_size) if self.focus else 2**14
        size = self._sample_size(2**15, 500) if thorough else self._sample_size(least, 150)
        small = Sample.of(space.inputs, size, space.rng).to(space.device)
        return small, small if small.is_whole else space.reference(self._sample_size(2**19, 2000))

    def _estimate(self, state: State, thorough: bool) -> Answer:
        (surrogate,), space, _ = state
        if surrogate.scatter is not None:
            return scattered_quantile(surrogate, space, self.alpha, thorough)
        sample, large = self._samples(surrogate, space, thorough)
        level = Level(surrogate, space, self.alpha, sample)
        z, value, error = level.z, level.value, level.error
        if large is not sample and (thorough or large.is_whole):
            z = level.output(large.X.to(space.device))
            value, error = large.quantile(z, self.alpha)
        elif large is not sample:
            value, error = guided_quantile(large, level)
        shifts, plain, where = level.shifts(512 if thorough else 64)
        ends = interval(value, shifts, large.student * error).tolist()
        sign, mass = tail_of(self.alpha)
        unexplored = self._is_far(space) and unexplored_share(state, mass)
        if unexplored:  # directions not yet tried may hold as much of the tail again
            further = self.alpha + sign * mass * unexplored / (1 + unexplored)
            ends[sign > 0] += large.quantile(z, further)[0] - value
        estimate, (low, high) = surrogate.in_units(value), level.in_units(*ends)
        if not thorough:
            # A quick interval is partly sampling error, which must not hold back the stopping rule.
            # Nor must its few paths, so it is halved again: the thorough answer has the last word.
            down, _, up = (surrogate.in_units(value + x) for x in percentiles(shifts).tolist())
            precision = math.inf if unexplored else (up - down) / 4
            return Answer(estimate, (low, high), where, precision=precision, workings=level)
        details = {"posterior_mean": float(surrogate.outputs(value + plain).mean())}
        if self._is_far(space):
            details["unexplored"] = unexplored_directions(state, mass)
        warnings = self._short_table(level, z, high - low) if large.is_whole else []
        if level.is_unchecked and not surrogate.all_equal:
            warnings.append(
                f"No run lies as far out as the quantile, so it is only assumed that the output "
                f"stays at {estimate:.6g} there. Make more runs, or declare that with an Output."
            )
        return Answer(
            estimate,
            (low, high),
            where,
            details=details | {"alpha": self.alpha},
            precision=math.inf if unexplored or level.is_unchecked else (high - low) / 2,
            warnings=warnings,
        )

    def _next_runs(self, state: State, answer: Answer, q: int) -> Proposal:
        level, space = answer.workings, state.space
        if isinstance(level, Chances):
            return Proposal(scattered_runs(level, space, q, state.surrogates[0].spent), answer)
        search, spent = (self.sample_size, self.num_candidates, self.polish), level.surrogate.spent
        edge = level.nearest_edge()
        excursion = edge or level.excursion
        if self._is_far(space):
            X, memory = next_runs(excursion, state, tail_of(self.alpha)[1], q, *search)
            return Proposal(X, answer, memory=memory)
        X = edge_runs(excursion, space, q, spent)
        space = space.excluding(X).reaching(level.sample.X)
        if (left := q - len(X)) and edge:
            X = torch.cat([X, contour_runs(edge, space, left, spent, *search)])
        elif left:
            X = torch.cat([X, PROPOSERS[self.criterion](self, level, space, left)])
        return Proposal(X, answer)

    def _short_table(self, level: Level, z: Tensor, width: float) -> list[str]:
        """The table's rows between which the quantile of their population lies, 19 times in 20."""
        ranks = binom.ppf([0.025, 0.975], len(z), self.alpha) - [1, 0]
        rows = ranks.clip(0, len(z) - 1).astype(int).tolist()
        low, high = map(level.surrogate.in_units, z.sort().values[rows].tolist())
        if high - low <= width:
            return []
        return [short_table(len(z), f"about ±{(high - low) / 2:.2g}, from {low:.6g} to {high:.6g}")]
