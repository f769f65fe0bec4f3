"""A column of a table that a program has printed among other text."""

import re
from collections import defaultdict
from collections.abc import Iterator

from .numbers import read_plain

_UNIT = re.compile(r"\s+[(\[][^)\]]*[)\]]")


def _fields(line: str) -> list[str]:
    """An empty one keeps its place. Between semicolons or tabs, a comma is a decimal mark."""
    line = line.strip().strip("|").replace('"', "")
    if ";" in line or (re.search(r"\d\t", line) and not re.search(r",(\D|$)", line)):
        line = line.replace(",", ".")
    return re.split(r"\s*[,;|]\s*|\s+", line.rstrip(",;").strip())


def _is_row(fields: list[str]) -> bool:
    return any(fields) and all(map(read_plain, filter(None, fields)))


def _headings(line: str, width: int) -> list[str]:
    """So many, without their units, if the line can be parted so; else none."""
    line = re.sub(r"^[#%\s]*(\w+:\s)?", "", _UNIT.sub("", line.replace('"', ""))).rstrip(",; \t")
    ways = (re.split(rf"\s*(?:{between})\s*", line) for between in (r"[,;|]", r"\t|\s\s", r"\s"))
    return next((headings for headings in ways if len(headings) == width), [])


def _under(heading: str, lines: list[str]) -> Iterator[str]:
    """A wide table may come in parts, each with its own header."""
    above: list[str] = []
    header: list[str] = []
    for line in lines:
        if not _is_row(fields := _fields(line)):
            above.append(line)
            continue
        for found in (_headings(text, len(fields)) for text in above):
            # Other words, such as units or a message, do not end the table.
            if heading in found or (set(found) & set(header)) - {""}:
                header = found
        above.clear()
        if heading in header and len(fields) == len(header):
            yield fields[header.index(heading)]


def column_in(text: str, column: int | str, size: int) -> list[str]:
    """Its cells; or a LookupError that says what the text lacks.

    Lines of equally many numbers are one table, whatever titles or page breaks part them.
    """
    if isinstance(column, str):
        if cells := list(_under(column, text.splitlines())):
            return cells
        raise LookupError(f"table with the heading {column!r}; give the column's place, from 1")
    tables = defaultdict(list)
    for fields in filter(_is_row, map(_fields, text.splitlines())):
        tables[len(fields)].append(fields)
    if not tables:
        raise LookupError("line of numbers")
    rows = max(tables.values(), key=lambda rows: (len(rows) == size, len(rows) * len(rows[0])))
    if len(rows) == 1 < size and column == -1:  # a row serves as well
        return rows[0]
    if abs(column) > len(rows[0]):
        raise LookupError(f"column {column}, but only {len(rows[0])}")
    return [row[column - (column > 0)] for row in rows]
