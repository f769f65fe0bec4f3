"""What is a quantile of the output?"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..acquisition.quantile import (
    LogQuantileVariance,
    QuantileProbability,
    checked_alpha,
    require_sample_for,
)
from ..acquisition.search import Region
from ..acquisition.weighted_variance import LogWeightedIntegratedVariance
from ..inputs.laws import Inputs
from ..models.calibration import error_inflation
from ..models.moments import Moments
from ..models.paths import sample_errors
from ..numerics.checks import as_count
from ..numerics.normal import log_pdf
from .base import Answer, Goal, Proposal, State, central_interval, greedy_batch, untried
from .quantile_sample import (
    Band,
    Pool,
    band_of,
    draw_pool,
    level_of,
    marginal_moments,
    sampling_error,
)

# The rarest event that the largest pool still holds some tens of times.
_LEAST_TAIL = 1e-5
# A run within this many standard deviations of the level is on the contour, and its criterion
# counts this much more, on the log scale.
_CLOSE, _FAVOUR = 0.25, 1.0
# In standard deviations of the paths' quantiles.
_ONE_SIDED = 1.3
_PATHS = 1024


class _LogProbability(QuantileProbability):
    """J^prob on the scale that the search and the failure penalty expect."""

    def _evaluate(self, X: Tensor) -> Tensor:
        return -(1e-12 - super()._evaluate(X)).log()


def _favouring_the_contour(region: Region, moments: Moments, band: Band, level: Tensor) -> Region:
    """A run off the contour informs it only as far as the kernel is right, so it must earn more."""
    before = region.log_weight

    def log_weight(X: Tensor) -> Tensor:
        distance = band.distance(moments.project(X), level, moments.floor)
        favour = _FAVOUR * (-0.5 * (distance / _CLOSE).square()).exp()
        return favour if before is None else favour + before(X)

    return replace(region, log_weight=log_weight)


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

    CRITERIA = ("variance", "probability", "random", "two_stage")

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
        paths = self._paths(state, band, 128, rank=64)
        answer = self._answer(state, band, paths, points.mean, pool.replicates)
        tried = torch.cat([state.moments.X, state.pending])
        if self.criterion == "random":
            rows = untried(state.region.allowed(pool.X), tried)
            return Proposal(rows[state.rng.choice(len(rows), q, replace=q > len(rows))], answer)
        # The tails of an unbounded law reach past its usual box.
        low, high = pool.X.aminmax(dim=0)
        box = state.region.bounds
        region = replace(
            state.region, bounds=torch.stack([box[0].minimum(low), box[1].maximum(high)])
        )
        search = {"num_starts": int(self.polish), "maxiter": 4, "ftol": 1e-2}
        criterion: Any
        if self.criterion == "two_stage":
            paths = self._paths(state, band, max(512, 8 * q), rank=128)
            cloud = band.X[paths.kthvalue(band.rank + 1).indices]
            criterion = LogWeightedIntegratedVariance(
                state.model, cloud, weights=torch.ones_like(cloud[:, 0]), X_pending=state.pending
            )
            candidates, search = region.allowed(cloud.unique(dim=0)), {"num_starts": 0}
        else:
            kind = LogQuantileVariance if self.criterion == "variance" else _LogProbability
            if self.focus:
                share = (min(max(band.rank, 1), len(band.X) - 2) + 0.5) / len(band.X)
                criterion = kind(state.model, band.X, share, X_pending=state.pending)
                criterion._densify(band.density)
            else:
                sample = state.sample(self.sample_size)
                criterion = kind(state.model, sample, self.alpha, X_pending=state.pending)
            level = level_of(points.mean, self.alpha)
            distance = band.distance(points, level, state.moments.floor)
            # If the paths put the quantile far to one side, the doubt lies off the contour.
            shifts = paths.kthvalue(band.rank + 1).values
            close = self.focus and bool(shifts.mean().abs() < _ONE_SIDED * shifts.std())
            candidates = self._candidates(state, pool, distance, q, close)
            if close:
                region = _favouring_the_contour(region, state.moments, band, level)
        return Proposal(
            greedy_batch(criterion, region, untried(candidates, tried), q, **search), answer
        )

    def _candidates(
        self, state: State, pool: Pool, distance: Tensor, q: int, close: bool
    ) -> Tensor:
        """Points of the pool, drawn with weights φ(distance); if `close`, half of them nearer."""
        count = min(max(self.num_candidates, 2 * q), len(distance))
        # The largest of log weights plus Gumbel noise are a weighted draw without replacement.
        keys = distance.new_tensor(state.rng.gumbel(size=len(distance)))
        if state.region.contains is not None:
            keys = keys - 1e12 * ~state.region.contains(pool.X)
        near = (keys + log_pdf(distance / _CLOSE)).topk(count // 2 if close else 0).indices
        keys = (keys + log_pdf(distance)).index_fill_(0, near, torch.inf)
        return state.region.allowed(pool.X[keys.topk(count).indices])

    def _paths(self, state: State, band: Band, count: int, rank: int) -> Tensor:
        errors = sample_errors(state.moments, band.points, count, state.rng, rank=rank)
        return band.intercepts + errors

    def _answer(
        self, state: State, band: Band, paths: Tensor, mean: Tensor, replicates: int
    ) -> Answer:
        estimate = float(level_of(mean, self.alpha))
        # The band's own level is at zero, so these are the paths' quantiles minus the mean's.
        shifts = paths.kthvalue(band.rank + 1).values
        bias = shifts.mean()
        spread = (shifts - bias) * error_inflation(state.moments, band.X)
        noise = shifts.new_tensor(state.rng.standard_t(max(replicates - 1, 3), len(shifts)))
        low, high = central_interval(spread + noise * sampling_error(mean, replicates, self.alpha))
        details = {"posterior_mean": estimate + float(bias), "alpha": self.alpha}
        # A stationary process overrates the doubt where the output is flat, and so misplaces the
        # posterior mean. The interval allows for either it or the estimate being the centre.
        low, high = min(low + min(float(bias), 0), 0), max(high + max(float(bias), 0), 0)
        # A quick interval is mostly sampling error, so it must not hold back the stopping rule.
        precision = (high - low) / 2 if len(paths) >= _PATHS else float(spread.std())
        return Answer(estimate, (estimate + low, estimate + high), None, details, precision)

    def conclude(self, state: State) -> Answer:
        large = draw_pool(state, self.alpha, 2**19, beyond=2000)
        pool = draw_pool(state, self.alpha, 2**15, beyond=500)
        points = marginal_moments(state.moments, pool.X)
        band = band_of(pool, points, self.alpha, 3000, state.moments)
        paths = self._paths(state, band, _PATHS, rank=256)
        return self._answer(state, band, paths, state.moments.mean(large.X), large.replicates)
