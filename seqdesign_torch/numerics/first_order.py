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


class _FirstOrder(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        ctx.save_for_backward(x)
        return x.view_as(x)

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> Tensor:
        return _Final.apply(outer, *ctx.saved_tensors) if torch.is_grad_enabled() else outer


def first_order(x: Tensor) -> Tensor:
    """The same tensor. Whatever is computed from it can be differentiated once."""
    return _FirstOrder.apply(x) if x.requires_grad and torch.is_grad_enabled() else x
