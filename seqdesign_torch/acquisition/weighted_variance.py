"""The fall in integrated variance, weighted towards where the model has been wrong."""

from botorch.models.model import Model
from torch import Tensor

from ..models.inflation import local_error_ratio
from ..models.moments import Moments
from ..numerics.checks import as_count, as_outputs, as_points
from .base import Constants, SampleCriterion

_LEAST_WEIGHT = 0.3


def error_weights(moments: Moments, X: Tensor) -> Tensor:
    """Larger where the model has been wrong."""
    return _LEAST_WEIGHT + local_error_ratio(moments, X)


class WeightedIntegratedVariance(SampleCriterion):
    """How much a run at the candidate lowers the weighted mean variance over a sample.

    Args:
        model: `Kriging`, or exact BoTorch GPs: a list, several outputs or an ensemble.
        X_mc: `l x d` points where the emulator is to be accurate; a few thousand Sobol points.
        weights: `l`. By default 0.3 plus the mean squared standardised leave-one-out error of
            the three most correlated runs. Ones give the plain integrated variance.
        output: the index of the output, if the model has several.
        X_pending: `m x d` points that are running.
    """

    def __init__(
        self,
        model: Model,
        X_mc: Tensor,
        *,
        weights: Tensor | None = None,
        output: int | None = None,
        X_pending: Tensor | None = None,
    ) -> None:
        super().__init__(model, output)
        X_mc = as_points(X_mc, "X_mc", self._dim, self._like.device).clone()
        as_count(len(X_mc), "The number of rows of X_mc")
        if weights is not None:
            weights = as_outputs(weights, "weights", len(X_mc), X_mc.device)
            if not (weights.isfinite() & (weights >= 0)).all():
                raise ValueError("weights must be finite and not negative.")
        self._fixed = Constants(X=X_mc, weights=weights)
        self.set_X_pending(X_pending)

    def _bind(self) -> None:
        X, weights = self._fixed.X, self._fixed.weights
        weights = error_weights(self._current, X) if weights is None else weights
        self._fixed = Constants(X=X, weights=weights / len(X))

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
