"""Criteria for a quantile of the output.

From Labopin-Richard and Picheny, "Sequential design of experiments for estimating percentiles of
black-box functions". A run at x moves the mean at each sample point along a line in one standard
normal Z, and the next estimate is the level of the quantile's rank among those lines.
"""

import math
from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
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


def each_row(values: Tensor, X: Tensor) -> Tensor:
    """`models x k` values as a row for each point of `X`. Those of one model serve all rows."""
    if values.ndim < 2:
        return values
    return values.unsqueeze(-2).expand(*X.shape[:-1], -1).flatten(0, -2)


class _QuantileCriterion(SampleCriterion):
    def __init__(
        self,
        model: Model,
        X_mc: Tensor,
        alpha: float,
        *,
        density: float = 1.0,
        output: int | None = None,
        posterior_transform: PosteriorTransform | None = None,
        X_pending: Tensor | None = None,
    ) -> None:
        super().__init__(model, output, posterior_transform)
        if not 1 <= density < math.inf:
            raise ValueError(f"density must be 1 or more; got {density!r}.")
        self.alpha = checked_alpha(alpha)
        X_mc = self._points(X_mc, "X_mc")
        require_sample_for(self.alpha, X_mc.shape[-2], "X_mc")
        self.rank = quantile_rank(X_mc.shape[-2], self.alpha)
        self.density, self._given = density, Constants(X=X_mc)
        self.set_X_pending(X_pending)

    def _bind(self) -> None:
        X = self._for_members(self._given.X, 2)
        mean, order = self._current.mean(X), None
        if mean.ndim == 1:
            # In order of their mean, lines that cross are near each other in memory.
            mean, order = mean.sort(stable=True)
            X = X[order]
        estimate = mean.kthvalue(self.rank + 1).values
        intercepts = (mean - estimate[..., None]) / self.density
        self._fixed = Constants(X=X, order=order, intercepts=intercepts, estimate=estimate)

    @property
    def estimate(self) -> Tensor:
        """Today's estimate of the quantile, in the user's units; the mean of an ensemble's.

        A batch of models has one for each.
        """
        return self._over_members(self._scale.inverse(self._fixed.estimate))

    @torch.no_grad()
    def lines(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The `l` intercepts and `b x l` slopes of the next mean at `X_mc`, for `b x d` runs.

        They are on the model's own scale.
        """
        if self._current.batch_shape:
            raise ValueError(
                "model is an ensemble or a batch, whose members each have lines; give one model."
            )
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
        return q * self._size * (3 if favours_few_calls(self._like.device) else 1 / 8)


class QuantileVariance(_QuantileCriterion):
    """J^Var: the variance of the next estimate of the quantile, given a run at the candidate.

    Args:
        model: any Gaussian model of BoTorch or GPyTorch, or a batch of them.
        X_mc: `l x d`, a sample of the inputs: a few thousand Sobol points, new at each step. A
            batch of models may have one for each, `models x l x d`.
        alpha: the quantile's level.
        density: the means move this many times nearer to the level, so that points near it
            stand for a denser sample.
        output: the index of the output, if the model has several.
        posterior_transform: a linear one, in place of `output`.
        X_pending: `m x d` points that are running.
    """

    _is_a_gain = True

    def _evaluate(self, X: Tensor) -> Tensor:
        slopes = self._slopes(X)[0]
        intercepts, slopes = each_row(self._fixed.intercepts, X), slopes.flatten(0, -2)
        each = level_variance(intercepts, slopes, quantile_segments(intercepts, slopes, self.rank))
        return each.view(X.shape[:-1]).mean(-1)


class LogQuantileVariance(QuantileVariance):
    """The logarithm of J^Var, which is the form to optimise. It is finite at the runs."""

    _log = True

    def _evaluate(self, X: Tensor) -> Tensor:
        return self._log_of(super()._evaluate(X))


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
        posterior_transform: PosteriorTransform | None = None,
        X_pending: Tensor | None = None,
    ) -> None:
        require_choice(method, "method", _METHODS)
        self.method = method
        chosen: Any = {"output": output, "posterior_transform": posterior_transform}
        super().__init__(model, X_mc, alpha, density=density, X_pending=X_pending, **chosen)

    def _row_cost(self, q: int) -> float:
        # However small the sample, the rule has about a thousand nodes. With few runs it has
        # some for most sample points, which only a GPU's chunks have no room for.
        least, most = (8, 6000) if favours_few_calls(self._like.device) else (3, 9000)
        return super()._row_cost(q) * max(least, most / self._size)

    def _evaluate(self, X: Tensor) -> Tensor:
        slopes, left = self._slopes(X)
        sample, floor = self._sample.points.variance, self._ahead.floor
        explained = slopes.square()
        variances = (sample.unsqueeze(-2) - (explained.cumsum(-2) - explained)).flatten(0, -2)
        intercepts, slopes = each_row(self._fixed.intercepts, X), slopes.flatten(0, -2)
        segments = quantile_segments(intercepts, slopes, self.rank)
        share = _METHODS[self.method](intercepts, slopes, variances, segments, each_row(floor, X))
        distance = (share.view(X.shape[:-1]) - (1 - self.alpha)).abs()
        threshold = (1e-4 * sample.mean(-1, keepdim=True)).maximum(2 * floor)
        return -(distance + (1 - left / threshold).clamp_min(0).square()).mean(-1)
