"""What every criterion shares: shapes, precision, pending points and chunking."""

from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from ..models.adapter import empty_like_model, moments_of
from ..models.moments import DoubleModule, FixedSet, Moments
from ..numerics.checks import as_points
from ..numerics.chunks import map_rows
from ..numerics.linalg import sequential_cholesky


class Constants(DoubleModule):
    """Named tensors that move with their owner and stay in float64."""

    def __init__(self, **tensors: Tensor | None) -> None:
        super().__init__()
        for name, value in tensors.items():
            self.register_buffer(name, value, persistent=False)

    def __getattr__(self, name: str) -> Any:
        return super().__getattr__(name)


class Criterion(AcquisitionFunction):
    """A criterion computed in float64, in chunks, and returned in the model's dtype.

    A subclass gives `_evaluate` and `_row_cost`, caches in `_prepare` whatever depends on the
    pending points, and ends its constructor with `set_X_pending`.
    """

    _like: Tensor

    def __init__(self, model: Model, dim: int | None = None) -> None:
        like = empty_like_model(model)
        super().__init__(model)
        self._dim = dim
        self._pending = Constants(X=None)
        self.register_buffer("_like", like, persistent=False)

    @property
    def X_pending(self) -> Tensor | None:
        """`m x d` points that are running but have not returned."""
        return None if self._pending.X is None else self._pending.X.to(self._like)

    @X_pending.setter
    def X_pending(self, X_pending: Tensor | None) -> None:
        self.set_X_pending(X_pending)

    @torch.no_grad()
    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        pending = None
        if X_pending is not None and len(X_pending):
            pending = as_points(X_pending, "X_pending", self._dim, self._like.device).clone()
        self._prepare(pending)
        self._pending = Constants(X=pending)

    def forward(self, X: Tensor) -> Tensor:
        """The value of each batch of q points: `batch x q x d` to `batch`. Larger is better."""
        if X.ndim < 2 or not X.shape[-2] or X.shape[-1] != (self._dim or X.shape[-1]):
            raise ValueError(
                f"X must have shape batch x q x {self._dim or 'd'}; got {tuple(X.shape)}."
            )
        rows = X.reshape(-1, *X.shape[-2:]).double()
        if not len(rows):
            return self._like.new_empty(X.shape[:-2])
        value = map_rows(self._evaluate, rows, self._row_cost(X.shape[-2]))
        # As in BoTorch, a lone `q x d` batch gives one value, not a scalar.
        return value.reshape(X.shape[:-2] or (1,)).to(self._like.dtype)

    def _prepare(self, pending: Tensor | None) -> None:
        """Cache what depends on the float64 pending points, `m x d`."""

    def _row_cost(self, q: int) -> float:
        """The elements of the largest temporary that one batch of q points needs."""
        raise NotImplementedError

    def _evaluate(self, X: Tensor) -> Tensor:
        """float64 `b x q x d` to `b`."""
        raise NotImplementedError


class MomentCriterion(Criterion):
    """A criterion that reads the model through the adapter.

    `_current` is the process after the runs, and `_ahead` after the pending points too.
    """

    def __init__(self, model: Model) -> None:
        moments = moments_of(model)
        super().__init__(model, moments.dim)
        self._current: Moments = moments
        self._ahead: Moments = moments

    def _prepare(self, pending: Tensor | None) -> None:
        self._ahead = self._current.given_pending(pending)


class SampleCriterion(MomentCriterion):
    """A criterion of how a run moves the mean on a fixed sample, `_fixed.X`."""

    _fixed: Constants

    def _prepare(self, pending: Tensor | None) -> None:
        super()._prepare(pending)
        self._sample = FixedSet(self._ahead.project_sample(self._fixed.X))

    def _slopes(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """`b x q x l` slopes and `b x q` variances, each point after those before it."""
        moments, points = self._ahead, self._ahead.project(X)
        covariance = moments.covariance(points, self._sample.points)
        if X.shape[1] == 1:
            observed = points.variance + moments.noise
            weight = observed.clamp_min(moments.floor).rsqrt() * (observed > moments.floor)
            return covariance * weight[..., None], points.variance
        joint = torch.cat([moments.covariance(points, points), covariance], -1)
        loadings, variances = sequential_cholesky(joint, moments.noise, moments.floor)
        return loadings[..., X.shape[1] :], variances
