"""Multipoint expected improvement in closed form, for any model with a Gaussian posterior."""

import math
from typing import Any

from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior
from torch import Tensor

from ..models.adapter import UnsupportedModelError, bends_output, read
from ..models.foreign import (
    declared_batch,
    has_members,
    needs_mending,
    output_count,
    posterior_cost,
)
from ..models.kriging import Kriging
from ..models.moments import appended
from ..models.output_scale import PLAIN, as_level
from ..models.posterior import joint_moments
from ..numerics.chunks import favours_few_calls
from ..numerics.modes import outside_inference
from ..numerics.multipoint import check_batch_size, check_num_points, log_multipoint
from .base import Constants, Criterion


class qAnalyticExpectedImprovement(Criterion):
    """The expected improvement of the best of q points, by Tallis' formula.

    It is deterministic, and keeps its relative accuracy and its gradient on unpromising batches.
    An ensemble's value is the mean of its members' values. Under a monotone outcome transform
    such as `Log`, the improvement is on the model's own scale, and `best_f` in the user's units.

    Args:
        model: any Gaussian model of BoTorch or GPyTorch, or a batch of them, with one output after
            `posterior_transform`.
        best_f: the value to improve on; for a batch of models, one or one for each.
        maximize: whether larger outputs are better.
        posterior_transform: for example, to weight several outputs into one.
        output: the index of one output, in place of `posterior_transform`.
        X_pending: `m x d` points that join every batch; q + m may be 20 at most.
        num_points: the size of the lattice, which trades time for accuracy.
    """

    _log = False
    _process: Any  # the adapter's, if the model's own posterior does not serve

    def __init__(
        self,
        model: Model,
        best_f: float | Tensor,
        *,
        maximize: bool = True,
        posterior_transform: PosteriorTransform | None = None,
        output: int | None = None,
        X_pending: Tensor | None = None,
        num_points: int | None = None,
    ) -> None:
        super().__init__(model, _input_dim(model))
        if posterior_transform is not None and output is not None:
            raise ValueError("output and posterior_transform both choose the output; give one.")
        if posterior_transform is None and output is None and output_count(model) != 1:
            raise UnsupportedModelError(
                f"model has {output_count(model)} outputs; say which with output=, or give a "
                "posterior_transform, such as ScalarizedPosteriorTransform, that makes one of them."
            )
        self.sign = 1.0 if maximize else -1.0
        self._output, self.posterior_transform = output, posterior_transform
        self.num_points = check_num_points(num_points)
        self._read(best_f)
        self.set_X_pending(X_pending)

    def _read(self, best_f: float | Tensor) -> None:
        model, transform, output = self.model, self.posterior_transform, self._output
        # BoTorch's posterior serves any Gaussian model; the adapter, what that cannot give.
        bent = transform is None and bends_output(model, None)
        if output is not None or bent or needs_mending(model) or not isinstance(model, Model):
            self._process, scale, self._ensemble = reading = read(model, output, transform)
            self._models, self._dim = reading.models, self._process.dim
        else:
            self._process, scale, self._ensemble = None, PLAIN, has_members(model)
            batch = declared_batch(model)
            self._models = batch[:-1] if self._ensemble else batch
        threshold = as_level(best_f, "best_f", scale, self._like.device, self._models)
        self._threshold = Constants(value=threshold, own=scale(threshold))
        self._posterior_cost = posterior_cost(model)

    @outside_inference
    def _read_again(self) -> None:
        self._read(self.best_f)

    @property
    def best_f(self) -> Tensor:
        return self._threshold.value

    def _take_pending(self, pending: Tensor | None) -> None:
        if pending is not None:
            check_batch_size(pending.shape[-2] + 1)

    def _row_cost(self, q: int) -> float:
        # For the posterior; the formula makes its own chunks.
        q += 0 if self._pending.X is None else self._pending.X.shape[-2]
        if self._process is not None:
            shape = self._process.y.shape
            return shape[:-1].numel() * q * max(64, shape[-1])
        for_each_point, once = self._posterior_cost
        # On a CPU, a call of the model costs more than a temporary that outgrows the cache.
        return (q * for_each_point + once) / (1 if favours_few_calls(self._like.device) else 8)

    def _value(self, X: Tensor) -> Tensor:
        if self._pending.X is not None:
            X = appended(X, self._pending.X, -2)
        check_batch_size(X.shape[-2])
        mean, covariance = self._joint_moments(X.to(self._like.dtype))
        level, members = self._threshold.own, mean.ndim - (X.ndim - 1)
        excess = mean - (level.view(*level.shape, 1, *[1] * members) if level.ndim else level)
        value = log_multipoint(self.sign * excess, covariance, self.num_points)
        if members:
            value = value.logsumexp(-1) - math.log(value.shape[-1])
        return value if self._log else value.exp()

    def _joint_moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Means `b x models x [members x] q` and their covariances, in float64."""
        if self._process is not None:
            return joint_moments(self._process, PLAIN, X.unsqueeze(-3) if self._ensemble else X)
        name, model = type(self.model).__name__, self.model
        if type(model) is Kriging and self.posterior_transform is None:
            return joint_moments(model.own_moments, model.scale, X)
        posterior = self.model.posterior(X, posterior_transform=self.posterior_transform)
        if not isinstance(posterior, GPyTorchPosterior):
            raise UnsupportedModelError(
                f"model is a {name} with a {type(posterior).__name__}, but the closed form needs "
                "a Gaussian posterior. Use BoTorch's qLogExpectedImprovement."
            )
        normal = posterior.distribution
        if normal.event_shape.numel() != X.shape[-2]:
            raise UnsupportedModelError(
                f"model is a {name} that gives {normal.event_shape.numel()} values for "
                f"{X.shape[-2]} points; give a posterior_transform that leaves one for each point."
            )
        mean = normal.mean.reshape(*normal.batch_shape, -1)
        covariance = normal.lazy_covariance_matrix.to_dense().expand(*mean.shape, -1)
        return mean.double(), covariance.double()


class qLogAnalyticExpectedImprovement(qAnalyticExpectedImprovement):
    """The logarithm of `qAnalyticExpectedImprovement`, which is the form to optimise.

    It stays finite, with a useful gradient, however far the batch is from `best_f`.
    """

    _log = True


def _input_dim(model: Model) -> int | None:
    """The number of inputs, where the model is sure to tell it."""
    return model.train_X.shape[-1] if isinstance(model, Kriging) else None
