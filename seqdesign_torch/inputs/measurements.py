"""Measured outputs and their errors, as a user gives them. Free of torch."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..capacity import MAX_CURVE_VALUES, MAX_OUTPUTS
from ..errors import suggest
from ..numerics.arrays import as_array


@dataclass(frozen=True, eq=False)
class Measured:
    """Of one output."""

    name: str | None  # None is a study's only output
    values: np.ndarray  # NaN where none was measured
    sd: np.ndarray | None  # of each; None if that is to be estimated
    is_curve: bool

    @property
    def taken(self) -> np.ndarray:
        return ~np.isnan(self.values)

    @property
    def count(self) -> int:
        return int(self.taken.sum())


def _by_name(given: Any) -> Mapping[Any, Any] | None:
    """A dict, a frame, or a series whose index is text."""
    if isinstance(given, Mapping):
        return given
    if hasattr(given, "columns") and not hasattr(given, "column_names"):
        return {name: given[name] for name in given.columns}
    is_named = hasattr(given, "iloc") and all(isinstance(key, str) for key in given.index)
    return dict(given.items()) if is_named else None


def _argument(word: str, name: str | None) -> str:
    return word if name is None else f"{word}[{name!r}]"


def _values(given: Any, name: str | None) -> np.ndarray:
    values = as_array(given, argument := _argument("observed", name))
    if np.squeeze(values).ndim > 1 or not 1 <= values.size <= MAX_CURVE_VALUES:
        raise ValueError(
            f"{argument} must be a number, or a curve of up to {MAX_CURVE_VALUES:,} values in a "
            f"row; got shape {values.shape}."
        )
    if np.isinf(values).any():
        raise ValueError(f"{argument} has an infinite value; write a missing one as NaN.")
    return values


def _errors(given: Any, values: np.ndarray, name: str | None) -> np.ndarray | None:
    if given is None:
        return None
    sd = as_array(given, argument := _argument("sd", name)).ravel()
    if sd.size not in (1, values.size):
        raise ValueError(
            f"{argument} must be one number, or one for each of the {values.size} measurements; "
            f"got {sd.size}."
        )
    sd = np.broadcast_to(sd, values.size)
    faulty = ~((sd > 0) & (sd < np.inf)) & ~np.isnan(values.ravel())
    if faulty.any() or isinstance(given, bool | str):
        raise ValueError(
            f"{argument} must be finite and above zero, or None to estimate it; got "
            f"{sd[faulty][0] if faulty.any() else repr(given)}."
        )
    return sd


def _each_sd(sd: Any, curves: Mapping[Any, np.ndarray]) -> Mapping[Any, Any]:
    if (named := _by_name(sd)) is None:
        sizes = [values.size for values in curves.values()]
        if sd is None or len(sizes) == 1 or (given := as_array(sd, "sd").ravel()).size == 1:
            return dict.fromkeys(curves, sd)
        if given.size != sum(sizes):
            raise ValueError(
                f"sd must be one number, a dict by output, or one for each of the {sum(sizes)} "
                f"measurements; got {given.size}."
            )
        return dict(zip(curves, np.split(given, np.cumsum(sizes)[:-1]), strict=True))
    for name in named.keys() - curves.keys():
        hint = suggest(str(name), curves) if None not in curves else "Name it there too."
        raise ValueError(f"sd has {name!r}, which observed has not. {hint}")
    for name in curves.keys() - named.keys():
        raise ValueError(f"sd has no {name!r}; give its error, or None to estimate it.")
    return named


def as_measurements(observed: Any, sd: Any) -> list[Measured]:
    """In the order given."""
    if (named := _by_name(observed)) is None:
        named = {None: observed}
    elif not (len(named) <= MAX_OUTPUTS and all(isinstance(k, str) and k for k in named)):
        raise ValueError(
            f"observed must map up to {MAX_OUTPUTS} outputs' names to their measurements; got "
            f"{list(named)!r:.200}. Give many values as one curve."
        )
    curves = {name: _values(given, name) for name, given in named.items()}
    errors = _each_sd(sd, curves)
    each = [
        Measured(name, values.ravel(), _errors(errors[name], values, name), values.size > 1)
        for name, values in curves.items()
    ]
    if not any(own.count for own in each):
        raise ValueError("observed has no measurement; give a dict from outputs to their values.")
    return each


def digest(measurements: list[Measured]) -> str:
    parts = [x for own in measurements for x in (own.values, own.sd) if x is not None]
    # NaNs differ in their bits.
    return hashlib.sha256(np.nan_to_num(np.hstack(parts), nan=np.inf).astype("<f8")).hexdigest()[
        :16
    ]
