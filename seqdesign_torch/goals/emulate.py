"""How can the emulator be made most accurate?"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..acquisition.base import Criterion
from ..acquisition.emulation import (
    LogExpectedImprovementForGlobalFit,
    LogMutualInformation,
    LogPosteriorVariance,
)
from ..acquisition.pseudo_improvement import LogPseudoExpectedImprovement
from ..acquisition.weighted_variance import LogWeightedIntegratedVariance, error_weights
from ..analysis.diagnostics import unseen_warnings
from ..analysis.excursion import Excursion
from ..analysis.interval import percentiles
from ..analysis.prediction import band, leave_one_out_outputs, spans_decades
from ..inputs.categories import embedded
from ..inputs.sample import Sample
from ..inputs.space import Space
from ..models.inflation import local_error_ratio, overfit
from ..models.leave_one_out import standardised_squared_errors
from ..models.limits import LimitState
from ..models.needs import Needs, OutputNeeds
from ..models.paths import marginal_moments
from ..models.surrogate import Surrogate
from ..search.greedy import greedy_batch
from .base import Answer, Goal, Memory, Proposal, State
from .rare_events import edge_runs
from .wording import Terms

_SAMPLE_SIZE = 2048
_RESAMPLES = 400
# The share of cases that may be on the wrong side of a sentinel value's edge.
_EDGE = 0.01
# The second process is fitted from fresh starts when the runs have grown by this factor.
_GROWTH = 1.2


class Emulate(Goal):
    """An accurate emulator over the inputs' distribution.

    Args:
        output: its name, if the study has several. A curve's errors are pooled over its values.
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

    @property
    def _needs(self) -> Needs:
        return Needs(
            [OutputNeeds(self.output)],
            by_rmse=True,
            estimates_output=False,
            takes_curves=True,
            on_sentinels="They were left out of the model and its error, and are predicted apart.",
            on_failures=(
                "The emulator and its error leave out the failed runs. Where they lie, predictions "
                "are extrapolated from the others."
            ),
        )

    def _next_runs(self, state: State, answer: Answer, q: int) -> Proposal:
        ((surrogate,), space, memory), name, changes = state, self.criterion, {}
        edge = _edge_runs(surrogate, space, q)
        if not (q := q - len(edge)):
            return Proposal(edge, answer)
        surrogate = replace(surrogate, spent=torch.cat([surrogate.spent, edge]))
        model, pending, space = surrogate.model, surrogate.spent, space.excluding(edge)
        if not surrogate.sight.is_exact:
            space = space.favouring(surrogate.log_told_share)
        if surrogate.scatter is not None:
            return Proposal(_among_few(surrogate, space, q), answer)
        smooth = not name.startswith(("eigf", "mice"))
        count = {"weighted_variance": 256, "mice": 256}.get(name, 512 if smooth else 2048)
        candidates = space.candidates(max(count, 4 * q))
        criterion: Criterion
        if name == "weighted_variance":
            criterion = _weighted_variance(surrogate, space)
        elif name == "es_loo":
            last = memory.get("second_process")
            criterion, changes["second_process"] = _pseudo_improvement(surrogate, space, last)
        elif name == "mice":
            criterion = LogMutualInformation(model, space.fresh(candidates), X_pending=pending)
        else:
            kind = LogPosteriorVariance if smooth else LogExpectedImprovementForGlobalFit
            criterion = kind(model, repulsion=name.endswith("repulsion"), X_pending=pending)
        search = {"num_starts": 3 if smooth else 0, "maxiter": 12, "ftol": 1e-3}
        X = greedy_batch(criterion, space, candidates, q, **search)
        return Proposal(torch.cat([edge, X]), answer, memory=changes)

    def sentence(self, answer: Answer, terms: Terms) -> str:
        explained = math.floor(1e4 * max(answer.details["q2"], 0)) / 100
        relative = answer.details.get("relative_error")
        typical = "" if relative is None else f"typically to {_share(relative)} of its value, or "
        return (
            f"The emulator predicts the {terms.output} {typical}to about {answer.estimate:.2g}"
            f"{terms.unit()} (root mean square), and explains {explained:g}% of its variance."
            f"{terms.scatter}"
        )

    def words(self, answer: Answer, terms: Terms) -> list[str]:
        lines = [*super().words(answer, terms), f"Q²: {answer.details['q2']:.6f}"]
        if (relative := answer.details.get("relative_error")) is not None:
            lines.append(f"Median relative error: {_share(relative)}")
        return lines

    def _estimate(self, state: State, thorough: bool) -> Answer:
        """The interval is for the error on new inputs.

        Leaving a run out opens a hole just where the design needed one, so that error tends to be
        too large. The model's mean variance, scaled by how wrong it has been, tends to be
        too small. The interval spans the bootstrap intervals of both. Both are flattered by a
        kernel that was chosen and fitted on every run, so the top is raised for each of those.
        """
        (surrogate,), space, _ = state
        moments, sample = surrogate.moments, space.sample(4096 if thorough else 128)
        warnings = [*unseen_warnings(surrogate, sample, "predictions there and the error")]
        if (misjudged := _misjudged(surrogate, sample)) > _EDGE:
            warnings.append(
                f"About {_share(misjudged)} of cases may be predicted on the wrong side of the "
                "sentinel value's edge, which the error leaves out. Make more runs."
            )
        if surrogate.regions:
            lost = surrogate.in_regions(sample)
            sample = sample[~lost | lost.all()]
        y, predicted, ratios = _left_out(surrogate, space)
        squared = (y - predicted).square().reshape(len(y), -1).mean(1)
        rmse, spread = float(squared.mean().sqrt()), float(y.var(0, correction=0).mean())
        points = moments.project_sample(sample)
        rows = space.rng.integers(len(squared), size=(_RESAMPLES, len(squared)))
        if surrogate.scatter is None:
            slopes = surrogate.steepness(points).square()
            weighted = (points.variance + moments.noise_at(sample)) * slopes
            expected, flattery = (
                (weighted * local_error_ratio(moments, sample)).mean(),
                overfit(moments),
            )
        else:  # nearly all is scatter, which no choice of a kernel flatters
            expected, flattery = surrogate.run_moments(sample, points.mean)[1].mean(), 1.0
        if moments.prior.levels:
            # Left out, a fine run may still have a coarse one at its place, as new inputs do not.
            rmse = max(rmse, float(expected.sqrt()))
            spread = float(band(surrogate, sample)[0].var(0).mean()) + rmse**2
        relative = ratios[rows].mean(1) / ratios.mean().clamp_min(1e-300)
        draws = torch.stack([squared[rows].mean(1), expected * relative**2], 1).sqrt()
        ends = [*percentiles(draws).flatten().tolist(), rmse]
        top = flattery * max(ends)
        details = {"rmse": rmse, "q2": 1 - rmse**2 / spread if spread else 1.0}
        if spans_decades(y):
            details["relative_error"] = float((predicted / y - 1).abs().median())
        return Answer(
            rmse, (min(ends), top), sample, details=details, precision=rmse, warnings=warnings
        )


def _left_out(surrogate: Surrogate, space: Space) -> tuple[Tensor, Tensor, Tensor]:
    """Outputs, their predictions from the other runs, and the squared standardised errors."""
    moments, (y, predicted) = surrogate.moments, leave_one_out_outputs(surrogate)
    ratios, X = standardised_squared_errors(moments, by_run=True), moments.X_of_each
    if (levels := moments.prior.levels) and (is_fine := levels.is_finest(X)).any():
        X, y, predicted, ratios = (each[is_fine] for each in (X, y, predicted, ratios))
    # Told runs may lie where no prediction is wanted.
    if space.constraints is not None and (inside := space.inputs.admits(X)).sum() > 2:
        return y[inside], predicted[inside], ratios[inside]
    return y, predicted, ratios


def _share(error: float) -> str:
    return f"{float(f'{100 * error:.2g}'):,g}%"


def _misjudged(surrogate: Surrogate, X: Tensor) -> float:
    """The share of the points that are expected on the other side of a sentinel value's edge."""
    chances = (region.chance(X) for _, region in surrogate.sentinels)
    return sum(float(chance.minimum(1 - chance).mean()) for chance in chances)


def _edge_runs(surrogate: Surrogate, space: Space, q: int) -> Tensor:
    """Every other run, while those edges are poorly known."""
    runs = len(surrogate.seen) + len(surrogate.pending)
    if not (surrogate.sentinels and (count := (runs + q) // 2 - runs // 2)):
        return surrogate.X[:0]
    sample = Sample.of(space.inputs, 4096, space.rng).to(space.device)
    if _misjudged(surrogate, sample.X) < _EDGE / 2:
        return surrogate.X[:0]
    edges = [LimitState.outside(region) for _, region in surrogate.sentinels]
    return edge_runs(Excursion(edges, sample, space.rng), space, count, surrogate.spent)


def _among_few(surrogate: Surrogate, space: Space, q: int) -> Tensor:
    """For a stochastic output, the better half of some draws of the inputs.

    The best of all would lie at the extremes, and trust the scatter to be the same in between.
    """
    X = space.candidates(2 * q)
    pairs = X[np.resize(space.rng.permutation(len(X)), (q, 2))]
    with torch.no_grad():
        better = _weighted_variance(surrogate, space)(pairs[..., None, :]).argmax(1)
    return pairs[torch.arange(q, device=X.device), better]


def _weighted_variance(surrogate: Surrogate, space: Space) -> Criterion:
    sample, moments = space.allowed(space.sample(_SAMPLE_SIZE)), surrogate.moments
    # An error on the model's scale counts in the user's units by the slope between them.
    slopes = surrogate.steepness(marginal_moments(moments, sample))
    weights = error_weights(moments, sample) * (slopes / slopes.mean()).square()
    return LogWeightedIntegratedVariance(
        surrogate.model, sample, weights=weights, X_pending=surrogate.spent
    )


def _pseudo_improvement(surrogate: Surrogate, space: Space, last: Any) -> tuple[Criterion, Memory]:
    """The criterion, and plain data from which its next fit starts as `last`."""
    runs, (low, high) = surrogate.moments.X, space.bounds
    if last is None or len(runs) >= _GROWTH * last["searched_at"]:
        last = {"searched_at": len(runs), "start": None}
    criterion = LogPseudoExpectedImprovement(
        surrogate.model,
        torch.stack([low, torch.where(high > low, high, low + 1)]),
        X_initial=runs[: surrogate.n_init],
        X_pending=surrogate.spent,
        start=last["start"],
        input_transform=embedded(space.scale, space.categories),
    )
    return criterion, last | {"start": criterion.hyperparameters}
