"""From the runs so far to the next ones, or to the answer.

Nothing here has a state that matters: what is returned depends on the arguments and the seed
alone, so a study that is replayed from its journal goes on as it would have.
"""

import copy
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace
from functools import cached_property, wraps
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from ..analysis.diagnostics import Evidence, doubts, ties
from ..analysis.emulator import Emulator
from ..analysis.reference import Reference
from ..capacity import MAX_RUNS
from ..goals.base import Answer, Goal, State, untried
from ..inputs.distributions import Inputs
from ..inputs.space_filling import distances, farthest_rows
from ..journal.records import Point, Step
from ..journal.replay import Run
from ..models.adapter import UnsupportedModelError, moments_of, on_own_scale
from ..models.fit_options import FitOptions
from ..models.fitters import as_fitter
from ..models.kriging import HOST_RUNS
from ..models.sentinels import Cliff, find_cliffs
from ..models.training_data import UnfitRunsError
from ..numerics.checks import as_count, as_device
from ..numerics.modes import outside_inference
from ..numerics.threads import one_thread
from ..numerics.transfer import together
from ..search.ascent import Region
from .feasibility import avoiding_failures

# Streams of random numbers, kept apart.
_DESIGN, _PROPOSAL, _CONCLUSION, _SAMPLE, _REFERENCE = range(5)
T = TypeVar("T")


class TooFewRunsError(ValueError):
    """There is no answer yet."""


def matrix(rows: Iterable[Iterable[float]], width: int, device: Any = "cpu") -> Tensor:
    return torch.tensor(list(rows), dtype=torch.float64, device=device).reshape(-1, width)


class Runs(NamedTuple):
    """float64 on the CPU. `X` and `Y` are the successes, in the order in which they finished."""

    X: Tensor
    Y: Tensor  # a column for each of the goal's outputs
    failed: Tensor
    pending: Tensor

    @classmethod
    def of(
        cls, runs: Collection[Run], pending: Iterable[Point], outputs: Sequence[str], dim: int
    ) -> "Runs":
        successes = [run for run in runs if run.has(outputs)]
        return cls(
            matrix((run.x for run in successes), dim),
            matrix(([run.y[name] for name in outputs] for run in successes), len(outputs)),
            matrix((run.x for run in runs if run.has_failed and not run.has(outputs)), dim),
            matrix(pending, dim),
        )

    @property
    def tried(self) -> Tensor:
        return torch.cat([self.X, self.failed, self.pending])


class Advice(NamedTuple):
    X: Tensor  # `q x d` on the CPU; no rows if the goal is met
    memory: Any  # plain data, for the next call
    step: Step | None = None
    notes: Sequence[str] = ()
    repeats: bool = False  # whether a run may be made twice, as with noise
    futile: int = 0  # how many rows are repeats all the same, for want of new inputs


class Conclusion(NamedTuple):
    answer: Answer
    models: list[Model]  # of each of the goal's outputs
    emulators: list[Emulator]  # likewise
    step: Step
    doubts: list[str]


def _sized_threads(method: Callable[..., T]) -> Callable[..., T]:
    """On one thread while the runs are few, since the simulator may have the other cores."""

    @wraps(method)
    def wrapped(self: "Advisor", runs: Runs, *args: Any, **kwargs: Any) -> T:
        with one_thread(len(runs.X) <= HOST_RUNS):
            return method(self, runs, *args, **kwargs)

    return wrapped


class Advisor:
    def __init__(
        self,
        goal: Goal,
        inputs: Inputs,
        models: Sequence[tuple[str, Any]],
        *,
        n_init: int | None,
        seed: int,
        device: Any,
    ) -> None:
        """`models` has the name of each of the goal's outputs, and what fits it."""
        self.names = [name for name, _ in models]
        self.fitters = {name: as_fitter(model) for name, model in models}
        dim = inputs.dim - len(inputs.constants)
        goal.check(inputs)
        self.goal, self.inputs, self.seed, self.device = goal, inputs, seed, as_device(device)
        self._references: dict[int, Reference] = {}
        self.least_runs = max(fitter.least_runs(inputs.typical) for fitter in self.fitters.values())
        if n_init is None:
            usual = max(2 * dim + 2, dim + 6) if goal.seeks_tail else max(3 * dim, dim + 4)
            n_init = int(min(usual, dim + 20, max(inputs.size, self.least_runs)))
        self.n_init = as_count(n_init, "n_init", self.least_runs, MAX_RUNS)
        if (count := len(inputs.typical.unique(dim=0))) < self.least_runs:
            raise ValueError(
                f"inputs allow only {count} different runs, too few for a model; run them all."
            )

    @outside_inference
    @_sized_threads
    def advise(
        self, runs: Runs, q: int, memory: Any, history: Sequence[Step], *, may_stop: bool = False
    ) -> Advice:
        """The next q runs: the starting design first, then the goal's choice."""
        issued = len(runs.tried)
        region = self._region(runs, self._rng(_PROPOSAL, issued))
        if (left := self._last_untried(runs, q)) is not None:
            last = Advice(left, memory)
            return last if may_stop else self._filled(last, q, runs, region)
        # Runs told beforehand count towards the starting design.
        design = self._design[issued : issued + q] if issued < self.n_init else runs.X[:0]
        advice = Advice(design, memory)
        if len(design) == q:
            return self._filled(advice, q, runs, region)
        try:
            region = self._avoiding_failures(region, runs)
            if self._informed(runs):
                advice, answer = self._with_proposal(advice, q, runs, region)
                stoppable = may_stop and issued >= self.n_init
                if stoppable and self._is_met(answer, [*history, advice.step], runs, memory):
                    return advice._replace(X=advice.X[:0])
        except (UnfitRunsError, UnsupportedModelError):
            raise
        except Exception as error:  # Whatever went wrong, a space-filling run is still useful.
            advice = advice._replace(notes=[_fallback_note(len(runs.X), error)])
        return self._filled(advice, q, runs, region)

    @outside_inference
    @_sized_threads
    def conclude(self, runs: Runs, memory: Any) -> Conclusion:
        state, answer = self._final(runs, memory)
        return Conclusion(
            answer,
            [own.fitted for own in state.outputs],
            [_emulator(own) for own in state.outputs],
            _step(len(runs.X), answer, None),
            self._doubts(runs, state, answer),
        )

    @outside_inference
    @_sized_threads
    def emulator(self, runs: Runs) -> Emulator:
        """Of the goal's first output, with no answer."""
        return _emulator(self._final_state(runs, None))

    def _rng(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, *stream])

    @cached_property
    def _design(self) -> Tensor:
        design = self.inputs.wide_design if self.goal.seeks_tail else self.inputs.design
        return design(self.n_init, self._rng(_DESIGN))

    @property
    def _interpolates(self) -> bool:
        return all(fitter.interpolates for fitter in self.fitters.values())

    def _last_untried(self, runs: Runs, q: int) -> Tensor | None:
        """The runs that a finite law has left, if q or fewer and no repeat could tell more."""
        if not (self._interpolates and self.inputs.is_discrete):
            return None
        # The small sample settles most cases, and the large one finds rare values.
        for size in (4096, 2**16):
            rows = self.inputs.sample(size, np.random.default_rng(_SAMPLE)).unique(dim=0)
            if len(rows) > len(runs.tried) + q:
                return None
        left = rows[distances(rows, runs.tried).amin(1) > 0] if len(runs.tried) else rows
        return left if len(left) <= q else None

    def _region(self, runs: Runs, rng: np.random.Generator) -> Region:
        inputs = self.inputs

        def draw(n: int) -> Tensor:
            rows = inputs.sample(n, rng)
            return untried(rows, runs.tried) if inputs.is_discrete else rows.clamp(*inputs.bounds)

        # A search starts near the best runs, so an imported one outside the law could lead it out.
        contains = inputs.contains if inputs.has_gaps or not inputs.admits(runs.X).all() else None
        return replace(self._box, rng=rng, draw=draw, contains=contains)

    @cached_property
    def _box(self) -> Region:
        return Region.of_inputs(self.inputs, self._rng(_PROPOSAL), self.device)

    def _reference(self, n: int) -> Reference:
        if n not in self._references:
            self._references[n] = Reference(self.inputs, n, self._rng(_REFERENCE))
        return self._references[n]

    @property
    def _distinct_outputs(self) -> list[int]:
        return [self.names.index(name) for name in self.fitters]

    def _cliffs(self, runs: Runs, index: int) -> list[Cliff]:
        found = find_cliffs(runs.Y[:, index], self.least_runs, self.n_init)
        return [cliff._replace(output=index) for cliff in found]

    def _set_apart(self, runs: Runs, indices: Sequence[int]) -> tuple[list[Cliff], Tensor]:
        """The cliffs of those outputs that stay out of the model, and flags of their runs."""
        cliffs = [c for i in indices for c in self._cliffs(runs, i) if self.goal.sets_apart(c)]
        apart = torch.zeros_like(runs.Y[:, 0], dtype=torch.bool)
        for cliff in cliffs:
            apart |= cliff.rows
        return cliffs, apart

    def _avoiding_failures(self, region: Region, runs: Runs) -> Region:
        cliffs, apart = self._set_apart(runs, self._distinct_outputs)
        good, bad = runs.X[~apart], torch.cat([runs.failed, runs.X[apart]])
        region = replace(region, strict=bool(cliffs))
        return (
            avoiding_failures(region, *together([good, bad], self.device)) if len(bad) else region
        )

    def _informed(self, runs: Runs) -> bool:
        """Whether the runs say where to look, which too few or equal outputs do not."""
        enough = _distinct(runs.X) >= max(self.least_runs, self.n_init // 2)
        return enough and bool((runs.Y[:1] != runs.Y).any())

    def _state(self, runs: Runs, memory: Any, region: Region, thorough: bool) -> tuple[State, Any]:
        memory, states = copy.deepcopy(memory) or {"model": None, "goal": {}}, {}
        for index in self._distinct_outputs:
            states[self.names[index]] = self._output_state(runs, index, memory, region, thorough)
        outputs = [states[name] for name in self.names]
        return replace(outputs[0], outputs=outputs), memory

    def _output_state(
        self, runs: Runs, index: int, memory: Any, region: Region, thorough: bool
    ) -> State:
        """Fits one output, and leaves in `memory` where its next fit starts."""
        cliffs, apart = self._set_apart(runs, [index])
        device, name = self.device, self.names[index]
        pending, y = torch.cat([runs.pending, runs.failed, runs.X[apart]]), runs.Y[:, index]
        X, Y, every_X, every_y, pending, failed = together(
            [runs.X[~apart], y[~apart, None], runs.X, y, pending, runs.failed], device
        )
        offers = [
            self.goal.origins(i, y[~apart, None])
            for i, other in enumerate(self.names)
            if other == name
        ]
        origins = [x for x in offers[0] if all(x in each for each in offers)]
        # Many outputs take turns to choose their models, so that no step is much slower.
        hurry = (index + len(X)) % -(-len(self.fitters) // 3) > 0
        hints = FitOptions(origins, self.goal.seeks_tail, hurry, self.goal.judged_by_rmse)
        key = f"model {index}" if index else "model"
        fitted, memory[key] = self.fitters[name].refit(
            X,
            Y,
            self.inputs.typical,
            memory.get(key),
            rng=region.rng,
            thorough=thorough,
            hints=hints,
        )
        model, scale = on_own_scale(fitted)
        return State(
            inputs=self.inputs,
            X=every_X,
            y=every_y,
            cliffs=cliffs,
            fitted=fitted,
            model=model,
            moments=moments_of(model),
            scale=scale,
            pending=pending,
            region=region,
            reference=self._reference,
            n_init=self.n_init,
            memory=memory["goal"],
            failed=failed,
        )

    def _doubts(self, runs: Runs, state: State, answer: Answer) -> list[str]:
        goal, said = self.goal, []
        for index in self._distinct_outputs:
            own = state.outputs[index]
            output = answer.estimate if goal.estimates_output and not index else None
            seen = Evidence(self.inputs, own.X, own.y, own.moments, own.scale, output, answer.where)
            same = [i for i, name in enumerate(self.names) if name == self.names[index]]
            found = [
                *ties(own.X, own.y, sorted({x for i in same for x in goal._levels(i)})),
                *map(goal.doubt_from_cliff, self._cliffs(runs, index)),
                *(doubts(seen) if index not in answer.moot else ()),
            ]
            said += [f"{self.names[index]}: " * (len(self.fitters) > 1) + doubt for doubt in found]
        failures = goal.doubt_from_failures() if len(runs.failed) else None
        return [*filter(None, [failures]), *said, *answer.doubts]

    def _with_proposal(
        self, advice: Advice, q: int, runs: Runs, region: Region
    ) -> tuple[Advice, Answer]:
        """The advice brought up to q runs by the goal, and the goal's quick answer."""
        ahead = runs._replace(pending=torch.cat([runs.pending, advice.X]))
        state, memory = self._state(ahead, advice.memory, region, thorough=False)
        proposed, answer, gain = self.goal.propose(state, q - len(advice.X))
        if not proposed.isfinite().all():
            raise FloatingPointError("the proposal is not finite")
        noisy = any(own.moments.noisy for own in state.outputs)
        X = torch.cat([advice.X, proposed.detach().cpu().double()])
        return Advice(X, memory, _step(len(runs.X), answer, gain), (), noisy), answer

    def _is_met(self, quick: Answer, steps: list[Step | None], runs: Runs, memory: Any) -> bool:
        """The answer that will be reported, with its own model, has the last word."""
        gains = [step.gain for step in steps if step and step.gain is not None]
        is_met = self.goal.is_met
        return is_met(quick, gains) and is_met(self._final(runs, memory)[1], gains)

    def _filled(self, advice: Advice, q: int, runs: Runs, region: Region) -> Advice:
        """With q rows: those of the advice that are new, then space-filling ones."""
        X, in_box = self.inputs.snapped(advice.X), self.inputs.in_box
        X = X[~self._repeated(X, runs.failed if advice.repeats else runs.tried)]
        if len(X) < q:
            candidates, taken = region.candidates(max(512, 8 * q)).cpu(), torch.cat([runs.tried, X])
            X = torch.cat(
                [X, candidates[farthest_rows(in_box(candidates), in_box(taken), q - len(X))]]
            )
        # Until a model has been tried, only its fitter can say that there is no noise.
        exact = not advice.repeats and (self._interpolates or advice.step or advice.notes)
        return advice._replace(X=X, futile=int(self._repeated(X, runs.tried).sum()) if exact else 0)

    def _repeated(self, X: Tensor, earlier: Tensor) -> Tensor:
        """Flags of the rows that are among `earlier`, or among the rows before them."""
        in_box = self.inputs.in_box
        same = distances(in_box(X), in_box(torch.cat([earlier, X]))) < 1e-9
        return same.tril(len(earlier) - 1).any(1)

    def _final_state(self, runs: Runs, memory: Any) -> State:
        if (count := _distinct(runs.X)) < self.least_runs:
            raise TooFewRunsError(
                f"A result needs at least {self.least_runs} distinct successful runs, and the "
                f"study has {count}. Run or tell more."
            )
        runs = runs._replace(pending=runs.pending[:0])
        region = self._region(runs, self._rng(_CONCLUSION, len(runs.X)))
        return self._state(runs, memory, self._avoiding_failures(region, runs), thorough=True)[0]

    def _final(self, runs: Runs, memory: Any) -> tuple[State, Answer]:
        state = self._final_state(runs, memory)
        return state, self.goal.conclude(state)


def _emulator(state: State) -> Emulator:
    return Emulator(state.inputs, state.moments, state.scale, state.X, state.cliffs, state.failed)


def _distinct(X: Tensor) -> int:
    return len(X.unique(dim=0)) if len(X) else 0


def _fallback_note(runs: int, error: Exception) -> str:
    return (
        f"After {runs} runs the model or its search failed ({type(error).__name__}: {error}); "
        "space-filling points were used instead."
    )


def _step(runs: int, answer: Answer, gain: float | None) -> Step:
    if not np.isfinite([answer.estimate, *answer.interval, gain or 0.0]).all():
        raise FloatingPointError("The model's estimate is not finite; check the outputs' size.")
    return Step(runs, answer.estimate, answer.interval, gain)
