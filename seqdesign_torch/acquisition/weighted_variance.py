"""The fall in integrated variance, weighted towards where the model has been wrong."""

from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from ..models.inflation import local_error_ratio
from ..models.moments import Moments
from ..numerics.checks import as_count, as_outputs
from ..numerics.chunks import favours_few_calls
from ..numerics.folding import times
from .base import Constants, SampleCriterion

_LEAST_WEIGHT = 0.3


def error_weights(moments: Moments, X: Tensor) -> Tensor:
    """Larger where the model has been wrong."""
    return _LEAST_WEIGHT + local_error_ratio(moments, X)


class WeightedIntegratedVariance(SampleCriterion):
    """How much a run at the candidate lowers the weighted mean variance over a sample.

    Args:
        model: any Gaussian model of BoTorch or GPyTorch, or a batch of them.
        X_mc: `l x d` points where the emulator is to be accurate; a few thousand Sobol points.
        weights: `l`. By default 0.3 plus the mean squared standardised leave-one-out error of
            the three most correlated runs. Ones give the plain integrated variance.
        output: the index of the output, if the model has several.
        posterior_transform: a linear one, in place of `output`.
        X_pending: `m x d` points that are running.
    """

    _is_a_gain = True

    def __init__(
        self,
        model: Model,
        X_mc: Tensor,
        *,
        weights: Tensor | None = None,
        output: int | None = None,
        posterior_transform: PosteriorTransform | None = None,
        X_pending: Tensor | None = None,
    ) -> None:
        super().__init__(model, output, posterior_transform)
        X_mc = self._points(X_mc, "X_mc")
        size = as_count(X_mc.shape[-2], "The number of rows of X_mc")
        if weights is not None:
            weights = as_outputs(weights, "weights", size, X_mc.device)
            if not (weights.isfinite() & (weights >= 0)).all():
                raise ValueError("weights must be finite and not negative.")
        self._given = Constants(X=self._for_members(X_mc, 2), weights=weights)
        self.set_X_pending(X_pending)

    def _bind(self) -> None:
        X, weights = self._given.X, self._given.weights
        weights = error_weights(self._current, X) if weights is None else weights
        self._fixed = Constants(X=X, weights=weights.unsqueeze(-1) / X.shape[-2])

    def _row_cost(self, q: int) -> float:
        # On a CPU, reading the sample's solves costs more than a temporary that outgrows the cache.
        return q * self._size / (1 if favours_few_calls(self._like.device) else 4)

    def _evaluate(self, X: Tensor) -> Tensor:
        return times(self._slopes(X)[0].square(), self._fixed.weights).mean((-2, -1))


class LogWeightedIntegratedVariance(WeightedIntegratedVariance):
    """The logarithm of that fall, which is the form to optimise. It is finite at the runs."""

    _log = True

    def _evaluate(self, X: Tensor) -> Tensor:
        return self._log_of(super()._evaluate(X))
