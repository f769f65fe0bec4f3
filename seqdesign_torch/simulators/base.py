"""Simulators that know their run's number, and what comes back from a run.

Workers import this module to run a `Simulator`, so it must not import torch.
"""

import traceback
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from ..capacity import MAX_CAUSE_CHARACTERS
from ..inputs.columns import Columns
from ..numerics.arrays import as_float
from ..tables.curves import Curve, Value, is_finite
from ..tables.numbers import Reading, side_of, with_side
from .outputs import UNNAMED, Outputs
from .seeds import seeded


class Setting(NamedTuple):
    """What a study tells its simulator before the first run."""

    columns: Columns
    journal: Path | None
    unfinished: list[list[float]]
    local: bool  # whether the runs are made on this machine
    outputs: Outputs = Outputs()


class Identity(NamedTuple):
    """What a journal keeps of a simulator, to notice a change. Plain data."""

    parts: dict[str, str]  # a digest of each thing that decides a run, by what to call it
    reads: dict[str, Any]  # for each output, how it is read from a run's folder


class RunFailed(Exception):
    """Raised by a simulator for a run with no output. The message is recorded as the cause."""


class Simulator:
    """The base of simulators that need the run's number, say to give each run a folder.

    An instance must be picklable to be sent to other processes.
    """

    def run(self, number: int, row: list[float]) -> Any:
        """The output at the inputs `row`; with several, a dict by name or a list in order.

        A curve is a sequence of numbers. `number` is unique in the study, counts from 0, and is
        the same when an unfinished run is issued again. So is `seed`, which a subclass may take as
        a further parameter if an output is stochastic.
        """
        raise NotImplementedError(f"{type(self).__name__} must define run(number, row).")

    def stop(self) -> None:
        """End the runs in progress. Called in the driving process on Ctrl-C or any error."""

    def _for_study(self, setting: Setting) -> "Simulator":
        """The simulator for one call of `Study.run`. Refuse here what would fail at every run."""
        return self


class Outcome(NamedTuple):
    """A run's outputs, and why any is missing. Plain data, as exceptions may not pickle."""

    y: Mapping[str, Value] = {}  # finite
    cause: str = ""
    trace: str = ""
    malformed: bool = False  # the simulator returned, but not one number for each run and output
    texts: Mapping[str, str] = {}  # that the outputs were read from

    @classmethod
    def of_values(cls, values: Mapping[str, Value], cause: str | None = None) -> "Outcome":
        y = {
            name: x if isinstance(x, Curve) else with_side(x, side_of(x))
            for name, x in values.items()
            if is_finite(x)
        }
        notes = {name: x.note for name, x in values.items() if isinstance(x, Reading)}
        reasons = [
            notes.get(name) or f"{'the output' if name == UNNAMED else name} was {x}"
            for name, x in values.items()
            if name not in y
        ]
        cause = _shortened(cause or "; ".join(reasons))
        return cls(y, cause, texts={name: note for name, note in notes.items() if name in y})

    @classmethod
    def of_error(cls, error: BaseException) -> "Outcome":
        if isinstance(error, RunFailed):
            return cls(cause=_shortened(str(error) or "the run failed"))
        cause = f"{type(error).__name__}: {error}".removesuffix(": ")
        return cls(cause=_shortened(cause), trace="".join(traceback.format_exception(error)))


def _shortened(cause: str) -> str:
    if len(cause) <= MAX_CAUSE_CHARACTERS:
        return cause
    half = (MAX_CAUSE_CHARACTERS - 5) // 2
    return f"{cause[:half]} ... {cause[-half:]}"


def outcomes_of(value: Any, outputs: Outputs, rows: int, what: str) -> list[Outcome] | Outcome:
    """An outcome for each run in what was returned, or a single one if that is malformed."""
    if value is None:  # NumPy would read a forgotten return as NaN
        return Outcome(cause=f"{what} must return its outputs; it returned None.", malformed=True)
    readings = value if isinstance(value, dict) else {outputs.names[0]: value}
    if rows == 1 and all(isinstance(readings.get(name), Reading | Curve) for name in outputs.names):
        return [Outcome.of_values(readings)]
    try:
        given = outputs.read(value, rows, f"The output of {what}")
    except (ValueError, OverflowError, RuntimeError) as error:
        return Outcome(cause=_shortened(str(error)), malformed=True)
    return [Outcome.of_values(row, given.note) for row in given.rows]


def run_simulator(
    simulator: Simulator, outputs: Outputs, number: int, row: list[float], seed: int | None = None
) -> Outcome:
    try:
        value = simulator.run(number, list(row), **seeded(simulator.run, seed))
    except (Exception, SystemExit) as error:  # wrapped scripts often fail through sys.exit
        return Outcome.of_error(error)
    outcomes = outcomes_of(value, outputs, 1, f"{type(simulator).__name__}.run")
    if not isinstance(outcomes, Outcome):
        return outcomes[0]
    if outputs.sizes:
        return outcomes
    try:  # whatever else can be made a number
        return Outcome.of_values(dict(zip(outputs.names, [as_float(value)], strict=True)))
    except (TypeError, ValueError, OverflowError, RuntimeError):
        wanted = f"{type(simulator).__name__}.run must return one number for each output."
        return outcomes._replace(cause=f"{wanted} {outcomes.cause}")
