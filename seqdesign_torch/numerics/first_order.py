"""Refuse second derivatives, which a hand-written backward pass would silently make zero."""

from typing import Any

import torch
from torch import Tensor


class _Final(torch.autograd.Function):
    """A gradient, tied to the point so that differentiating it again comes here."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, x: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> Any:
        raise NotImplementedError(
            "Second derivatives of the criteria and their formulas are not available. Take finite "
            "differences of the gradient."
        )


def first_order(x: Tensor) -> Tensor:
    """A view of `x`. Whatever is computed from it can be differentiated once."""
    if not (x.requires_grad and torch.is_grad_enabled()):
        return x
    view = x.view_as(x)
    # A backward pass runs with gradients enabled only if it is to be differentiated in turn.
    view.register_hook(lambda outer: _Final.apply(outer, x) if torch.is_grad_enabled() else None)
    return view
