"""Input constructors, by which Ax builds each criterion from its model and options.

BoTorch silently drops `objective`, `constraints` and `posterior_transform` unless a constructor
names them, so each one does, and honours or refuses them.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from botorch.acquisition.input_constructors import acqf_input_constructor
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from botorch.exceptions.errors import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from ..inputs.environment import Environment
from ..numerics.checks import as_bounds, as_double
from ..numerics.normal import sobol_uniform
from .emulation import (
    LogExpectedImprovementForGlobalFit,
    LogMutualInformation,
    LogPosteriorVariance,
)
from .integrated import (
    IntegratedExpectedImprovement,
    IntegratedPredictionError,
    LogIntegratedExpectedImprovement,
    LogIntegratedPredictionError,
)
from .multipoint import qAnalyticExpectedImprovement, qLogAnalyticExpectedImprovement
from .pseudo_improvement import LogPseudoExpectedImprovement, PseudoExpectedImprovement
from .quantile import LogQuantileVariance, QuantileProbability, QuantileVariance
from .weighted_variance import LogWeightedIntegratedVariance, WeightedIntegratedVariance

Pairs = Sequence[tuple[float, float]]  # Ax's bounds: (low, high) for each input
Arguments = dict[str, Any]


def _refuse(objective: Any, constraints: Any) -> None:
    if objective is not None:
        raise UnsupportedError("objective is not supported by this criterion; model it directly.")
    if constraints:
        raise UnsupportedError(
            "constraints on outcomes are not supported by this criterion; remove them, or use "
            "BoTorch's qLogNoisyExpectedImprovement."
        )


def _direction(objective: Any, constraints: Any, transform: PosteriorTransform | None) -> bool:
    """Whether larger is better, which is all that the transform of one output may say."""
    _refuse(objective, constraints)
    if transform is None:
        return True
    if type(transform) is not ScalarizedPosteriorTransform or transform.weights.numel() != 1:
        raise UnsupportedError(
            "posterior_transform may only scale a single output for this criterion; make the "
            "objective one metric."
        )
    return bool(transform.weights > 0)


def _box(bounds: Pairs | Tensor) -> Tensor:
    """`2 x d`, which a tensor is already."""
    box = as_double(bounds, "bounds", "cpu")
    return as_bounds(box if isinstance(bounds, Tensor) else box.T, "bounds")


def _spread(bounds: Pairs | Tensor, n: int) -> Tensor:
    low, high = _box(bounds)
    return low + (high - low) * low.new_tensor(sobol_uniform(n, len(low), np.random.default_rng(0)))


def _given(**arguments: Any) -> Arguments:
    """Without those left as None, so that the criterion's own defaults apply."""
    return {name: value for name, value in arguments.items() if value is not None}


@acqf_input_constructor(qAnalyticExpectedImprovement, qLogAnalyticExpectedImprovement)
def multipoint_inputs(
    model: Model,
    X_baseline: Tensor | None = None,
    best_f: float | Tensor | None = None,
    num_points: int | None = None,
    X_pending: Tensor | None = None,
    objective: Any = None,
    constraints: Any = None,
    posterior_transform: PosteriorTransform | None = None,
) -> Arguments:
    """`best_f` is by default the best posterior mean at the runs, which noise does not inflate."""
    _refuse(objective, constraints)
    if best_f is None:
        if X_baseline is None:
            raise ValueError("best_f is missing; give it, or the runs as X_baseline.")
        with torch.no_grad():
            mean = model.posterior(X_baseline, posterior_transform=posterior_transform).mean
        # An ensemble has a leading dimension of members.
        best_f = mean.reshape(-1, len(X_baseline)).mean(0).max()
    return _given(
        model=model,
        best_f=best_f,
        num_points=num_points,
        posterior_transform=posterior_transform,
        X_pending=X_pending,
    )


@acqf_input_constructor(QuantileVariance, LogQuantileVariance)
def quantile_variance_inputs(
    model: Model,
    X_mc: Tensor,
    alpha: float,
    X_pending: Tensor | None = None,
    objective: Any = None,
    constraints: Any = None,
    posterior_transform: PosteriorTransform | None = None,
) -> Arguments:
    """`alpha` is a level of the metric itself, whichever way Ax is told to optimise it."""
    _direction(objective, constraints, posterior_transform)
    return _given(model=model, X_mc=X_mc, alpha=alpha, X_pending=X_pending)


@acqf_input_constructor(QuantileProbability)
def quantile_probability_inputs(
    model: Model,
    X_mc: Tensor,
    alpha: float,
    method: str | None = None,
    X_pending: Tensor | None = None,
    objective: Any = None,
    constraints: Any = None,
    posterior_transform: PosteriorTransform | None = None,
) -> Arguments:
    _direction(objective, constraints, posterior_transform)
    return _given(model=model, X_mc=X_mc, alpha=alpha, method=method, X_pending=X_pending)


@acqf_input_constructor(IntegratedExpectedImprovement, LogIntegratedExpectedImprovement)
def integrated_improvement_inputs(
    model: Model,
    environment: Environment,
    num_samples: int | None = None,
    seed: int | None = None,
    X_pending: Tensor | None = None,
    objective: Any = None,
    constraints: Any = None,
    posterior_transform: PosteriorTransform | None = None,
) -> Arguments:
    """Ax searches every parameter, so the criterion is given whole rows."""
    return _given(
        model=model,
        environment=environment,
        maximize=_direction(objective, constraints, posterior_transform),
        num_samples=num_samples,
        seed=seed,
        whole_rows=True,
        X_pending=X_pending,
    )


@acqf_input_constructor(IntegratedPredictionError, LogIntegratedPredictionError)
def prediction_error_inputs(
    model: Model,
    environment: Environment,
    X_pending: Tensor | None = None,
    objective: Any = None,
    constraints: Any = None,
    posterior_transform: PosteriorTransform | None = None,
) -> Arguments:
    _direction(objective, constraints, posterior_transform)
    return _given(model=model, environment=environment, X_pending=X_pending)


@acqf_input_constructor(PseudoExpectedImprovement, LogPseudoExpectedImprovement)
def pseudo_improvement_inputs(
    model: Model,
    bounds: Pairs | Tensor,
    X_initial: Tensor | None = None,
    pseudo_points: Tensor | None = None,
    X_pending: Tensor | None = None,
    objective: Any = None,
    constraints: Any = None,
    posterior_transform: PosteriorTransform | None = None,
) -> Arguments:
    _direction(objective, constraints, posterior_transform)
    return _given(
        model=model,
        bounds=_box(bounds),
        X_initial=X_initial,
        pseudo_points=pseudo_points,
        X_pending=X_pending,
    )


@acqf_input_constructor(LogPosteriorVariance, LogExpectedImprovementForGlobalFit)
def variance_inputs(
    model: Model,
    repulsion: bool | None = None,
    X_pending: Tensor | None = None,
    objective: Any = None,
    constraints: Any = None,
    posterior_transform: PosteriorTransform | None = None,
) -> Arguments:
    _direction(objective, constraints, posterior_transform)
    return _given(model=model, repulsion=repulsion, X_pending=X_pending)


@acqf_input_constructor(LogMutualInformation)
def mutual_information_inputs(
    model: Model,
    bounds: Pairs | Tensor,
    candidates: Tensor | None = None,
    nugget: float | None = None,
    X_pending: Tensor | None = None,
    objective: Any = None,
    constraints: Any = None,
    posterior_transform: PosteriorTransform | None = None,
) -> Arguments:
    """`candidates` are by default 512 Sobol points in the box."""
    _direction(objective, constraints, posterior_transform)
    candidates = _spread(bounds, 512) if candidates is None else candidates
    return _given(model=model, candidates=candidates, nugget=nugget, X_pending=X_pending)


@acqf_input_constructor(WeightedIntegratedVariance, LogWeightedIntegratedVariance)
def weighted_variance_inputs(
    model: Model,
    bounds: Pairs | Tensor,
    X_mc: Tensor | None = None,
    weights: Tensor | None = None,
    X_pending: Tensor | None = None,
    objective: Any = None,
    constraints: Any = None,
    posterior_transform: PosteriorTransform | None = None,
) -> Arguments:
    """`X_mc` is by default 2,048 Sobol points in the box."""
    _direction(objective, constraints, posterior_transform)
    X_mc = _spread(bounds, 2048) if X_mc is None else X_mc
    return _given(model=model, X_mc=X_mc, weights=weights, X_pending=X_pending)
