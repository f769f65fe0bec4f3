"""A run's curve as plain data, and as numbered columns of a table. Free of torch."""

import math
import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from ..inputs.naming import folded
from .numbers import Reading


class Curve(tuple[float, ...]):
    """The finite values of an output that has a size."""

    __slots__ = ()


Value = float | Curve  # of one output in one run; NaN if the run failed to give it


def is_finite(value: Value) -> bool:
    return isinstance(value, Curve) or math.isfinite(value)


def are_close(first: Value, second: Value, slack: Any) -> bool:
    """`slack` is one number, or one for each value of the first."""
    if np.shape(first) != np.shape(second):
        return False
    return bool((np.abs(np.subtract(first, second)) <= slack).all())


def as_curve(values: Sequence[float], size: int, what: str) -> Value:
    """The curve, or NaN. Unless all values are NaN, that notes what is wrong with `what`."""
    bad = next((i for i, x in enumerate(values) if not math.isfinite(x)), None)
    if values and all(map(math.isnan, values)):
        return math.nan
    if len(values) != size:
        noun = "value" if len(values) == 1 else "values"
        return Reading("nan").noting(f"{what} has {len(values)} {noun}, but its size is {size}")
    if bad is not None:
        return Reading("nan").noting(f"value {bad + 1} of {size} in {what} was {values[bad]}")
    return Curve(values)


def numbered(name: str, labels: Sequence[str], names: Collection[str], unit: str = "") -> list[int]:
    """Where the labels such as `v[0]`, `v_1` or `v 2` are, in the order of their numbers.

    Those that are among the other `names` do not count.
    """
    after = rf"(?: ?[(\[]{re.escape(folded(unit))}[)\]])?" if unit else ""
    pattern = re.compile(rf"{re.escape(folded(name))}[ _.]?[(\[]?([0-9]{{1,9}})[)\]]?{after}")
    taken, texts = set(map(folded, names)), map(folded, labels)
    matches = (None if text in taken else pattern.fullmatch(text) for text in texts)
    found = sorted((int(match[1]), i) for i, match in enumerate(matches) if match)
    if len({number for number, _ in found}) < len(found):
        raise ValueError(f"Two columns of {name} have the same number; keep one.")
    return [i for _, i in found]
