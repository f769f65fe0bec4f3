"""The state of a study that replaying its records gives."""

from typing import Any

from .file import Record
from .records import IDENTITY, Failure, Point, Step


class Replay:
    """All that a study knows. Only `apply` changes it, whether live or in a replay."""

    def __init__(self) -> None:
        self.header: Record = {}
        self.next_number = 0
        self._forget_runs()

    def _forget_runs(self) -> None:
        self.pending: dict[int, Point] = {}
        self.X: list[Point] = []
        self.y: list[float] = []
        self.failures: list[Failure] = []
        self.memory: Any = None
        self.history: list[Step] = []
        self.notes: list[str] = []

    @property
    def finished(self) -> int:
        return len(self.y) + len(self.failures)

    @property
    def size(self) -> int:
        """All runs, finished or not."""
        return self.finished + len(self.pending)

    def apply(self, record: Record) -> None:
        """Raises ValueError, KeyError or TypeError if the record cannot follow those before it."""
        match record["event"]:
            case "study" if not self.size:
                self.header = {key: record[key] for key in IDENTITY}
            case "ask" if self.header:
                self._apply_ask(record)
            case "tell" if self.header:
                for run in record["runs"]:
                    self._apply_finish(run)
            case "dismiss" if self.header and not self.y:
                self._forget_runs()
            case event:
                raise ValueError(f"the event {event!r} cannot come here")

    def _apply_ask(self, record: Record) -> None:
        for run in record["runs"]:
            self.pending[run["number"]] = self._enrol(run)
        self.memory = record["memory"]
        if (step := record["step"]) is not None:
            low, high = map(float, step["interval"])
            gain = None if step["gain"] is None else float(step["gain"])
            self.history.append(Step(step["successes"], float(step["estimate"]), (low, high), gain))
        for note in record["notes"]:
            if note not in self.notes:
                self.notes.append(note)

    def _apply_finish(self, run: Record) -> None:
        x = self.pending.pop(run["number"], None) or self._enrol(run)
        if "cause" in run:
            self.failures.append(Failure(x, run["cause"]))
        else:
            self.y.append(float(run["y"]))
            self.X.append(x)

    def _enrol(self, run: Record) -> Point:
        if run["number"] != self.next_number:
            raise ValueError(f"run {run['number']} comes where run {self.next_number} should")
        if len(run["x"]) != len(self.header["names"]):
            raise ValueError(f"run {run['number']} has the wrong number of inputs")
        self.next_number += 1
        return tuple(map(float, run["x"]))
