"""Work in pieces sized for the device, with memory that stays flat in the backward pass too."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

# A CPU is fastest on tensors that stay in its cache; a GPU wants few, large launches.
# A call holds up to fifteen such tensors at once.
CHUNK_ELEMENTS = {"cpu": 2**17, "cuda": 2**24}


def chunk_elements(device: torch.device) -> int:
    """The number of elements that a temporary tensor should have on this device."""
    return CHUNK_ELEMENTS.get(device.type, CHUNK_ELEMENTS["cuda"])


def favours_few_calls(device: torch.device) -> bool:
    """Whether it pays, on this device, to do more arithmetic in fewer operations."""
    return chunk_elements(device) >= CHUNK_ELEMENTS["cuda"]


def chunk_slices(rows: int, row_cost: float, device: torch.device) -> list[slice]:
    """Split `rows` rows of `row_cost` elements each into nearly equal chunks, at least one."""
    most = max(1, int(chunk_elements(device) / max(row_cost, 1)))
    count = max(1, math.ceil(rows / most))
    return [slice(i * rows // count, (i + 1) * rows // count) for i in range(count)]


def by_rows(function: Callable[..., Any], row_cost: float, *tensors: Tensor) -> Any:
    """`function` of chunks of the tensors' rows. It gives a tensor of as many rows, or several."""
    count = len(tensors[0])
    chunks = chunk_slices(count, row_cost, tensors[0].device)
    if len(chunks) == 1:
        return function(*tensors)
    whole: list[Tensor] = []
    for rows in chunks:
        found = function(*(x[rows] for x in tensors))
        parts = [found] if isinstance(found, Tensor) else found
        # Joining at the end would need twice the memory, and would fragment the heap.
        whole = whole or [x.new_empty(count, *x.shape[1:]) for x in parts]
        for target, part in zip(whole, parts, strict=True):
            target[rows] = part
    return whole[0] if isinstance(found, Tensor) else whole


class _KnownGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, gradients: Sequence[Tensor], *inputs: Tensor) -> Tensor:
        ctx.save_for_backward(*gradients)
        return value.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        scaled = (
            g * outer.reshape(*outer.shape, *[1] * (g.ndim - outer.ndim)) for g in ctx.saved_tensors
        )
        return None, None, *scaled


def with_gradient(value: Tensor, inputs: Sequence[Tensor], gradients: Sequence[Tensor]) -> Tensor:
    """Tie `value` (`batch`) to `inputs` (`batch x ...`) by known gradients of the same shapes."""
    return _KnownGradient.apply(value, gradients, *inputs)


def needs_gradient(*tensors: Tensor) -> bool:
    return torch.is_grad_enabled() and any(t.requires_grad for t in tensors)


def map_rows(function: Callable[[Tensor], Tensor], X: Tensor, row_cost: float) -> Tensor:
    """`by_rows` from `b x ...` to `b`, differentiating each chunk at once to free its graph."""
    if len(chunk_slices(len(X), row_cost, X.device)) == 1:
        return function(X)
    if not needs_gradient(X):
        return by_rows(lambda part: function(part).detach(), row_cost, X)

    def differentiated(part: Tensor) -> tuple[Tensor, Tensor]:
        value = function(part.requires_grad_())
        return value.detach(), torch.autograd.grad(value.sum(), part)[0]

    value, gradient = by_rows(differentiated, row_cost, X.detach())
    return with_gradient(value, [X], [gradient])


def sum_terms(term: Callable[..., Tensor], chunks: Sequence[slice], *inputs: Tensor) -> Tensor:
    """Sum `term(chunk, *inputs)`, of shape `b`, over chunks, freeing each term's graph.

    Every input is `b x ...`, and row i of a term depends on row i of the inputs alone.
    """
    differentiate = needs_gradient(*inputs)
    leaves = [x.detach().requires_grad_(differentiate) for x in inputs]
    total = inputs[0].new_zeros(len(inputs[0]))
    for chunk in chunks:
        value = term(chunk, *leaves)
        if differentiate:
            value.sum().backward(inputs=leaves)
        total += value.detach()
    if not differentiate:
        return total
    gradients = [torch.zeros_like(x) if x.grad is None else x.grad for x in leaves]
    return with_gradient(total, inputs, gradients)
