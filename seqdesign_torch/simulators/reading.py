"""Finding the output in what a program wrote."""

import math
import re
from pathlib import Path

from ..tables.files import MAX_FILE_BYTES, decode
from ..tables.numbers import last_number, read_plain
from .base import RunFailed


def check_pattern(pattern: str) -> str:
    try:
        groups = re.compile(pattern).groups
    except (re.error, TypeError) as error:
        raise ValueError(f"is not a regular expression: {error}.") from None
    if groups > 1:
        raise ValueError("should have one group, the number; write others as (?:...).")
    return pattern


def read_output(text: str, pattern: str | None, source: str) -> float:
    """The last match of the pattern, or the last number."""
    if pattern is None:
        word = last_number(text)
    else:
        matches = re.findall(pattern, text, flags=re.MULTILINE)
        word = matches[-1].strip() if matches else None
    if word is None:
        raise RunFailed(f"{source} has no {'match for the pattern' if pattern else 'number'}")
    shown = read_plain(word.rstrip(",;"))
    if shown is None or not math.isfinite(shown.value):
        raise RunFailed(f"{source} gives {word!r:.60}, which is not a finite number")
    return shown.value


def tail(path: Path) -> bytes:
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - MAX_FILE_BYTES, 0))
        return file.read()


def last_line(data: bytes) -> str:
    return decode(data[-4000:]).strip().rpartition("\n")[2].strip()[:200]
