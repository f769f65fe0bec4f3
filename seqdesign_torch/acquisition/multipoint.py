"""Multipoint expected improvement in closed form, for any model with a Gaussian posterior."""

import math
from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior
from botorch.utils.transforms import is_ensemble
from gpytorch.models import GP
from torch import Tensor, nn

from ..models.adapter import Snapshot, UnsupportedModelError, bends_output, members_of
from ..models.kriging import Kriging
from ..models.output_scale import PLAIN, as_level
from ..models.posterior import joint_moments
from ..numerics.multipoint import check_batch_size, check_num_points, log_multipoint
from .base import Constants, Criterion


class qAnalyticExpectedImprovement(Criterion):
    """The expected improvement of the best of q points, by Tallis' formula.

    It is deterministic, and keeps its relative accuracy and its gradient on unpromising batches.
    An ensemble's value is the mean of its members' values. Under a monotone outcome transform
    such as `Log`, the improvement is on the model's own scale, and `best_f` in the user's units.

    Args:
        model: any model whose posterior is Gaussian, with one output after `posterior_transform`.
        best_f: the value to improve on.
        maximize: whether larger outputs are better.
        posterior_transform: for example, to weight several outputs into one.
        output: the index of one output, in place of `posterior_transform`.
        X_pending: `m x d` points that join every batch; q + m may be 20 at most.
        num_points: the size of the lattice, which trades time for accuracy.
    """

    _log = False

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
        if posterior_transform is None and output is None and model.num_outputs != 1:
            raise UnsupportedModelError(
                f"model has {model.num_outputs} outputs; say which with output=, or give a "
                "posterior_transform, such as ScalarizedPosteriorTransform, that makes one of them."
            )
        # BoTorch's posterior serves any Gaussian model; the adapter, what that cannot give.
        adapted = output is not None or (posterior_transform is None and bends_output(model, None))
        members, scale = members_of(model, output) if adapted else ([], PLAIN)
        self._members: Any = nn.ModuleList(Snapshot([member], self._like) for member in members)
        threshold = as_level(best_f, "best_f", scale, self._like.device)
        self._threshold = Constants(value=threshold, own=scale(threshold))
        self.sign = 1.0 if maximize else -1.0
        self.posterior_transform = posterior_transform
        self.num_points = check_num_points(num_points)
        self.set_X_pending(X_pending)

    @property
    def best_f(self) -> Tensor:
        return self._threshold.value

    def _take_pending(self, pending: Tensor | None) -> None:
        if pending is not None:
            check_batch_size(len(pending) + 1)

    def _row_cost(self, q: int) -> float:
        # For the posterior at a usual number of runs; the formula makes its own chunks.
        return 64 * (q + (0 if self._pending.X is None else len(self._pending.X)))

    def _value(self, X: Tensor) -> Tensor:
        if self._pending.X is not None:
            X = torch.cat([X, self._pending.X.expand(len(X), -1, -1)], 1)
        check_batch_size(X.shape[1])
        mean, covariance = self._joint_moments(X.to(self._like.dtype))
        value = log_multipoint(
            self.sign * (mean - self._threshold.own), covariance, self.num_points
        )
        if value.ndim > 1:
            value = value.logsumexp(1) - math.log(value.shape[1])
        return value if self._log else value.exp()

    def _joint_moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Means `b x [members x] q` and their covariances, in float64."""
        if self._members:
            dists = [joint_moments(each.members[0], PLAIN, X) for each in self._members]
            means, covariances = zip(*dists, strict=True)
            return torch.stack(means, 1), torch.stack(covariances, 1)
        name, model = type(self.model).__name__, self.model
        if type(model) is Kriging and self.posterior_transform is None and not model.batch_shape:
            return joint_moments(model.own_moments, model.scale, X)
        if isinstance(self.model, GP) and len(self.model.batch_shape) > is_ensemble(self.model):
            raise UnsupportedModelError(
                f"model is a batch of {name} models, which is not supported; give one model or an "
                "ensemble."
            )
        posterior = self.model.posterior(X, posterior_transform=self.posterior_transform)
        if not isinstance(posterior, GPyTorchPosterior):
            raise UnsupportedModelError(
                f"model is a {name} with a {type(posterior).__name__}, but the closed form needs "
                "a Gaussian posterior. Use BoTorch's qLogExpectedImprovement."
            )
        normal = posterior.distribution
        if normal.event_shape.numel() != X.shape[1]:
            raise UnsupportedModelError(
                f"model is a {name} that gives {normal.event_shape.numel()} values for "
                f"{X.shape[1]} points; give a posterior_transform that leaves one for each point."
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
