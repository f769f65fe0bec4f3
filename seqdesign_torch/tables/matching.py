"""Which rows of a told file are pending runs, runs already known, or new ones."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from .numbers import Shown
from .sheets import Record, Sheet

# "0, 1" is also what (0.3, 0.8) rounds to. Beyond this share of an input's range, the digits
# alone do not show that a row is a rounded run.
_NEAR = 0.01

Point = list[float]


@dataclass
class Told:
    """What a file adds to a study. A NaN output is a failure."""

    X: list[Point] = field(default_factory=list)
    Y: list[float] = field(default_factory=list)
    causes: list[str | None] = field(default_factory=list)
    settled: int = 0
    known: int = 0
    empty: int = 0


def match_rows(
    sheet: Sheet,
    pending: Sequence[Point],
    finished: Sequence[tuple[Point, float]],
    widths: Sequence[float],
    *,
    noisy: bool,
    exact: bool = False,
) -> Told:
    """Sort the rows of a sheet whose last column is the output, or refuse it as a whole.

    Args:
        sheet: the inputs, in the study's order, and the output.
        pending: the runs that were asked for and have no output.
        finished: the inputs and outputs so far.
        widths: the range of each input.
        noisy: whether the same inputs may give different outputs.
        exact: take the inputs as they are written, not as rounded.
    """
    told, d = Told(), len(widths)
    near = _NEAR * np.asarray(widths)
    points = np.array([*pending, *(x for x, _ in finished)], dtype=float).reshape(-1, d)
    outputs: list[float | None] = [*(None for _ in pending), *(y for _, y in finished)]
    for row in sheet.rows:
        if not row[1][d]:
            told.empty += 1
            continue
        x, y = [sheet.finite(row, column) for column in range(d)], _output(sheet, row)
        values = np.array([shown.value for shown in x])
        rounding = np.array([0.0 if exact else shown.rounding for shown in x])
        # Spreadsheets keep 15 digits, and may cut the rest off instead of rounding.
        gaps = np.maximum(np.abs(points - values) - 1e-14 * np.abs(values), 0)
        alike = np.flatnonzero((gaps <= rounding).all(axis=1)).tolist()
        alike = [i for i in alike if not gaps[i].any()] or alike
        close = [i for i in alike if (gaps[i] <= near).all()]
        waiting = [i for i in alike if outputs[i] is None]
        if any(_same_output(y, outputs[i]) for i in close):
            told.known += 1
            continue
        if waiting:
            index = _choose(sheet, row, [i for i in waiting if i in close], points)
            values, outputs[index] = points[index], y.value
            told.settled += 1
        else:
            earlier = [v for i in close if (v := outputs[i]) is not None and math.isfinite(v)]
            if earlier and not noisy and math.isfinite(y.value):
                raise sheet.error(
                    row[0],
                    f"these inputs already gave {earlier[0]!r}, not {y.value!r}. Remove the row; "
                    'or for a noisy simulator set noise_variance = "estimate" under [model]; or '
                    "pass --exact if this is another run nearby.",
                )
            points = np.vstack([points, values])
            outputs.append(y.value)
        told.X.append(values.tolist())
        told.Y.append(y.value)
        told.causes.append(f"told as {row[1][d]!r}" if math.isnan(y.value) else None)
    return told


def _output(sheet: Sheet, row: Record) -> Shown:
    text = row[1][-1]
    shown = (
        Shown(math.nan, 0) if text.casefold() == "failed" else sheet.number(row, len(row[1]) - 1)
    )
    if shown is None:
        raise sheet.error(
            row[0],
            f"{sheet.names[-1]} is {text!r:.60}. Write a number, or 'failed', or leave it empty "
            "while the run is unfinished.",
        )
    return shown if math.isfinite(shown.value) else Shown(math.nan, 0)


def _same_output(shown: Shown, output: float | None) -> bool:
    if output is None:
        return False
    if math.isnan(output) or math.isnan(shown.value):
        return math.isnan(output) and math.isnan(shown.value)
    # An output of 2 is not a rounded 2.4, but a sheet saved again may have lost some digits.
    return shown.covers(output) and math.isclose(shown.value, output, rel_tol=_NEAR)


def _choose(sheet: Sheet, row: Record, candidates: list[int], points: np.ndarray) -> int:
    if len({tuple(points[index]) for index in candidates}) != 1:
        raise sheet.error(
            row[0],
            "too few digits to tell which pending run this is, if any. Copy its inputs from "
            "`seqdesign ask --pending`, or pass --exact to import the row as a run of its own.",
        )
    return candidates[0]
