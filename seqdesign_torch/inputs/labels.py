"""Values that go by name, such as materials. In a tensor each is its index. Free of torch."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from ..errors import suggest

Label = str | int | float


def as_label(value: Any, name: str) -> Label:
    if isinstance(value, str):
        if not value or value != value.strip() or not value.isprintable():
            raise ValueError(
                f"{name} has {value!r:.60}; text must be printable, with no space at its ends."
            )
        return str(value)
    is_number = isinstance(value, Real) and not isinstance(value, bool | np.timedelta64)
    if not (is_number and math.isfinite(value)):
        raise ValueError(f"{name} must hold text or finite numbers; got {value!r:.60}.")
    return int(value) if float(value).is_integer() and abs(value) < 2**53 else float(value)


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan


def index_of(value: Any, labels: Sequence[Label], name: str) -> int:
    """A spreadsheet or pandas may have made a number of "7075", or text of 3."""
    value = value.strip() if isinstance(value, str) else value
    if isinstance(value, str) and value in labels:
        return labels.index(value)
    equal = [i for i, label in enumerate(labels) if _number(label) == _number(value)]
    if len(equal) != 1:
        raise ValueError(
            f"{name} has no value {value!r:.60}. {suggest(str(value), map(str, labels))}"
        )
    return equal[0]


def indices_of(column: Any, labels: Sequence[Label], name: str) -> Any:
    """Of one value or a column of them. A tensor holds indices already."""
    if hasattr(column, "detach"):
        return column
    values = column.to_pylist() if hasattr(column, "to_pylist") else column
    values = np.asarray(values, dtype=object)
    found = [
        float(x) if hasattr(x, "detach") else index_of(x, labels, name) for x in values.flatten()
    ]
    return np.reshape(found, values.shape)
