"""Strategies that choose q points to run together, in search of an optimum.

Each takes the same arguments and returns `q x d` points in the model's dtype:

    model       Kriging, or an exact single-output GP. Its hyperparameters stay as they are.
    bounds      `2 x d`.
    best_f      the value to improve on. By default the best output so far, or with noise the best
                posterior mean at the runs.
    maximize    whether larger outputs are better.
    X_pending   `m x d` points that are running already.
    seed        of the search; torch's random state is neither read nor changed.

The points differ from each other, from the pending points and, without noise, from the runs.
"""

from collections.abc import Callable

import torch
from botorch.models.model import Model
from torch import Tensor

from .batch_search import BatchSearch
from .search import Region


def stepwise_qei(
    model: Model,
    bounds: Tensor | Region,
    q: int,
    *,
    best_f: float | Tensor | None = None,
    maximize: bool = True,
    X_pending: Tensor | None = None,
    seed: int = 0,
) -> Tensor:
    """`q x d` points, each adding the most q-EI to those before it."""
    search = BatchSearch(model, bounds, q, best_f, maximize, X_pending, seed)
    return search.stepwise().to(search.dtype)


def constant_liar_min(
    model: Model,
    bounds: Tensor | Region,
    q: int,
    *,
    best_f: float | Tensor | None = None,
    maximize: bool = True,
    X_pending: Tensor | None = None,
    seed: int = 0,
) -> Tensor:
    """`q x d` points, each maximising EI as if those before it gave the lowest output so far."""
    search = BatchSearch(model, bounds, q, best_f, maximize, X_pending, seed)
    return search.lying(search.moments.y.min()).to(search.dtype)


def constant_liar_max(
    model: Model,
    bounds: Tensor | Region,
    q: int,
    *,
    best_f: float | Tensor | None = None,
    maximize: bool = True,
    X_pending: Tensor | None = None,
    seed: int = 0,
) -> Tensor:
    """`q x d` points, each maximising EI as if those before it gave the highest output so far."""
    search = BatchSearch(model, bounds, q, best_f, maximize, X_pending, seed)
    return search.lying(search.moments.y.max()).to(search.dtype)


def constant_liar_mix(
    model: Model,
    bounds: Tensor | Region,
    q: int,
    *,
    best_f: float | Tensor | None = None,
    maximize: bool = True,
    X_pending: Tensor | None = None,
    seed: int = 0,
) -> Tensor:
    """Whichever of the two Constant Liar batches, `q x d`, has the larger q-EI."""
    search = BatchSearch(model, bounds, q, best_f, maximize, X_pending, seed)
    batches = torch.stack([search.lying(lie) for lie in search.moments.y.aminmax()])
    return search.best_of(batches).to(search.dtype)


def kriging_believer(
    model: Model,
    bounds: Tensor | Region,
    q: int,
    *,
    best_f: float | Tensor | None = None,
    maximize: bool = True,
    X_pending: Tensor | None = None,
    seed: int = 0,
) -> Tensor:
    """`q x d` points, each maximising EI as if those before it gave their posterior mean."""
    search = BatchSearch(model, bounds, q, best_f, maximize, X_pending, seed)
    return search.lying(None).to(search.dtype)


def joint_qei(
    model: Model,
    bounds: Tensor | Region,
    q: int,
    *,
    best_f: float | Tensor | None = None,
    maximize: bool = True,
    X_pending: Tensor | None = None,
    seed: int = 0,
) -> Tensor:
    """`q x d` points moved together up the q-EI, from the batches of the other strategies.

    Past 20 points, pending ones included, it is the best of those batches.
    """
    search = BatchSearch(model, bounds, q, best_f, maximize, X_pending, seed)
    return search.joint().to(search.dtype)


STRATEGIES: dict[str, Callable[..., Tensor]] = {
    "stepwise": stepwise_qei,
    "cl_min": constant_liar_min,
    "cl_max": constant_liar_max,
    "cl_mix": constant_liar_mix,
    "believer": kriging_believer,
    "joint": joint_qei,
}
