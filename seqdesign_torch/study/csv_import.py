"""Runs told as a CSV file, whose numbers may have been rounded."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from ..capacity import MAX_RUNS
from ..errors import UserError, runs_named, warn
from ..inputs.distributions import Inputs
from ..inputs.naming import listed
from ..journal.replay import Replay
from ..simulators.outputs import Outputs
from ..tables.numbers import Shown
from ..tables.sheets import Record, Sheet, read_sheet
from .advisor import matrix
from .telling import Row, Sorted, points_of, sort_rows, undecided

# "0, 1" is also what (0.3, 0.8) rounds to. Beyond this share of an input's range, on its own
# scale, the digits alone do not show that a row is a rounded run.
_NEAR = 0.01


class Reading(NamedTuple):
    """How to take a file."""

    column: str | None = None  # of a study's only output
    decimal: str | None = None
    exact: bool = False  # take the inputs as they are written, not as rounded
    replace: bool = False
    noisy: frozenset[str] = frozenset()  # the outputs that may differ at equal inputs


class ToldSheet:
    """A file's rows, sorted against a study's runs; or refused as a whole."""

    def __init__(
        self, path: Path, inputs: Inputs, outputs: Outputs, known: Replay, how: Reading
    ) -> None:
        self.inputs, self.known, self.how = inputs, known, how
        self.sheet, self.outputs = _read(path, inputs, outputs, how)
        given = [record for record in self.sheet.rows if any(record[1][inputs.dim :])]
        self.records, self.empty = given, len(self.sheet.rows) - len(given)
        points = points_of(known)
        self.numbers, self.points = np.array(list(points), int), matrix(points.values(), inputs.dim)
        self.unit_points = inputs.in_box(self.points)
        self.alike: list[list[int]] = []
        self._slacks: list[dict[str, float]] = []
        rows = [self._row(record) for record in given]
        self.told: Sorted = sort_rows(rows, known, points.keys(), replace=how.replace)
        self._check_pairs()
        self._check_repeats(rows)
        self._small_changes = list(self._within_rounding()) if how.replace else []

    def line(self, index: int) -> int:
        return self.records[index][0]

    def _row(self, record: Record) -> Row:
        shown = [self._input(record, column) for column in range(self.inputs.dim)]
        x = np.array([number.value for number in shown])
        rounding = np.array([0.0 if self.how.exact else number.rounding for number in shown])
        # Spreadsheets keep 15 digits, and may cut the rest off instead of rounding.
        gaps = np.maximum(np.abs(self.points.numpy() - x) - 1e-14 * np.abs(x), 0)
        alike = (gaps <= rounding).all(1)
        if unrounded := (alike & ~gaps.any(1)).any():
            alike &= ~gaps.any(1)
        apart = (self.unit_points - self.inputs.in_box(torch.from_numpy(x))).abs().numpy()
        self.alike.append(self.numbers[alike].tolist())
        cells = enumerate(self.outputs, self.inputs.dim)
        y = {name: self._output(record, column) for column, name in cells if record[1][column]}
        failed = [
            f"{name} " * (len(self.outputs) > 1) + f"told as {text!r}"
            for name, text in zip(self.outputs, record[1][self.inputs.dim :], strict=True)
            if text and math.isnan(y[name].value)
        ]
        self._slacks.append({name: _slack(number) for name, number in y.items()})
        # A row that is to replace a run, and shows no sign of rounding, means every digit.
        in_full = {name: _slack(Shown(number.value, 0.0)) for name, number in y.items()}
        return Row(
            tuple(x.tolist()),
            {name: number.value for name, number in y.items()},
            "; ".join(failed) or None,
            self.numbers[alike & (apart <= _NEAR).all(1)].tolist(),
            in_full if self.how.replace and unrounded else self._slacks[-1],
        )

    def _input(self, record: Record, column: int) -> Shown:
        name = self.inputs.names[column]
        if not record[1][column] and name in self.inputs.constants:
            return Shown(self.inputs.constants[name], 0.0)
        return self.sheet.finite(record, column)

    def _output(self, record: Record, column: int) -> Shown:
        text = record[1][column]
        failed = text.casefold() in ("failed", "na", "n/a", "#n/a")
        shown = Shown(math.nan, 0) if failed else self.sheet.number(record, column)
        if shown is None:
            raise self.sheet.error(
                record[0],
                f"{self.sheet.names[column]} is {text!r:.60}. Write a number, or 'failed', or "
                "leave it empty while the run is unfinished.",
            )
        return shown if math.isfinite(shown.value) else Shown(math.nan, 0)

    def _check_pairs(self) -> None:
        told, waiting = self.told, dict(self.known.pending)
        for i in told.added:
            close = {waiting[n] for n in told.rows[i].at if n in waiting}
            if len(close) != 1 and waiting.keys() & self.alike[i]:
                raise self.sheet.error(
                    self.line(i),
                    "too few digits to tell which pending run this is, if any. Copy its inputs "
                    "from `seqdesign ask --pending`, or pass --exact to import the row as a run of "
                    "its own.",
                )
            waiting.pop(told.settled.get(i, -1), None)
        if doubt := undecided(told):
            raise self.sheet.error(
                self.line(doubt[0]),
                f"this row could replace any of {runs_named(doubt[1])}. Put them all in the file, "
                "or retract the wrong one and tell this row without --replace.",
            )

    def _check_repeats(self, rows: list[Row]) -> None:
        """Without noise, a repeat must have the same outputs, and takes the first run's digits."""
        told, exact = self.told, set(self.outputs) - self.how.noisy
        made = {number: (run.x, run.y) for number, run in self.known.runs.items()}
        made |= {n: (made[n][0], outcome.y) for n, outcome in told.corrections(self.known).items()}
        imported: dict[tuple[float, ...], int] = {}
        for i, run in zip(told.added, told.finished(self.known), strict=True):
            row = rows[i]
            twins = [n for n in (*row.at, imported.get(row.x)) if n in made]
            for x, y in (made[n] for n in twins if run.number is None):
                shared = exact & y.keys() & run.outcome.y.keys()
                for name in (name for name in shared if not row.agrees(y, [name])):
                    raise self._conflict(i, name, y[name])
                if shared:
                    rows[i] = row._replace(x=x, y={**row.y, **{name: y[name] for name in shared}})
            key = -1 - i if run.number is None else run.number
            made[imported.setdefault(row.x, key) if run.number is None else key] = (
                rows[i].x if run.number is None else run.x,
                {name: x for name, x in rows[i].y.items() if math.isfinite(x)},
            )

    def _conflict(self, index: int, name: str, earlier: float) -> UserError:
        return self.sheet.error(
            self.line(index),
            f"these inputs already gave {earlier!r}, not {self.told.rows[index].y[name]!r}, for "
            f"{name}. To correct the earlier run, pass --replace. Otherwise remove the row; or for "
            'a noisy simulator set noise_variance = "estimate" under [model]; or pass --exact if '
            "this is another run nearby.",
        )

    def _within_rounding(self) -> Iterator[tuple[int, str]]:
        """Outputs that may be corrections or the old ones rounded, and how each was taken."""
        for i, number in {**self.told.known, **self.told.corrected}.items():
            row, before = self.told.rows[i], self.known.runs[number].y
            for name in (name for name in row.y if name in before):
                new, old = row.y[name], before[name]
                if not _slack(Shown(new, 0.0)) < abs(new - old) <= self._slacks[i][name]:
                    continue
                if row.agrees(before, [name]):
                    yield (
                        i,
                        f"run {number} keeps {name} = {old!r}, since {new!r} may be that rounded, "
                        "as the row's inputs are. If it is a correction, write more decimals.",
                    )
                elif not self.how.exact:
                    yield (
                        i,
                        f"{name} = {new!r} replaces {old!r} in run {number}. If it is only "
                        "rounded, replace it again with all its digits.",
                    )

    def remarks(self) -> list[str]:
        """On the rows that were taken, but may be mistakes. They name the line and the column."""
        told, inputs, said = self.told, self.inputs, list(self._small_changes)
        for i in (i for i in told.added if i not in told.settled):
            x = matrix([told.rows[i].x], inputs.dim)
            if not inputs.admits(x):
                said.append((i, f"{inputs.outside(x[0])}. It is recorded; check it."))
            if rivals := told.rivals.get(i):
                words = f"added as a repeat of {runs_named(rivals)}, with another output."
                cure = f"If it corrects run {rivals[0]}: seqdesign retract CONFIG {rivals[0]}"
                said.append((i, f"{words} {cure}"))
        pending = self.known.pending.keys() - told.settled.values()
        for i, number in told.known.items():
            if waiting := [n for n in told.rows[i].at if n in pending]:
                words = f"skipped as run {number}, but run {waiting[0]} is pending at these inputs."
                said.append((i, f"{words} If it gave the same, put the row in the file twice."))
        for i, number in told.withdrawn.items():
            words = f"skipped, since run {number} with these values was retracted or corrected."
            said.append((i, f"{words} To take it, pass --replace."))
        return [str(self.sheet.error(self.line(i), words)) for i, words in sorted(said)]


def _slack(number: Shown) -> float:
    # An output of 2 is not a rounded 2.4, but a sheet saved again may have lost some digits.
    return min(number.rounding, _NEAR * abs(number.value)) + 1e-14 * abs(number.value)


def _read(path: Path, inputs: Inputs, outputs: Outputs, how: Reading) -> tuple[Sheet, list[str]]:
    """The sheet, with the inputs and then the outputs; and the names of those."""
    names = list(outputs.names)
    if how.column and len(names) > 1:
        raise UserError(f"--column: the columns of the outputs are {listed(names)}; leave it out.")
    columns = [how.column] if how.column else names
    if columns[0] in inputs.names:
        raise UserError(f"{columns[0]!r} is an input; name the column of outputs with --column.")
    optional = [*inputs.constants, *(columns if len(columns) > 1 else ())]
    units = dict(inputs.units)
    units |= {
        c: outputs.units[n] for c, n in zip(columns, names, strict=True) if n in outputs.units
    }
    sheet = read_sheet(path, [*inputs.names, *columns], how.decimal, MAX_RUNS, optional, units)
    if sheet.summaries:
        line, label = sheet.summaries[0]
        raise sheet.error(
            line,
            f"a row labelled {label!r} is not a run. Delete it; or if it is one, change the label.",
        )
    if absent := [name for name in columns if name in sheet.absent]:
        if absent == columns:
            raise UserError(f"{path} has a column for none of the outputs: {listed(columns)}.")
        warn(f"{path} has no column {listed(absent)}. Only the other outputs are recorded.")
    return sheet, names
