"""Criteria for a quantile of the output.

From Labopin-Richard and Picheny, "Sequential design of experiments for estimating percentiles of
black-box functions". A run at x moves the mean at each sample point along a line in one standard
normal Z, and the next estimate is the level of the quantile's rank among those lines.
"""

import math
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from ..numerics.checks import as_points, require_choice
from ..numerics.chunks import favours_few_calls
from ..numerics.exceedance import exceedance_by_bivariate, exceedance_by_quadrature
from ..numerics.quantile_level import level_variance, quantile_rank
from ..numerics.sweep import Segments, quantile_segments
from .base import Constants, SampleCriterion

_METHODS = {"quadrature": exceedance_by_quadrature, "bivariate": exceedance_by_bivariate}


def checked_alpha(alpha: Any) -> float:
    try:
        if 0 < float(alpha) < 1:
            return float(alpha)
    except (TypeError, ValueError):
        pass
    raise ValueError(f"alpha must lie strictly between 0 and 1, as 0.99 for 99%; got {alpha!r}.")


def require_sample_for(alpha: float, size: int, name: str) -> None:
    needed = math.ceil(1 / min(alpha, 1 - alpha) - 1e-6)
    if size < needed:
        raise ValueError(
            f"{name} has {size:,} points, too few for alpha={alpha}: none would lie beyond the "
            f"quantile. Give at least {needed:,}, and better {30 * needed:,}."
        )


class _QuantileCriterion(SampleCriterion):
    def __init__(
        self,
        model: Model,
        X_mc: Tensor,
        alpha: float,
        *,
        density: float = 1.0,
        output: int | None = None,
        X_pending: Tensor | None = None,
    ) -> None:
        super().__init__(model, output)
        if not 1 <= density < math.inf:
            raise ValueError(f"density must be 1 or more; got {density!r}.")
        self.alpha = checked_alpha(alpha)
        X_mc = as_points(X_mc, "X_mc", self._dim, self._like.device)
        require_sample_for(self.alpha, len(X_mc), "X_mc")
        self.rank = quantile_rank(len(X_mc), self.alpha)
        self.density, self._fixed = density, Constants(X=X_mc)
        self.set_X_pending(X_pending)

    def _bind(self) -> None:
        # In order of their mean, lines that cross are near each other in memory.
        mean, order = self._current.mean(self._fixed.X).sort(stable=True)
        estimate = mean[self.rank].clone()
        self._fixed = Constants(
            X=self._fixed.X[order],
            order=order,
            intercepts=(mean - estimate) / self.density,
            estimate=estimate,
        )

    @property
    def estimate(self) -> Tensor:
        """Today's estimate of the quantile, in the user's units; the mean of an ensemble's."""
        each = torch.stack([member._fixed.estimate for member in self._members])
        return self._scale.inverse(each).mean().to(self._like)

    def _segments(self, slopes: Tensor) -> Segments:
        return quantile_segments(self._fixed.intercepts, slopes, self.rank)

    @torch.no_grad()
    def lines(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The `l` intercepts and `b x l` slopes of the next mean at `X_mc`, for `b x d` runs.

        They are on the model's own scale.
        """
        if self._twins:
            raise ValueError("model is an ensemble, whose members each have lines; give one model.")
        X = as_points(X, "X", self._dim, self._like.device)
        back = self._fixed.order.argsort()
        slopes = self._slopes(X[:, None])[0][:, 0]
        return (self._fixed.intercepts + self._fixed.estimate)[back], slopes[:, back]

    def segments(self, X: Tensor) -> Segments:
        """The quantile points, as rows of `X_mc`, and their breakpoints in Z, for `b x d` runs."""
        return quantile_segments(*self.lines(X), self.rank)

    def _row_cost(self, q: int) -> float:
        # The sweep chunks its own large steps, and its many small ones want many candidates.
        # A GPU's chunks hold enough of them already.
        return q * len(self._fixed.X) * (2 if favours_few_calls(self._like.device) else 1 / 8)


class QuantileVariance(_QuantileCriterion):
    """J^Var: the variance of the next estimate of the quantile, given a run at the candidate.

    Args:
        model: `Kriging`, or exact BoTorch GPs: a list, several outputs or an ensemble.
        X_mc: `l x d`, a sample of the inputs: a few thousand Sobol points, new at each step.
        alpha: the quantile's level.
        density: the means move this many times nearer to the level, so that points near it
            stand for a denser sample.
        output: the index of the output, if the model has several.
        X_pending: `m x d` points that are running.
    """

    def _evaluate(self, X: Tensor) -> Tensor:
        slopes = self._slopes(X)[0].flatten(0, 1)
        each = level_variance(self._fixed.intercepts, slopes, self._segments(slopes))
        return each.view(X.shape[:2]).mean(1)


class LogQuantileVariance(QuantileVariance):
    """The logarithm of J^Var, which is the form to optimise. It is finite at the runs."""

    _log = True

    def _evaluate(self, X: Tensor) -> Tensor:
        return (super()._evaluate(X) + 1e-8 * self._current.floor).log()


class QuantileProbability(_QuantileCriterion):
    """-J^prob: minus the distance from 1 - alpha of the expected share above the next estimate.

    Repeating a run would leave that distance as it is today, which can beat every real
    candidate. So a penalty of up to 1 applies where the candidate has almost no variance left.

    Args:
        method: "quadrature", or the paper's slower closed form, "bivariate".
    """

    def __init__(
        self,
        model: Model,
        X_mc: Tensor,
        alpha: float,
        *,
        method: str = "quadrature",
        density: float = 1.0,
        output: int | None = None,
        X_pending: Tensor | None = None,
    ) -> None:
        require_choice(method, "method", _METHODS)
        self.method = method
        super().__init__(model, X_mc, alpha, density=density, output=output, X_pending=X_pending)

    def _row_cost(self, q: int) -> float:
        # However small the sample, the rule has about a thousand nodes.
        return 3 * super()._row_cost(q) * max(1, 3000 / len(self._fixed.X))

    def _evaluate(self, X: Tensor) -> Tensor:
        slopes, left = self._slopes(X)
        sample, floor = self._sample.points.variance, self._ahead.floor
        explained = slopes.square()
        variances = (sample - (explained.cumsum(1) - explained)).flatten(0, 1)
        slopes = slopes.flatten(0, 1)
        share = _METHODS[self.method](
            self._fixed.intercepts, slopes, variances, self._segments(slopes), floor
        )
        distance = (share.view(X.shape[:2]) - (1 - self.alpha)).abs()
        threshold = (1e-4 * sample.mean()).maximum(2 * floor)
        return -(distance + (1 - left / threshold).clamp_min(0).square()).mean(1)
