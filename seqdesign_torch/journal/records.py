"""What a journal records, and the line that each event is written as."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self

from .. import __version__
from ..simulators.base import Identity, Outcome
from ..simulators.outputs import UNNAMED
from ..tables.numbers import side_of
from .file import FORMAT, Record

Point = tuple[float, ...]

_OPTIONAL = ("categories", "sizes")


class Finished(NamedTuple):
    """A run to record. One that the study did not ask for has no number yet."""

    number: int | None
    x: Point
    outcome: Outcome


class Step(NamedTuple):
    """The answer as it stood after a number of successful runs."""

    successes: int
    estimate: float
    interval: tuple[float, float]
    gain: float | None = None  # the expected improvement of the next proposal, for an optimum


class _Failure(NamedTuple):
    x: tuple[float, ...]
    cause: str


class Failure(_Failure):
    """A run that gave no output: the pair `(x, cause)`, which also has the run's `number`."""

    number: int | None = None

    def __new__(cls, x: tuple[float, ...], cause: str, number: int | None = None) -> Self:
        failure = super().__new__(cls, x, cause)
        failure.number = number
        return failure

    def __repr__(self) -> str:
        return f"Failure(x={self.x!r}, cause={self.cause!r}, number={self.number!r})"


def _stamp() -> Record:
    return {"format": FORMAT, "written_by": f"seqdesign-torch {__version__}"}


def study_record(header: Record) -> Record:
    fields = {key: value for key, value in header.items() if value or key not in _OPTIONAL}
    return {"event": "study", **_stamp(), **fields}


def upgrade_record() -> Record:
    return {"event": "upgrade", **_stamp()}


def outputs_record(
    names: Sequence[str], formerly_unnamed: str | None, sizes: Mapping[str, int]
) -> Record:
    fields = {"names": list(names), "formerly_unnamed": formerly_unnamed}
    return {"event": "outputs", **fields, **({"sizes": dict(sizes)} if sizes else {})}


def question_record(question: Record) -> Record:
    return {"event": "question", **question}


def ask_record(
    first: int,
    X: Sequence[Sequence[float]],
    memory: Any,
    step: Step | None,
    notes: Sequence[str],
    seeds: Sequence[int] = (),
) -> Record:
    runs = [{"number": n, "x": list(x)} for n, x in enumerate(X, first)]
    for run, seed in zip(runs, seeds, strict=False):
        run["seed"] = seed
    fields = step and {name: _storable(value) for name, value in step._asdict().items()}
    return {"event": "ask", "runs": runs, "step": fields, "notes": list(notes), "memory": memory}


def tell_record(
    unused: int, finished: Iterable[Finished], by: str, corrected: Mapping[int, Outcome]
) -> Record:
    """Runs that have no number take those from `unused` on. `by` is "user" or "study"."""
    runs: list[Record] = []
    for number, x, outcome in finished:
        if number is None:
            number, unused = unused, unused + 1
        # x is repeated from the ask, so that the tell lines alone are a table of results.
        runs.append({"number": number, "x": list(x), **_outputs(outcome)})
    return {"event": "tell", "by": by, "runs": runs, **_corrections(corrected)}


def simulator_record(identity: Identity, corrected: Mapping[int, Outcome]) -> Record:
    """With the outputs that were read again, so that a crash leaves both or neither."""
    return {"event": "simulator", **identity._asdict(), **_corrections(corrected)}


def numbers_record(event: str, numbers: Iterable[int]) -> Record:
    """For "retract", "accept" and "suspect"."""
    return {"event": event, "numbers": list(numbers)}


def dismiss_record(reason: str) -> Record:
    return {"event": "dismiss", "reason": reason}


def _outputs(outcome: Outcome) -> Record:
    y = {name: repr(x) if side_of(x) else x for name, x in outcome.y.items()}
    fields = {"y": y[UNNAMED] if list(y) == [UNNAMED] else y} if y else {}
    return fields | ({"cause": outcome.cause} if outcome.cause or not outcome.y else {})


def _corrections(corrected: Mapping[int, Outcome]) -> Record:
    runs = [{"number": number, **_outputs(outcome)} for number, outcome in corrected.items()]
    return {"corrected": runs} if runs else {}


def _storable(value: Any) -> Any:
    """JSON has no infinity or NaN, so they go as the strings that `float` reads."""
    if isinstance(value, tuple):
        return [_storable(end) for end in value]
    return value if value is None or math.isfinite(value) else str(float(value))
