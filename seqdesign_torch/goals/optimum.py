"""Where is the optimum of the output, or of its mean over an environment?"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.acquisition.objective import LinearMCObjective
from botorch.optim import optimize_acqf
from torch import Tensor

from ..acquisition.batches import STRATEGIES
from ..acquisition.integrated_search import control_candidates, control_region, search_integrated
from ..acquisition.search import best_point
from ..inputs.environment import Environment, require_environment
from ..inputs.laws import Inputs
from ..models.adapter import empty_like_model
from ..models.averaged import Averaged, averaged
from ..models.calibration import error_inflation
from ..models.moments import Moments
from ..models.paths import sample_errors
from ..numerics.checks import as_count
from ..numerics.normal import log_expected_improvement
from ..numerics.seeding import seeded_torch
from .base import Answer, Goal, Proposal, State, central_interval

# Closed-form q-EI takes this many points, pending ones included. The liars take any number.
_LARGEST_EXACT_BATCH = 20
_WITH_ENVIRONMENT = ("integrated", "random")


class _Optimum(Goal):
    CRITERIA = (*STRATEGIES, "monte_carlo", "random", "integrated")
    SIGN: ClassVar[float]

    def __init__(
        self,
        environment: Environment | None = None,
        *,
        criterion: str | None = None,
        tolerance: float | None = None,
        patience: int = 3,
        num_samples: int = 128,
    ) -> None:
        self.environment = None if environment is None else require_environment(environment)
        super().__init__(criterion or ("integrated" if environment else "joint"), tolerance)
        if environment and self.criterion not in _WITH_ENVIRONMENT:
            raise ValueError(
                f"criterion={criterion!r} does not average over an environment; use 'integrated'."
            )
        if not environment and self.criterion == "integrated":
            raise ValueError("criterion='integrated' needs an environment; give one.")
        self.patience = as_count(patience, "patience")
        self.num_samples = as_count(num_samples, "num_samples", most=2**20)
        self.label = ("Maximum" if self.SIGN > 0 else "Minimum") + " mean response" * bool(
            environment
        )

    def describe(self) -> dict[str, Any]:
        question: dict[str, Any] = {"kind": "maximize" if self.SIGN > 0 else "minimize"}
        if self.environment:
            question["environment"] = self.environment.describe()
        return question

    def check(self, inputs: Inputs) -> None:
        if self.environment:
            columns = self.environment.columns(inputs.dim, inputs.names)
            if inputs.size < torch.inf:
                raise ValueError(
                    "inputs is a table, so controls and environment cannot be chosen apart; give "
                    "ranges or laws, and make the table the environment's points."
                )
            rows = inputs.sample(1, np.random.default_rng(0)).repeat(
                len(self.environment.points), 1
            )
            rows[:, columns] = self.environment.points
            # A quadrature of an unbounded law may have a few light nodes outside.
            outside = float(self.environment.weights[~inputs.contains(rows)].sum())
            if outside > 0.05:
                raise ValueError(
                    f"environment has {outside:.0%} of its weight where inputs allow no run; check "
                    "its units, or widen the range of those inputs."
                )
        if self.criterion == "monte_carlo" and inputs.fixed.any():
            raise ValueError("criterion='monte_carlo' needs continuous inputs; use the default.")

    def doubt_from_failures(self) -> str:
        return "The search kept away from the failed runs, so a better optimum may lie near them."

    def _indexed(self, state: State) -> Environment:
        assert self.environment is not None
        columns = self.environment.columns(state.inputs.dim, state.inputs.names)
        return Environment(columns, self.environment.points, self.environment.weights)

    def propose(self, state: State, q: int) -> Proposal:
        answer = self._answer(state, thorough=False)
        pending = state.pending if len(state.pending) else None
        if self.criterion == "random":
            rows = state.region.candidates(max(1024, 4 * q))
            return Proposal(rows[state.rng.choice(len(rows), q, replace=q > len(rows))], answer)
        if self.environment:
            X, log_gain = search_integrated(
                state.model,
                self._indexed(state),
                state.region,
                q,
                maximize=self.SIGN > 0,
                num_samples=self.num_samples,
                pending=pending,
            )
            return Proposal(X, answer, float(log_gain.exp()))
        if self.criterion == "monte_carlo":
            X = self._stock_batch(state, q, answer.estimate, pending)
        else:
            name = self.criterion
            if name == "stepwise" and q + len(state.pending) > _LARGEST_EXACT_BATCH:
                name = "cl_mix"
            X = STRATEGIES[name](
                state.model,
                state.region,
                q,
                best_f=answer.estimate,
                maximize=self.SIGN > 0,
                X_pending=pending,
            )
        points = state.moments.project_sample(X.double())
        sd = points.variance.maximum(state.moments.floor).sqrt()
        log_gain = log_expected_improvement(self.SIGN * (points.mean - answer.estimate), sd).max()
        return Proposal(X, answer, float(log_gain.exp()))

    def _stock_batch(self, state: State, q: int, best: float, pending: Tensor | None) -> Tensor:
        like = empty_like_model(state.model)
        with seeded_torch(state.rng):
            stock = qLogExpectedImprovement(
                state.model,
                like.new_tensor(self.SIGN * best),
                objective=LinearMCObjective(like.new_tensor([self.SIGN])),
                X_pending=None if pending is None else pending.to(like),
            )
            bounds = state.region.bounds.to(like)
            X, _ = optimize_acqf(stock, bounds, q, num_restarts=10, raw_samples=512)
        return X.double().clamp(*state.region.bounds)

    def conclude(self, state: State) -> Answer:
        return self._answer(state, thorough=True)

    def _answer(self, state: State, thorough: bool) -> Answer:
        moments, sign, size = state.moments, self.SIGN, 4096 if thorough else 256
        process: Moments | Averaged = moments
        region, names = state.region, state.inputs.names
        if self.environment:
            environment = self._indexed(state)
            columns = environment.columns(moments.dim)
            process = averaged(moments, columns, environment.points, environment.weights)
            region = control_region(region, process)
            names = [names[i] for i in process.controls.tolist()]
            run = region.allowed(moments.X[:, process.controls])
            rivals = torch.cat([run, control_candidates(region, process, sign, size)])
        else:
            values = moments.mean(moments.X) if moments.noisy else moments.y
            # Imported runs inform the model wherever they lie, but cannot be the answer.
            allowed = state.inputs.contains(moments.X)
            merit = (sign * values).masked_fill(~allowed & allowed.any(), -torch.inf)
            leaders = merit.topk(min(5, len(values))).indices
            near = region.around(moments.X[leaders], size // 2)
            rivals = torch.cat([region.candidates(size // 2), near])
        points = process.project_sample(rivals)
        starts = rivals[(sign * points.mean).topk(min(16, len(rivals))).indices]
        unit = points.mean.std().nan_to_num().clamp_min(moments.floor.sqrt())
        centre = points.mean.median()
        peak, _ = best_point(
            lambda X: sign * (process.project(X).mean[:, 0] - centre) / unit,
            replace(region, log_weight=None),
            starts,
            num_starts=8 if thorough else int(bool(self.environment)),
            maxiter=100 if thorough else 10,
            ftol=1e-12,
        )
        if self.environment:
            best_x, estimate = peak[0], float(process.project_sample(peak).mean)
        else:
            best_x, estimate = moments.X[leaders[0]], float(values[leaders[0]])
        # The optimum is at least as good as the answer, and at most as good as any path's.
        hope = sign * points.mean + 3 * points.variance.sqrt()
        rivals = rivals[hope.topk(min(size // 4, len(hope))).indices]
        points = process.project_sample(torch.cat([best_x[None], peak, rivals]))
        errors = sample_errors(process, points, size // 4, state.rng, rank=size // 32 + 24)
        rows = process.rows(best_x, process.points) if isinstance(process, Averaged) else peak
        paths = sign * (points.mean - estimate) + errors * error_inflation(moments, rows)
        optima = paths.amax(1)
        exact = not (self.environment or moments.noisy)
        worse = 0.0 if exact else min(central_interval(paths[:, 0])[0], 0)
        better = max(central_interval(optima)[1], 0)
        low, high = sorted([estimate + sign * worse, estimate + sign * better])
        details = {"best_names": names, "posterior_mean": estimate + sign * float(optima.mean())}
        return Answer(estimate, (low, high), best_x.clone(), details)

    def is_met(self, answer: Answer, gains: Sequence[float]) -> bool:
        if self.tolerance is None:
            return False
        recent, earlier = gains[-self.patience :], gains[: -self.patience]
        return bool(earlier) and max(recent) <= self.tolerance * max(earlier)


_ARGUMENTS = """

    Args:
        environment: inputs that cannot be controlled. The goal is then the controls with the best
            weighted mean response.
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
