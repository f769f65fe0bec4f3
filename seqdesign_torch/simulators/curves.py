"""A curve for each run, from whatever a function returned or a user told. Free of torch."""

from typing import Any

import numpy as np

from ..numerics.arrays import as_array, as_plain
from ..tables.curves import Value, as_curve


def curves_in(value: Any, name: str, size: int, rows: int, argument: str) -> list[Value]:
    """From `rows x size` values, whose rows may differ in length; for one run, also from `size`."""
    each = as_plain(value, argument)
    if not isinstance(each, list) and not np.ndim(each):
        each = [each] * rows  # such as one NaN for a failure
    if rows == 1 and len(each) != 1 and all(np.size(x) == 1 for x in each):
        each = [each]
    if len(each) != rows:
        raise ValueError(
            f"{argument} must have a row of {size} values of {name} for each of the {rows} rows "
            f"of inputs; got {len(each)} rows."
        )
    curves = [as_array(x, argument) for x in each]
    for curve in (curve for curve in curves if np.squeeze(curve).ndim > 1):
        raise ValueError(
            f"{argument} must have {size} values of {name} in a row for each run; got a run of "
            f"shape {curve.shape}. Flatten it, or make each part an output."
        )
    return [as_curve(curve.ravel().tolist(), size, name) for curve in curves]
