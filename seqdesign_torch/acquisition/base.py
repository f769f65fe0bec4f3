"""What every criterion shares: shapes, precision, pending points and chunking."""

import copy
import math
from typing import Any, Self

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor, nn

from ..models.adapter import empty_like_model, members_of
from ..models.moments import DoubleModule, Moments
from ..models.output_scale import OutputScale
from ..numerics.checks import as_points
from ..numerics.chunks import map_rows
from ..numerics.linalg import sequential_cholesky
from ..numerics.modes import outside_inference


class Constants(DoubleModule):
    """Named tensors that move with their owner and stay in float64."""

    def __init__(self, **tensors: Tensor | None) -> None:
        super().__init__()
        self._hold(**tensors)

    def __getattr__(self, name: str) -> Any:
        return super().__getattr__(name)


class Criterion(AcquisitionFunction):
    """A criterion computed in float64, in chunks, and returned in the model's dtype.

    A subclass gives `_value` and `_row_cost`, and ends its constructor with `set_X_pending`.
    """

    _like: Tensor

    def __init_subclass__(cls) -> None:
        cls.__init__ = outside_inference(cls.__init__)  # type: ignore[method-assign]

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

    @outside_inference
    @torch.no_grad()
    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        pending = None
        if X_pending is not None and len(X_pending):
            pending = as_points(X_pending, "X_pending", self._dim, self._like.device).clone()
        self._take_pending(pending)
        self._pending = Constants(X=pending)

    def forward(self, X: Tensor) -> Tensor:
        """The value of each batch of q points: `batch x q x d` to `batch`. Larger is better."""
        if X.ndim < 2 or not X.shape[-2] or X.shape[-1] != (self._dim or X.shape[-1]):
            raise ValueError(
                f"X must have shape batch x q x {self._dim or 'd'}; got {tuple(X.shape)}."
            )
        rows = (X[None] if X.ndim == 2 else X.flatten(0, -3)).double()
        if not len(rows):
            return self._like.new_empty(X.shape[:-2])
        value = map_rows(self._value, rows, self._row_cost(X.shape[-2]))
        # As in BoTorch, a lone `q x d` batch gives one value, not a scalar.
        return (value.reshape(X.shape[:-2]) if X.ndim > 3 else value).to(self._like.dtype)

    def _take_pending(self, pending: Tensor | None) -> None:
        """Check the float64 pending points, `m x d`, and cache what depends on them."""

    def _value(self, X: Tensor) -> Tensor:
        """float64 `b x q x d` to `b`."""
        raise NotImplementedError

    def _row_cost(self, q: int) -> float:
        """The elements of the largest temporary that one batch of q points needs."""
        raise NotImplementedError


class MomentCriterion(Criterion):
    """A criterion that reads the model through the adapter.

    `_current` is the process after the runs, and `_ahead` after the pending points too. Both are
    on the model's own `_scale`. A subclass gives `_evaluate` for one process, and caches in `_bind`
    what depends on that. Each further member of an ensemble gets a twin of the criterion.
    """

    def __init__(self, model: Model, output: int | None = None) -> None:
        members, scale = members_of(model, output)
        super().__init__(model, members[0].dim)
        self._current: Moments = members[0]
        self._ahead: Moments = members[0]
        self._scale: OutputScale = scale
        self._unbound: list[Moments] | None = members[1:]
        self._twins: Any = nn.ModuleList()

    def _bind(self) -> None:
        """Cache what depends on `_current` alone."""

    def _twin(self, member: Moments) -> Self:
        twin = copy.copy(self)
        twin._modules, twin._buffers = dict(self._modules), dict(self._buffers)
        twin._current, twin._twins, twin._unbound = member, nn.ModuleList(), []
        return twin

    def _take_pending(self, pending: Tensor | None) -> None:
        if self._unbound is not None:
            self._twins.extend([self._twin(member) for member in self._unbound])
            for each in self._members:
                each._bind()
            self._unbound = None
        for each in self._members:
            each._prepare(pending)

    @property
    def _members(self) -> list[Self]:
        return [self, *self._twins]

    def _value(self, X: Tensor) -> Tensor:
        if not self._twins:
            return self._evaluate(X)
        return self._mean_of(torch.stack([each._evaluate(X) for each in self._members]))

    def _mean_of(self, values: Tensor) -> Tensor:
        """Over members, `members x b` to `b`; for a logarithm, that of the mean."""
        return values.logsumexp(0) - math.log(len(values)) if self._log else values.mean(0)

    def _prepare(self, pending: Tensor | None) -> None:
        """Cache what depends on the pending points."""
        self._ahead = self._current.given_pending(pending)

    def _evaluate(self, X: Tensor) -> Tensor:
        """`_value` for one process."""
        raise NotImplementedError


class SampleCriterion(MomentCriterion):
    """A criterion of how a run moves the mean on a fixed sample, `_fixed.X`."""

    _fixed: Constants

    def _prepare(self, pending: Tensor | None) -> None:
        super()._prepare(pending)
        self._sample = self._ahead.fixed_set(self._ahead.project_sample(self._fixed.X))

    def _slopes(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """`b x q x l` slopes and `b x q` variances, each point after those before it."""
        moments = self._ahead
        points, covariance = moments.project_beside(X, self._sample)
        if X.shape[1] == 1:
            observed = points.variance + moments.noise
            sd = observed.masked_fill_(observed <= moments.floor, math.inf).sqrt()
            return covariance / sd.unsqueeze(-1), points.variance
        joint = torch.cat([moments.covariance(points, points), covariance], -1)
        loadings, variances = sequential_cholesky(joint, moments.noise, moments.floor)
        return loadings[..., X.shape[1] :], variances
