"""One question put to a study's runs: which of them answer it, and what the answer is."""

import copy
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..analysis.levels import level_lines, summaries
from ..errors import runs_named
from ..goals.base import Goal
from ..goals.wording import Terms, kind_in_words, mean_words
from ..inputs.columns import Columns
from ..inputs.distributions import Inputs
from ..inputs.naming import listed
from ..journal.file import Record, as_stored
from ..journal.records import Failure, Point
from ..journal.replay import Replay, Run, Track
from ..models.modeller import TooFewRunsError
from ..models.runs import Runs
from ..models.training_data import ConflictingRunsError
from ..numerics.transfer import moved
from ..simulators.outputs import UNNAMED, Outputs
from ..simulators.seeds import run_seed
from .advisor import Advice, Advisor, Conclusion
from .context import ResultContext
from .provenance import simulator_warnings
from .result import Result
from .runs import matrix, runs_of
from .typos import typo_warnings


def output_matrix(runs: Iterable[Run], outputs: Outputs, device: Any) -> Tensor:
    return matrix((outputs.cells(run.y, torch.nan) for run in runs), len(outputs.headings), device)


def failure_of(number: int, run: Run, wanted: Iterable[str]) -> Failure:
    missing = [name for name in dict.fromkeys(wanted) if name not in run.y]
    return Failure(run.x, run.cause or f"the run has no {listed(missing)}", number)


def require_goal(goal: Any) -> None:
    if not isinstance(goal, Goal):
        raise ValueError(
            f"goal must be a goal, such as Quantile(0.99) or Minimize(); got {goal!r:.200}."
        )


class Question:
    """For it, a run that lacks one of its outputs has failed. `settings` are the advisor's."""

    def __init__(
        self,
        goal: Goal,
        inputs: Inputs,
        outputs: Outputs,
        known: Replay,
        model: Any,
        **settings: Any,
    ) -> None:
        self.goal, self.nominal, self.outputs, self.known = goal, inputs, outputs, known
        self.needs = [outputs.name_of(output) for output in goal.outputs]
        scattering = {"stochastic": outputs.stochastic} if outputs.stochastic else {}
        self.record: Record = as_stored({"goal": goal.describe() | scattering, "of": self.needs})
        named = self.needs if outputs.named else []
        self.terms = Terms(
            Columns.of(inputs),
            named,
            {**inputs.units, **outputs.units},
            [name for name in named if name in outputs.stochastic],
        )
        self.fitters = {name: self._model_of(model, name) for name in outputs.names}
        self.settings, models = settings, [(name, self.fitters[name]) for name in self.needs]
        self.advisor = Advisor(goal, inputs, models, declared=outputs.declared, **settings)
        self.inputs, self.columns = self.advisor.inputs, Columns.of(self.advisor.inputs)
        # The conclusion that stopped a study, and the runs that it is from.
        self._met: tuple[dict[int, Run], Conclusion] | None = None

    def _model_of(self, model: Any, name: str) -> Any:
        if not isinstance(model, Mapping):
            return model
        for key in model.keys() - set(self.outputs.names):
            raise ValueError(f"model has {key!r}; the outputs are {listed(self.outputs.names)}.")
        return model.get(name)

    def seeds(self, numbers: Iterable[int]) -> list[int]:
        """Of those runs; none unless an output is stochastic."""
        own, recorded = self.settings["seed"], self.known.seeds
        numbers = numbers if self.outputs.stochastic else ()
        return [recorded.get(number) or run_seed(own, number) for number in numbers]

    @property
    def track(self) -> Track:
        return self.known.track(self.record)

    @property
    def successes(self) -> dict[int, Run]:
        return {number: run for number, run in self.known.runs.items() if run.has(self.needs)}

    @property
    def failures(self) -> list[Failure]:
        runs = self.known.runs.items()
        return [failure_of(n, run, self.needs) for n, run in runs if not run.has(self.needs)]

    def cost(self, points: Iterable[Point]) -> float:
        """In the units of a budget. Without levels, each run is 1."""
        if (levels := self.inputs.levels) is None:
            return len(list(points))
        # So that ten times 0.1 is 1.
        return float(f"{levels.cost(matrix(points, self.inputs.dim)).sum():.14g}")

    @property
    def spent(self) -> float:
        return self.cost(run.x for run in self.known.runs.values())

    def advise(self, q: int, may_stop: bool, funds: float) -> Advice:
        track, since = self.track, self.known.amended_at
        if since is not None:  # the model is sure of what the earlier inputs allowed, and no more
            may_stop &= self.known.next_number >= since + self.advisor.n_init // 2
        with self._in_the_users_terms():
            advice = self.advisor.advise(
                self.runs(), q, track.memory, track.history, may_stop=may_stop, funds=funds
            )
        self._met = advice.conclusion and (dict(self.known.runs), advice.conclusion)
        return advice

    def _conclusion(self, runs: Runs) -> Conclusion:
        # Used once, so that no two results share a model.
        met, self._met = self._met, None
        if met and met[0] == self.known.runs:
            return met[1]
        with self._in_the_users_terms():
            return self.advisor.conclude(runs, self.track.memory)

    def result(self) -> Result:
        runs, successes, device = self.runs(), self.successes, self.advisor.device
        answer, surrogates, last, warnings = self._conclusion(runs)
        by_name = dict(zip(self.needs, surrogates, strict=True))
        kinds = {name: kind_in_words(own, self.goal._needs) for name, own in by_name.items()}
        taken = [
            f"{name if self.outputs.named else 'The output'} is taken as {words}"
            for name, words in kinds.items()
            if words != "exact"
        ]
        means = mean_words(by_name, self.outputs.named, self.goal._needs)
        spending: list[str] = []
        if levels := self.inputs.levels:
            name = self.inputs.names[levels.column]
            each = summaries(self.inputs, by_name, runs.X, runs.failed)
            own = {"fidelity": name, "levels": each, "cost": self.spent}
            answer = replace(answer, details=answer.details | own)
            units = {output: self.terms.unit(output) for output in by_name}
            spending = [*level_lines(name, each, units, self.outputs.named)]
        context = ResultContext(
            self.goal,
            answer,
            self.nominal,
            self.inputs,
            self.outputs,
            dict(self.known.runs),
            list(self.known.simulator.parts if self.known.simulator else ()),
            self.fitters,
            {**self.settings, "n_init": self.advisor.n_init},
            by_name,
            dict(self.known.seeds),
        )
        return Result.of(
            answer,
            X=runs.X.to(device),
            Y=output_matrix(successes.values(), self.outputs, device),
            numbers=list(successes),
            model=surrogates[0].fitted,
            models={name: own.fitted for name, own in by_name.items()},
            history=list({step.successes: step for step in (*self.track.history, last)}.values()),
            label=self.goal.title(self.terms),
            names=list(self.inputs.names),
            outputs=list(self.outputs.names) if self.outputs.named else [],
            output=self.needs[0] if self.outputs.named else None,
            units=dict(self.terms.units),
            scale=moved(copy.deepcopy(self.inputs.scale), device),
            bounds=self.inputs.bounds.to(device, copy=True),
            failures=self.failures,
            warnings=[
                *simulator_warnings(self.known),
                *typo_warnings(self.known.runs, self.inputs, self.needs),
                *warnings,
                *self.track.notes,
                *self.remarks(),
            ],
            wording=[*self.goal.words(answer, self.terms), *means, *taken, *spending],
            kinds=kinds,
            categories=dict(self.inputs.labels),
            sizes=self.outputs.sizes,
            sentence=" ".join([self.goal.sentence(answer, self.terms), *means]),
            _background=context,
        )

    def remarks(self) -> list[str]:
        """That the runs were made for other questions, if they were."""
        others = [_words(t.question) for t in self.known.tracks if t.question != self.record]
        if not (others and self.known.size):
            return []
        return [
            f"This answer uses runs that were made for another question ({'; '.join(others)}). "
            "They all count, but tell less than runs chosen for this one."
        ]

    def runs(self) -> Runs:
        known = self.known
        return runs_of(known.runs.values(), known.pending.values(), self.needs, self.inputs.dim)

    @contextmanager
    def _in_the_users_terms(self) -> Iterator[None]:
        """The advisor knows no run numbers and no names."""
        try:
            yield
        except ConflictingRunsError as error:
            equal = [number for number, run in self.successes.items() if run.x == error.x]
            slip = f" If it is a mistake, retract one of the {runs_named(equal)}." if equal else ""
            raise ConflictingRunsError(
                f"{error} In a Study, pass model=KrigingFitter(noise_variance=None); in a "
                f'config file, set noise_variance = "estimate" under [model]. If that scatter is '
                f"part of the outcome, declare Output(stochastic=True) instead.{slip}"
            ) from None
        except TooFewRunsError as error:
            lacking = [n for n, run in self.known.runs.items() if run.y and not run.has(self.needs)]
            note = f" {listed([*dict.fromkeys(self.needs)])} is missing from {runs_named(lacking)}."
            if any(UNNAMED in self.known.runs[n].y for n in lacking) and self.outputs.named:
                note += f" To use the output that they hold without a name, call it {UNNAMED!r}."
            raise ValueError(f"{error}{note if lacking else ''}") from None


def _words(question: Record) -> str:
    goal, outputs = dict(question["goal"]), [*dict.fromkeys(question["of"])]
    kind = goal.pop("kind").replace("_", " ")
    words = [kind if outputs == [UNNAMED] else f"{kind} of {listed(outputs)}"]
    words += [f"{listed(names)} stochastic"] if (names := goal.pop("stochastic", ())) else []
    words += [
        f"{key} = {value}" if isinstance(value, int | float | str) else f"with its own {key}"
        for key, value in goal.items()
    ]
    return ", ".join(words)
