"""Input constructors, by which Ax builds each criterion from its model and options.

BoTorch silently drops `objective`, `constraints`, `ref_point` and `posterior_transform` unless a
constructor names them, so each one does, and honours or refuses them.
"""

import inspect
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from botorch.acquisition.input_constructors import acqf_input_constructor
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from botorch.exceptions.errors import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from ..inputs.environment import Environment
from ..models.adapter import bends_output, moments_of
from ..numerics.checks import as_bounds, as_double
from ..numerics.normal import sobol_uniform
from .ax_checks import check_units, refuse_objectives, refuse_outcome_constraints, refuse_sum
from .emulation import (
    LogExpectedImprovementForGlobalFit,
    LogMutualInformation,
    LogPosteriorVariance,
)
from .excursion import ExcursionVariance, LogExcursionVariance
from .integrated import (
    IntegratedExpectedImprovement,
    IntegratedPredictionError,
    LogIntegratedExpectedImprovement,
    LogIntegratedPredictionError,
)
from .knowledge_gradient import KnowledgeGradient, LogKnowledgeGradient
from .multipoint import qAnalyticExpectedImprovement, qLogAnalyticExpectedImprovement
from .pseudo_improvement import LogPseudoExpectedImprovement, PseudoExpectedImprovement
from .quantile import LogQuantileVariance, QuantileProbability, QuantileVariance
from .weighted_variance import LogWeightedIntegratedVariance, WeightedIntegratedVariance

Pairs = Sequence[tuple[float, float]]  # Ax's bounds: (low, high) for each input
Arguments = dict[str, Any]
_FROM_AX = (
    *("X_baseline", "bounds", "training_data"),
    *("objective", "constraints", "ref_point", "posterior_transform"),
)
CRITERIA: list[type] = []  # all that are registered
# These alone serve a weighted sum of metrics.
MULTIPOINT = (qAnalyticExpectedImprovement, qLogAnalyticExpectedImprovement)


def _refuse(given: Arguments) -> None:
    if "objective" in given:
        raise UnsupportedError("objective is not supported by this criterion; model it directly.")
    # The only sign of several objectives, which Ax's posterior transform adds up.
    if "ref_point" in given:
        refuse_objectives()
    if given.get("constraints"):
        refuse_outcome_constraints()


def _one_output(transform: PosteriorTransform | None) -> Arguments | None:
    """The output and its direction, if that is all that the transform says."""
    if transform is None:
        return {}
    if (
        type(transform) is not ScalarizedPosteriorTransform
        or transform.weights.count_nonzero() != 1
    ):
        return None
    return {
        "output": int(transform.weights.abs().argmax()),
        "maximize": bool(transform.weights.sum() > 0),
    }


def _box(bounds: Pairs | Tensor) -> Tensor:
    """`2 x d`, which a tensor is already."""
    box = as_double(bounds, "bounds", "cpu")
    return box if isinstance(bounds, Tensor) else box.T


def _spread(bounds: Pairs | Tensor, n: int) -> Tensor:
    low, high = as_bounds(_box(bounds), "bounds")
    return low + (high - low) * low.new_tensor(sobol_uniform(n, len(low), np.random.default_rng(0)))


def _register(*kinds: type, derive: Callable[..., Arguments] | None = None) -> None:
    """Let Ax pass each kind its own arguments, after `derive(given)` has filled in the rest."""
    own = inspect.signature(kinds[0]).parameters

    def construct(model: Model, **given: Any) -> Arguments:
        given = {"model": model} | {k: v for k, v in given.items() if v is not None}
        _refuse(given)
        check_units(given, _box(given["bounds"]) if "bounds" in given else None)
        chosen = _one_output(given.get("posterior_transform"))
        if kinds[0] not in MULTIPOINT:
            if chosen is None:
                refuse_sum()
            given = chosen | given
            given.pop("posterior_transform", None)
        elif chosen and ("output" in given or bends_output(model, chosen["output"])):
            given = chosen | given
            del given["posterior_transform"]
        given |= derive(**given) if derive else {}
        return {name: value for name, value in given.items() if name in own}

    # BoTorch passes on what the signature names, and refuses what neither it nor Ax knows.
    names = {*own, *_FROM_AX} - {"maximize", "whole_rows"}
    vars(construct)["__signature__"] = inspect.Signature(
        [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY) for name in sorted(names)]
    )
    construct.__name__ = kinds[0].__name__
    acqf_input_constructor(*kinds)(construct)
    CRITERIA.extend(kinds)


def _best_mean(model: Model, X_baseline: Tensor | None = None, **given: Any) -> Arguments:
    """`best_f` is by default the best posterior mean at the runs, which noise does not inflate."""
    if "best_f" in given:
        return {}
    if X_baseline is None:
        raise ValueError("best_f is missing; give it, or the runs as X_baseline.")
    if "output" in given or bends_output(model, None):
        mean = moments_of(model, given.get("output")).mean(X_baseline.double()).detach()
        return {"best_f": mean.max() if given.get("maximize", True) else mean.min()}
    with torch.no_grad():
        mean = model.posterior(
            X_baseline, posterior_transform=given.get("posterior_transform")
        ).mean
    # An ensemble has a leading dimension of members.
    return {"best_f": mean.reshape(-1, len(X_baseline)).mean(0).max()}


def _spread_as(name: str, n: int) -> Callable[..., Arguments]:
    """The argument is by default n Sobol points in the box."""
    return lambda **given: {} if name in given else {name: _spread(given["bounds"], n)}


def _with_the_runs(X_baseline: Tensor | None = None, **given: Any) -> Arguments:
    """The best mean may be at a run, which no sample of the box comes near."""
    if "X_mc" in given:
        return {}
    X = _spread(given["bounds"], 1024)
    return {"X_mc": X if X_baseline is None else torch.cat([X, X_baseline.to(X)])}


def register_environment() -> None:
    """Let Ax store an `Environment` among a criterion's options, if Ax has been imported."""
    if (registry := sys.modules.get("ax.storage.json_store.registry")) is not None:
        name = "seqdesign_torch.Environment"  # saved clients hold it
        registry.CORE_ENCODER_REGISTRY[Environment] = lambda x: {"__type": name} | x._stored()
        registry.CORE_DECODER_REGISTRY[name] = Environment._restored


register_environment()
_register(*MULTIPOINT, derive=_best_mean)
_register(QuantileVariance, LogQuantileVariance)
_register(QuantileProbability)
_register(KnowledgeGradient, LogKnowledgeGradient, derive=_with_the_runs)
_register(ExcursionVariance, LogExcursionVariance)
# Ax searches every parameter, so this criterion is given whole rows.
_register(
    IntegratedExpectedImprovement,
    LogIntegratedExpectedImprovement,
    derive=lambda **_: {"whole_rows": True},
)
_register(IntegratedPredictionError, LogIntegratedPredictionError)
_register(
    PseudoExpectedImprovement,
    LogPseudoExpectedImprovement,
    derive=lambda bounds, **_: {"bounds": _box(bounds)},
)
_register(LogPosteriorVariance, LogExpectedImprovementForGlobalFit)
_register(LogMutualInformation, derive=_spread_as("candidates", 512))
_register(
    WeightedIntegratedVariance, LogWeightedIntegratedVariance, derive=_spread_as("X_mc", 2048)
)
