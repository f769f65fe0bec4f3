"""Criteria for the probability that an output passes a threshold.

From Bect, Ginsbourger, Li, Picheny and Vazquez, "Sequential design of computer experiments for the
estimation of a probability of failure", in the batch form of Chevalier, Bect, Ginsbourger, Vazquez,
Picheny and Richet.
"""

from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from ..models.output_scale import as_level
from ..numerics.checks import as_count, as_outputs
from ..numerics.excursion import log_fall
from ..numerics.normal import cdf
from .base import Constants, SampleCriterion


class ExcursionVariance(SampleCriterion):
    """How much a batch lowers, on average, the uncertainty Σ wᵢ pᵢ(1 - pᵢ) about an excursion set.

    pᵢ is the probability that the output at sample point i is below the threshold. The value is
    joint in the batch, which pending points join.

    Args:
        model: any Gaussian model of BoTorch or GPyTorch, or a batch of them.
        X_mc: `l x d`, a sample of the inputs' distribution, or a weighted one of a rare region.
        threshold: in the user's units. A batch of models may have one for each, and a sample too.
        weights: `l`, not negative; normalised to sum to 1. Equal by default.
        output: the index of the output, if the model has several.
        posterior_transform: a linear one, in place of `output`.
        X_pending: `m x d` points that are running.
    """

    _is_a_gain = True

    def __init__(
        self,
        model: Model,
        X_mc: Tensor,
        threshold: float | Tensor,
        *,
        weights: Tensor | None = None,
        output: int | None = None,
        posterior_transform: PosteriorTransform | None = None,
        X_pending: Tensor | None = None,
    ) -> None:
        super().__init__(model, output, posterior_transform)
        X_mc = self._points(X_mc, "X_mc")
        size = as_count(X_mc.shape[-2], "The number of rows of X_mc")
        level = as_level(threshold, "threshold", self._scale, X_mc.device, self._models)
        mass = X_mc.new_ones(size)
        if weights is not None:
            mass = as_outputs(weights, "weights", size, X_mc.device)
        if not ((mass.isfinite() & (mass >= 0)).all() and mass.any()):
            raise ValueError("weights must be finite, not negative, and not all zero.")
        mass = mass / mass.max()
        kept = mass > 0
        self._fixed = Constants(
            X=self._for_members(X_mc[..., kept, :], 2),
            log_weights=(mass[kept] / mass.sum()).log(),
            level=self._for_members(level, 0).unsqueeze(-1),
        )
        self.set_X_pending(X_pending)

    def _bind(self) -> None:
        fixed, points = self._fixed, self._current.project_sample(self._fixed.X)
        variance = points.variance.maximum(self._current.floor)
        self._before = Constants(
            variance=points.variance,
            precision=1 / variance,
            h=(self._scale(fixed.level) - points.mean) / variance.sqrt(),
        )

    def _prepare(self, pending: Tensor | None) -> None:
        super()._prepare(pending)
        self._told = Constants(variance=self._before.variance - self._sample.points.variance)

    @property
    def doubt(self) -> Tensor:
        """Σ wᵢ pᵢ(1 - pᵢ) today, which is the most that any batch can remove."""
        h = self._before.h
        return self._over_members((cdf(h) * cdf(-h)) @ self._fixed.log_weights.exp())

    def _row_cost(self, q: int) -> float:
        return (q + 1) * self._size

    def _evaluate(self, X: Tensor) -> Tensor:
        return self._fall(self._told.variance + self._slopes(X)[0].square().sum(-2))

    def _gain(self, X: Tensor) -> Tensor:
        value = self._value(X)
        if self._pending.X is None:
            return value
        already = self._fall(self._told.variance.clamp_min(0))
        already = self._mean_of(already) if self._ensemble else already
        if not self._log:
            return value - already
        return value + (-(already - value).expm1()).clamp_min(1e-12).log()

    def _fall(self, explained: Tensor) -> Tensor:
        terms = log_fall(self._before.h, explained * self._before.precision)
        value = (terms + self._fixed.log_weights).logsumexp(-1)
        return value if self._log else value.exp()


class LogExcursionVariance(ExcursionVariance):
    """The logarithm of that fall, which is the form to optimise. It is finite everywhere."""

    _log = True
