"""Runs told as a CSV file, whose numbers may have been rounded."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..capacity import MAX_RUNS
from ..errors import StudyError, UserError, retract_command, runs_named, warn
from ..inputs.columns import Columns
from ..inputs.distributions import Inputs
from ..inputs.naming import listed
from ..journal.recorder import Recorder
from ..journal.records import tell_record
from ..simulators.outputs import Outputs
from ..simulators.seeds import SEED
from ..tables.curves import Value, are_close, as_curve, is_finite
from ..tables.numbers import Shown, side_of
from ..tables.sheets import Record, Sheet, check_decimal, read_sheet
from .runs import matrix
from .telling import Row, curve_fault, named, points_of, sort_rows, tie_words, undecided
from .typos import typo_warnings

# "0, 1" is also what (0.3, 0.8) rounds to. Beyond this share of an input's range, on its own
# scale, the digits alone do not show that a row is a rounded run.
_NEAR = 0.01
_MOST_WARNINGS = 10


@dataclass(frozen=True)
class ImportSummary:
    """What the rows of a file were to a study. The lists hold run numbers.

    Attributes:
        settled: pending runs that are now finished.
        imported: new runs that were not asked for.
        corrected: finished runs whose outputs were replaced or completed.
        skipped: runs that were known, if only as they were before a retraction or correction.
        unfinished: how many rows had no output, and were left out.
    """

    settled: list[int]
    imported: list[int]
    corrected: list[int]
    skipped: list[int]
    unfinished: int


class CsvImport:
    """A file's rows, sorted against a study's runs; or refused as a whole.

    `noisy` are the outputs that may differ at equal inputs. The rest are `Study.tell_csv`'s.
    """

    def __init__(
        self,
        path: Path,
        inputs: Inputs,
        outputs: Outputs,
        recorder: Recorder,
        noisy: Collection[str],
        *,
        column: str | None,
        decimal: str | None,
        exact: bool,
        replace: bool,
    ) -> None:
        self.inputs, self.outputs, self.noisy = inputs, outputs.names, noisy
        self.recorder, self.known, self.stochastic = recorder, recorder.known, outputs.stochastic
        self.sizes = outputs.sizes
        self.columns, self.exact, self.replace = Columns.of(inputs).of_runs, exact, replace
        self.sheet = _read(path, self.columns, outputs, column, decimal)
        given = [record for record in self.sheet.rows if any(record[1][inputs.dim :])]
        self.records, points = given, points_of(self.known)
        self.numbers, self.points = np.array(list(points), int), matrix(points.values(), inputs.dim)
        self.unit_points = inputs.in_box(self.points)
        self.alike: list[list[int]] = []
        self._slacks: list[dict[str, Any]] = []
        rows = [self._row(record) for record in given]
        rows = named(rows, self._seeds(), self.known)
        self.told = sort_rows(
            rows, self.known, points.keys(), replace=replace, stochastic=self.stochastic
        )
        self._check_pairs()
        self._check_repeats(rows)
        self._small_changes = list(self._within_rounding()) if replace else []

    def record(self, needs: list[str]) -> ImportSummary:
        """Write the rows as one line, then warn of likely mistakes in them or in `needs`."""
        told, known, first = self.told, self.known, self.known.next_number
        if told.added or told.corrected:
            with self.recorder.writing():
                self.recorder.require_room(len(told.imported), str(self.sheet.path))
                record = tell_record(first, told.finished(known), "user", told.corrections(known))
                try:  # unlike other runs, these need not be kept for later: the file has them
                    self.recorder.commit(record)
                except StudyError as error:
                    raise StudyError(
                        f"{error} Nothing was added: tell {self.sheet.path} once more."
                    ) from error.__cause__
        warnings = tie_words(told, "tell them in one file with all the earlier runs")
        warnings += self._row_warnings()
        if told.added:
            warnings += typo_warnings(known.runs, self.inputs, needs)
        for warning in warnings[:_MOST_WARNINGS]:
            warn(warning)
        if len(warnings) > _MOST_WARNINGS:
            warn(f"and {len(warnings) - _MOST_WARNINGS} more like these.")
        return ImportSummary(
            settled=sorted(told.settled.values()),
            imported=list(range(first, known.next_number)),
            corrected=sorted(told.corrected.values()),
            skipped=sorted([*told.known.values(), *told.withdrawn.values()]),
            unfinished=len(self.sheet.rows) - len(self.records),
        )

    def line(self, index: int) -> int:
        return self.records[index][0]

    def _seeds(self) -> list[str]:
        """Of the `records`, if the file has that column."""
        cells = next((x for name, x in self.sheet.others if name.casefold() == SEED), [])
        by_line = {line: cell for (line, _), cell in zip(self.sheet.rows, cells, strict=False)}
        return [by_line.get(line, "") for line, _ in self.records]

    def _row(self, record: Record) -> Row:
        shown = self.sheet.point(record, self.columns)
        x = np.array([number.value for number in shown])
        rounding = np.array([0.0 if self.exact else number.rounding for number in shown])
        # Spreadsheets keep 15 digits, and may cut the rest off instead of rounding.
        gaps = np.maximum(np.abs(self.points.numpy() - x) - 1e-14 * np.abs(x), 0)
        alike = (gaps <= rounding).all(1)
        if unrounded := (alike & ~gaps.any(1)).any():
            alike &= ~gaps.any(1)
        apart = (self.unit_points - self.inputs.in_box(torch.from_numpy(x))).abs().numpy()
        self.alike.append(self.numbers[alike].tolist())
        y, rounding_of, failed = self._outputs(record)
        self._slacks.append({name: _slack(y[name], rounding_of[name]) for name in y})
        # A row that is to replace a run, and shows no sign of rounding, means every digit.
        in_full = {name: _slack(value, 0.0) for name, value in y.items()}
        return Row(
            tuple(x.tolist()),
            y,
            "; ".join(failed) or None,
            self.numbers[alike & (apart <= _NEAR).all(1)].tolist(),
            in_full if self.replace and unrounded else self._slacks[-1],
        )

    def _outputs(self, record: Record) -> tuple[dict[str, Value], dict[str, Any], list[str]]:
        """Those that the row gives, how far rounding may have moved them, and why any failed."""
        y, rounding, failed, end = {}, {}, [], self.inputs.dim
        for name in self.outputs:
            start, end = end, end + self.sizes.get(name, 1)
            if not (filled := [i for i in range(start, end) if record[1][i]]):
                continue
            values, rounding[name] = zip(*(self._output(record, i) for i in filled), strict=True)
            y[name] = as_curve(values, end - start, name) if name in self.sizes else values[0]
            if not is_finite(y[name]):
                told = f"told as {record[1][filled[0]]!r}"
                told = f"{name} {told}" if len(self.outputs) > 1 else told
                failed.append(curve_fault({name: y[name]}) or told)
        return y, rounding, failed

    def _output(self, record: Record, column: int) -> Shown:
        text = record[1][column]
        failed = text.casefold() in ("failed", "na", "n/a", "#n/a")
        shown = Shown(math.nan, 0) if failed else self.sheet.output(record, column)
        if shown and side_of(shown.value) and self._is_in_a_curve(column):
            raise self.sheet.error(record[0], f"a curve takes no bound, such as {text!r:.60}.")
        if shown is None:
            raise self.sheet.error(
                record[0],
                f"{self.sheet.names[column]} is {text!r:.60}. Write a number, a bound such as >50, "
                "or 'failed'; or leave it empty while the run is unfinished.",
            )
        return shown if math.isfinite(shown.value) else Shown(math.nan, 0)

    def _is_in_a_curve(self, column: int) -> bool:
        return bool(self.sizes) and self.sheet.names[column] not in self.outputs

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
        if ambiguous := undecided(told):
            index, numbers = ambiguous
            raise self.sheet.error(
                self.line(index),
                f"this row could replace any of {runs_named(numbers)}. Put them all in the file, "
                "or retract the wrong one and tell this row without --replace.",
            )

    def _check_repeats(self, rows: list[Row]) -> None:
        """Without noise, a repeat must have the same outputs, and takes the first run's digits."""
        told, exact = self.told, set(self.outputs) - set(self.noisy)
        made = {number: (run.x, run.y) for number, run in self.known.runs.items()}
        made |= {n: (made[n][0], outcome.y) for n, outcome in told.corrections(self.known).items()}
        imported: dict[tuple[float, ...], int] = {}
        for i, run in zip(told.added, told.finished(self.known), strict=True):
            row = rows[i]
            twins = [n for n in (*row.at, imported.get(row.x)) if n in made]
            for x, y in (made[n] for n in twins if run.number is None):
                shared = exact & y.keys() & run.outcome.y.keys()
                # A bound and a value, or two bounds, may both be true of one run.
                shared = {k for k in shared if not (side_of(y[k]) or side_of(row.y[k]))}
                for name in (name for name in shared if not row.agrees(y, [name])):
                    raise self._conflict(i, name, y[name])
                if shared:
                    rows[i] = row._replace(x=x, y={**row.y, **{name: y[name] for name in shared}})
            key = -1 - i if run.number is None else run.number
            made[imported.setdefault(row.x, key) if run.number is None else key] = (
                rows[i].x if run.number is None else run.x,
                {name: x for name, x in rows[i].y.items() if is_finite(x)},
            )

    def _conflict(self, index: int, name: str, earlier: Value) -> UserError:
        given = f"{earlier!r}, not {self.told.rows[index].y[name]!r},"
        return self.sheet.error(
            self.line(index),
            f"these inputs already gave {'another curve' if name in self.sizes else given} for "
            f"{name}. To correct the earlier run, pass --replace. Otherwise remove the row; or for "
            'a noisy simulator set noise_variance = "estimate" under [model] (in a Study, '
            "model=KrigingFitter(noise_variance=None)); or pass --exact if this is another run "
            "nearby.",
        )

    def _within_rounding(self) -> Iterator[tuple[int, str]]:
        """Outputs that may be corrections or the old ones rounded, and how each was taken."""
        for i, number in {**self.told.known, **self.told.corrected}.items():
            row, before = self.told.rows[i], self.known.runs[number].y
            for name in (name for name in row.y if name in before):
                new, old = row.y[name], before[name]
                is_near = are_close(new, old, self._slacks[i][name])
                if not is_near or are_close(new, old, _slack(new, 0)):
                    continue
                if row.agrees(before, [name]):
                    yield (
                        i,
                        f"run {number} keeps {name} = {old!r:.60}, since {new!r:.60} may be that "
                        "rounded, as the row's inputs are. If it is a correction, write more "
                        "decimals.",
                    )
                elif not self.exact:
                    yield (
                        i,
                        f"{name} = {new!r:.60} replaces {old!r:.60} in run {number}. If it is only "
                        "rounded, replace it again with all its digits.",
                    )

    def _row_warnings(self) -> list[str]:
        """On the rows that were taken, but may be mistakes. They name the line and the column."""
        told, inputs, said = self.told, self.inputs, list(self._small_changes)
        for i in told.imported:
            x = matrix([told.rows[i].x], inputs.dim)
            if not inputs.admits(x):
                said.append((i, f"{inputs.outside(x[0])}. It is recorded; check it."))
            if (rivals := told.rivals.get(i)) and (told.rows[i].is_named or not self.stochastic):
                words = f"added as a repeat of {runs_named(rivals)}, with another output."
                cure = f"If it corrects run {rivals[0]}: {retract_command(rivals[:1])}"
                said.append((i, f"{words} {cure}"))
        faults = ((i, curve_fault(told.rows[i].y)) for i in told.added)
        said += [(i, f"{fault}. That is recorded as a failure.") for i, fault in faults if fault]
        pending = self.known.pending.keys() - told.settled.values()
        for i, number in told.known.items():
            if waiting := [n for n in told.rows[i].at if n in pending]:
                words = f"skipped as run {number}, but run {waiting[0]} is pending at these inputs."
                said.append((i, f"{words} If it gave the same, put the row in the file twice."))
        for i, number in told.withdrawn.items():
            words = f"skipped, since run {number} with these values was retracted or corrected."
            said.append((i, f"{words} To take it, pass --replace."))
        return [str(self.sheet.error(self.line(i), words)) for i, words in sorted(said)]


def _slack(value: Value, rounding: Any) -> Any:
    # An output of 2 is not a rounded 2.4, but a sheet saved again may have lost some digits.
    return np.minimum(rounding, _NEAR * np.abs(value)) + 1e-14 * np.abs(value)


def _read(
    path: Path, inputs: Columns, outputs: Outputs, column: str | None, decimal: str | None
) -> Sheet:
    """The sheet, with the inputs and then the outputs."""
    check_decimal(decimal, "decimal")
    if not isinstance(column, str | None):
        raise ValueError(f"column must be the heading of the output's column; got {column!r:.200}.")
    names = list(outputs.names)
    if column and len(names) > 1:
        raise UserError(f"--column: the columns of the outputs are {listed(names)}; leave it out.")
    columns = [column] if column else names
    if columns[0] in inputs.names:
        raise UserError(f"{columns[0]!r} is an input; name the column of outputs with --column.")
    optional = [*inputs.constants, *(columns if len(columns) > 1 else ())]
    units = dict(inputs.units)
    units |= {
        c: outputs.units[n] for c, n in zip(columns, names, strict=True) if n in outputs.units
    }
    wanted = [*inputs.names, *columns]
    sheet = read_sheet(
        path,
        wanted,
        decimal,
        MAX_RUNS,
        optional,
        units,
        keep_others=bool(outputs.stochastic),
        texts=inputs.labels,
        sizes={
            c: outputs.sizes[n] for c, n in zip(columns, names, strict=True) if n in outputs.sizes
        },
    )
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
    return sheet
