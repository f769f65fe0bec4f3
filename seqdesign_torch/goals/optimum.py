"""Where is the optimum of the output, or of its mean over an environment?"""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, ClassVar

from torch import Tensor

from ..inputs.distributions import Inputs
from ..inputs.environment import Environment, require_environment
from ..models.sentinels import Cliff
from ..numerics.checks import as_count
from ..search.batches import STRATEGIES
from .base import Answer, Goal, Proposal, State, Terms, briefly
from .best_run import BestRun
from .feasible_run import FeasibleRun
from .limits import Limit, as_limits, limit_lines
from .mean_response import MeanResponse, check_environment
from .robust_design import RobustDesign, with_errors
from .wishes import wishes_of


class _Optimum(Goal):
    CRITERIA = (*STRATEGIES, "monte_carlo", "random", "integrated")
    SIGN: ClassVar[float]
    _nominal: Inputs | None = None

    def __init__(
        self,
        environment: Environment | None = None,
        *,
        output: str | None = None,
        subject_to: Limit | Iterable[Limit] = (),
        risk: str = "mean",
        alpha: float | None = None,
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
        self.subject_to, self.risk, self.alpha = as_limits(subject_to, "subject_to"), risk, alpha
        self._wishes = wishes_of(self.SIGN, self.environment, self.subject_to, risk, alpha)
        if self.subject_to and self.criterion not in ("joint", "integrated", "random"):
            raise ValueError(f"criterion={criterion!r} knows no limits; use the default.")
        self.label = "Maximum" if self.SIGN > 0 else "Minimum"
        self._measure = ""
        if self._wishes:
            level = self._wishes.level
            percent = f"{100 * (level if self.SIGN < 0 else 1 - level):.6g}%"
            worst = f"mean of the worst {100 * (1 - level):.6g}%"
            measures = {"mean": "mean response", "quantile": f"{percent} quantile", "cvar": worst}
            self.label += f" {measures[risk]}"
            self._measure = "mean" if risk == "mean" else f"{measures[risk]} of the"

    @property
    def outputs(self) -> list[str | int | None]:
        return [self.output, *(limit.output for limit in self.subject_to)]

    def on(self, inputs: Inputs) -> tuple[Goal, Inputs]:
        if not (self.environment and self.environment.errors):
            return self, inputs
        bound = copy.copy(self)
        bound._nominal = inputs
        return bound, with_errors(inputs, self.environment)

    def describe(self) -> dict[str, Any]:
        question: dict[str, Any] = {"kind": "maximize" if self.SIGN > 0 else "minimize"}
        if self.environment:
            question["environment"] = self.environment.describe()
        if self.subject_to:
            question["limits"] = [limit._describe() for limit in self.subject_to]
        if self._wishes and self.risk != "mean":
            question |= {"risk": self.risk, "alpha": self._wishes.level}
        return question

    @property
    def _objective(self) -> BestRun | FeasibleRun | MeanResponse | RobustDesign:
        if self._wishes is None:
            limits = self.subject_to
            return FeasibleRun(self.SIGN, limits) if limits else BestRun(self.SIGN, self.criterion)
        environment = self._wishes.environment
        if self.subject_to or self.risk != "mean" or environment.errors:
            return RobustDesign(self._wishes, self._nominal)
        return MeanResponse(self.SIGN, environment, self.num_samples)

    def check(self, inputs: Inputs) -> None:
        if self.environment:
            check_environment(self.environment, inputs)
        elif self.criterion == "monte_carlo" and inputs.fixed.any():
            raise ValueError("criterion='monte_carlo' needs continuous inputs; use the default.")

    def doubt_from_failures(self) -> str:
        return "The search kept away from the failed runs, so a better optimum may lie near them."

    def _levels(self, index: int) -> Sequence[float]:
        return [level for _, level in self.subject_to[index - 1]._sides] if index else []

    def origins(self, index: int, y: Tensor) -> Sequence[float]:
        if not index:
            # On any other scale, each of a mean response's candidates needs its own sums.
            return [0.0] * (not isinstance(self._objective, MeanResponse))
        limit = self.subject_to[index - 1]
        # A limit at 0 is mostly on a ratio less 1, or on 1 less a ratio.
        return [-1.0, 1.0] if 0 in limit.ends else [0.0] * limit._has_logarithm(y)

    def sets_apart(self, cliff: Cliff) -> bool:
        if not cliff.output:
            return cliff.side != self.SIGN
        low, high = self.subject_to[cliff.output - 1].ends
        return cliff.high < low or cliff.low > high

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
        return Proposal(X, answer, None if gain is None else float(gain))

    def conclude(self, state: State) -> Answer:
        answer = self._objective.answer(state, thorough=True)
        if answer.details.get("feasible", True):
            return answer
        what = "controls were found that meet" if self.environment else "run meets"
        doubt = (
            f"No {what} every limit, so the answer is only the nearest. Make more runs, or loosen "
            "a limit."
        )
        return replace(answer, doubts=[doubt])

    def sentence(self, answer: Answer, terms: Terms) -> str:
        assert answer.best_x is not None
        place = terms.assigned(answer.details["best_names"], answer.best_x, digits=4)
        value, unit = briefly(answer)[0], terms.unit()
        what = f"{self._measure} {terms.output}".strip()
        if not answer.details.get("feasible", True):
            return f"No design was found that meets the limits. The nearest is {place}."
        best, better = ("highest", "higher") if self.SIGN > 0 else ("lowest", "lower")
        gains = sorted(self.SIGN * (end - answer.estimate) for end in answer.interval)
        rounding = 1e-9 * abs(answer.estimate)
        found = f"The {best} {what} found{' within the limits' * bool(self.subject_to)}"
        worse = f" That value is an estimate, and may be {-gains[0]:.2g}{unit} worse." * (
            gains[0] < -rounding
        )
        hope = f"The true optimum may be up to {gains[1]:.2g}{unit} {better}."
        if gains[1] <= rounding:
            hope = "The model sees no room to improve on it."
        return f"{found} is {value}{unit}, at {place}.{worse} {hope}"

    def cases(self, inputs: Inputs, answer: Answer, n: int) -> tuple[Tensor, Tensor, str]:
        if self._wishes is None or answer.best_x is None:
            return super().cases(inputs, answer, n)
        conditions, _ = self._wishes.conditions(inputs.bounds, inputs.names, n)
        return conditions.rows(answer.best_x.cpu()), conditions.weights, "at the best controls"

    def conditions_in_words(self, inputs: Inputs) -> list[str]:
        if self.environment is None:
            return []
        points, weights, _ = self.environment.weighted(2**14, 0.5)
        means = weights @ points
        sds, lines = (weights @ (points - means).square()).sqrt(), []
        for i, column in enumerate(self.environment.columns(inputs.dim, inputs.names)):
            name, mean = inputs.names[column], means[i] * (means[i].abs() > 0.005 * sds[i])
            what = (
                f"The error in {name}" if i < self.environment.errors else f"{name}, not controlled"
            )
            unit = Terms(units=inputs.units).unit(name)
            lines.append(
                f"{what}: mean {mean + 0:.3g}{unit}, standard deviation {sds[i]:.2g}{unit}"
            )
        return lines

    def words(self, answer: Answer, terms: Terms) -> list[str]:
        assert answer.best_x is not None
        best = terms.assigned(answer.details["best_names"], answer.best_x)
        lines = super().words(answer, terms)
        if not answer.details.get("feasible", True):
            lines = [f"None is feasible. At the nearest, {answer.estimate:.6g}{terms.unit()}"]
        return [*lines, f"At: {best}", *limit_lines(answer.details, terms)]

    def is_met(self, answer: Answer, gains: Sequence[float]) -> bool:
        if self.tolerance is None or not answer.details.get("feasible", True):
            return False
        recent, earlier = gains[-self.patience :], gains[: -self.patience]
        return bool(earlier) and max(recent) <= self.tolerance * max(earlier)


_ARGUMENTS = """

    Args:
        environment: inputs that cannot be controlled. The goal is then the controls with the best
            weighted mean response.
        output: its name, if the study has several.
        subject_to: `Limit`s that the answer must meet. With an environment, each holds with its
            `probability`, or else for the mean.
        risk: with an environment, what is optimised: the output's "mean", its "quantile" on the
            bad side, or the "cvar", its mean beyond that quantile.
        alpha: the level of those two. The tail is always the bad one: 0.95 and 0.05 both mean
            the worst 5%.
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
