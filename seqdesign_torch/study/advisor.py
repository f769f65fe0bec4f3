"""From the runs so far to the next ones, or to the answer.

Nothing here has a state that matters: what is returned depends on the arguments and the seed
alone, so a study that is replayed from its journal goes on exactly as it would have.
"""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from ..acquisition.search import Region
from ..goals.base import Answer, Goal, State, untried
from ..inputs.designs import distances, farthest_points
from ..inputs.laws import Inputs
from ..models.adapter import UnsupportedModelError, moments_of
from ..models.fitting import KrigingFitter
from ..models.training_data import ConflictingRunsError
from ..numerics.checks import as_count
from ..numerics.seeding import seeded_torch
from .feasibility import avoiding_failures
from .limits import MAX_RUNS
from .result import Failure, Result, Step

Fitter = Callable[[Tensor, Tensor], Model]
# Streams of random numbers, kept apart.
_DESIGN, _PROPOSAL, _CONCLUSION, _QUANTILES = range(4)


class Runs(NamedTuple):
    """float64 on the CPU. `X` and `y` are the successes, in the order in which they finished."""

    X: Tensor
    y: Tensor
    failed: Tensor
    pending: Tensor


class Advice(NamedTuple):
    X: Tensor  # `q x d` on the CPU; no rows if the goal is met
    memory: Any  # plain data, for the next call
    step: Step | None
    notes: list[str]


def _usable_device(device: Any) -> torch.device:
    try:
        chosen = torch.device("cpu" if device is None else device)
        if chosen.type not in ("cpu", "cuda"):
            raise RuntimeError("only the CPU and CUDA are supported")
        return torch.empty(0, dtype=torch.float64, device=chosen).device
    except (RuntimeError, AssertionError, TypeError) as error:
        raise ValueError(f"device={device!r} cannot be used here ({error}); use 'cpu'.") from None


class Advisor:
    def __init__(
        self,
        goal: Goal,
        inputs: Inputs,
        *,
        n_init: int | None,
        seed: int,
        device: Any,
        model: Fitter | None,
    ) -> None:
        if not isinstance(goal, Goal):
            raise ValueError(
                f"goal must be a goal such as Quantile(0.95) or Minimize(); got {goal!r}."
            )
        if model is not None and (isinstance(model, Model) or not callable(model)):
            raise ValueError(
                "model must be a function from (X, Y) to a fitted model, such as "
                f"KrigingFitter(noise_variance=None); got a {type(model).__name__}."
            )
        goal.check(inputs)
        self.goal, self.inputs, self.device = goal, inputs, _usable_device(device)
        self.seed = as_count(seed, "seed", least=0)
        self.fitter, dim = model or KrigingFitter(), inputs.dim
        self.least_runs = (
            self.fitter.least_runs(dim) if isinstance(self.fitter, KrigingFitter) else 3
        )
        if n_init is None:
            n_init = int(min(max(3 * dim, dim + 4), dim + 20, max(inputs.size, self.least_runs)))
        self.n_init = as_count(n_init, "n_init", self.least_runs, MAX_RUNS)
        self._require_variety()

    def _require_variety(self) -> None:
        rows = self._sample.unique(dim=0)
        if len(rows) < self.least_runs:
            raise ValueError(
                f"inputs allow only {len(rows)} different runs, too few for a model; run them all."
            )
        linear = isinstance(self.fitter, KrigingFitter) and self.fitter.trend == "linear"
        if linear and (rows.amax(0) == rows.amin(0)).any():
            raise ValueError("trend='linear' needs every input to vary; drop the constant one.")

    def _rng(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, *stream])

    @cached_property
    def _design(self) -> Tensor:
        return self.inputs.design(self.n_init, self._rng(_DESIGN))

    @cached_property
    def _sample(self) -> Tensor:
        return self.inputs.sample(4096, np.random.default_rng(_QUANTILES))

    @cached_property
    def _quantiles(self) -> Tensor:
        return self._sample.quantile(self._sample.new_tensor([0.05, 0.5, 0.95]), dim=0)

    def _last_untried(self, runs: Runs, q: int) -> Tensor | None:
        """The runs that a finite law has left, if q or fewer and no repeat could tell more."""
        exact = isinstance(self.fitter, KrigingFitter) and self.fitter.noise_variance == 0
        if not (exact and self.inputs.fixed.all()):
            return None
        tried = torch.cat([runs.X, runs.failed, runs.pending])
        # The small sample settles most cases, and the large one finds rare values.
        for size in (4096, 2**16):
            rows = self.inputs.sample(size, np.random.default_rng(_QUANTILES)).unique(dim=0)
            if len(rows) > len(tried) + q:
                return None
        left = rows[distances(rows, tried).amin(1) > 0] if len(tried) else rows
        return left if len(left) <= q else None

    def _region(self, runs: Runs, rng: np.random.Generator) -> Region:
        inputs, tried = self.inputs, torch.cat([runs.X, runs.failed, runs.pending])
        low, high = inputs.bounds

        def draw(n: int) -> Tensor:
            rows = inputs.sample(n, rng)
            return untried(rows, tried) if inputs.fixed.all() else rows.clamp(low, high)

        # A search starts near the best runs, so an imported one outside the law could lead it out.
        contains = inputs.contains if inputs.has_gaps or not inputs.contains(runs.X).all() else None
        bounds, fixed = inputs.bounds.to(self.device), inputs.fixed.to(self.device)
        region = Region(bounds, rng, draw, fixed, contains)
        return avoiding_failures(region, runs.X.to(self.device), runs.failed.to(self.device))

    def _state(self, runs: Runs, memory: Any, region: Region, thorough: bool) -> tuple[State, Any]:
        memory = copy.deepcopy(memory) or {"model": None, "goal": {}}
        X, Y = runs.X.to(self.device, copy=True), runs.y[:, None].to(self.device, copy=True)
        if isinstance(self.fitter, KrigingFitter):
            try:
                model, memory["model"] = self.fitter.refit(
                    X, Y, self._quantiles, memory["model"], thorough=thorough
                )
            except ConflictingRunsError as error:
                raise ConflictingRunsError(
                    f"{error} In a Study, pass model=KrigingFitter(noise_variance=None); in a "
                    'config file, set noise_variance = "estimate" under [model].'
                ) from None
        else:
            with seeded_torch(region.rng):
                model = self.fitter(X, Y)
        pending = torch.cat([runs.pending, runs.failed]).to(self.device)
        state = State(
            self.inputs, model, moments_of(model), pending, region, self.n_init, memory["goal"]
        )
        return state, memory

    def _completed(self, X: Tensor, q: int, runs: Runs, region: Region, repeats: bool) -> Tensor:
        """q rows: those of `X` that are finite and new, then space-filling ones."""
        X = X.detach().cpu().double()
        X = X[X.isfinite().all(1)]
        width = self.inputs.bounds[1] - self.inputs.bounds[0]
        unit = torch.where(width > 0, width, 1)
        tried = torch.cat([runs.X, runs.failed, runs.pending])
        avoided = runs.failed if repeats else tried
        same = distances(X / unit, torch.cat([avoided, X]) / unit) < 1e-9
        X = X[~same.tril(len(avoided) - 1).any(1)]
        if len(X) == q:
            return X
        candidates = region.candidates(max(512, 8 * q)).cpu()
        return torch.cat([X, farthest_points(candidates, torch.cat([tried, X]), q - len(X), width)])

    def advise(
        self, runs: Runs, q: int, memory: Any, history: Sequence[Step], *, may_stop: bool = False
    ) -> Advice:
        """The next q runs: the starting design first, then the goal's choice."""
        issued = len(runs.X) + len(runs.failed) + len(runs.pending)
        rng = self._rng(_PROPOSAL, issued)
        # Runs told beforehand count towards the starting design.
        X = self._design[issued : issued + q] if issued < self.n_init else runs.X[:0]
        step, repeats = None, False
        notes: list[str] = []
        region = self._region(runs._replace(failed=runs.failed[:0]), rng)
        if (left := self._last_untried(runs, q)) is not None:
            X = left if may_stop else self._completed(left, q, runs, region, repeats)
            return Advice(X, memory, step, notes)
        try:
            if len(X) < q:
                region = self._region(runs, rng)
            informed = len(runs.X.unique(dim=0)) >= max(self.least_runs, self.n_init // 2)
            # Constant outputs say nothing about where to look.
            if len(X) < q and informed and runs.y.max() > runs.y.min():
                ahead = runs._replace(pending=torch.cat([runs.pending, X]))
                before = memory
                state, memory = self._state(ahead, memory, region, thorough=False)
                proposed, answer, gain = self.goal.propose(state, q - len(X))
                step = _step(len(runs.X), answer, gain)
                gains = [s.gain for s in (*history, step) if s.gain is not None]
                # The answer that will be reported, with its own model, has the last word.
                met = may_stop and not len(X) and self.goal.is_met(answer, gains)
                if met and self.goal.is_met(self._final(runs, before)[1], gains):
                    return Advice(X, memory, step, notes)
                if not proposed.isfinite().all():
                    raise FloatingPointError("the proposal is not finite")
                X, repeats = torch.cat([X, proposed.detach().cpu().double()]), state.moments.noisy
        except (ConflictingRunsError, UnsupportedModelError):
            raise
        except Exception as error:  # Whatever went wrong, a space-filling run is still useful.
            notes.append(
                f"After {len(runs.X)} runs the model or its search failed "
                f"({type(error).__name__}: {error}); space-filling points were used instead."
            )
        return Advice(self._completed(X, q, runs, region, repeats), memory, step, notes)

    def _final(self, runs: Runs, memory: Any) -> tuple[State, Answer]:
        runs = runs._replace(pending=runs.pending[:0])
        region = self._region(runs, self._rng(_CONCLUSION, len(runs.X)))
        state, _ = self._state(runs, memory, region, thorough=True)
        return state, self.goal.conclude(state)

    def conclude(
        self,
        runs: Runs,
        memory: Any,
        history: Sequence[Step],
        failures: list[Failure],
        notes: list[str],
    ) -> Result:
        count = len(runs.X.unique(dim=0)) if len(runs.X) else 0
        if count < self.least_runs:
            raise ValueError(
                f"A result needs at least {self.least_runs} distinct successful runs, and the "
                f"study has {count}. Run or tell more."
            )
        state, answer = self._final(runs, memory)
        last = _step(len(runs.X), answer, None)
        doubts = [self.goal.doubt_from_failures() if failures else None]
        if runs.y.max() == runs.y.min():
            doubts.append(
                "Every run gave the same output, so the interval cannot allow for any other."
            )
        return Result(
            estimate=last.estimate,
            interval=last.interval,
            best_x=answer.best_x,
            X=runs.X.to(self.device, copy=True),
            Y=runs.y[:, None].to(self.device, copy=True),
            model=state.model,
            history=list({step.successes: step for step in (*history, last)}.values()),
            label=self.goal.label,
            names=list(self.inputs.names),
            bounds=self.inputs.bounds.to(self.device, copy=True),
            failures=list(failures),
            warnings=[*filter(None, doubts), *notes],
            **answer.details,
        )


def _step(runs: int, answer: Answer, gain: float | None) -> Step:
    if not np.isfinite([answer.estimate, *answer.interval, gain or 0.0]).all():
        raise FloatingPointError("The model's estimate is not finite; check the outputs' size.")
    return Step(runs, answer.estimate, answer.interval, gain)
