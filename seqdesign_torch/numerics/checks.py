"""Checks of the arguments that users pass, with errors that name the argument."""

import operator
from typing import Any

import torch
from torch import Tensor

from .arrays import as_array


def as_double(value: Any, name: str, device: torch.device | str | None = None) -> Tensor:
    """A detached float64 tensor of the numbers in `value`, never by way of float32."""
    if isinstance(value, Tensor) and not value.is_complex():
        # A tensor made in inference mode can enter no graph, but its copy can.
        return value.detach().to(device, torch.float64, copy=value.is_inference())
    return torch.from_numpy(as_array(value, name)).to(device)


def require_finite(value: Tensor, name: str) -> None:
    if not value.isfinite().all():
        row = int((~torch.atleast_1d(value).isfinite()).nonzero()[0, 0])
        raise ValueError(f"{name} has NaN or infinity in row {row}; remove or correct that row.")


def as_points(
    value: Any, name: str, dim: int | None = None, device: torch.device | str | None = None
) -> Tensor:
    """Finite float64 points, `n x dim`."""
    points = as_double(value, name, device)
    if points.ndim != 2 or points.shape[1] != (dim or max(points.shape[1], 1)):
        raise ValueError(
            f"{name} must have shape n x {dim or 'd'}, a row for each point and a column for "
            f"each input; got {tuple(points.shape)}."
        )
    require_finite(points, name)
    return points


def as_outputs(value: Any, name: str, rows: int, device: torch.device | str | None) -> Tensor:
    """One float64 value for each of `rows` runs, as a vector."""
    outputs = as_double(value, name, device)
    if outputs.shape not in ((rows,), (rows, 1)) and not (rows == 1 and outputs.ndim == 0):
        raise ValueError(
            f"{name} must have shape {rows} or {rows} x 1, one output for each row of inputs; "
            f"got {tuple(outputs.shape)}."
        )
    return outputs.reshape(rows)


def as_bounds(
    value: Any, name: str, dim: int | None = None, device: torch.device | str | None = None
) -> Tensor:
    """A `2 x dim` box."""
    bounds = as_points(value, name, dim, device)
    if len(bounds) != 2 or (bounds[0] >= bounds[1]).any():
        raise ValueError(
            f"{name} must have shape 2 x d, with each lower bound in the first row below its "
            f"upper bound in the second; got {bounds.tolist()}."
        )
    return bounds


def as_count(value: Any, name: str, least: int = 1, most: int | None = None) -> int:
    """A whole number within limits."""
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise ValueError(f"{name} must be a whole number; got {value!r}.")
    count = operator.index(value)
    if count < least or (most is not None and count > most):
        allowed = f"at least {least}" if most is None else f"between {least} and {most:,}"
        raise ValueError(f"{name} must be {allowed}; got {count}.")
    return count


def require_choice(value: Any, name: str, choices: Any) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def as_device(device: Any) -> torch.device:
    """Any device that can hold float64 numbers and give them back."""
    try:
        probe = torch.ones(1, dtype=torch.float64, device="cpu" if device is None else device)
        probe.cpu()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).partition("\n")[0]
        raise ValueError(f"device={device!r} cannot be used here ({reason}); use 'cpu'.") from None
    return probe.device


def as_pending(X_pending: Any, like: Tensor) -> Tensor:
    """`m x d` points, with the columns and the device of `like`; no rows for None."""
    if X_pending is None or not len(X_pending):
        return like[:0]
    return as_points(X_pending, "X_pending", like.shape[1], like.device)
