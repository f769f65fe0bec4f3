"""Keeps what a study knows in step with its journal, through failed writes and interruptions."""

import os
import signal
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from itertools import islice
from typing import Any

from ..capacity import MAX_RUNS
from ..errors import StudyError
from ..inputs.distributions import Inputs
from ..simulators.base import Outcome
from ..simulators.outputs import UNNAMED
from ..tables.curves import Curve
from .amendments import amend_record, changes
from .file import FORMAT, JournalError, JournalFile, Record, as_stored
from .records import Finished, outputs_record, study_record, tell_record, upgrade_record
from .replay import Replay


class Recorder:
    """`known` changes only once the file, if there is one, holds the change.

    Staged records are the exception: opening the study again would give them again.
    """

    def __init__(self, path: str | os.PathLike[str] | None) -> None:
        self.known = Replay()
        self.file = None if path is None else JournalFile(path)
        self.unsaved: list[Finished] = []  # finished, but the write failed
        self.write_error = ""  # and why
        self.rescued: set[int] = set()  # the numbers of such runs that were saved later
        self._unsaved_by = "study"
        self._staged: list[Record] = []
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
            what, cure = key, ""
            change = f"{key} was {header[key]!r:.200} and is now {value!r:.200}"
            if key in ("names", "inputs", "categories"):
                what, change = "inputs", "; ".join(changes(header, as_stored(given)))
                cure = " To go on from its runs with these inputs, pass amend=True, or --amend."
            raise JournalError(
                f"The journal {self.file.path} belongs to a study with different {what}: "
                f"{change}. Restore the {what} to resume it, or give another path to start a new "
                f"study.{cure}"
            )
        return header

    def amend(self, inputs: Inputs) -> list[str]:
        """Stage these inputs in place of the journal's. Returns what has changed, in words."""
        if (record := amend_record(self.known, inputs)) is None:
            return []
        self._upgrade()
        self.stage(record)
        return record["changes"]

    def _upgrade(self) -> None:
        if self.known.format < FORMAT:
            self.stage(upgrade_record())

    def identify(
        self, outputs: Sequence[str] | None, sizes: Mapping[str, int], **header: Any
    ) -> None:
        """Stage the header, or what has changed since it was written."""
        known, outputs = self.known, outputs and list(outputs)
        same = all(
            known.header.get(key, value) == value for key, value in as_stored(header).items()
        )
        same_outputs = outputs == known.outputs and sizes == known.sizes
        if not known.header or not (known.size or (same and same_outputs)):
            return self.stage(study_record({**header, "outputs": outputs, "sizes": sizes}))
        self._upgrade()
        if outputs and not same_outputs:
            renamed = known.outputs is None and len(outputs) == 1 and outputs != [UNNAMED]
            self.stage(outputs_record(outputs, outputs[0] if renamed else None, sizes))
        for name in outputs or [UNNAMED]:
            self._require_size(name, sizes.get(name))

    def _require_size(self, name: str, size: int | None) -> None:
        for value in (run.y[name] for run in self.known.runs.values() if name in run.y):
            if (had := len(value) if isinstance(value, Curve) else None) != size:
                raise JournalError(
                    f"outputs gives {name!r} size={size}, but in the journal's runs it has "
                    f"size={had}. Restore that, give the output a new name, or start a new study."
                )

    def stage(self, record: Record) -> None:
        """Apply a record now and write it before the next, so that opening writes nothing."""
        self._staged.append(as_stored(record))
        self.known.apply(self._staged[-1])

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Hold the lock, having first saved what an earlier failed write left over."""
        if self._writing:
            raise StudyError("This study is busy in run, ask or tell. Wait for that call to end.")
        self._writing = True
        try:
            with nullcontext() if self.file is None else self.file.locked():
                finished = len(self.known.runs)
                self.finish([])
                self.rescued.update(islice(self.known.runs, finished, None))
                yield
        finally:
            self._writing = False

    def save_unsaved(self) -> None:
        if self.unsaved:
            with self.writing():
                pass

    def commit(self, *records: Record) -> None:
        with _uninterrupted():
            while self._staged:
                self._append(self._staged[0])
                del self._staged[0]
            for record in as_stored(records):
                for run in record.get("runs", ()):
                    run["x"] = list(self.known.by_name(run["x"]).values())
                self._append(record)
                self.known.apply(record)

    def _append(self, record: Record) -> None:
        if self.file is not None:
            self.file.append(record)

    def require_room(self, new: int, name: str) -> None:
        if self.known.size + new > MAX_RUNS:
            raise ValueError(
                f"{name} would add {new:,} runs to {self.known.size:,}, but a study holds at "
                f"most {MAX_RUNS:,}. Use fewer."
            )

    def finish(
        self, runs: Iterable[Finished], by: str = "", corrected: Mapping[int, Outcome] | None = None
    ) -> None:
        """Record the runs as one line, or keep them for the next attempt."""
        with _uninterrupted():
            self.unsaved += runs
            self._unsaved_by = by or self._unsaved_by
            if not (self.unsaved or corrected):
                return
            unused = self.known.next_number
            try:
                self.commit(tell_record(unused, self.unsaved, self._unsaved_by, corrected or {}))
            except StudyError as error:
                if not self.unsaved:
                    raise
                self.write_error = str(error)
                again = " The corrections were not made: tell them again." if corrected else ""
                raise StudyError(
                    f"{error}{again}\nThese finished runs are not in the journal. This Study "
                    "object keeps them, and saves them at its next run, ask or tell:\n"
                    + listing(self.known, self.unsaved)
                ) from error.__cause__
            self.unsaved = []


def listing(known: Replay, runs: Iterable[Finished]) -> str:
    """The runs at full precision, fit to be told again by hand."""

    def assigned(pairs: Iterable[tuple[str, Any]]) -> str:
        return ", ".join(f"{name} = {value!r}" for name, value in pairs)

    return "\n".join(
        f"  {'' if number is None else f'run {number}, '}{assigned(known.by_name(x).items())}: "
        + (assigned(outcome.y.items()) or f"failed: {outcome.cause}")
        for number, x, outcome in runs
    )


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
