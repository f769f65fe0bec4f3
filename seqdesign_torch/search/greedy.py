"""A batch, one point at a time."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..acquisition.base import Criterion
from ..inputs.space import Space
from .ascent import best_point


def greedy(
    choose: Callable[[Space, Tensor], Tensor], space: Space, q: int, pending: Tensor
) -> Tensor:
    """`q x d`. `choose(space, held)` gives the next point, `1 x d`, given all those before it."""
    held = pending
    for _ in range(q):
        held = torch.cat([held, choose(space.excluding(held), held)])
    return held[len(pending) :]


def greedy_batch(
    criterion: Criterion, space: Space, candidates: Tensor, q: int, **search: Any
) -> Tensor:
    """q points, each the best of a log-scale criterion with those before it pending."""
    pending = candidates[:0] if criterion.X_pending is None else criterion.X_pending.double()

    def choose(space: Space, held: Tensor) -> Tensor:
        if len(held) > len(pending):
            criterion.set_X_pending(held)
        return best_point(criterion, space, candidates, **search)[0]

    return greedy(choose, space, q, pending)
