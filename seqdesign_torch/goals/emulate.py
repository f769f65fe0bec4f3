"""How can the emulator be made most accurate?"""

import math
from typing import Any

import torch

from ..acquisition.base import Criterion
from ..acquisition.emulation import (
    LogExpectedImprovementForGlobalFit,
    LogMutualInformation,
    LogPosteriorVariance,
)
from ..acquisition.pseudo_improvement import LogPseudoExpectedImprovement
from ..acquisition.weighted_variance import LogWeightedIntegratedVariance, error_weights
from ..models.inflation import OVERFIT, fitted_count, local_error_ratio
from .base import Answer, Goal, Proposal, State, Terms, central_interval, greedy_batch

_SAMPLE_SIZE = 2048
_RESAMPLES = 400
# The second process is fitted from fresh starts when the runs have grown by this factor.
_GROWTH = 1.2


class Emulate(Goal):
    """An accurate emulator over the inputs' law.

    Args:
        output: its name, if the study has several.
        criterion: "weighted_variance" (the default), "es_loo", "variance", "eigf", those two with
            "_repulsion" added, or "mice".
        tolerance: stop when the leave-one-out RMSE is below this, in the output's units.
    """

    CRITERIA = (
        "weighted_variance",
        "es_loo",
        "variance",
        "variance_repulsion",
        "eigf",
        "eigf_repulsion",
        "mice",
    )
    label = "Leave-one-out RMSE"
    estimates_output = False
    judged_by_rmse = True

    def __init__(
        self,
        output: str | None = None,
        *,
        criterion: str = "weighted_variance",
        tolerance: float | None = None,
    ) -> None:
        super().__init__(criterion, tolerance, output)

    def describe(self) -> dict[str, Any]:
        return {"kind": "emulate"}

    def propose(self, state: State, q: int) -> Proposal:
        model, pending, name = state.model, state.pending, self.criterion
        smooth = not name.startswith(("eigf", "mice"))
        count = {"weighted_variance": 256, "mice": 256}.get(name, 512 if smooth else 2048)
        candidates = state.untried(state.region.candidates(max(count, 4 * q)))
        criterion: Criterion
        if name == "weighted_variance":
            sample = state.region.allowed(state.sample(_SAMPLE_SIZE))
            # An error on the model's scale counts in the user's units by the slope between them.
            slopes = state.scale.slope(state.moments.mean(sample))
            weights = error_weights(state.moments, sample) * (slopes / slopes.mean()).square()
            criterion = LogWeightedIntegratedVariance(
                model, sample, weights=weights, X_pending=pending
            )
        elif name == "es_loo":
            criterion = self._pseudo_improvement(state)
        elif name == "mice":
            criterion = LogMutualInformation(model, candidates, X_pending=pending)
        else:
            kind = LogPosteriorVariance if smooth else LogExpectedImprovementForGlobalFit
            criterion = kind(model, repulsion=name.endswith("repulsion"), X_pending=pending)
        search = {"num_starts": 3 * smooth, "maxiter": 12, "ftol": 1e-3}
        X = greedy_batch(criterion, state.region, candidates, q, **search)
        return Proposal(X, self._answer(state, 128))

    def _pseudo_improvement(self, state: State) -> Criterion:
        runs, last = state.moments.X, state.memory.get("second_process")
        warm = last is not None and len(runs) < _GROWTH * last["searched_at"]
        low, high = state.region.bounds
        criterion = LogPseudoExpectedImprovement(
            state.model,
            torch.stack([low, torch.where(high > low, high, low + 1)]),
            X_initial=runs[: state.n_init],
            X_pending=state.pending,
            start=last["start"] if last and warm else None,
            input_transform=state.region.scale,
        )
        state.memory["second_process"] = {
            "searched_at": last["searched_at"] if last and warm else len(runs),
            "start": criterion.hyperparameters,
        }
        return criterion

    def conclude(self, state: State) -> Answer:
        return self._answer(state, 4096)

    def sentence(self, answer: Answer, terms: Terms) -> str:
        explained = math.floor(1e4 * max(answer.details["q2"], 0)) / 100
        return (
            f"The emulator predicts the {terms.output} to about {answer.estimate:.2g}"
            f"{terms.unit()} (root mean square), and explains {explained:g}% of its variance."
        )

    def words(self, answer: Answer, terms: Terms) -> list[str]:
        return [*super().words(answer, terms), f"Q²: {answer.details['q2']:.6f}"]

    def _answer(self, state: State, sample_size: int) -> Answer:
        """The interval is for the error on new inputs.

        Leaving a run out opens a hole just where the design needed one, so that error tends to be
        too large. The model's variance over the law, scaled by how wrong it has been, tends to be
        too small. The interval spans the bootstrap intervals of both. Both are flattered by a
        kernel that was chosen and fitted on every run, so the top is raised for each of those.
        """
        moments, sample = state.moments, state.sample(sample_size)
        mean, variance = moments.leave_one_out()
        ratios, y = (moments.y - mean).square() / variance, state.scale.inverse(moments.y)
        squared = (y - state.scale.inverse(mean)).square()
        rmse, spread = float(squared.mean().sqrt()), float(y.var(correction=0))
        points = moments.project_sample(sample)
        weighted = (points.variance + moments.noise) * state.scale.slope(points.mean).square()
        expected = (weighted * local_error_ratio(moments, sample)).mean()
        rows = state.rng.integers(len(squared), size=(_RESAMPLES, len(squared)))
        relative = ratios[rows].mean(1) / ratios.mean().clamp_min(1e-300)
        ends = (
            *central_interval(squared[rows].mean(1).sqrt()),
            *central_interval((expected * relative**2).sqrt()),
            rmse,
        )
        runs, fitted = len(y), fitted_count(moments)
        top = OVERFIT * max(ends) * ((runs + fitted) / max(runs - fitted, runs / 2)) ** 0.5
        details = {"rmse": rmse, "q2": 1 - rmse**2 / spread if spread else 1.0}
        return Answer(rmse, (min(ends), top), sample, details=details, precision=rmse)
