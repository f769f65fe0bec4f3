"""`Minimize` and `Maximize`: their settings and their words."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any, ClassVar

from torch import Tensor

from ...acquisition.quantile import checked_alpha
from ...analysis.diagnostics import squeezed, unseen_warnings
from ...inputs.distributions import Inputs
from ...inputs.environment import Environment, require_environment
from ...models.limits import Limit, as_limits
from ...models.needs import Needs, OutputNeeds
from ...numerics.checks import as_count, require_choice
from ...search.batches import STRATEGIES
from ..base import Answer, Goal, Proposal, State
from ..wording import Terms, briefly, percent
from .answer import limit_lines
from .basins import is_bounded
from .best_run import BestRun
from .checks import check_constraints, check_environment
from .mean_response import MeanResponse
from .robust import Robust
from .turns import ByTurns, takes_turns

RISKS = ("mean", "quantile", "cvar")


class _Optimum(Goal):
    CRITERIA = ("auto", *STRATEGIES, "knowledge_gradient", "monte_carlo", "random", "integrated")
    SIGN: ClassVar[float]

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
        super().__init__(criterion or ("integrated" if environment else "auto"), tolerance, output)
        if environment and self.criterion not in ("integrated", "random"):
            raise ValueError(
                f"criterion={criterion!r} does not average over an environment; use 'integrated'."
            )
        if not environment and self.criterion == "integrated":
            raise ValueError("criterion='integrated' needs an environment; give one.")
        self.patience = as_count(patience, "patience")
        self.num_samples = as_count(num_samples, "num_samples", most=2**20)
        self.subject_to, self.risk, self.alpha = as_limits(subject_to, "subject_to"), risk, alpha
        self._check_risk()
        if self.subject_to and self.criterion not in ("auto", "joint", "integrated", "random"):
            raise ValueError(f"criterion={criterion!r} knows no limits; use the default.")
        self.label = "Maximum" if self.SIGN > 0 else "Minimum"
        if environment or risk != "mean":
            self.label += f" {self._risk_in_words}"

    def _check_risk(self) -> None:
        require_choice(self.risk, "risk", RISKS)
        if (self.risk == "mean") != (self.alpha is None):
            raise ValueError("risk='quantile' or 'cvar' and alpha go together, as with alpha=0.95.")
        if self._level > 0.9999:
            raise ValueError(f"alpha must lie between 0.0001 and 0.9999; got {self.alpha}.")

    def _check_stochastic(self, flags: Sequence[bool]) -> None:
        super()._check_stochastic(flags)
        risks = [self.risk != "mean", *(limit.probability for limit in self.subject_to)]
        for index, (risk, flag) in enumerate(zip(risks, flags, strict=True)):
            if risk and not (flag or self.environment):
                what = "A limit's probability" if index else f"risk={self.risk!r}"
                raise ValueError(
                    f"{what} is over an environment; give one, or tolerances, or declare that "
                    "output with Output(stochastic=True)."
                )

    @property
    def _level(self) -> float:
        """Of a quantile or CVaR, counted from the good side."""
        alpha = 0.5 if self.alpha is None else checked_alpha(self.alpha)
        return round(max(alpha, 1 - alpha), 12)

    def _solver(self, general: bool = False) -> BestRun | MeanResponse | Robust:
        """The papers' criteria serve the problems without limits, unless `general`."""
        special = not (general or self.subject_to)
        if self.environment is None:
            strategy = "joint" if self.criterion == "auto" else self.criterion
            return BestRun(self.SIGN, self.subject_to, strategy if special else None)
        if special and self.risk == "mean" and not self.environment.errors:
            return MeanResponse(self.SIGN, self.environment, self.num_samples)
        return self._robust

    @property
    def _robust(self) -> Robust:
        return Robust(self.SIGN, self.environment, self.subject_to, self.risk, self._level)

    def _solver_for(self, state: State) -> BestRun | ByTurns | MeanResponse | Robust:
        """The paper's mean response is linear in the model, which clips and regions are not."""
        own = state.surrogates[0]
        if any(each.scatter for each in state.surrogates):
            return self._robust._replace(is_stochastic=True)
        solver = self._solver(bool(self.environment and (own.kind.is_clipped or own.regions)))
        if self.criterion == "auto" and isinstance(solver, BestRun) and takes_turns(state):
            return ByTurns(solver)
        return solver

    @property
    def _needs(self) -> Needs:
        # On any other scale, each of a mean response's candidates needs its own sums.
        origins = () if isinstance(self._solver(), MeanResponse) else (0.0,)
        sought = 0.0 if self.environment else self.SIGN
        outputs = [OutputNeeds(self.output, origins=origins, apart=[-self.SIGN], sought=sought)]
        for limit in self.subject_to:
            # A limit at 0 is mostly on a ratio less 1, or on 1 less a ratio.
            offered = (-1.0, 1.0) if 0 in limit.ends else (0.0,)
            outputs.append(OutputNeeds(limit.output, limit._sides, offered, harmless=limit.ends))
        return Needs(
            outputs,
            descends=self.criterion == "auto",
            on_sentinels=(
                "They were left out of the model, and the search kept away from them. If you know "
                "their edge, bound the inputs there."
            ),
            on_failures=(
                "The search kept away from the failed runs, so a better optimum may lie near them."
            ),
        )

    def describe(self) -> dict[str, Any]:
        question: dict[str, Any] = {"kind": "maximize" if self.SIGN > 0 else "minimize"}
        if self.environment:
            question["environment"] = self.environment.describe()
        if self.subject_to:
            question["limits"] = [limit._describe() for limit in self.subject_to]
        if self.risk != "mean":
            question |= {"risk": self.risk, "alpha": self._level}
        return question

    def _inputs_for(self, inputs: Inputs) -> Inputs:
        if self.environment is None:
            return inputs
        check_constraints(self.environment, inputs)
        return self.environment._with_errors(inputs)

    def check(self, inputs: Inputs) -> None:
        if self.environment:
            check_environment(self.environment, inputs)
        elif self.criterion == "monte_carlo" and (inputs.fixed.any() or inputs.constraints):
            raise ValueError(
                "criterion='monte_carlo' needs continuous inputs with no constraints; use the "
                "default."
            )

    def _estimate(self, state: State, thorough: bool) -> Answer:
        solver, inputs = self._solver_for(state), state.space.inputs
        answer, is_run = solver.estimate(state, thorough), isinstance(solver, BestRun | ByTurns)
        names = [inputs.names[i] for i in self._robust.controls(inputs)]
        warnings = [*answer.warnings, *self._warnings(state, answer, is_run)] if thorough else []
        own, details = state.surrogates[0], {"best_names": names, **answer.details}
        if any(each.scatter for each in state.surrogates):
            details["stochastic"] = True
        low, high = answer.interval
        if not own.sentinels or not self.environment:  # which a mean over conditions may include
            low = max(low, min(own.kind.floor, answer.estimate))
            high = min(high, max(own.kind.ceiling, answer.estimate))
        answer = replace(answer, interval=(low, high), details=details, warnings=warnings)
        if thorough and is_run:
            ends = details.get("nearby_interval")
            details["nearby_interval"] = ends and (max(ends[0], low), min(ends[1], high))
            details["bounded"] = details.get("feasible", True) and is_bounded(
                own, state.space, self.SIGN, answer
            )
        return answer

    def _warnings(self, state: State, answer: Answer, is_run: bool) -> Iterator[str]:
        for own in dict.fromkeys(state.surrogates) if self.environment else ():
            regions = filter(None, [*own.regions, own.crashes])
            inside = [float(region.holds(answer.where).double().mean()) for region in regions]
            if max(inside, default=0) > 0.05:
                yield (
                    "At the best controls, some conditions seem to lie where runs fail or give a "
                    "sentinel value. A sentinel value counts as the output; over failures the "
                    "answer extrapolates, and may be far off. Run them to check; then bound the "
                    "controls, or the environment."
                )
                break
        means = [self.risk != "quantile", *(not limit.probability for limit in self.subject_to)]
        for own in dict.fromkeys(compress(state.surrogates, means)) if not is_run else ():
            yield from unseen_warnings(own, answer.where, "a mean, and whether it meets a limit,")
        if not self.environment and answer.best_x is not None:
            yield from squeezed(state.surrogates[0], answer.best_x)
        if not answer.details.get("feasible", True):
            what = "run meets" if is_run else "controls were found that meet"
            yield (
                f"No {what} every limit, so the answer is only the nearest. Make more runs, or "
                "loosen a limit."
            )

    def _next_runs(self, state: State, answer: Answer, q: int) -> Proposal:
        return self._solver_for(state).next_runs(state, answer, q)

    @property
    def _risk_in_words(self) -> str:
        share = self._level if self.SIGN < 0 else 1 - self._level
        return {
            "mean": "mean response",
            "quantile": f"{100 * share:.6g}% quantile",
            "cvar": f"mean of the worst {100 * (1 - self._level):.6g}%",
        }[self.risk]

    def title(self, terms: Terms) -> str:
        if self.risk == "mean" and not self.environment and terms.output in terms.stochastic:
            return f"{self.label} mean of {terms.output}"
        return super().title(terms)

    def sentence(self, answer: Answer, terms: Terms) -> str:
        assert answer.best_x is not None
        place = terms.assigned(answer.best_x, answer.details["best_names"], digits=4)
        if not answer.details.get("feasible", True):
            return f"No design was found that meets the limits. The nearest is {place}."
        value, unit, what = (
            briefly(answer.estimate, _narrowest(answer))[0],
            terms.unit(),
            terms.output,
        )
        if self.environment or self.risk != "mean" or answer.details.get("stochastic"):
            what = f"mean {what}" if self.risk == "mean" else f"{self._risk_in_words} of the {what}"
        best, better = ("highest", "higher") if self.SIGN > 0 else ("lowest", "lower")
        within = " within the limits" if self.subject_to else ""
        said = [f"The {best} {what} found{within} is {value}{unit}, at {place}."]
        loss, gain = sorted(self.SIGN * (end - answer.estimate) for end in answer.interval)
        rounding = 1e-9 * abs(answer.estimate)
        if loss < -rounding:
            said.append(f"That value is an estimate, and may be {-loss:.2g}{unit} worse.")
        if not answer.details.get("bounded", True):
            said += self._unbounded(answer, terms)
        elif gain > rounding:
            said.append(f"The true optimum may be up to {gain:.2g}{unit} {better}.")
        else:
            said.append("The model sees no room to improve on it.")
        return " ".join(said)

    def _unbounded(self, answer: Answer, terms: Terms) -> list[str]:
        """What is said in place of an interval that tells nothing."""
        better = "higher" if self.SIGN > 0 else "lower"
        said = f"The runs cannot bound how much {better} the true optimum is"
        if (nearby := answer.details["nearby_interval"]) is None:
            return [f"{said}."]
        gain = max(self.SIGN * (end - answer.estimate) for end in nearby)
        return [
            f"{said}.",
            f"Very near the best run it may be up to {gain:.2g}{terms.unit()} {better}.",
        ]

    def cases(self, inputs: Inputs, answer: Answer, n: int) -> tuple[Tensor, Tensor, str]:
        if not (self.environment or answer.details.get("stochastic")) or answer.best_x is None:
            return super().cases(inputs, answer, n)
        sample = self._robust.conditions(inputs, n)
        sample.X[:, self._robust.controls(inputs)] += answer.best_x.cpu()
        return sample.X, sample.weights, "at the best controls"

    def conditions_in_words(self, inputs: Inputs) -> list[str]:
        if self.environment is None:
            return []
        points, weights, _ = self.environment.weighted(2**14, 0.5)
        means = weights @ points
        sds, lines = (weights @ (points - means).square()).sqrt(), []
        for i, column in enumerate(self.environment.columns(inputs.dim, inputs.names)):
            name, mean = inputs.names[column], means[i] * (means[i].abs() > 0.005 * sds[i])
            if name in inputs.labels:
                own = self.environment._rows(inputs, points)[:, column].long()
                shares = zip(inputs.labels[name], own.bincount(weights).tolist(), strict=False)
                words = ", ".join(f"{label} {percent(share)}" for label, share in shares if share)
                lines.append(f"{name}, not controlled: {words}")
                continue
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
        best = terms.assigned(answer.best_x, answer.details["best_names"])
        lines = super().words(answer, terms)
        if not answer.details.get("feasible", True):
            lines = [f"None is feasible. At the nearest, {answer.estimate:.6g}{terms.unit()}"]
        elif not answer.details.get("bounded", True):
            value = f"{self.title(terms)}: {answer.estimate:.7g}{terms.unit()}"
            lines = [value, " ".join(self._unbounded(answer, terms))]
        return [*lines, f"At: {best}", *limit_lines(answer.details, terms)]

    def is_met(self, answer: Answer, gains: Sequence[float]) -> bool:
        if self.tolerance is None or not answer.details.get("feasible", True):
            return False
        # A local step repeats what the last global one expected, which is no new evidence.
        gains = [x for i, x in enumerate(gains) if not (x and i and x == gains[i - 1])]
        recent, earlier = gains[-self.patience :], gains[: -self.patience]
        return bool(earlier) and max(recent) <= self.tolerance * max(earlier)


def _narrowest(answer: Answer) -> tuple[float, float]:
    return answer.details.get("nearby_interval") or answer.interval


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
        criterion: "auto" (the default) takes local and global steps by turns. The others choose
            a batch on the global model alone: "joint" ascent on q-EI, "stepwise" q-EI,
            "cl_min", "cl_max", "cl_mix" or "believer"; "knowledge_gradient", for noise; for
            comparison, "random", or BoTorch's "monte_carlo" q-EI, which does not avoid failing
            regions.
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
