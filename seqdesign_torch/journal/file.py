"""The journal as a file: checksummed JSON lines, appended under a lock and synced."""

import json
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import Timeout

from ..capacity import MAX_JOURNAL_BYTES
from ..errors import StudyError
from ..simulators.locks import acquire

FORMAT = 3
_OPENING = b'{"event":"study",'

Record = dict[str, Any]


class JournalError(ValueError):
    """The file is damaged, too new, or the journal of another study. It was left as it is."""


def _encode(record: Record) -> bytes:
    return json.dumps(record, allow_nan=False, separators=(",", ":")).encode("ascii")


def as_stored(value: Any) -> Any:
    """`value` as it reads back from a journal, so that live and resumed studies agree."""
    return json.loads(json.dumps(value, allow_nan=False))


class JournalFile:
    """One journal file. Reading takes no lock and changes nothing; `append` needs `locked`."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        # Resolved, so that a simulator's chdir cannot move it and links to it share one lock.
        self.path = Path(path).expanduser().resolve()
        self._sound = bytearray()  # the file as last seen, without a torn last line
        self._checksum = 0

    def read(self) -> list[Record]:
        """The record of each line, leaving out a last line that a crash cut short."""
        content = self._content()
        *lines, tail = content.split(b"\n")
        records = []
        self._checksum = 0
        for number, line in enumerate(lines, 1):
            record = self._decode(line, number)
            if record is None:
                raise self.damaged(number, "it was altered, or a line before it is missing")
            records.append(record)
        if (record := self._decode(tail, len(lines) + 1)) is not None:
            records.append(record)  # whole but for its newline
            tail = b""
        elif not lines and not _OPENING.startswith(tail[: len(_OPENING)].rstrip(b"\0")):
            # Some other one-line file must not be mistaken for a torn journal and emptied.
            raise self.damaged(1, "it is not a record")
        self._sound = bytearray(content[: len(content) - len(tail)])
        return records

    def damaged(self, line: int, reason: str) -> JournalError:
        if line == 1:
            return JournalError(
                f"{self.path} is not a study's journal, or is damaged at line 1: {reason}. "
                "Restore it from a copy, or give another path."
            )
        return JournalError(
            f"The journal {self.path} is damaged at line {line}: {reason}. Restore it from a "
            f"copy, or delete line {line} and all after it to go on from the runs before."
        )

    def _content(self) -> bytes:
        try:
            if not self.path.exists():
                return b""
            if not self.path.is_file():
                raise JournalError(
                    f"path must name a file, such as 'study/journal.jsonl'; {self.path} is not one."
                )
            if self.path.stat().st_size > MAX_JOURNAL_BYTES:
                raise JournalError(
                    f"{self.path} is larger than a journal may be "
                    f"({MAX_JOURNAL_BYTES // 2**20} MB). Give another path."
                )
            return self.path.read_bytes()
        except OSError as error:
            raise JournalError(f"The journal {self.path} cannot be read: {error}.") from error

    def _decode(self, line: bytes, number: int) -> Record | None:
        """The line's record, or None unless its checksum continues those before it."""
        try:
            record = json.loads(line)
            stated = record.pop("checksum", None)
            checksum = zlib.crc32(_encode(record), self._checksum)
        except (ValueError, TypeError, AttributeError, RecursionError):
            return None
        # Before the checksum, which a later format may compute in another way.
        version = record.get("format")
        if isinstance(version, int) and version > FORMAT:
            raise JournalError(
                f"The journal {self.path} has format {version} (line {number}), newer than format "
                f"{FORMAT}, which this version reads. Upgrade seqdesign-torch."
            )
        if stated != f"{checksum:08x}":
            return None
        self._checksum = checksum
        return record

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Be the only writer of a file that still holds what was read from it."""
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            lock = acquire(Path(f"{self.path}.lock"))
        except Timeout:
            raise StudyError(
                f"The journal {self.path} is locked: another process is running this study. "
                "Wait for it to end, or stop it."
            ) from None
        except (OSError, NotImplementedError) as error:
            raise StudyError(
                f"The journal {self.path} cannot be locked for writing: {error}. Give a path in a "
                "folder that you may write to."
            ) from error
        try:
            content = self._content()
            if not content.startswith(self._sound):
                raise self._changed()
            self._require_only_torn(content[len(self._sound) :])
            yield
        finally:
            lock.release()

    def _changed(self) -> StudyError:
        return StudyError(
            f"The journal {self.path} has changed since this study read it, probably through "
            "another process. Open the study again to go on from what it now holds."
        )

    def _require_only_torn(self, excess: bytes) -> None:
        if b"\n" in excess:
            raise self._changed()

    def append(self, record: Record) -> None:
        """Put the record on disk, in place of any torn line; on failure, leave none of it there."""
        checksum = zlib.crc32(_encode(record), self._checksum)
        line = _encode({**record, "checksum": f"{checksum:08x}"}) + b"\n"
        if self._sound and not self._sound.endswith(b"\n"):
            line = b"\n" + line
        end = len(self._sound)
        if end + len(line) > MAX_JOURNAL_BYTES:
            raise StudyError(
                f"The journal {self.path} has reached its limit of {MAX_JOURNAL_BYTES // 2**20} "
                "MB. Start a study with another path, and tell it these runs."
            )
        try:
            self._write_at(end, line)
        except OSError as error:
            raise StudyError(
                f"Could not write to the journal {self.path}: {error}. What it held is intact. "
                "Free some space or restore access, then try again."
            ) from error
        self._sound += line
        self._checksum = checksum

    def _write_at(self, end: int, line: bytes) -> None:
        # Unbuffered, so that closing the file cannot write again what was just taken back.
        with open(self.path, "r+b" if end else "a+b", buffering=0) as file:
            if file.seek(0, os.SEEK_END) < end:
                raise self._changed()
            file.seek(end)
            excess = file.readall()
            self._require_only_torn(excess)
            try:
                if excess:
                    file.truncate(end)
                    file.seek(end)
                written = 0
                while written < len(line):
                    written += file.write(line[written:])
                os.fsync(file.fileno())
            except BaseException:
                with suppress(OSError):
                    file.truncate(end)
                raise
        if not end:
            _sync_folder(self.path.parent)


def _sync_folder(folder: Path) -> None:
    """Make a new file's name outlive a power cut, on the systems that can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
