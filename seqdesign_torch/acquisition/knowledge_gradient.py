"""The expected rise of the best mean on a sample, in closed form.

After Frazier, Powell and Dayanik, "The knowledge-gradient policy for correlated normal beliefs". A
run moves each mean along a line in one standard normal Z, and the best is the sweep's top rank.
"""

import math

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from ..numerics.checks import as_count
from ..numerics.chunks import favours_few_calls
from ..numerics.normal import log_expected_improvement
from ..numerics.sweep import quantile_segments
from .base import Constants, SampleCriterion
from .quantile import each_row

# In standard deviations: the sweep's reach, and the farthest crossing that is told from the next.
_REACH, _FARTHEST = 8.0, 1e3
# The least value, as a logarithm below that of the model's rounding error.
_LEAST = -600.0


def log_rise(intercepts: Tensor, slopes: Tensor) -> Tensor:
    """log E max(intercept + slope Z), `b`, for `[b x] l` intercepts whose greatest is 0.

    Each turn of the highest line adds the expected improvement of the next line on the last.
    """
    with torch.no_grad():
        intercepts = intercepts.expand_as(slopes)
        gaps = (slopes - slopes.gather(1, intercepts.argmax(1, keepdim=True))).abs()
        first = (-intercepts / gaps).nan_to_num(torch.inf, torch.inf).amin(1, keepdim=True)
        # Steeper lines have the same turns, and bring the first one within the sweep's reach.
        steep = slopes * first.clamp(1, _FARTHEST)
        index = quantile_segments(intercepts, steep, slopes.shape[1] - 1, z_max=_REACH).index
        index = torch.cat([index, index[:, -1:]], 1)
    drops, bends = intercepts.gather(1, index).diff().abs(), slopes.gather(1, index).diff()
    is_turn = bends > drops / _FARTHEST
    logs = log_expected_improvement(-drops.where(is_turn, 0), bends.where(is_turn, 1))
    return logs.masked_fill(~is_turn, -1e7).logsumexp(1)


class KnowledgeGradient(SampleCriterion):
    """How much better the best posterior mean on a sample is expected to be after a run.

    It suits noisy runs, and may repeat one. On a model with an outcome transform it is on the
    transformed scale.

    Args:
        model: any Gaussian model of BoTorch or GPyTorch, or a batch of them.
        X_mc: `l x d` points among which the answer will be chosen: some hundreds, with the runs
            and points near the best ones. A batch of models may have `models x l x d`.
        maximize: False looks for the least mean.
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
        maximize: bool = True,
        output: int | None = None,
        posterior_transform: PosteriorTransform | None = None,
        X_pending: Tensor | None = None,
    ) -> None:
        super().__init__(model, output, posterior_transform)
        X_mc = self._points(X_mc, "X_mc")
        as_count(X_mc.shape[-2], "The number of rows of X_mc", least=2)
        self.maximize, self._given = maximize, Constants(X=self._for_members(X_mc, 2))
        self.set_X_pending(X_pending)

    def _bind(self) -> None:
        mean = self._current.mean(self._given.X) * (1 if self.maximize else -1)
        self._fixed = Constants(X=self._given.X, intercepts=mean - mean.amax(-1, keepdim=True))

    def _row_cost(self, q: int) -> float:
        return q * self._size * (3 if favours_few_calls(self._like.device) else 1 / 8)

    def _log_value(self, X: Tensor) -> Tensor:
        # Z is symmetric, so the slopes' sign does not matter.
        slopes, intercepts = self._slopes(X)[0], each_row(self._fixed.intercepts, X)
        logs = log_rise(intercepts, slopes.flatten(0, -2)).view(X.shape[:-1])
        least = self._current.floor.log() / 2 + _LEAST
        return torch.logaddexp(logs, least).logsumexp(-1) - math.log(X.shape[-2])

    def _evaluate(self, X: Tensor) -> Tensor:
        return self._log_value(X).exp()


class LogKnowledgeGradient(KnowledgeGradient):
    """Its logarithm, which is the form to optimise. It keeps a slope where the rise is tiny."""

    _log = True

    def _evaluate(self, X: Tensor) -> Tensor:
        return self._log_value(X)
