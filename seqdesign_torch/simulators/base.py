"""Simulators that know their run's number, and what comes back from a run.

Workers import this module to run a `Simulator`, so it must not import torch.
"""

import math
import traceback
from pathlib import Path
from typing import NamedTuple

from ..capacity import MAX_CAUSE_CHARACTERS


class Setting(NamedTuple):
    """What a study tells its simulator before the first run."""

    names: list[str]  # of the inputs, in the order of a row
    whole: list[str]  # the inputs that take whole numbers only
    journal: Path | None
    unfinished: list[list[float]]
    local: bool  # whether the runs are made on this machine


class RunFailed(Exception):
    """Raised by a simulator for a run with no output. The message is recorded as the cause."""


class Simulator:
    """The base of simulators that need the run's number, say to give each run a folder.

    An instance must be picklable to be sent to other processes.
    """

    def run(self, number: int, row: list[float]) -> float:
        """The output at the inputs `row`.

        `number` is unique in the study, counts from 0, and is the same when an unfinished run is
        issued again.
        """
        raise NotImplementedError(f"{type(self).__name__} must define run(number, row).")

    def stop(self) -> None:
        """End the runs in progress. Called in the driving process on Ctrl-C or any error."""

    def _for_study(self, setting: Setting) -> "Simulator":
        """The simulator for one call of `Study.run`. Refuse here what would fail at every run."""
        return self


class Outcome(NamedTuple):
    """An output, or the cause of there being none. Plain data, as exceptions may not pickle."""

    y: float | None = None
    cause: str = ""
    trace: str = ""
    malformed: bool = False  # the simulator returned, but not one number for each run

    @classmethod
    def of_value(cls, y: float, cause: str | None = None) -> "Outcome":
        if math.isfinite(y):
            return cls(y)
        return cls(cause=_shortened(cause or f"the output was {y}"))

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


def run_simulator(simulator: Simulator, number: int, row: list[float]) -> Outcome:
    try:
        value = simulator.run(number, list(row))
    except (Exception, SystemExit) as error:  # wrapped scripts often fail through sys.exit
        return Outcome.of_error(error)
    try:
        return Outcome.of_value(float(value))
    except (TypeError, ValueError, OverflowError, RuntimeError):
        cause = f"{type(simulator).__name__}.run must return one number; got {value!r:.200}."
        return Outcome(cause=cause, malformed=True)
