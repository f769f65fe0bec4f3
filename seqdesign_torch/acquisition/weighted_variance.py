"""The fall in integrated variance, weighted towards where the model has been wrong."""

from botorch.models.model import Model
from torch import Tensor

from ..models.calibration import local_error_ratio
from ..numerics.checks import as_count, as_outputs, as_points
from .base import Constants, SampleCriterion

_LEAST_WEIGHT = 0.3


class WeightedIntegratedVariance(SampleCriterion):
    """How much a run at the candidate lowers the weighted mean variance over a sample.

    Args:
        model: `Kriging`, or an exact single-output BoTorch GP.
        X_mc: `l x d` points where the emulator is to be accurate; a few thousand Sobol points.
        weights: `l`. By default 0.3 plus the mean squared standardised leave-one-out error of
            the three most correlated runs. Ones give the plain integrated variance.
        X_pending: `m x d` points that are running.
    """

    def __init__(
        self,
        model: Model,
        X_mc: Tensor,
        *,
        weights: Tensor | None = None,
        X_pending: Tensor | None = None,
    ) -> None:
        super().__init__(model)
        X_mc = as_points(X_mc, "X_mc", self._dim, self._like.device).clone()
        as_count(len(X_mc), "The number of rows of X_mc")
        if weights is None:
            weights = _LEAST_WEIGHT + local_error_ratio(self._current, X_mc)
        weights = as_outputs(weights, "weights", len(X_mc), X_mc.device)
        if not (weights.isfinite() & (weights >= 0)).all():
            raise ValueError("weights must be finite and not negative.")
        self._fixed = Constants(X=X_mc, weights=weights / len(X_mc))
        self.set_X_pending(X_pending)

    def _row_cost(self, q: int) -> float:
        # Reading the sample's solves costs more than a temporary that outgrows the cache.
        return q * len(self._fixed.X) / 4

    def _evaluate(self, X: Tensor) -> Tensor:
        return (self._slopes(X)[0].square() @ self._fixed.weights).mean(1)


class LogWeightedIntegratedVariance(WeightedIntegratedVariance):
    """The logarithm of that fall, which is the form to optimise. It is finite at the runs."""

    _log = True

    def _evaluate(self, X: Tensor) -> Tensor:
        return (super()._evaluate(X) + 1e-8 * self._current.floor).log()
