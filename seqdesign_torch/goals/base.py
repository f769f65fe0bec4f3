"""What a study asks of a goal: what it needs, its answer, the next runs, and its words."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from types import MappingProxyType
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..inputs.distributions import Inputs
from ..inputs.space import Space
from ..legacy import ReleasedGoal
from ..models.moments import Moments
from ..models.needs import Needs
from ..models.output import Output
from ..models.surrogate import Surrogate
from ..numerics.checks import require_choice
from .wording import Terms, briefly, estimate_words

Surrogates = Sequence[Surrogate]  # one for each of the goal's outputs
Memory = Mapping[str, Any]  # plain data that the journal keeps from one proposal to the next

# Besides the defaults, the criteria whose runs may be made coarse.
_WITH_LEVELS = ("integrated", "joint", "knowledge_gradient", "random")


class State(NamedTuple):
    """All that a goal sees of a study. The space's `rng` makes every random choice."""

    surrogates: Surrogates
    space: Space
    memory: Memory


@dataclass(frozen=True)
class Answer:
    """In the user's units. `details` become attributes of the study's `Result`."""

    estimate: float
    interval: tuple[float, float]
    where: Tensor  # `m x d` points that decide it
    best_x: Tensor | None = None
    details: dict[str, Any] = field(default_factory=dict)
    precision: float = math.inf  # what `tolerance` bounds
    warnings: Sequence[str] = ()  # the goal's own, beside those of every study
    moot: Collection[int] = ()  # the goal's outputs whose models do not matter to it
    workings: Any = None  # of a quick answer, what the proposal would otherwise compute again


class Proposal(NamedTuple):
    X: Tensor  # `q x d`
    answer: Answer  # the quick one, for the history
    gain: float | None = None  # the first run's expected improvement
    memory: Memory = MappingProxyType({})  # the entries that change
    idle: Collection[int] = ()  # the goal's outputs whose models need no new fit at the next step
    exact: int = 0  # how many of the first rows no coarse run can stand in for
    models: Sequence[Moments] = ()  # by which levels are chosen, if not the surrogates'


class Goal(ReleasedGoal):
    """A question for a study. Goals hold settings only, so one may serve many studies."""

    CRITERIA: ClassVar[tuple[str, ...]]
    label: str  # what the estimate is, in words
    output: str | int | None = None

    def __init__(self, criterion: str, tolerance: float | None, output: Any = None) -> None:
        if isinstance(output, bool) or not isinstance(output, str | int | None):
            raise ValueError(
                f"output must be the name of one output, or None; got {output!r:.200}."
            )
        require_choice(criterion, "criterion", self.CRITERIA)
        number = isinstance(tolerance, int | float) and 0 < tolerance < math.inf
        if tolerance is not None and not number:
            raise ValueError(f"tolerance must be a number above zero, or None; got {tolerance!r}.")
        self.criterion, self.tolerance, self.output = criterion, tolerance, output

    @property
    def _needs(self) -> Needs:
        raise NotImplementedError

    @property
    def _implied_outputs(self) -> Mapping[str, Output] | None:
        """Those of a study that is given none."""
        return None

    def _inputs_for(self, inputs: Inputs) -> Inputs:
        """Those that the runs may take."""
        return inputs

    def check(self, inputs: Inputs) -> None:
        """Refuse inputs that do not suit the goal, before any run."""

    def _check_stochastic(self, flags: Sequence[bool]) -> None:
        """Likewise, given which of its outputs are stochastic."""
        if any(flags) and self.criterion not in (self.CRITERIA[0], "integrated", "random"):
            raise ValueError(
                f"criterion={self.criterion!r} knows no stochastic output; use the default."
            )

    def _check_levels(self) -> None:
        """Likewise, if one input is a fidelity."""
        if self.criterion not in (self.CRITERIA[0], *_WITH_LEVELS):
            raise ValueError(f"criterion={self.criterion!r} knows no Fidelity; use the default.")

    def _estimate(self, state: State, thorough: bool) -> Answer:
        """The answer for the result if `thorough`, and else a quick one for a step."""
        raise NotImplementedError

    def _next_runs(self, state: State, answer: Answer, q: int) -> Proposal:
        raise NotImplementedError

    def propose(self, state: State, q: int) -> Proposal:
        answer = self._estimate(state, thorough=False)
        if self.criterion == "random":
            return Proposal(state.space.random(q), answer)
        return self._next_runs(state, answer, q)

    def conclude(self, state: State) -> Answer:
        return replace(self._estimate(state, thorough=True), workings=None)

    def is_met(self, answer: Answer, gains: Sequence[float]) -> bool:
        """Whether `tolerance` is reached, given an answer and every proposal's gain."""
        return self.tolerance is not None and answer.precision <= self.tolerance

    @property
    def outputs(self) -> list[str | int | None]:
        """Those that the question needs. None is a study's only one."""
        return [output.name for output in self._needs.outputs]

    def describe(self) -> dict[str, Any]:
        """The question as plain data, without its outputs or how it is pursued."""
        raise NotImplementedError

    def title(self, terms: Terms) -> str:
        return f"{self.label} of {terms.outputs[0]}" if terms.outputs else self.label

    def words(self, answer: Answer, terms: Terms) -> list[str]:
        """The answer as lines for the user to read."""
        return estimate_words(self.title(terms), answer.estimate, answer.interval, terms.unit())

    def sentence(self, answer: Answer, terms: Terms) -> str:
        """The answer for someone who knows nothing of the method."""
        value, low, high = (x + terms.unit() for x in briefly(answer.estimate, answer.interval))
        return f"{self.title(terms)}: {value}, and with 95% confidence from {low} to {high}."

    def cases(self, inputs: Inputs, answer: Answer, n: int) -> tuple[Tensor, Tensor, str]:
        """Up to n rows over which the output's spread matters, their weights, and their words."""
        X = inputs.sample(n, np.random.default_rng(0))
        return X, torch.ones_like(X[:, 0]), "over the inputs' distributions and ranges"

    def conditions_in_words(self, inputs: Inputs) -> list[str]:
        """What the answer assumes beyond the inputs' distribution, for a report."""
        return []

    def __repr__(self) -> str:
        settings = (f"{k}={v!r}" for k, v in vars(self).items() if k != "label" and k[0] != "_")
        return f"{type(self).__name__}({', '.join(settings)})"
