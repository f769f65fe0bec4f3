"""A calibration's measurements from a CSV file: a column for each output, a row for each value."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..errors import UserError, count
from ..simulators.outputs import Outputs
from ..tables.sheets import Record, Sheet, read_sheet

_MISSING = ("", "na", "n/a", "#n/a", "nan")


def _cell(sheet: Sheet, row: Record, column: int) -> float:
    is_missing = row[1][column].casefold() in _MISSING
    return math.nan if is_missing else sheet.finite(row, column).value


def _column(sheet: Sheet, heading: str, size: int) -> list[float]:
    values = [_cell(sheet, row, sheet.names.index(heading)) for row in sheet.rows]
    for (line, _), value in zip(sheet.rows[size:], values[size:], strict=True):
        if not math.isnan(value):
            raise sheet.error(
                line, f"{heading} has more than the {count(size, 'value')} of its output's size."
            )
    return values[:size]


def read_measurements(
    path: Path, outputs: Outputs, sd: Any, decimal: str | None
) -> tuple[dict[str, list[float]], Any]:
    """`Calibrate`'s arguments. In `sd`, text is "estimate" or the heading of a column."""
    sizes = {name: outputs.sizes.get(name, 1) for name in outputs.names}
    errors = dict(sd) if isinstance(sd, Mapping) else dict.fromkeys(sizes, sd)
    errors = {name: None if x == "estimate" else x for name, x in errors.items()}
    headings = [*sizes, *(x for x in errors.values() if isinstance(x, str))]
    sheet = read_sheet(
        path, list(dict.fromkeys(headings)), decimal, units=outputs.units, keep_blank=True
    )
    for line, label in sheet.summaries[:1]:
        raise sheet.error(line, f"a row labelled {label!r} is not a measurement; delete it.")
    observed = {name: _column(sheet, name, size) for name, size in sizes.items()}
    for name, values in observed.items():
        if len(values) < sizes[name]:
            raise UserError(
                f"{path} has {count(len(values), 'row')} of {name}, but its size is "
                f"{sizes[name]}. Write NA for a missing measurement."
            )
    errors = {
        name: _column(sheet, x, sizes[name]) if isinstance(x, str) and name in sizes else x
        for name, x in errors.items()
    }
    # An output whose column is empty was not measured, and is only recorded.
    unmeasured = {name for name, values in observed.items() if all(map(math.isnan, values))}
    return (
        {name: values for name, values in observed.items() if name not in unmeasured},
        {name: x for name, x in errors.items() if name not in unmeasured},
    )
