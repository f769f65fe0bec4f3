"""What is a quantile of the output?"""

from typing import Any

from torch import Tensor

from ..acquisition.quantile import checked_alpha, require_sample_for
from ..inputs.laws import Inputs
from ..models.calibration import error_inflation
from ..numerics.checks import as_count
from .base import Answer, Goal, Proposal, State, central_interval
from .quantile_proposals import PROPOSERS, Request
from .quantile_sample import Band, band_of, draw_pool, level_of, marginal_moments, sampling_error

# The rarest event that the largest pool still holds some tens of times.
_LEAST_TAIL = 1e-5
_PATHS = 1024


class Quantile(Goal):
    """The output's quantile of level `alpha`, under the inputs' law.

    Args:
        alpha: between 0.00001 and 0.99999.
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
        *,
        criterion: str = "variance",
        tolerance: float | None = None,
        sample_size: int = 500,
        num_candidates: int = 200,
        polish: bool = True,
        focus: bool = True,
    ) -> None:
        self.alpha = checked_alpha(alpha)
        if min(self.alpha, 1 - self.alpha) < _LEAST_TAIL * (1 - 1e-9):
            raise ValueError(
                f"alpha={alpha} is too extreme to estimate from a sample; keep it between "
                f"{_LEAST_TAIL} and {1 - _LEAST_TAIL}."
            )
        super().__init__(criterion, tolerance)
        self.sample_size = as_count(sample_size, "sample_size", 20, 1_000_000)
        self.num_candidates = as_count(num_candidates, "num_candidates", most=100_000)
        self.polish, self.focus = polish, focus
        if not focus:
            require_sample_for(self.alpha, self.sample_size, "sample_size")
        self.label = f"{100 * self.alpha:.6g}% quantile"

    def describe(self) -> dict[str, Any]:
        return {"kind": "quantile", "alpha": self.alpha}

    def check(self, inputs: Inputs) -> None:
        require_sample_for(self.alpha, int(min(inputs.size, 2**22)), "inputs")

    def doubt_from_failures(self) -> str:
        return (
            "The quantile may be biased by the failed runs: where they lie, the output is "
            "extrapolated from the others."
        )

    def propose(self, state: State, q: int) -> Proposal:
        pool = draw_pool(
            state, self.alpha, max(2**14, 4 * self.sample_size if self.focus else 0), beyond=150
        )
        points = marginal_moments(state.moments, pool.X)
        band = band_of(pool, points, self.alpha, self.sample_size, state.moments)
        shifts = band.path_levels(state, 128, rank=64).values
        answer = self._answer(state, band, shifts, points.mean, pool.replicates)
        request = Request(self, state, pool, points, band, shifts)
        return Proposal(PROPOSERS[self.criterion](request, q), answer)

    def _answer(
        self, state: State, band: Band, shifts: Tensor, mean: Tensor, replicates: int
    ) -> Answer:
        estimate = float(level_of(mean, self.alpha))
        bias = shifts.mean()
        spread = (shifts - bias) * error_inflation(state.moments, band.X)
        noise = shifts.new_tensor(state.rng.standard_t(max(replicates - 1, 3), len(shifts)))
        low, high = central_interval(spread + noise * sampling_error(mean, replicates, self.alpha))
        details = {"posterior_mean": estimate + float(bias), "alpha": self.alpha}
        # A stationary process overrates the doubt where the output is flat, and so misplaces the
        # posterior mean. The interval allows for either it or the estimate being the centre.
        low, high = min(low + min(float(bias), 0), 0), max(high + max(float(bias), 0), 0)
        # A quick interval is mostly sampling error, so it must not hold back the stopping rule.
        precision = (high - low) / 2 if len(shifts) >= _PATHS else float(spread.std())
        return Answer(estimate, (estimate + low, estimate + high), None, details, precision)

    def conclude(self, state: State) -> Answer:
        large = draw_pool(state, self.alpha, 2**19, beyond=2000)
        pool = draw_pool(state, self.alpha, 2**15, beyond=500)
        points = marginal_moments(state.moments, pool.X)
        band = band_of(pool, points, self.alpha, 3000, state.moments)
        shifts = band.path_levels(state, _PATHS, rank=256).values
        return self._answer(state, band, shifts, state.moments.mean(large.X), large.replicates)
