"""Where is the optimum of the output, or of its mean over an environment?"""

from collections.abc import Sequence
from typing import Any, ClassVar

from torch import Tensor

from ..acquisition.batches import STRATEGIES
from ..analysis.cliffs import Cliff
from ..inputs.environment import Environment, require_environment
from ..inputs.laws import Inputs
from ..numerics.checks import as_count
from .base import Answer, Goal, Proposal, State, Terms
from .best_run import BestRun
from .mean_response import MeanResponse


class _Optimum(Goal):
    CRITERIA = (*STRATEGIES, "monte_carlo", "random", "integrated")
    SIGN: ClassVar[float]

    def __init__(
        self,
        environment: Environment | None = None,
        *,
        output: str | None = None,
        criterion: str | None = None,
        tolerance: float | None = None,
        patience: int = 3,
        num_samples: int = 128,
    ) -> None:
        self.environment = None if environment is None else require_environment(environment)
        super().__init__(criterion or ("integrated" if environment else "joint"), tolerance, output)
        if environment and self.criterion not in ("integrated", "random"):
            raise ValueError(
                f"criterion={criterion!r} does not average over an environment; use 'integrated'."
            )
        if not environment and self.criterion == "integrated":
            raise ValueError("criterion='integrated' needs an environment; give one.")
        self.patience = as_count(patience, "patience")
        self.num_samples = as_count(num_samples, "num_samples", most=2**20)
        self.label = "Maximum" if self.SIGN > 0 else "Minimum"
        self.label += " mean response" if environment else ""

    def describe(self) -> dict[str, Any]:
        question: dict[str, Any] = {"kind": "maximize" if self.SIGN > 0 else "minimize"}
        if self.environment:
            question["environment"] = self.environment.describe()
        return question

    @property
    def _objective(self) -> BestRun | MeanResponse:
        if self.environment:
            return MeanResponse(self.SIGN, self.environment, self.num_samples)
        return BestRun(self.SIGN, self.criterion)

    def check(self, inputs: Inputs) -> None:
        self._objective.check(inputs)

    def doubt_from_failures(self) -> str:
        return "The search kept away from the failed runs, so a better optimum may lie near them."

    def prefers_plain(self, index: int, y: Tensor) -> bool:
        # On any other scale, each candidate needs its own sums over the environment.
        return self.environment is not None

    def sets_apart(self, cliff: Cliff) -> bool:
        return cliff.side != self.SIGN

    def doubt_from_cliff(self, cliff: Cliff) -> str:
        if not self.sets_apart(cliff):
            return super().doubt_from_cliff(cliff)
        return (
            f"{cliff}. They were left out of the model and the search kept away from them, so a "
            "better optimum may lie close to them. If you know their edge, bound the inputs there."
        )

    def propose(self, state: State, q: int) -> Proposal:
        answer = self._objective.answer(state, thorough=False)
        if self.criterion == "random":
            return Proposal(state.random_rows(state.region.candidates(max(1024, 4 * q)), q), answer)
        X, gain = self._objective.propose(state, q, answer.estimate)
        return Proposal(X, answer, float(gain))

    def conclude(self, state: State) -> Answer:
        return self._objective.answer(state, thorough=True)

    def words(self, answer: Answer, terms: Terms) -> list[str]:
        assert answer.best_x is not None
        best = terms.assigned(answer.details["best_names"], answer.best_x)
        return [*super().words(answer, terms), f"At: {best}"]

    def is_met(self, answer: Answer, gains: Sequence[float]) -> bool:
        if self.tolerance is None:
            return False
        recent, earlier = gains[-self.patience :], gains[: -self.patience]
        return bool(earlier) and max(recent) <= self.tolerance * max(earlier)


_ARGUMENTS = """

    Args:
        environment: inputs that cannot be controlled. The goal is then the controls with the best
            weighted mean response.
        output: its name, if the study has several.
        criterion: how a batch is chosen: "joint" ascent on q-EI (the default), "stepwise" q-EI,
            "cl_min", "cl_max", "cl_mix" or "believer"; for comparison, "random", or BoTorch's
            "monte_carlo" q-EI, which does not avoid failing regions.
            With an environment, "integrated" (the default) or "random".
        tolerance: stop when the expected improvement has been at most this share of its largest
            earlier value, `patience` times in a row.
        num_samples: draws of the mean response, with an environment.
    """


class Minimize(_Optimum):
    __doc__ = "The least output, or the least mean response." + _ARGUMENTS
    SIGN = -1.0


class Maximize(_Optimum):
    __doc__ = "The greatest output, or the greatest mean response." + _ARGUMENTS
    SIGN = 1.0
