"""What a journal records, and the line that each event is written as."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from .. import __version__
from ..simulators.base import Outcome
from .file import FORMAT, Record

IDENTITY = ("names", "inputs", "goal", "seed", "n_init")
Point = tuple[float, ...]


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


class Failure(NamedTuple):
    """A run that gave no output."""

    x: tuple[float, ...]
    cause: str


def study_record(header: Record) -> Record:
    version = f"seqdesign-torch {__version__}"
    return {"event": "study", "format": FORMAT, "written_by": version, **header}


def ask_record(
    first: int, X: Sequence[Sequence[float]], memory: Any, step: Step | None, notes: Sequence[str]
) -> Record:
    runs = [{"number": n, "x": list(x)} for n, x in enumerate(X, first)]
    fields = step and {name: _storable(value) for name, value in step._asdict().items()}
    return {"event": "ask", "runs": runs, "step": fields, "notes": list(notes), "memory": memory}


def tell_record(unused: int, finished: Iterable[Finished]) -> Record:
    """Runs that have no number take those from `unused` on."""
    runs: list[Record] = []
    for number, x, outcome in finished:
        if number is None:
            number, unused = unused, unused + 1
        output = {"cause": outcome.cause} if outcome.y is None else {"y": outcome.y}
        # x is repeated from the ask, so that the tell lines alone are a table of results.
        runs.append({"number": number, "x": list(x), **output})
    return {"event": "tell", "runs": runs}


def dismiss_record(reason: str) -> Record:
    return {"event": "dismiss", "reason": reason}


def _storable(value: Any) -> Any:
    """JSON has no infinity or NaN, so they go as the strings that `float` reads."""
    if isinstance(value, tuple):
        return [_storable(end) for end in value]
    return value if value is None or math.isfinite(value) else str(float(value))
