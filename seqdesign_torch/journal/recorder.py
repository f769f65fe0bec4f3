"""Keeps what a study knows in step with its journal, through failed writes and interruptions."""

import os
import signal
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

from ..errors import StudyError
from .file import JournalError, JournalFile, Record, as_stored
from .records import Finished, study_record, tell_record
from .replay import Replay


class Recorder:
    """`known` changes only once the file, if there is one, holds the change."""

    def __init__(self, path: str | os.PathLike[str] | None) -> None:
        self.known = Replay()
        self.file = None if path is None else JournalFile(path)
        self.unsaved: list[Finished] = []  # finished, but the write failed
        self._header: Record = {}
        self._writing = False
        if self.file is not None:
            for line, record in enumerate(self.file.read(), 1):
                try:
                    self.known.apply(record)
                except KeyError as error:
                    raise self.file.damaged(line, f"the field {error} is missing") from None
                except (TypeError, ValueError) as error:
                    raise self.file.damaged(line, str(error)) from None

    def recall(self, **given: Any) -> Record:
        """The journal's header, once it is known to agree with each of `given` that is not None.

        A journal without runs binds nobody: correcting the inputs may be the very cure for first
        runs that all failed.
        """
        header = self.known.header
        for key, value in as_stored(given).items():
            if not header or value is None or value == header[key]:
                continue
            if not self.known.size:
                return {}
            assert self.file is not None
            what = "inputs" if key == "names" else key
            if key == "inputs":
                change = _changed_law(header[key]["law"], value["law"], header["names"])
            else:
                change = _difference(header[key], value, key)
            raise JournalError(
                f"The journal {self.file.path} belongs to a study with different {what}: "
                f"{change}. Restore the {what} to resume it, or give another path to start a new "
                "study."
            )
        return header

    def identify(self, **header: Any) -> None:
        """Set the header. It is written with the first record, so that opening writes nothing."""
        self._header = as_stored(header)

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Hold the lock, having first saved what an earlier failed write left over."""
        if self._writing:
            raise StudyError("This study is busy in run, ask or tell. Wait for that call to end.")
        self._writing = True
        try:
            with nullcontext() if self.file is None else self.file.locked():
                self.finish([])
                yield
        finally:
            self._writing = False

    def commit(self, record: Record) -> None:
        with _uninterrupted():
            opening = [] if self.known.header == self._header else [study_record(self._header)]
            for each in as_stored([*opening, record]):
                if self.file is not None:
                    self.file.append(each)
                self.known.apply(each)

    def finish(self, runs: Iterable[Finished]) -> None:
        """Record the runs as one line, or keep them for the next attempt."""
        with _uninterrupted():
            self.unsaved += runs
            if not self.unsaved:
                return
            try:
                self.commit(tell_record(self.known.next_number, self.unsaved))
            except StudyError as error:
                raise StudyError(
                    f"{error}\nThese finished runs are not in the journal. This Study object keeps "
                    "them, and saves them at its next run, ask or tell:\n"
                    + _listing(self._header["names"], self.unsaved)
                ) from error.__cause__
            self.unsaved = []


def _listing(names: Sequence[str], runs: Iterable[Finished]) -> str:
    """The runs at full precision, fit to be told again by hand."""
    lines = []
    for _, x, outcome in runs:
        inputs = ", ".join(f"{name} = {value!r}" for name, value in zip(names, x, strict=True))
        output = f"failed: {outcome.cause}" if outcome.y is None else f"y = {outcome.y!r}"
        lines.append(f"  {inputs}: {output}")
    return "\n".join(lines)


def _changed_law(old: Any, new: Any, names: Sequence[str]) -> str:
    """Which inputs differ. Their fingerprints would mean nothing to the user."""
    per_input = all(
        isinstance(law, list) and len(law) == len(names) and all(isinstance(m, list) for m in law)
        for law in (old, new)
    )
    if not per_input:
        return "their law or table has changed"
    changed = [name for name, was, now in zip(names, old, new, strict=True) if was != now]
    return f"the range or law of {', '.join(changed)} has changed"


def _difference(old: Any, new: Any, where: str) -> str:
    """The first place at which two JSON values differ."""
    if isinstance(old, dict) and isinstance(new, dict) and old.keys() == new.keys():
        key = next(key for key in old if old[key] != new[key])
        return _difference(old[key], new[key], f"{where}.{key}")
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        index = next(i for i in range(len(old)) if old[i] != new[i])
        return _difference(old[index], new[index], f"{where}[{index}]")
    return f"{where} was {old!r:.200} and is now {new!r:.200}"


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Put off signals whose handlers may raise between the write and the update of `known`."""
    handlers: dict[int, Any] = {}
    received: list[int] = []
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            if callable(signal.getsignal(number)):
                handlers[number] = signal.signal(number, lambda number, _: received.append(number))
    try:
        yield
    finally:
        for each, handler in handlers.items():
            signal.signal(each, handler)
        if received:
            signal.raise_signal(received[0])
