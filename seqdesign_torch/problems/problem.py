"""A test function with its inputs and its known answers."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..goals.base import Goal
from ..goals.emulate import Emulate
from ..goals.failure import FailureProbability
from ..goals.optimum import Maximize, Minimize
from ..goals.quantile import Quantile
from ..inputs.environment import Environment
from ..inputs.parsing import as_inputs
from ..numerics.quantile_level import level_of
from ..study.result import Result

_TEST_POINTS = 3000
_TRUTH_SEED = 20_220_101


@dataclass(frozen=True, eq=False)
class Problem:
    """Call it on `n x d` inputs for `n` outputs.

    Attributes:
        inputs: what `Study` takes.
        minimum, maximum: where known; of the mean response, if there is an `environment`.
        probability: where known, that the output is below zero.
    """

    function: Callable[[Tensor], Tensor]
    inputs: Any
    environment: Environment | None = None
    minimum: float | None = None
    maximum: float | None = None
    _quantiles: dict[float, float] = field(default_factory=dict, repr=False)
    probability: float | None = None

    def __call__(self, X: Tensor) -> Tensor:
        return self.function(X if isinstance(X, Tensor) else as_inputs(self.inputs).points(X, "X"))

    def quantiles(self, *alphas: float) -> list[float]:
        """From four million Sobol points."""
        if missing := {*alphas, 0.05, 0.95} - set(self._quantiles):
            inputs, rng = as_inputs(self.inputs), np.random.default_rng(_TRUTH_SEED)
            samples = (inputs.sample(2**20, rng) for _ in range(4))
            y = torch.cat([self(X) for sample in samples for X in sample.split(2**13)])
            self._quantiles.update({alpha: float(level_of(y, alpha)) for alpha in missing})
        return [self._quantiles[alpha] for alpha in alphas]

    def mean_response(self, controls: Tensor) -> float:
        """The weighted mean over the environment, or the output itself if there is none."""
        controls = controls.cpu().double()
        if self.environment is None:
            return float(self(controls[None]))
        inputs, support = as_inputs(self.inputs), self.environment.points
        columns = self.environment.columns(inputs.dim, inputs.names)
        rows = support.new_empty(len(support), inputs.dim)
        rows[:, columns] = support
        rows[:, [i for i in range(inputs.dim) if i not in columns]] = controls
        return float(self(rows) @ self.environment.weights)

    def emulation_error(self, result: Result) -> float:
        """The RMSE of the result's predictions at 3,000 random points."""
        rng = np.random.default_rng(_TRUTH_SEED)
        X = as_inputs(self.inputs).sample(2**15, rng)[rng.permutation(2**15)[:_TEST_POINTS]]
        mean = result.predict(X).mean.cpu()
        return float((mean - self(X)).square().mean().sqrt())

    def truth(self, goal: Goal, result: Result | None = None) -> float | None:
        """What the interval should hold. For an emulator that is the true error of `result`."""
        if isinstance(goal, FailureProbability):
            return self.probability if [x.ends for x in goal.limits] == [(0, np.inf)] else None
        if isinstance(goal, Quantile):
            if goal.alpha == self.probability:
                return 0.0
            # Further out, the sample has too few points beyond the level.
            return self.quantiles(goal.alpha)[0] if 1e-5 <= goal.alpha <= 1 - 1e-5 else None
        if isinstance(goal, Minimize | Maximize):
            own = type(goal)(self.environment).describe() == goal.describe()
            return (self.maximum if goal.SIGN > 0 else self.minimum) if own else None
        return self.emulation_error(result) if result and isinstance(goal, Emulate) else None

    def error(self, goal: Goal, result: Result) -> float | None:
        """How far a result is from the truth, as `error_label` says; None if that is unknown."""
        truth = self.truth(goal, result)
        if truth is not None and isinstance(goal, Quantile):
            low, high = self.quantiles(0.05, 0.95)
            return 100 * abs(result.estimate - truth) / (high - low)
        if truth is not None and isinstance(goal, FailureProbability):
            return 100 * abs(result.estimate / truth - 1)
        if truth is None or result.best_x is None:
            return truth
        gap = abs(self.mean_response(result.best_x) - truth)
        return 100 * gap / abs(truth) if self.environment else gap

    def error_label(self, goal: Goal) -> str:
        if isinstance(goal, Quantile):
            return "Error, % of the 5–95% range"
        if isinstance(goal, FailureProbability):
            return "Error, % of the probability"
        if isinstance(goal, Minimize | Maximize):
            return "Gap to the optimum, %" if self.environment else "Regret"
        return "RMSE at 3,000 test points"
