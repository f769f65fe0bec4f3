"""What stands behind a result: all the runs, and a surrogate of any output on demand."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..goals.base import Answer, Goal
from ..inputs.distributions import Inputs
from ..journal.replay import Run
from ..models.modeller import Modeller
from ..models.needs import Needs, OutputNeeds
from ..models.surrogate import Surrogate
from ..numerics.modes import outside_inference
from ..simulators.outputs import Outputs
from .runs import runs_of, threads_for


@dataclass(frozen=True)
class ResultContext:
    """As it was when the result was made: later runs change nothing here."""

    goal: Goal
    answer: Answer
    nominal: Inputs  # the inputs as the user gave them
    inputs: Inputs  # those of the runs, which tolerances take further
    outputs: Outputs
    runs: Mapping[int, Run]
    simulator: Sequence[str]  # its parts, as far as the journal knows them
    fitters: Mapping[str, Any]  # by output, as the study was given them
    settings: Mapping[str, Any]  # the advisor's
    surrogates: dict[str, Surrogate]  # by output; the goal's come first
    seeds: Mapping[int, int] | None = None  # by number, of the runs that were given one

    def name_of(self, output: str | int | None) -> str:
        if output is None:
            return next(iter(self.surrogates))
        return self.outputs.name_of(output)

    def surrogate(self, output: str | int | None) -> Surrogate:
        name = self.name_of(output)
        if name not in self.surrogates:
            self.surrogates[name] = self._fitted(name)
        return self.surrogates[name]

    def of_a_number(self, output: str | int | None, what: str) -> Surrogate:
        """The surrogate, for `what` that means nothing for a curve."""
        if (name := self.name_of(output)) in self.outputs.sizes:
            raise ValueError(
                f"{what} needs an output that is one number, but {name!r} is a curve. Return a "
                "number as a further output, such as the curve's peak, and ask about that."
            )
        return self.surrogate(name)

    @outside_inference
    def _fitted(self, name: str) -> Surrogate:
        needs = Needs([OutputNeeds(name)], by_rmse=True, takes_curves=True)
        models = [(name, self.fitters[name])]
        modeller = Modeller(
            needs, self.inputs, models, self.settings["device"], self.outputs.declared
        )
        runs = runs_of(self.runs.values(), [], [name], self.inputs.dim)
        with threads_for(len(runs.X)):
            return modeller.fit(runs, self.settings["n_init"], {}, self.rng(), thorough=True)[0][0]

    def rng(self) -> np.random.Generator:
        """Always the same, so that asking twice gives one answer."""
        return np.random.default_rng(self.settings["seed"])
