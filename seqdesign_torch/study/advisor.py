"""A step: runs → surrogates → answer → next runs.

What is returned depends on the arguments and the seed alone, so a study that is replayed from its
journal goes on as it would have.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..analysis.diagnostics import Evidence, diagnose, ties
from ..capacity import MAX_RUNS
from ..goals.base import Answer, Goal, State, Surrogates
from ..inputs.distributions import Inputs
from ..inputs.space import Space
from ..journal.records import Step
from ..models.adapter import UnsupportedModelError
from ..models.regions import Region
from ..models.training_data import UnfitRunsError
from ..numerics.checks import as_count
from ..numerics.modes import outside_inference
from .runs import Runs, threads_for
from .surrogates import Modeller

# Streams of random numbers, kept apart.
_DESIGN, _PROPOSAL, _CONCLUSION, _SAMPLE = range(4)
# The most chance of a lost run. At a half, a search would bisect the edge of a failing region and
# lose every other run to it. An answer keeps further away, since no run will check it.
_SEARCH_WALL, _ANSWER_WALL = 0.25, 0.1


class Conclusion(NamedTuple):
    answer: Answer
    surrogates: Surrogates
    step: Step
    warnings: list[str]


class Advice(NamedTuple):
    X: Tensor  # `q x d` on the CPU; no rows if the goal is met
    memory: Any  # plain data, for the next call
    step: Step | None = None
    notes: Sequence[str] = ()
    repeats: bool = False  # whether a run may be made twice, as with noise
    futile: int = 0  # how many rows are repeats all the same, for want of new inputs
    conclusion: Conclusion | None = None  # that which met the goal


class Advisor:
    def __init__(
        self,
        goal: Goal,
        nominal: Inputs,
        models: Sequence[tuple[str, Any]],
        *,
        n_init: int | None,
        seed: int,
        device: Any,
    ) -> None:
        """`models` has the name of each of the goal's outputs, and what fits it."""
        self.goal, self.needs, self.seed = goal, goal._needs, seed
        self.inputs = inputs = goal._inputs_for(nominal)
        goal.check(inputs)
        self.modeller = Modeller(self.needs, inputs, models, device)
        self.device, self.least_runs = self.modeller.device, self.modeller.least_runs
        if n_init is None:
            dim = inputs.dim - len(inputs.constants)
            usual = max(2 * dim + 2, dim + 6) if self.needs.seeks_tail else max(3 * dim, dim + 4)
            n_init = int(min(usual, dim + 20, max(inputs.size, self.least_runs)))
        self.n_init = as_count(n_init, "n_init", self.least_runs, MAX_RUNS)
        if (count := len(inputs.typical.unique(dim=0))) < self.least_runs:
            raise ValueError(
                f"inputs allow only {count} different runs, too few for a model; run them all."
            )
        self._whole = replace(Space.of(inputs, seed, self.device), nominal=nominal)

    @outside_inference
    def advise(
        self, runs: Runs, q: int, memory: Any, history: Sequence[Step], *, may_stop: bool = False
    ) -> Advice:
        """The next q runs: the starting design first, then the goal's choice."""
        with threads_for(len(runs.X)):
            issued, crashes = len(runs.tried), self.modeller.crashes(runs)
            space = self._space(runs, crashes, _SEARCH_WALL, _PROPOSAL, issued)
            if (left := self._last_untried(runs, q)) is not None:
                last = Advice(left, memory)
                return last if may_stop else self._filled(last, q, runs, space)
            # Runs told beforehand count towards the starting design.
            design = self._design[issued : issued + q] if issued < self.n_init else runs.X[:0]
            advice = Advice(design, memory)
            if len(design) == q or not self._informed(runs):
                return self._filled(advice, q, runs, space)
            try:
                advice, quick = self._step(advice, q, runs, crashes, space)
                steps = [*history, advice.step]
                gains = [step.gain for step in steps if step and step.gain is not None]
                if may_stop and issued >= self.n_init and self.goal.is_met(quick, gains):
                    # The answer that will be reported, with its own model, has the last word.
                    conclusion = self.conclude(runs, memory)
                    if self.goal.is_met(conclusion.answer, gains):
                        return advice._replace(X=advice.X[:0], conclusion=conclusion)
            except (UnfitRunsError, UnsupportedModelError):
                raise
            except Exception as error:  # Whatever went wrong, a space-filling run is still useful.
                advice = advice._replace(notes=[_fallback_note(len(runs.X), error)])
            return self._filled(advice, q, runs, space)

    def _step(
        self, advice: Advice, q: int, runs: Runs, crashes: Region | None, space: Space
    ) -> tuple[Advice, Answer]:
        """The advice brought up to q runs by the goal, and the goal's quick answer."""
        memory = advice.memory or {}
        own = memory.get("goal", {})
        runs = runs._replace(pending=torch.cat([runs.pending, advice.X]))
        surrogates, starts = self.modeller.fit(runs, crashes, self.n_init, memory, space.rng, False)
        noisy = any(surrogate.moments.noisy for surrogate in surrogates)
        space = _without_sentinels(space, surrogates, _SEARCH_WALL).excluding(surrogates[0].spent)
        space = space if noisy else space.excluding(surrogates[0].X)
        proposal = self.goal.propose(State(surrogates, space, own), q - len(advice.X))
        if not proposal.X.isfinite().all():
            raise FloatingPointError("the proposal is not finite")
        X = torch.cat([advice.X, proposal.X.detach().cpu().double()])
        memory = {**memory, **starts, "goal": {**own, **proposal.memory}}
        step = _step(len(runs.X), proposal.answer, proposal.gain)
        return Advice(X, memory, step, (), noisy), proposal.answer

    @outside_inference
    def conclude(self, runs: Runs, memory: Any) -> Conclusion:
        with threads_for(len(runs.X)):
            runs, memory = runs._replace(pending=runs.pending[:0]), memory or {}
            crashes = self.modeller.crashes(runs)
            space = self._space(runs, crashes, _ANSWER_WALL, _CONCLUSION, len(runs.X))
            surrogates, _ = self.modeller.fit(runs, crashes, self.n_init, memory, space.rng, True)
            space = _without_sentinels(space, surrogates, _ANSWER_WALL)
            answer = self.goal.conclude(State(surrogates, space, memory.get("goal", {})))
            step = _step(len(runs.X), answer, None)
            return Conclusion(answer, surrogates, step, self._warnings(runs, surrogates, answer))

    def _space(self, runs: Runs, crashes: Region | None, wall: float, *stream: int) -> Space:
        inputs, space = self.inputs, replace(self._whole, rng=self._rng(*stream))
        # A search starts near the best runs, so an imported one outside could lead it out.
        if inputs.has_gaps or not inputs.admits(runs.X).all():
            space = replace(space, contains=inputs.contains)
        return space if crashes is None else space.avoiding(crashes.chance, wall)

    def _rng(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, *stream])

    @cached_property
    def _design(self) -> Tensor:
        design = self.inputs.wide_design if self.needs.seeks_tail else self.inputs.design
        return design(self.n_init, self._rng(_DESIGN))

    @property
    def _interpolates(self) -> bool:
        return all(fitter.interpolates for fitter in self.modeller.fitters.values())

    def _informed(self, runs: Runs) -> bool:
        """Whether the runs say where to look, which too few or equal outputs do not."""
        enough = runs.distinct >= max(self.least_runs, self.n_init // 2)
        return enough and bool((runs.Y[:1] != runs.Y).any())

    def _last_untried(self, runs: Runs, q: int) -> Tensor | None:
        """The runs that discrete inputs have left, if q or fewer and no repeat could tell more."""
        if not (self._interpolates and self.inputs.is_discrete):
            return None
        # The small sample settles most cases, and the large one finds rare values.
        for size in (4096, 2**16):
            rows = self.inputs.sample(size, np.random.default_rng(_SAMPLE)).unique(dim=0)
            if len(rows) > len(runs.tried) + q:
                return None
        left = rows[self._on_host.excluding(runs.tried).is_new(rows[:, None])[:, 0]]
        return left if len(left) <= q else None

    @cached_property
    def _on_host(self) -> Space:
        return Space.of(self.inputs, self.seed)

    def _filled(self, advice: Advice, q: int, runs: Runs, space: Space) -> Advice:
        """With q rows: those of the advice that are new, then space-filling ones."""
        tried, X = self._on_host.excluding(runs.tried), self._on_host.snapped(advice.X)
        X = X[(self._on_host.excluding(runs.failed) if advice.repeats else tried).is_new(X)]
        if len(X) < q:
            candidates = space.candidates(max(512, 8 * q)).cpu()
            X = torch.cat([X, tried.excluding(X).farthest(candidates, q - len(X))])
        # Until a model has been tried, only its fitter can say that there is no noise.
        exact = not advice.repeats and (self._interpolates or advice.step or advice.notes)
        return advice._replace(X=X, futile=int((~tried.is_new(X)).sum()) if exact else 0)

    def _warnings(self, runs: Runs, surrogates: Surrogates, answer: Answer) -> list[str]:
        needs, modeller = self.needs, self.modeller
        said = [needs.on_failures] if len(runs.failed) and needs.on_failures else []
        for name in modeller.fitters:
            index = modeller.names.index(name)
            own, levels = (
                surrogates[index],
                {x for role in modeller.roles(name) for x in role.levels},
            )
            found = ties(own.X, own.y, sorted(levels))
            found += [needs.sentinel_warning(each, apart=True) for each, _ in own.sentinels]
            found += [needs.sentinel_warning(each, apart=False) for each in own.face_values]
            if index not in answer.moot:
                output = answer.estimate if needs.estimates_output and not index else None
                found += diagnose(Evidence(own, output, answer.where))
            said += [f"{name}: {x}" for x in found] if len(modeller.fitters) > 1 else found
        return [*said, *answer.warnings]


def _without_sentinels(space: Space, surrogates: Surrogates, wall: float) -> Space:
    for surrogate in dict.fromkeys(surrogates):
        for _, region in surrogate.sentinels:
            space = space.avoiding(region.chance, wall, strict=True)
    return space


def _fallback_note(runs: int, error: Exception) -> str:
    return (
        f"After {runs} runs the model or its search failed ({type(error).__name__}: {error}); "
        "space-filling points were used instead."
    )


def _step(runs: int, answer: Answer, gain: float | None) -> Step:
    if not np.isfinite([answer.estimate, *answer.interval, gain or 0.0]).all():
        raise FloatingPointError("The model's estimate is not finite; check the outputs' size.")
    return Step(runs, answer.estimate, answer.interval, gain)
