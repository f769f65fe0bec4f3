"""Finding the outputs in what a program wrote."""

import math
import re
from collections import deque
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import UserError, suggest
from ..tables.curves import Curve, as_curve
from ..tables.files import MAX_FILE_BYTES, decode
from ..tables.numbers import NUMBER_IN_TEXT, SIGN_BEFORE, Reading, read_plain, split_bound
from ..tables.printed import column_in
from .outputs import Outputs
from .supervisor import STDOUT


def check_pattern(pattern: str) -> str:
    try:
        groups = re.compile(pattern).groups
    except (re.error, TypeError) as error:
        raise ValueError(f"is not a regular expression: {error}.") from None
    if groups > 1:
        raise ValueError("should have one group, the number; write others as (?:...).")
    return pattern


class Source(NamedTuple):
    """Where an output is in a run's folder: the last match of the pattern, or the last number."""

    file: str
    pattern: str | None

    def read(self, folder: Path) -> Reading:
        if not (folder / self.file).is_file():
            return Reading("nan").noting(f"the program wrote no {self.file}")
        text = decode(tail(folder / self.file))
        search = re.compile(self.pattern, re.MULTILINE) if self.pattern else NUMBER_IN_TEXT
        if not (matches := deque(search.finditer(text), maxlen=1)):
            wanted = "match for the pattern" if self.pattern else "number"
            return Reading("nan").noting(f"{self.file} has no {wanted}")
        found = matches[0]
        word = (found[search.groups] or "").strip()
        at = found.start(search.groups)
        if not self.pattern and (sign := SIGN_BEFORE.search(text[max(at - 20, 0) : at])):
            word = (sign[1] or sign[2]) + word
        side, digits = split_bound(word)
        shown = read_plain(digits.rstrip(",;"))
        if shown is None or not math.isfinite(shown.value):
            reason = f"{self.file} gives {word!r:.60}, which is not a finite number"
            return Reading("nan").noting(reason)
        line = (
            text[max(at - 80, 0) : at].rpartition("\n")[2] + text[at : at + 80].partition("\n")[0]
        )
        reading = Reading(shown.value)
        reading.side = side
        return reading.noting(f"{line.strip()!r} in {self.file}")


class CurveSource(NamedTuple):
    """Where a curve is: every match of the pattern, or a column of the lines of numbers."""

    file: str
    pattern: str | None
    column: int | str  # from 1, or from the end if negative; or its heading
    size: int

    def read(self, folder: Path) -> Curve | Reading:
        if not (folder / self.file).is_file():
            return Reading("nan").noting(f"the program wrote no {self.file}")
        text = decode(tail(folder / self.file))
        try:
            words = self._matches(text) if self.pattern else column_in(text, self.column, self.size)
        except LookupError as lack:
            return Reading("nan").noting(f"{self.file} has no {lack.args[0]}")
        values = [(read_plain(word) or [math.nan])[0] for word in words]
        curve = as_curve(values, self.size, f"the curve in {self.file}")
        if isinstance(curve, Curve | Reading):
            return curve
        return Reading("nan").noting(f"{self.file} gives {words[0]!r:.60}, and no finite number")

    def _matches(self, text: str) -> list[str]:
        if not (words := re.findall(self.pattern or "", text, re.MULTILINE)):
            raise LookupError("match for the pattern")
        return [word.strip().rstrip(",;") for word in words]


def check_column(column: Any) -> int | str:
    if isinstance(column, bool) or not isinstance(column, int | str) or not column:
        raise ValueError(f"should be a heading, or a place counted from 1; got {column!r:.200}.")
    return column


def sources_of(
    files: Any, patterns: Any, columns: Any, outputs: Outputs
) -> dict[str, Source | CurveSource]:
    """Each of `files`, `patterns` and `columns` is one for all the outputs, or a dict by name."""

    def each(given: Any, argument: str) -> list[Any]:
        if not isinstance(given, dict):
            return [given] * len(outputs.names)
        if not outputs.named and len(given) == 1:
            return list(given.values())
        for name in given:
            if name not in outputs.names:
                cure = f"Give the study outputs={list(given)!r}."
                hint = suggest(name, outputs.names) if outputs.named else cure
                raise UserError(f"{argument}: {name!r} is not an output of the study. {hint}")
        return [given.get(name) for name in outputs.names]

    sources: dict[str, Source | CurveSource] = {}
    given = each(files, "output"), each(patterns, "pattern"), each(columns, "column")
    for name, file, pattern, column in zip(outputs.names, *given, strict=True):
        source, size = Source(file or STDOUT, pattern), outputs.sizes.get(name)
        is_its_own = isinstance(columns, dict) or size or not outputs.sizes
        if column and is_its_own and (pattern or not size):
            raise UserError(f"column: {name!r} must have a size, and no pattern, to take one.")
        sources[name] = CurveSource(*source, column or -1, size) if size else source
        _require_apart(name, sources)
    return sources


def _require_apart(name: str, sources: Mapping[str, Source | CurveSource]) -> None:
    own = sources[name]
    sharing = {k: source for k, source in sources.items() if source.file == own.file}
    lax = [k for k, source in sharing.items() if source == (own.file, None)]
    if (len(sharing) > 1 and lax) or sum(x[:3] == own[:3] for x in sharing.values()) > 1:
        key = "pattern" if lax or own.pattern else "column"
        raise UserError(
            f"{key}: {(lax or [name])[0]!r} needs one of its own, to tell it from the other "
            f"outputs in {own.file}."
        )


def tail(path: Path) -> bytes:
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - MAX_FILE_BYTES, 0))
        return file.read()


def last_line(data: bytes) -> str:
    """That says something, which the last row of a banner does not."""
    lines = (x for x in reversed(decode(data[-4000:]).split("\n")) if any(map(str.isalnum, x)))
    return next(lines, "").strip()[:200]
