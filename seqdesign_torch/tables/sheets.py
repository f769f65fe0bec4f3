"""CSV as spreadsheets save it."""

import csv
import io
import math
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice, pairwise
from pathlib import Path

from ..errors import UserError
from ..inputs.columns import Columns
from ..inputs.labels import index_of
from ..inputs.naming import folded, headings, is_summary, places
from .curves import numbered
from .files import decode, read_bytes
from .numbers import Shown, is_number, read_cell, side_of, split_bound, with_side
from .units import is_row_of_units

MAX_ROWS = 1_000_000
_HEADER_WITHIN, _WIDE = 100, 500
# The comma comes late because the other delimiters go with decimal commas.
_DELIMITERS = ";\t,|"
_NEGATIVE = re.compile(r"-[0-9.,]+([Ee][+-]?[0-9]+)?")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")

Record = tuple[int, list[str]]  # a line number and its cells


@dataclass
class Sheet:
    """The wanted columns of a CSV file, as text."""

    path: Path
    names: list[str]
    rows: list[Record]
    delimiter: str
    decimal: str | None
    absent: list[str] = field(default_factory=list)  # optional columns, whose cells are empty
    summaries: list[tuple[int, str]] = field(default_factory=list)  # lines labelled "Total" or so
    others: list[tuple[str, list[str]]] = field(default_factory=list)  # heading and cells, if kept

    def __post_init__(self) -> None:
        self._marks: dict[int, set[str]] = {}

    def error(self, line: int, message: str) -> UserError:
        return UserError(f"{self.path}, line {line}: {message}")

    def _marks_in(self, column: int) -> set[str]:
        """The decimal marks of the column's cells that can be read in only one way."""
        if column not in self._marks:
            self._marks[column] = set()
            for _, cells in self.rows:
                marks = [mark for mark in ".," if read_cell(split_bound(cells[column])[1], mark)]
                self._marks[column].update(marks if len(marks) == 1 else ())
        return self._marks[column]

    @cached_property
    def _all_marks(self) -> set[str]:
        return set().union(*map(self._marks_in, range(len(self.names))))

    def number(self, row: Record, column: int) -> Shown | None:
        """The cell as a number, or None if it is not one."""
        text = row[1][column]
        if self.decimal:
            return read_cell(text, self.decimal)
        point, comma = read_cell(text, "."), read_cell(text, ",")
        if point is None or comma is None or not ("." in text or "," in text):
            return point or comma
        # 1.234 and 1,234 may each be about one or about a thousand. Only the cell's own column
        # can vouch for a thousand, as people type results beside numbers that a program wrote.
        own = "." if "." in text else ","
        marks = self._marks_in(column)
        if not marks and ((own, self.delimiter) == (".", ",") or self._all_marks == {own}):
            marks = {own}
        if len(marks) == 1:
            return point if "." in marks else comma
        raise self.error(
            row[0],
            f"{self.names[column]} = {text} may be {point.value:g} or {comma.value:g}. Name the "
            'decimal mark: --decimal . or --decimal , for tell, decimal = "." or "," in a config.',
        )

    def output(self, row: Record, column: int) -> Shown | None:
        """The same for a cell that may be a bound, such as >50."""
        side, rest = split_bound(row[1][column])
        shown = self.number((row[0], [*row[1][:column], rest]), column)
        return shown and shown._replace(value=with_side(shown.value, side))

    def finite(self, row: Record, column: int) -> Shown:
        shown = self.number(row, column)
        if shown is None or not math.isfinite(shown.value):
            found = f"is {row[1][column]!r:.60}" if row[1][column] else "is empty"
            raise self.error(row[0], f"{self.names[column]} {found}; it should be a number.")
        return shown

    def point(self, row: Record, inputs: Columns) -> list[Shown]:
        """From the first cells, which are the inputs'."""
        return [self._input(row, column, inputs) for column in range(len(inputs.names))]

    def _input(self, row: Record, column: int, inputs: Columns) -> Shown:
        name, text = inputs.names[column], row[1][column]
        if not text and name in inputs.constants:
            return Shown(inputs.constants[name], 0.0)
        if (labels := inputs.labels.get(name)) is None:
            shown = self.finite(row, column)
            return self._level(row, name, shown, inputs) if name in inputs.levels else shown
        text = text if text in labels else _unquoted(text)
        number = None if text in labels else self.number(row, column)
        try:
            return Shown(float(index_of(number.value if number else text, labels, name)), 0.0)
        except ValueError as error:
            raise self.error(row[0], str(error)) from None

    def _level(self, row: Record, name: str, shown: Shown, inputs: Columns) -> Shown:
        """Never taken as rounded, which might make it another."""
        for value in inputs.levels[name]:
            if math.isclose(shown.value, value, rel_tol=5e-6):
                return Shown(value, 0.0)
        values = ", ".join(f"{value:.12g}" for value in inputs.levels[name])
        raise self.error(row[0], f"{name} is {shown.value:.12g}, but its levels are {values}.")

    def values(self) -> list[list[float]]:
        columns = range(len(self.names))
        return [[self.finite(row, column).value for column in columns] for row in self.rows]


def check_decimal(decimal: object, argument: str) -> None:
    if decimal not in (None, ".", ","):
        raise UserError(f"{argument}: should be . or , and not {decimal!r}.")


def read_sheet(
    path: Path,
    names: Sequence[str] | None,
    decimal: str | None = None,
    max_rows: int = MAX_ROWS,
    optional: Collection[str] = (),
    units: Mapping[str, str] | None = None,
    keep_others: bool = False,
    texts: Collection[str] = (),
    sizes: Mapping[str, int] | None = None,
    keep_blank: bool = False,
) -> Sheet:
    """Read the named columns, or all columns that have a name.

    Those in `texts` hold words, and those with `sizes` have so many numbered columns. With
    `keep_blank`, a row counts even if only other columns are filled in.
    """
    data = read_bytes(path)
    text = decode(data)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")) or "\0" in text:
        raise UserError(f"{path} is not a text file. Save the sheet as CSV.")
    sizes, units = sizes or {}, dict(units or {})
    delimiter, (start, header) = _find_header(path, text, names, optional, units, sizes)
    names = list(names or [_unquoted(cell) for cell in header if cell])
    sheet = Sheet(
        path, [x for k in names for x in headings(k, sizes.get(k))], [], delimiter, decimal
    )
    columns: list[int | None] = []
    labels: list[tuple[int, int, str]] = []
    for name in names:
        found, size = _columns_named(name, header, names, units, sizes), sizes.get(name)
        if found and len(found) != (size or 1):
            due = f", but its size is {size}" if size else ""
            raise sheet.error(start, f"{len(found)} columns are named {name!r}{due}.")
        columns += found or [None] * (size or 1)
        if not found:
            sheet.absent.append(name)
    units |= {x: units[k] for k in sizes.keys() & units for x in headings(k, sizes[k])}
    names, taken = sheet.names, set(columns)
    others = [i for i, cell in enumerate(header) if keep_others and cell and i not in taken]
    sheet.others = [(_unquoted(header[i]), []) for i in others]
    header_line, above = start, None
    worded = {column for column, name in zip(columns, names, strict=True) if name in texts}
    numeric = {name: unit for name, unit in units.items() if name not in texts}
    for line, cells in _records(path, text, delimiter, strict=True):
        if line == start and above:
            _check_above(*above, columns, names, units)
        if line <= start or cells == header:  # a header comes again where files were joined
            header_line, above = line, (f"{path}, line {line}", cells)
            continue
        # Unquoted decimal commas split cells, which would shift every column after them.
        if any(cells[len(header) :]):
            raise sheet.error(
                line,
                f"{len(cells)} cells under a header of {len(header)}. Name every column, and put "
                "numbers with decimal commas in quotes or between semicolons.",
            )
        cells += [""] * (len(header) - len(cells))
        wanted = ["" if column is None else cells[column] for column in columns]
        where = f"{path}, line {line}"
        at_top = not sheet.rows or sheet.rows[-1][0] < header_line
        is_filled = keep_blank or any(wanted)
        if is_filled and not is_row_of_units(wanted, names, numeric, where, at_top):
            sheet.rows.append((line, wanted))
            for i, (_, kept) in zip(others, sheet.others, strict=True):
                kept.append(_unquoted(cells[i]))
            words = ((i, c) for i, c in enumerate(cells) if c[:1].isalpha() and i not in worded)
            labels += [(line, i, c) for i, c in words if is_summary(c)]
        if len(sheet.rows) > max_rows:
            raise UserError(f"{path} has more than the limit of {max_rows:,} rows.")
    # A word that comes again and again in its column is a category, such as a rating.
    times = Counter((column, label) for _, column, label in labels)
    sheet.summaries = [(n, label) for n, i, label in labels if i == 0 or times[i, label] == 1]
    return sheet


def _check_above(
    where: str,
    cells: list[str],
    columns: Sequence[int | None],
    names: Sequence[str],
    units: Mapping[str, str],
) -> None:
    """The row above the header may give units too. A title would leave their columns empty."""
    wanted = [cells[i] if i is not None and i < len(cells) else "" for i in columns]
    needed = [x for x, i, name in zip(wanted, columns, names, strict=True) if i and name in units]
    if needed and all(needed):
        is_row_of_units(wanted, names, units, where, at_top=False)


def _records(path: Path, text: str, delimiter: str, strict: bool = False) -> Iterator[Record]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            # An unclosed quote swallows the rest of the file without complaint.
            if strict and reader.line_num > line:
                rest = islice(io.StringIO(text), line - 1, reader.line_num)
                if sum(part.count('"') for part in rest) % 2:
                    raise csv.Error("a quote is never closed")
            if any(cells):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise UserError(f"{path}, line {line}: {error}; check its quotes.") from None


def _find_header(
    path: Path,
    text: str,
    names: Sequence[str] | None,
    optional: Collection[str],
    units: Mapping[str, str],
    sizes: Mapping[str, int],
) -> tuple[str, Record]:
    tops = {mark: list(islice(_records(path, text, mark), _HEADER_WITHIN)) for mark in _DELIMITERS}
    if not tops[","]:
        raise UserError(f"{path} is empty.")
    if names is None:
        return _header_above_numbers(path, tops)

    def missing(record: Record) -> list[str]:
        return [name for name in names if not _columns_named(name, record[1], names, units, sizes)]

    candidates = [(mark, record) for mark, top in tops.items() for record in top]
    if sum(sizes.values()) > _WIDE:  # rows of values are no header, and slow to compare
        worded = [c for c in candidates if not is_number(c[1][1][len(c[1][1]) // 2])]
        candidates = worded or candidates
    mark, record = min(candidates, key=lambda c: (len(missing(c[1])), c[1][0], -len(c[1][1])))
    if absent := [name for name in missing(record) if name not in optional]:
        needed = (f"{k}[0] to {k}[{sizes[k] - 1}]" if k in sizes else k for k in names)
        raise UserError(
            f"{path}, line {record[0]}: no column is named {' or '.join(map(repr, absent))}. "
            f"The header needs {', '.join(needed)}; it has {', '.join(record[1]):.200}."
        )
    return mark, record


def _header_above_numbers(path: Path, tops: dict[str, list[Record]]) -> tuple[str, Record]:
    candidates = [
        (mark, above)
        for mark, top in tops.items()
        for above, below in pairwise(top)
        if not any(map(is_number, above[1])) and any(map(is_number, below[1]))
    ]
    if not candidates:
        raise UserError(f"{path} needs a row of names with rows of numbers below it.")
    return max(candidates, key=lambda candidate: sum(map(bool, candidate[1][1])))


def _columns_named(
    name: str,
    header: list[str],
    names: Sequence[str],
    units: Mapping[str, str],
    sizes: Mapping[str, int],
) -> list[int]:
    find = numbered if name in sizes else places
    return find(name, [_unquoted(cell) for cell in header], names, units.get(name, ""))


def _unquoted(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and cell[1:].startswith(_FORMULA_STARTS) else cell


def unused(name: str, taken: Collection[str]) -> str:
    """A heading of ours, which must not be read as one of the user's."""
    return unused(f"{name}_", taken) if folded(name) in map(folded, taken) else name


def to_csv(rows: Iterable[Sequence[object]], *, integers: bool = False) -> str:
    """Numbers at full precision; text that a spreadsheet would run gets an apostrophe.

    With `integers`, whole numbers have no decimal point.
    """

    def cell(value: object) -> str:
        if side_of(value):
            return repr(value)
        if integers and isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
            return str(int(value))
        if not isinstance(value, str):
            return "" if value is None else repr(value)
        runs = value.lstrip(" ").startswith(_FORMULA_STARTS) and not _NEGATIVE.fullmatch(value)
        text = f"'{value}" if runs else value
        # Quotes also keep a spreadsheet that splits at semicolons from starting a new cell.
        return '"' + text.replace('"', '""') + '"' if set(text) & set(',;"\t\r\n') else text

    return "".join(",".join(map(cell, row)) + "\n" for row in rows)
