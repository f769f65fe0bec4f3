"""What is a quantile of the output?"""

from dataclasses import replace
from typing import Any

import torch
from scipy.stats import binom
from torch import Tensor

from ..acquisition.quantile import checked_alpha, require_sample_for
from ..analysis.reference import Reference
from ..inputs.distributions import Inputs
from ..models.inflation import error_inflation
from ..models.sentinels import Cliff
from ..numerics.checks import as_count
from .base import Answer, Goal, Proposal, State, Terms, briefly, central_interval
from .excursion_runs import next_runs
from .quantile_proposals import PROPOSERS, Survey
from .quantile_sample import level_of, pool_size
from .quantile_tail import Tail

# Beyond the first, the tail is sampled by itself where that can be done. The second is the rarest
# event that the largest plain sample still holds some tens of times.
_FAR_TAIL, _LEAST_PLAIN_TAIL, _LEAST_TAIL = 2e-3, 1e-5, 1e-9
_PATHS = 1024


class Quantile(Goal):
    """The output's quantile of level `alpha`, under the inputs' law.

    Args:
        alpha: between 1e-9 and 1 - 1e-9.
        output: its name, if the study has several.
        criterion: "variance" (J^Var) or "probability" (J^prob). For comparison, "random" draws
            from the law, and "two_stage" spreads a batch where simulated paths put the quantile.
        tolerance: stop when half the interval's width is below this, in the output's units.
        sample_size: the points of the law that the criterion sees, renewed at each step.
        num_candidates: how many promising points are scored.
        polish: climb from the best candidate by gradient.
        focus: spend `sample_size` only on points that can cross the level. The paper does not.
    """

    CRITERIA = tuple(PROPOSERS)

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
        self.seeks_tail = self._tail < _FAR_TAIL and criterion == "variance" and focus
        if not self.seeks_tail:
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

    def check(self, inputs: Inputs) -> None:
        if inputs.size < torch.inf:
            require_sample_for(self.alpha, int(inputs.size), "inputs")
        if self._tail < _LEAST_PLAIN_TAIL and inputs.normal_space is None:
            self._require_plain_level("these inputs can only be sampled", "SciPy's laws")

    def sentence(self, answer: Answer, terms: Terms) -> str:
        (value, low, high), unit = briefly(answer), terms.unit()
        share, side = (self.alpha, "below") if self.alpha >= 0.5 else (1 - self.alpha, "above")
        article = "an" if terms.output[0].lower() in "aeio" else "a"
        return (
            f"{100 * share:.10g}% of cases have {article} {terms.output} {side} {value}{unit}. "
            f"With 95% confidence, that level lies between {low} and {high}{unit}."
        )

    def doubt_from_failures(self) -> str:
        return (
            "The quantile may be biased by the failed runs: where they lie, the output is "
            "extrapolated from the others."
        )

    def sets_apart(self, cliff: Cliff) -> bool:
        return True

    def doubt_from_cliff(self, cliff: Cliff) -> str:
        return (
            f"{cliff}. They were left out of the model, and the region around them counts towards "
            "the quantile with that output. If they mean that a run failed, return NaN instead."
        )

    def _reference(self, state: State) -> Reference:
        return state.reference(pool_size(self.alpha, 2**19, beyond=2000))

    def propose(self, state: State, q: int) -> Proposal:
        if self.seeks_tail and state.inputs.normal_space is not None:
            tail = Tail(state, self.alpha, 2**14)
            search = self.sample_size, self.num_candidates, self.polish
            runs = next_runs(state, tail.excursion, tail.mass, q, *search)
            return Proposal(runs, tail.answer(thorough=False))
        size = pool_size(self.alpha, max(2**14, 4 * self.sample_size * self.focus), beyond=150)
        survey = Survey.of(state, self.alpha, size, self.sample_size, paths=128, rank=64)
        pool, outputs = survey.pool, survey.points.mean
        if pool.replicates == 1:
            levels = level_of(outputs, self.alpha)[None]
        else:
            known = (pool.X, outputs, survey.regular, self.alpha)
            levels = self._reference(state).levels(survey.cliffs.output, *known)
        answer = self._answer(survey, levels.mean(), levels)
        # The cliffs' edges get the share of the runs that they have of the doubt.
        edges = survey.edge_doubt[1] - survey.edge_doubt[0]
        at_edge = edges and state.rng.binomial(q, edges / (edges + 4 * float(survey.shifts.std())))
        X = [survey.cliffs.edge_runs(pool.X, survey.edge_doubt[2], int(at_edge))] if at_edge else []
        if at_edge < q:
            X.append(PROPOSERS[self.criterion](self, survey, q - int(at_edge)))
        return Proposal(torch.cat(X), answer)

    def conclude(self, state: State) -> Answer:
        if self.seeks_tail and state.inputs.normal_space is not None:
            return Tail(state, self.alpha, 2**16).answer(thorough=True)
        size, reference = pool_size(self.alpha, 2**15, beyond=500), self._reference(state)
        survey = Survey.of(state, self.alpha, size, 3000, paths=_PATHS, rank=256)
        outputs = survey.cliffs.output(reference.X.to(state.X))
        levels = level_of(outputs.view(-1, reference.replicates).T, self.alpha)
        answer = self._answer(survey, level_of(outputs, self.alpha), levels)
        if len(outputs) < state.inputs.size:
            return answer
        return replace(answer, doubts=self._short_table(state, outputs, answer))

    def _answer(self, survey: Survey, level: Tensor, levels: Tensor) -> Answer:
        """`levels` are from independent samples, and so show the sampling error of `level`."""
        state, shifts = survey.state, survey.shifts
        bias = float(shifts.mean())
        spread = (shifts - bias) * error_inflation(state.moments, survey.band.X)
        error = float(levels.std() / len(levels) ** 0.5) if len(levels) > 1 else 0.0
        noise = shifts.new_tensor(state.rng.standard_t(max(len(levels) - 1, 3), len(shifts)))
        low, high = central_interval(spread + noise * error)
        # A stationary process overrates the doubt where the output is flat, and so misplaces the
        # posterior mean. The interval allows for either it or the estimate being the centre.
        low = min(low + min(bias, 0), 0) + survey.edge_doubt[0]
        high = max(high + max(bias, 0), 0) + survey.edge_doubt[1]
        estimate, low, high = state.in_units(level, level + low, level + high)
        for cliff in state.cliffs:  # whose runs need not all have one output
            if low <= cliff.high and cliff.low <= high:
                low, high = min(low, cliff.low), max(high, cliff.high)
        details = {
            "posterior_mean": float(state.scale.inverse(level + shifts).mean()),
            "alpha": self.alpha,
        }
        # A quick interval is partly sampling error, so it must not hold back the stopping rule.
        quick = float(spread.std() * state.scale.slope(level))
        precision = (high - low) / 2 if len(shifts) >= _PATHS else quick
        return Answer(estimate, (low, high), survey.band.X, None, details, precision)

    def _short_table(self, state: State, outputs: Tensor, answer: Answer) -> list[str]:
        """The table's rows between which the quantile of their population lies, 19 times in 20."""
        ranks = binom.ppf([0.025, 0.975], len(outputs), self.alpha) - [1, 0]
        rows = ranks.clip(0, len(outputs) - 1).astype(int).tolist()
        low, high = state.in_units(*outputs.sort().values[rows])
        if high - low <= answer.interval[1] - answer.interval[0]:
            return []
        return [
            f"The interval is for these {len(outputs):,} rows of inputs. If they are a sample, its "
            f"own error is larger: about ±{(high - low) / 2:.2g}, from {low:.6g} to {high:.6g}. "
            "Give more rows, or the inputs' law."
        ]
