"""A step: runs → surrogates → answer → next runs.

What is returned depends on the arguments and the seed alone, so a study that is replayed from its
journal goes on as it would have.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..analysis.diagnostics import diagnose, surprises, ties
from ..capacity import MAX_RUNS
from ..goals.base import Answer, Goal, State, Surrogates
from ..inputs.distributions import Inputs
from ..inputs.space import Space
from ..journal.records import Step
from ..models.adapter import UnsupportedModelError
from ..models.modeller import Modeller
from ..models.output import Output
from ..models.runs import Runs
from ..models.training_data import UnfitRunsError
from ..numerics.checks import as_count
from ..numerics.modes import outside_inference
from .filling import Filler
from .runs import threads_for
from .spending import Guide, Spender

# Streams of random numbers, kept apart.
_DESIGN, _PROPOSAL, _CONCLUSION = range(3)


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
        declared: Mapping[str, Output],
    ) -> None:
        """`models` has the name of each of the goal's outputs, and what fits it."""
        self.goal, self.needs, self.seed = goal, goal._needs, seed
        self.inputs = inputs = goal._inputs_for(nominal)
        goal.check(inputs)
        if inputs.levels:
            goal._check_levels()
        self.modeller = Modeller(self.needs, inputs, models, device, declared)
        goal._check_stochastic([self.modeller.declared[name].stochastic for name, _ in models])
        self.device, self.least_runs = self.modeller.device, self.modeller.least_runs
        if n_init is None:
            dim = inputs.dim - len(inputs.constants)
            usual = max(2 * dim + 1 if self.needs.descends else 3 * dim, dim + 4)
            usual = max(2 * dim + 2, dim + 6) if self.needs.seeks_tail else usual
            usual = max(min(usual, dim + 20), 2 * max(inputs.categories.values(), default=0))
            n_init = int(min(usual, max(inputs.size, self.least_runs)))
            if self.modeller.is_stochastic:  # a first look at the scatter
                n_init = max(n_init, min(5 * dim + 10, 60))
        self.n_init = as_count(n_init, "n_init", self.least_runs, MAX_RUNS)
        if (count := len(inputs.typical.unique(dim=0))) < self.least_runs:
            cure = "repeat each, and compare" if self.modeller.is_stochastic else "run them all"
            raise ValueError(
                f"inputs allow only {count} different runs, too few for a model; {cure}."
            )
        self.filler = Filler(inputs, self.n_init, self.needs, self._rng(_DESIGN), self.least_runs)
        self.levels = inputs.levels
        self.spender = self.levels and Spender(inputs, self.levels, self.least_runs)
        self._whole = replace(Space.of(inputs, seed, self.device), nominal=nominal)

    @outside_inference
    def advise(
        self,
        runs: Runs,
        q: int,
        memory: Any,
        history: Sequence[Step],
        *,
        may_stop: bool = False,
        funds: float = math.inf,
    ) -> Advice:
        """The next q runs: the starting design first, then the goal's choice.

        With levels there are fewer, if they would cost more than the `funds`.
        """
        with threads_for(len(runs.X)):
            fine, spender = runs.at_finest(self.levels), self.spender
            left = self.filler.last_untried(fine, q) if self.modeller.interpolates else None
            advice = Advice(self.filler.starting(runs, q) if left is None else left, memory)
            if left is None and len(advice.X) < q and self._informed(runs):
                try:
                    advice = self._step(advice, q, runs, history if may_stop else None, funds)
                except (UnfitRunsError, UnsupportedModelError):
                    raise
                except Exception as error:  # Whatever went wrong, filling space is still useful.
                    advice = advice._replace(notes=[_fallback_note(len(runs.X), error)])
            if advice.conclusion or (may_stop and left is not None):
                return advice._replace(X=spender.affordable(advice.X, funds)) if spender else advice
            rng = self._rng(_PROPOSAL, len(runs.tried))
            q = len(advice.X) if spender and advice.step else q  # any others could not be paid for
            X = self.filler.filled(advice.X, q, runs, advice.repeats, rng)
            if spender:
                X = spender.completed(X[: len(advice.X)], X[len(advice.X) :], runs, funds)
            # Until a model has been tried, only its fitter can say that there is no noise.
            known = self.modeller.interpolates or advice.step or advice.notes
            futile = self.filler.count_repeats(X, runs) if known and not advice.repeats else 0
            return advice._replace(X=X, futile=futile)

    def _step(
        self, first: Advice, q: int, runs: Runs, history: Sequence[Step] | None, funds: float
    ) -> Advice:
        """The `first` rows brought up to q by the goal; none if `history` shows that it is met."""
        memory, rng = first.memory or {}, self._rng(_PROPOSAL, len(runs.tried))
        ahead = runs._replace(pending=torch.cat([runs.pending, first.X]))
        surrogates, starts = self.modeller.fit(ahead, self.n_init, memory, rng, thorough=False)
        helped = sum(own.moments.prior.levels is not None for own in surrogates)
        if self.levels and 2 * helped <= len(surrogates):
            # Outputs that no coarse level helps need the start of a study without them.
            fine = ahead.at_finest(self.levels)
            if len(more := self.filler.at_one_level(fine, q - len(first.X))) or fine.all_equal:
                first = Advice(torch.cat([first.X, more]), {**memory, **starts})
                is_done = len(first.X) == q or fine.all_equal
                return first if is_done else self._step(first, q, runs, None, funds)
        noisy = any(surrogate.moments.noisy for surrogate in surrogates)
        space = self._space(runs, surrogates, rng, final=False).excluding(surrogates[0].spent)
        space = space if noisy else space.excluding(surrogates[0].X)
        state = State(surrogates, space, memory.get("goal", {}))
        proposal = self.goal.propose(state, q - len(first.X))
        if not proposal.X.isfinite().all():
            raise FloatingPointError("the proposal is not finite")
        step = _history_step(len(runs.X), proposal.answer, proposal.gain)
        gains = [each.gain for each in (*(history or ()), step) if each.gain is not None]
        models = proposal.models or [own.moments for own in surrogates]
        may_stop = history is not None and not len(first.X)
        may_stop &= not self.spender or self.spender.is_checked(runs, models)
        if may_stop and self.goal.is_met(proposal.answer, gains):
            # The answer that will be reported, with its own model, has the last word.
            conclusion = self.conclude(runs, memory)
            if self.goal.is_met(conclusion.answer, gains):
                return Advice(first.X, memory, conclusion=conclusion)
        X = proposal.X.detach().cpu().double()
        if spender := self.spender:
            guide = Guide(models, proposal.answer.where, proposal.exact)
            losses, funds = spender.losses(runs, surrogates), spender.left(funds, first.X)
            X = spender.allotted(self.filler.space.snapped(X), ahead, guide, losses, funds)
        memory = {**memory, **starts, "goal": {**state.memory, **proposal.memory}}
        memory.pop("idle", None)
        if proposal.idle:
            memory["idle"] = sorted(proposal.idle)
        return Advice(torch.cat([first.X, X]), memory, step, repeats=noisy)

    @outside_inference
    def conclude(self, runs: Runs, memory: Any) -> Conclusion:
        with threads_for(len(runs.X)):
            runs, memory = runs._replace(pending=runs.pending[:0]), memory or {}
            rng = self._rng(_CONCLUSION, len(runs.X))
            surrogates, _ = self.modeller.fit(runs, self.n_init, memory, rng, thorough=True)
            space = self._space(runs, surrogates, rng, final=True)
            answer = self.goal.conclude(State(surrogates, space, memory.get("goal", {})))
            step = _history_step(len(runs.X), answer, None)
            return Conclusion(answer, surrogates, step, self._warnings(runs, surrogates, answer))

    def _space(
        self, runs: Runs, surrogates: Surrogates, rng: np.random.Generator, final: bool
    ) -> Space:
        """Without the regions in which runs crash or give sentinel values."""
        inputs, space = self.inputs, replace(self._whole, rng=rng)
        # A search starts near the best runs, so an imported one outside could lead it out.
        if inputs.has_gaps or not inputs.admits(runs.X).all():
            space = replace(space, contains=inputs.contains)
        # Accidents may cost a search a detour, but must not move the answer or wall in a descent.
        is_bold = final or self.needs.descends
        if crashes := surrogates[0].crash_region if is_bold else surrogates[0].crashes:
            space = space.avoiding(crashes.chance)
        for surrogate in dict.fromkeys(surrogates):
            for _, region in surrogate.sentinels:
                space = space.avoiding(region.chance)
        return space

    def _rng(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, *stream])

    def _informed(self, runs: Runs) -> bool:
        """Whether the runs say where to look, which too few or equal outputs do not."""
        enough = runs.distinct >= max(self.least_runs, self.n_init // 2)
        enough &= runs.at_finest(self.levels).distinct >= self.least_runs
        return enough and not runs.all_equal

    def _warnings(self, runs: Runs, surrogates: Surrogates, answer: Answer) -> list[str]:
        needs, modeller = self.needs, self.modeller
        said = [needs.on_failures] if len(runs.at_finest(self.levels).failed) else []
        said += self.spender.warnings(runs, surrogates, answer.moot) if self.spender else ()
        for name in modeller.fitters:
            own = surrogates[index := modeller.names.index(name)]
            levels = {x for role in modeller.roles(name) for x in role.levels}
            found = [*own.remarks, *ties(own, sorted(levels))]
            if index not in answer.moot:
                output = answer.estimate if needs.estimates_output and not index else None
                found += diagnose(own, output, sorted(levels), answer.where)
                found += surprises(own) if needs.seeks_tail and own.scatter is None else []
            said += [f"{name}: {x}" for x in found] if len(modeller.fitters) > 1 else found
        return [*said, *answer.warnings]


def _history_step(runs: int, answer: Answer, gain: float | None) -> Step:
    if not np.isfinite([answer.estimate, *answer.interval, gain or 0.0]).all():
        raise FloatingPointError("The model's estimate is not finite; check the outputs' size.")
    return Step(runs, answer.estimate, answer.interval, gain)


def _fallback_note(runs: int, error: Exception) -> str:
    return (
        f"After {runs} runs the model or its search failed ({type(error).__name__}: {error}); "
        "space-filling points were used instead."
    )
