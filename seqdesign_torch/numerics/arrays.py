"""Numbers from whatever holds them, with masked and missing ones as NaN. Free of torch."""

import datetime
import math
from collections.abc import Iterator
from typing import Any

import numpy as np


class _NotRealError(ValueError):
    """NumPy would make a float of it, but not one that the user chose."""


def _real(value: Any) -> Any:
    """A NumPy array or a single value, unless it holds times or imaginary parts."""
    kind = getattr(getattr(value, "dtype", None), "kind", "")
    if kind in ("m", "M") and np.isnat(value).all():
        return np.full(np.shape(value), np.nan)
    if kind == "m" or isinstance(value, datetime.timedelta):
        raise _NotRealError(
            "holds durations, which have no unit as numbers. Choose one: use .total_seconds(), "
            "or divide by np.timedelta64(1, 's')."
        )
    if kind == "M" or isinstance(value, datetime.date):
        raise _NotRealError(
            "holds dates, which have no unit as numbers. Subtract a start, and divide by a unit "
            "such as np.timedelta64(1, 'D')."
        )
    if kind == "c" or isinstance(value, complex):
        if np.nan_to_num(value.imag).any():
            raise _NotRealError("holds complex numbers. Give their real part or their modulus.")
        return value.real
    return value


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [x if type(x) is float else _plain(x) for x in value]
    if isinstance(value, np.ma.MaskedArray):
        return np.where(value.mask, np.nan, np.array(_plain(value.filled(0)), dtype=np.float64))
    if hasattr(value, "get_mask"):  # torch's MaskedTensor
        return np.where(_plain(value.get_mask()), _plain(value.get_data()), np.nan)
    if hasattr(value, "detach"):
        value = value.detach().cpu()
        return _real(value.numpy(force=True)) if value.is_complex() else value.double().numpy()
    if type(value).__name__ in ("NAType", "NaTType"):
        return np.nan
    if hasattr(value, "get_columns"):  # as a whole, a Polars frame makes floats of its times
        return np.column_stack([_plain(column) for column in value.get_columns()])
    if hasattr(value, "to_numpy"):
        value = value.to_numpy()
    elif hasattr(value, "__array__"):
        value = np.asarray(value)
    objects = isinstance(value, np.ndarray) and value.dtype == object
    return _plain(value.tolist()) if objects else _real(value)


def as_plain(value: Any, name: str) -> Any:
    """As lists and NumPy's arrays, which may hold text."""
    try:
        return _plain(value)
    except _NotRealError as error:
        raise ValueError(f"{name} {error}") from None


def as_array(value: Any, name: str) -> np.ndarray:
    """A float64 copy, never by way of float32."""
    plain = as_plain(value, name)
    try:
        return np.array(plain, dtype=np.float64)
    except (TypeError, ValueError):
        cure = " It is an iterator: pass list() of it." if isinstance(value, Iterator) else ""
        raise ValueError(
            f"{name} must be a tensor, array or list of numbers, with rows of one length.{cure}"
        ) from None


def as_float(value: Any) -> float:
    """`float`, which would also take a NumPy time in the unit of its storage."""
    return float(_real(value))


def as_number(value: Any, name: str) -> float | None:
    """A setting that may be infinite, or left out."""
    try:
        number = None if value is None else as_float(value)
    except (TypeError, ValueError, RuntimeError, OverflowError):
        number = math.nan
    if isinstance(value, bool | str) or (number is not None and math.isnan(number)):
        raise ValueError(f"{name} must be a number, or None; got {value!r:.200}.")
    return number
