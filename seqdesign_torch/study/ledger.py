"""The records of a journal, and the state of the study that replaying them gives."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from .. import __version__
from .journal import FORMAT, Record
from .result import Failure, Step
from .simulator import Outcome

Point = tuple[float, ...]


class Finished(NamedTuple):
    """A run to record. One that the study did not ask for has no number yet."""

    number: int | None
    x: Point
    outcome: Outcome


class Ledger:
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

    def ask_record(
        self, X: Sequence[Sequence[float]], memory: Any, step: Step | None, notes: Sequence[str]
    ) -> Record:
        return {
            "event": "ask",
            "runs": [{"number": n, "x": list(x)} for n, x in enumerate(X, self.next_number)],
            "step": None if step is None else _step_fields(step),
            "notes": list(notes),
            "memory": memory,
        }

    def tell_record(self, finished: Iterable[Finished]) -> Record:
        runs: list[Record] = []
        unused = self.next_number
        for number, x, outcome in finished:
            if number is None:
                number, unused = unused, unused + 1
            output = {"cause": outcome.cause} if outcome.y is None else {"y": outcome.y}
            # x is repeated from the ask, so that the tell lines alone are a table of results.
            runs.append({"number": number, "x": list(x), **output})
        return {"event": "tell", "runs": runs}

    def apply(self, record: Record) -> None:
        """Raises ValueError, KeyError or TypeError if the record cannot follow those before it."""
        match record["event"]:
            case "study" if not self.size:
                self.header = {key: record[key] for key in _IDENTITY}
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


_IDENTITY = ("names", "inputs", "goal", "seed", "n_init")


def study_record(header: Record) -> Record:
    version = f"seqdesign-torch {__version__}"
    identity = {key: header[key] for key in _IDENTITY}
    return {"event": "study", "format": FORMAT, "written_by": version, **identity}


def dismiss_record(reason: str) -> Record:
    return {"event": "dismiss", "reason": reason}


def _step_fields(step: Step) -> Record:
    return {
        "successes": int(step.successes),
        "estimate": _number(step.estimate),
        "interval": [_number(end) for end in step.interval],
        "gain": None if step.gain is None else _number(step.gain),
    }


def _number(value: float) -> float | str:
    """JSON has no infinity or NaN, so they go as the strings that `float` reads."""
    return float(value) if math.isfinite(value) else str(float(value))
