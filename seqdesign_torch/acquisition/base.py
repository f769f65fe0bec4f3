"""What every criterion shares: shapes, precision, pending points and chunking."""

import math
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from ..models.adapter import Reading, empty_like_model, read
from ..models.moments import DoubleModule, Moments
from ..models.output_scale import OutputScale
from ..numerics.checks import as_double, as_points
from ..numerics.chunks import map_rows
from ..numerics.first_order import first_order
from ..numerics.folding import as_rows
from ..numerics.linalg import sequential_cholesky
from ..numerics.modes import outside_inference


class Constants(DoubleModule):
    """Named tensors that move with their owner and stay in float64."""

    def __init__(self, **tensors: Tensor | None) -> None:
        super().__init__()
        self._hold(**tensors)

    def __getattr__(self, name: str) -> Any:
        return super().__getattr__(name)


def _drop_caches(criterion: "Criterion", state: dict[str, Any], prefix: str, *_: Any) -> None:
    for key in [key for key in state if key.startswith(f"{prefix}_")]:
        del state[key]


def _after_loading(criterion: "Criterion", _: Any) -> None:
    criterion._read_again()


class Criterion(AcquisitionFunction):
    """A criterion computed in float64, in chunks, and returned in the model's dtype.

    A subclass gives `_value` and `_row_cost`, and ends its constructor with `set_X_pending`. What
    it caches has a name with an underscore, and stays out of its state dict.
    """

    _like: Tensor
    _models = torch.Size()  # the batch shape, without an ensemble's members

    def __init_subclass__(cls) -> None:
        cls.__init__ = outside_inference(cls.__init__)  # type: ignore[method-assign]

    def __init__(self, model: Model, dim: int | None = None) -> None:
        like = empty_like_model(model)
        super().__init__(model)
        self._dim = dim
        self._pending = Constants(X=None)
        self.register_buffer("_like", like, persistent=False)
        self._follow_the_model()

    def _follow_the_model(self) -> None:
        self._register_state_dict_hook(_drop_caches)
        self.register_load_state_dict_post_hook(_after_loading)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        # An ensemble's further members were criteria too, marked by an empty list.
        if "_output" not in state and state.get("_unbound") is None:
            from .released import upgrade  # which builds on the subclasses

            self._follow_the_model()
            upgrade(self)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        # Earlier releases saved their caches. Today's stand in until the model has loaded.
        _drop_caches(self, state, prefix)
        for name, child in self._modules.items():
            if name.startswith("_") and child is not None:
                state.update(child.state_dict(prefix=f"{prefix}{name}."))
        super()._load_from_state_dict(state, prefix, *rest)

    @property
    def X_pending(self) -> Tensor | None:
        """`[models x] m x d` points that are running but have not returned."""
        return None if self._pending.X is None else self._pending.X.to(self._like)

    @X_pending.setter
    def X_pending(self, X_pending: Tensor | None) -> None:
        self.set_X_pending(X_pending)

    @outside_inference
    @torch.no_grad()
    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        pending = None
        if X_pending is not None and len(X_pending):
            pending = self._points(X_pending, "X_pending")
            pending = pending if pending.numel() else None
        self._take_pending(pending)
        self._pending = Constants(X=pending)

    def _points(self, value: Any, name: str) -> Tensor:
        """A float64 copy of `n x d` points, or of `models x n x d` for a batch of models."""
        points, models = as_double(value, name, self._like.device), self._models
        if not models or points.ndim <= 2:
            return as_points(points, name, self._dim).clone()
        if _broadcast(points.shape[:-2], models) != models:
            raise ValueError(
                f"{name} must have shape n x d, or models x n x d for these models, "
                f"{tuple(models)}; got {tuple(points.shape)}."
            )
        as_points(points.flatten(0, -2), name, self._dim)
        return points.expand(*models, -1, -1).clone()

    def forward(self, X: Tensor) -> Tensor:
        """The value of each batch of q points: `batch x q x d` to `batch`. Larger is better.

        For a batch of models, `batch` broadcasts with their shape, as in `... x models x q x d`.
        """
        if X.ndim < 2 or not X.shape[-2] or X.shape[-1] != (self._dim or X.shape[-1]):
            raise ValueError(
                f"X must have shape batch x q x {self._dim or 'd'}; got {tuple(X.shape)}."
            )
        models, X = self._models, first_order(X)
        if models and _broadcast(X.shape[:-2], models) is None:
            raise ValueError(
                f"X must have shape ... x models x q x d, and the models have shape "
                f"{tuple(models)}; got {tuple(X.shape)}. To give all of them the same points, "
                "put a dimension of 1 there."
            )
        if models:
            rows, back = as_rows(X.double(), models)
        else:
            rows = (X[None] if X.ndim == 2 else X.flatten(0, -3)).double()
        value = rows.new_empty(rows.shape[:-2])
        if len(rows):
            value = map_rows(self._value, rows, self._chunk_cost(X.shape[-2]))
        # As in BoTorch, a lone `q x d` batch gives one value, not a scalar.
        value = back(value) if models else value.reshape(X.shape[:-2]) if X.ndim > 3 else value
        return value.to(self._like.dtype)

    def _read_again(self) -> None:
        """Bring the caches up to date with the model."""

    def _take_pending(self, pending: Tensor | None) -> None:
        """Check the float64 pending points, `[models x] m x d`, and cache what depends on them."""

    def _value(self, X: Tensor) -> Tensor:
        """float64 `b x models x q x d` to `b x models`."""
        raise NotImplementedError

    def _row_cost(self, q: int) -> float:
        """The elements of the largest temporary that one batch of q points needs."""
        raise NotImplementedError

    def _chunk_cost(self, q: int) -> float:
        """Likewise, with whatever `_row_cost` leaves to a base class."""
        return self._row_cost(q)


def _broadcast(first: torch.Size, second: torch.Size) -> torch.Size | None:
    try:
        return torch.broadcast_shapes(first, second)
    except RuntimeError:
        return None


class MomentCriterion(Criterion):
    """A criterion that reads the model through the adapter.

    `_current` is the process after the runs, and `_ahead` after the pending points too. Both are
    on the model's own `_scale`, and are a batch if the model is a batch or an ensemble. A subclass
    keeps its arguments in `_given`, caches in `_bind` what depends on `_current`, and gives
    `_evaluate` for any leading dimensions. Its `_row_cost` is for one process, without the runs.
    """

    def __init__(
        self,
        model: Model,
        output: int | None = None,
        posterior_transform: PosteriorTransform | None = None,
    ) -> None:
        reading = read(model, output, posterior_transform)
        super().__init__(model, reading.moments.dim)
        self._output, self.posterior_transform = output, posterior_transform
        self._adopt(reading)

    def _adopt(self, reading: Reading) -> None:
        self._current: Moments = reading.moments
        self._ahead: Moments = reading.moments
        self._scale: OutputScale = reading.scale
        self._ensemble, self._models, self._bound = reading.ensemble, reading.models, False

    def _read_again(self) -> None:
        self._adopt(read(self.model, self._output, self.posterior_transform))
        self.set_X_pending(self._pending.X)

    def _for_members(self, value: Tensor, own: int) -> Tensor:
        """A tensor whose `own` dimensions may follow the models', so that it fits the process."""
        return value.unsqueeze(-own - 1) if self._ensemble and value.ndim > own else value

    def _over_members(self, values: Tensor) -> Tensor:
        """One number for each process, as the mean for each model in the model's dtype."""
        values = values.reshape(self._current.batch_shape)
        return (values.mean(-1) if self._ensemble else values).to(self._like)

    def _bind(self) -> None:
        """Cache what depends on `_current` alone."""

    def _take_pending(self, pending: Tensor | None) -> None:
        if not self._bound:
            self._bind()
            self._bound = True
        self._prepare(None if pending is None else self._for_members(pending, 2))

    def _chunk_cost(self, q: int) -> float:
        shape = self._ahead.y.shape
        return shape[:-1].numel() * max(self._row_cost(q), q * (shape[-1] + q))

    def _value(self, X: Tensor) -> Tensor:
        if not self._ensemble:
            return self._evaluate(X)
        X = X.unsqueeze(-3).expand(len(X), *self._current.batch_shape, -1, -1)
        return self._mean_of(self._evaluate(X))

    def _mean_of(self, values: Tensor) -> Tensor:
        """Over the members, which are last; for a logarithm, that of the mean."""
        return values.logsumexp(-1) - math.log(values.shape[-1]) if self._log else values.mean(-1)

    def _prepare(self, pending: Tensor | None) -> None:
        """Cache what depends on the pending points."""
        self._ahead = self._current.given_pending(pending)

    def _evaluate(self, X: Tensor) -> Tensor:
        """`... x q x d` to `...`, which ends with the batch shape of the process."""
        raise NotImplementedError


class SampleCriterion(MomentCriterion):
    """A criterion of how a run moves the mean on a fixed sample, `_fixed.X`."""

    _fixed: Constants
    _is_a_gain = False  # whether its value is something that a run's cost can be set against

    def _gain(self, X: Tensor) -> Tensor:
        """What the whole batch adds to the pending points. A value is the mean of its points'."""
        value, q = self._value(X), X.shape[-2]
        return value + math.log(q) if self._log else value * q

    def _prepare(self, pending: Tensor | None) -> None:
        super()._prepare(pending)
        self._sample = self._ahead.fixed_set(self._ahead.project_sample(self._fixed.X))

    @property
    def _size(self) -> int:
        return self._fixed.X.shape[-2]

    def _log_of(self, fall: Tensor) -> Tensor:
        """Finite at the runs, where nothing is left to fall."""
        return (fall + 1e-8 * self._current.floor.squeeze(-1)).log()

    def _slopes(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """`... x q x l` slopes and `... x q` variances, each point after those before it."""
        moments, q = self._ahead, X.shape[-2]
        (points, covariance), noise = moments.project_beside(X, self._sample), moments.noise_at(X)
        if q == 1:
            observed = points.variance + noise
            sd = observed.masked_fill_(observed <= moments.floor, math.inf).sqrt()
            return covariance / sd.unsqueeze(-1), points.variance
        joint = torch.cat([moments.covariance(points, points), covariance], -1)
        loadings, variances = sequential_cholesky(joint, noise, moments.floor)
        return loadings[..., q:], variances
