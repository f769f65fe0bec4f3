"""What stands behind a result: all the runs, and an emulator of any output on demand."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..analysis.emulator import Emulator
from ..goals.base import Answer, Goal
from ..goals.emulate import Emulate
from ..inputs.distributions import Inputs
from ..journal.replay import Run
from ..simulators.outputs import Outputs
from .advisor import Advisor, Runs


@dataclass(frozen=True)
class Background:
    """As it was when the result was made: later runs change nothing here."""

    goal: Goal
    answer: Answer
    law: Inputs  # the inputs as the user gave them
    inputs: Inputs  # those of the runs, which tolerances take further
    outputs: Outputs
    runs: Mapping[int, Run]
    simulator: Sequence[str]  # its parts, as far as the journal knows them
    fitters: Mapping[str, Any]  # by output, as the study was given them
    settings: Mapping[str, Any]  # the advisor's
    emulators: dict[str, Emulator]  # by output; the goal's come first

    def name_of(self, output: str | int | None) -> str:
        if output is None:
            return next(iter(self.emulators))
        return self.outputs.name_of(output)

    def emulator(self, output: str | int | None) -> Emulator:
        name = self.name_of(output)
        if name not in self.emulators:
            fitter = [(name, self.fitters[name])]
            settings: dict[str, Any] = {**self.settings, "n_init": None}
            advisor = Advisor(_AnyOutput(), self.inputs, fitter, **settings)
            runs = Runs.of(self.runs.values(), [], [name], self.inputs.dim)
            self.emulators[name] = advisor.emulator(runs)
        return self.emulators[name]

    def rng(self) -> np.random.Generator:
        """Always the same, so that asking twice gives one answer."""
        return np.random.default_rng(self.settings["seed"])


class _AnyOutput(Emulate):
    def sets_apart(self, cliff: Any) -> bool:
        return True
