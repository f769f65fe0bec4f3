"""Reading the files that people save, and writing files whole."""

import codecs
import hashlib
import os
from pathlib import Path

from ..errors import UserError

MAX_FILE_BYTES = 50 * 2**20

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read_bytes(path: Path, limit: int = MAX_FILE_BYTES) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error.strerror}.") from error
    if len(data) > limit:
        raise UserError(f"{path} is larger than the limit of {limit // 2**20} MB.")
    return data


def digest_of(data: bytes) -> str:
    """Changes with a text, but not with the system whose line ends it has."""
    return hashlib.sha256(data.replace(b"\r\n", b"\n")).hexdigest()[:16]


def encoding_of(data: bytes) -> str | None:
    """The Unicode encoding of a text, or None for a legacy code page."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero half of each Latin character.
    even, odd = data[0:400:2], data[1:400:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return None
    return "utf-8"


def decode(data: bytes, code_page: str = "cp1252") -> str:
    """The text, with Unix line ends and without byte-order marks or DOS's end-of-file mark."""
    text = data.decode(encoding_of(data) or code_page, errors="replace")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def write_whole(path: Path, text: str) -> None:
    """Write so that a reader, or a crash, finds either the old file or the new."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        draft.write_text(text, encoding="utf-8", newline="")
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
