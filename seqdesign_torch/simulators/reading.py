"""Finding the outputs in what a program wrote."""

import math
import re
from collections import deque
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import UserError, suggest
from ..tables.files import MAX_FILE_BYTES, decode
from ..tables.numbers import NUMBER_IN_TEXT, SIGN_BEFORE, read_plain, split_bound
from .base import Reading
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


def sources_of(files: Any, patterns: Any, outputs: Outputs) -> dict[str, Source]:
    """Each of `files` and `patterns` is one for all the outputs, or a dict by name."""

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

    sources: dict[str, Source] = {}
    pairs = zip(each(files, "output"), each(patterns, "pattern"), strict=True)
    for name, (file, pattern) in zip(outputs.names, pairs, strict=True):
        source = Source(file or STDOUT, pattern)
        shared = any(other.file == source.file for other in sources.values())
        lax = [k for k, s in {**sources, name: source}.items() if s == (source.file, None)]
        if source in sources.values() or (shared and lax):
            raise UserError(
                f"pattern: {(lax or [name])[0]!r} needs one of its own, to tell it from the other "
                f"outputs in {source.file}."
            )
        sources[name] = source
    return sources


def tail(path: Path) -> bytes:
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - MAX_FILE_BYTES, 0))
        return file.read()


def last_line(data: bytes) -> str:
    return decode(data[-4000:]).strip().rpartition("\n")[2].strip()[:200]
