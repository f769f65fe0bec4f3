"""The state of a study that replaying its records gives. Each format only adds to the last."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ..inputs.columns import Columns
from ..inputs.labels import index_of
from ..simulators.base import Identity
from ..simulators.outputs import UNNAMED
from ..tables.curves import Curve, Value
from ..tables.numbers import read_output
from .file import Record
from .records import Point, Step

_HEADER = ("names", "inputs", "goal", "seed", "n_init")


class Run(NamedTuple):
    """A finished run."""

    x: Point
    y: Mapping[str, Value]  # the outputs that it has
    cause: str  # of those that it lacks
    told: bool  # by the user, not made by the study
    simulator: Mapping[str, str] | None  # the parts of the one that it counts as made with

    @property
    def has_failed(self) -> bool:
        """Whether the outputs that it lacks were sought. If not, it says nothing of failure."""
        return bool(self.cause or not self.y)

    def has(self, outputs: Sequence[str]) -> bool:
        return all(name in self.y for name in outputs)


@dataclass
class Track:
    """What a study keeps for one question."""

    question: Record  # the goal's description, and the names of its outputs
    memory: Any = None
    history: list[Step] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


class Replay:
    """All that a study knows. Only `apply` changes it, whether live or in a replay."""

    def __init__(self) -> None:
        self.header: Record = {}
        self.format = self.next_number = 0
        self.amended_at: int | None = None  # the next run's number at the last amendment
        self.outputs: list[str] | None = None
        self.sizes: dict[str, int] = {}  # of those that are curves
        self.simulator: Identity | None = None
        self.tracks: list[Track] = []  # the last is the one that runs are being chosen for
        self._forget_runs()

    def _forget_runs(self) -> None:
        self.pending: dict[int, Point] = {}
        self.runs: dict[int, Run] = {}  # in the order in which they finished
        self.withdrawn: list[tuple[int, Run]] = []  # as they were until retracted or corrected
        self.retracted: set[int] = set()
        self.seeds: dict[int, int] = {}  # of the runs that were given one
        self.suspects: set[int] = set()  # pending runs that were on a worker when it died
        self.tracks = [Track(track.question) for track in self.tracks[-1:]]

    @property
    def size(self) -> int:
        """All runs, finished or not."""
        return len(self.runs) + len(self.pending)

    def by_name(self, x: Point) -> dict[str, Any]:
        """With each category as its text."""
        return Columns(self.header["names"], labels=self.header["categories"]).written(x)

    def track(self, question: Record) -> Track:
        return next((t for t in self.tracks if t.question == question), None) or Track(question)

    def apply(self, record: Record) -> None:
        """Raises ValueError, KeyError or TypeError if the record cannot follow those before it."""
        event = record["event"]
        step = getattr(self, f"_apply_{event}", None)
        if step is None or (self.size if event == "study" else not self.header):
            raise ValueError(f"the event {event!r} cannot come here")
        step(record)

    def _apply_study(self, record: Record) -> None:
        self.header = {key: record[key] for key in _HEADER}
        self.header["categories"] = record.get("categories", {})
        self.format, self.outputs, self.simulator = record["format"], record.get("outputs"), None
        self.sizes = record.get("sizes", {})
        self.tracks = [Track({"goal": record["goal"], "of": record.get("of", [UNNAMED])})]
        self._forget_runs()

    def _apply_upgrade(self, record: Record) -> None:
        self.format = record["format"]

    def _apply_amend(self, record: Record) -> None:
        def moved(x: Point) -> Point:
            return as_point({**record["earlier"], **self.by_name(x)}, record)

        self.pending = {number: moved(x) for number, x in self.pending.items()}
        self.runs = {number: run._replace(x=moved(run.x)) for number, run in self.runs.items()}
        withdrawn, self.withdrawn = self.withdrawn, []
        for number, run in withdrawn:
            with suppress(ValueError):  # its category is gone, so no row can be told as it
                self.withdrawn.append((number, run._replace(x=moved(run.x))))
        self.header = self.header | {key: record[key] for key in ("names", "inputs", "categories")}
        self.amended_at = self.next_number
        # The answers so far were to questions about other inputs.
        self.tracks = [Track(track.question, notes=track.notes) for track in self.tracks]

    def _apply_outputs(self, record: Record) -> None:
        self.outputs, self.sizes = record["names"], record.get("sizes", {})
        if (name := record["formerly_unnamed"]) is None:
            return

        def renamed(values: Mapping[str, Any]) -> dict[str, Any]:
            return {name if key == UNNAMED else key: value for key, value in values.items()}

        self.runs = {number: run._replace(y=renamed(run.y)) for number, run in self.runs.items()}
        self.withdrawn = [(n, run._replace(y=renamed(run.y))) for n, run in self.withdrawn]
        self.simulator = self.simulator and self.simulator._replace(
            reads=renamed(self.simulator.reads)
        )
        for track in self.tracks:
            track.question = {**track.question, "of": [name] * len(track.question["of"])}

    def _apply_question(self, record: Record) -> None:
        track = self.track({key: record[key] for key in ("goal", "of")})
        self.tracks = [*(other for other in self.tracks if other is not track), track]

    def _apply_ask(self, record: Record) -> None:
        for run in record["runs"]:
            self.pending[run["number"]] = self._enrol(run)
            if "seed" in run:
                self.seeds[run["number"]] = run["seed"]
        track = self.tracks[-1]
        track.memory = record["memory"]
        if (step := record["step"]) is not None:
            low, high = map(float, step["interval"])
            gain = None if step["gain"] is None else float(step["gain"])
            track.history.append(
                Step(step["successes"], float(step["estimate"]), (low, high), gain)
            )
        track.notes = list(dict.fromkeys([*track.notes, *record["notes"]]))

    def _apply_tell(self, record: Record) -> None:
        for run in record["runs"]:
            asked = self.pending.pop(run["number"], None)
            told = record["by"] == "user" if "by" in record else asked is None
            parts = self.simulator and self.simulator.parts
            self.runs[run["number"]] = Run(asked or self._enrol(run), *_outputs(run), told, parts)
        self._correct(record)

    def _apply_simulator(self, record: Record) -> None:
        if self.simulator is None:  # nothing says that the earlier runs had another
            self.runs = {n: run._replace(simulator=record["parts"]) for n, run in self.runs.items()}
        self.simulator = Identity(record["parts"], record["reads"])
        self._correct(record)

    def _apply_accept(self, record: Record) -> None:
        parts = self.simulator and self.simulator.parts
        for number in record["numbers"]:
            self.runs[number] = self.runs[number]._replace(simulator=parts)

    def _apply_suspect(self, record: Record) -> None:
        self.suspects.update(record["numbers"])

    def _apply_retract(self, record: Record) -> None:
        self._unsee({n: {} for n in record["numbers"] if n not in self.pending})
        for number in record["numbers"]:
            if self.pending.pop(number, None) is None:
                self.withdrawn.append((number, self.runs.pop(number)))
            self.retracted.add(number)

    def _apply_dismiss(self, record: Record) -> None:
        if any(run.y for run in self.runs.values()):
            raise ValueError("runs that have outputs cannot be dismissed")
        self._forget_runs()

    def _correct(self, record: Record) -> None:
        corrected = {run["number"]: _outputs(run) for run in record.get("corrected", ())}
        self._unsee({number: y for number, (y, _) in corrected.items()})
        for number, (y, cause) in corrected.items():
            self.withdrawn.append((number, self.runs[number]))
            self.runs[number] = self.runs[number]._replace(y=y, cause=cause)

    def _unsee(self, changes: Mapping[int, Mapping[str, Value]]) -> None:
        """Drop the steps, and the memory, that rest on outputs which are about to change."""
        for track in self.tracks if changes else ():
            outputs, sound = track.question["of"], 0
            for number, run in self.runs.items():
                y = changes.get(number, run.y)
                if any(y.get(name) != run.y.get(name) for name in outputs):
                    track.history = [step for step in track.history if step.successes <= sound]
                    track.memory = None
                    break
                sound += run.has(outputs)

    def _enrol(self, run: Record) -> Point:
        if run["number"] != self.next_number:
            raise ValueError(f"run {run['number']} comes where run {self.next_number} should")
        if len(run["x"]) != len(self.header["names"]):
            raise ValueError(f"run {run['number']} has the wrong number of inputs")
        self.next_number += 1
        return as_point(dict(zip(self.header["names"], run["x"], strict=True)), self.header)


def as_point(values: Mapping[str, Any], header: Record) -> Point:
    """From values by name, as a journal has them."""
    labels = header["categories"]
    return tuple(
        float(index_of(values[k], labels[k], k) if k in labels else values[k])
        for k in header["names"]
    )


def _outputs(run: Record) -> tuple[dict[str, Value], str]:
    if "y" not in run:
        return {}, run["cause"]
    y = run["y"] if isinstance(run["y"], dict) else {UNNAMED: run["y"]}
    return {name: _value(x) for name, x in y.items()}, run.get("cause", "")


def _value(stored: Any) -> Value:
    return Curve(map(float, stored)) if isinstance(stored, list) else read_output(stored)
