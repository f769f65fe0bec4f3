"""Strategies that choose q points to run together, in search of an optimum."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec

import torch
from torch import Tensor

from ..numerics.modes import outside_inference
from .qei import BatchSearch

P = ParamSpec("P")
Choice = Callable[[BatchSearch], Tensor]
_ARGUMENTS = """

    The points differ from each other, from the pending points and, without noise, from the runs.

    Args:
        model: `Kriging`, or exact BoTorch GPs. Its hyperparameters stay as they are.
        bounds: `2 x d`.
        best_f: the value to improve on. By default the best output so far, or with noise the best
            posterior mean at the runs.
        maximize: whether larger outputs are better.
        output: the index of the output, if the model has several.
        X_pending: `m x d` points that are running already.
        seed: of the search; torch's random state is neither read nor changed.
    """


def _taking_the_arguments_of(start: Callable[P, Any]) -> Callable[[Choice], Callable[P, Tensor]]:
    def decorate(choose: Choice) -> Callable[P, Tensor]:
        @outside_inference
        @wraps(choose)
        def strategy(*args: P.args, **kwargs: P.kwargs) -> Tensor:
            search = start(*args, **kwargs)
            return choose(search).to(search.dtype)

        signature = inspect.signature(start).replace(return_annotation=Tensor)
        vars(strategy)["__signature__"], strategy.__doc__ = (
            signature,
            f"{choose.__doc__}{_ARGUMENTS}",
        )
        return strategy

    return decorate


_strategy = _taking_the_arguments_of(BatchSearch)


@_strategy
def stepwise_qei(search: BatchSearch) -> Tensor:
    """`q x d` points, each adding the most q-EI to those before it."""
    return search.stepwise()


@_strategy
def constant_liar_min(search: BatchSearch) -> Tensor:
    """`q x d` points, each maximising EI as if those before it gave the lowest output so far."""
    return search.lying(search.moments.y.min())


@_strategy
def constant_liar_max(search: BatchSearch) -> Tensor:
    """`q x d` points, each maximising EI as if those before it gave the highest output so far."""
    return search.lying(search.moments.y.max())


@_strategy
def constant_liar_mix(search: BatchSearch) -> Tensor:
    """Whichever of the two Constant Liar batches, `q x d`, has the larger q-EI."""
    return search.best_of(torch.stack([search.lying(lie) for lie in search.moments.y.aminmax()]))


@_strategy
def kriging_believer(search: BatchSearch) -> Tensor:
    """`q x d` points, each maximising EI as if those before it gave their posterior mean."""
    return search.lying(None)


@_strategy
def joint_qei(search: BatchSearch) -> Tensor:
    """`q x d` points moved together up the q-EI, from the batches of the other strategies.

    Past 20 points, pending ones included, it is the best of those batches."""
    return search.joint()


STRATEGIES: dict[str, Callable[..., Tensor]] = {
    "stepwise": stepwise_qei,
    "cl_min": constant_liar_min,
    "cl_max": constant_liar_max,
    "cl_mix": constant_liar_mix,
    "believer": kriging_believer,
    "joint": joint_qei,
}
