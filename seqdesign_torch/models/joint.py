"""A process known only by its joint distribution at a set of points.

That is quadratic in the set, so it is asked in blocks, and memory stays linear in a sample.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ..numerics.chunks import favours_few_calls
from ..numerics.folding import folded
from .moments import Prior

# Points in one call: on a CPU or for a batch of models, and else.
_BLOCK, _LARGE_BLOCK = 256, 1024


def block_size(Z: Tensor, models: torch.Size) -> int:
    return _LARGE_BLOCK if favours_few_calls(Z.device) and not models else _BLOCK


class _Recomputed(torch.autograd.Function):
    """Keeps no graph, and builds it again for the gradient.

    torch's `checkpoint` lets a backward pass read what it saved once; GPyTorch's read it twice.
    """

    @staticmethod
    def forward(ctx: Any, function: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
        ctx.function = function
        ctx.save_for_backward(*inputs)
        return function(*inputs)

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        leaves = [x.detach().requires_grad_() for x in ctx.saved_tensors]
        with torch.enable_grad():
            value = ctx.function(*leaves)
        if not value.requires_grad:  # as a constant mean
            return (None,) * (1 + len(leaves))
        return None, *torch.autograd.grad(value, leaves, outer, allow_unused=True)


def _in_blocks(function: Callable[..., Tensor], Z: Tensor, size: int) -> Tensor:
    """A function that gives a row for each point, on `size` points at a time."""
    if Z.shape[-2] <= size:
        return function(Z)
    return torch.cat([_Recomputed.apply(function, x) for x in Z.split(size, -2)], -2)


def at_each(function: Callable[[Tensor], Tensor], Z: Tensor, models: torch.Size) -> Tensor:
    """A function from `models x m x d` to `models x m`, at `... x models x m x d`."""

    def column(rows: Tensor) -> Tensor:
        # A copy, since a view would keep the block's whole covariance.
        return function(rows).unsqueeze(-1).clone()

    if not Z.shape[:-1].numel():
        return Z.new_zeros(Z.shape[:-1])
    size = block_size(Z, models)
    return folded(lambda rows: _in_blocks(column, rows, size), Z, len(models)).squeeze(-1)


def broadcast(mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """GPyTorch leaves a mean or a covariance that a batch shares without the batch's shape."""
    shape = torch.broadcast_shapes(mean.shape, covariance.shape[:-1])
    return mean.expand(shape), covariance.expand(*shape, -1)


def agree(found: tuple[Tensor, ...], wanted: tuple[Tensor, ...], tolerance: float) -> bool:
    """Of means and covariances, beside the largest standard deviation."""
    sd = wanted[1].nan_to_num().abs().amax().sqrt()
    return all(
        x.shape == y.shape
        and torch.allclose(x, y.to(x), tolerance, tolerance * float(sd) ** power, equal_nan=True)
        for x, y, power in zip(found, wanted, (1, 2), strict=True)
    )


def probe_points(X: Tensor) -> Tensor:
    """A few runs, points between them, and points beyond them all."""
    few, (low, high) = X[..., :4, :], X.aminmax(dim=-2, keepdim=True)
    return torch.cat([few, few.lerp(few.roll(1, -2), 0.4), 2 * low - high, 2 * high - low], -2)


def is_process(joint: nn.Module, X: Tensor) -> bool:
    """It is none if a point's moments depend on the others, as when scaled by their range."""
    probe = probe_points(X)
    try:
        mean, covariance = joint(probe)
    except (RuntimeError, IndexError, ValueError):  # it takes no points beyond its runs
        mean, covariance = joint(probe := X[..., :8, :])
    half = (probe.shape[-2] + 1) // 2
    return agree(
        joint(probe[..., :half, :]), (mean[..., :half], covariance[..., :half, :half]), 1e-4
    )


class JointPrior(Prior):
    """`offset` plus `factor` times a process.

    Args:
        joint: from `models x m x d` warped points to their means and their covariance matrix.
        models: the batch shape.
    """

    factor: Tensor

    def __init__(
        self, warp: nn.Module, joint: nn.Module, factor: Tensor, offset: Tensor, models: torch.Size
    ) -> None:
        super().__init__(warp, joint, factor.square(), offset)
        self.models = models
        self._hold(factor=factor)

    def mean(self, Z: Tensor) -> Tensor:
        return self.offset + self.factor * at_each(lambda x: self.kernel(x)[0], Z, self.models)

    def variance(self, Z: Tensor) -> Tensor:
        own = at_each(lambda x: self.kernel(x)[1].diagonal(dim1=-2, dim2=-1), Z, self.models)
        return self.amplitude * own

    def _kernel(self, Z1: Tensor, Z2: Tensor) -> Tensor:
        rank = len(self.models)
        if not (Z1.shape[:-1].numel() and Z2.shape[:-1].numel()):
            return Z1.new_zeros(*Z1.shape[:-1], Z2.shape[-2])
        if Z1 is Z2 and (Z1.ndim - 2 > rank or Z1.shape[-2] <= block_size(Z1, self.models)):
            return self._within(Z1)
        if Z2.ndim - 2 == rank:
            return folded(lambda rows: self._between(rows, Z2), Z1, rank)
        first = Z1.shape[-2]
        lead = torch.broadcast_shapes(Z1.shape[:-2], Z2.shape[:-2])
        both = torch.cat([Z.expand(*lead, *Z.shape[-2:]) for Z in (Z1, Z2)], -2)
        return self._within(both)[..., :first, first:]

    def _between(self, Z1: Tensor, Z2: Tensor) -> Tensor:
        """Of two sets of each model."""
        block = block_size(Z1, self.models)
        size = min(Z1.shape[-2], block // 2)

        def pair(first: Tensor, second: Tensor) -> Tensor:
            count = first.shape[-2]
            return self.kernel(torch.cat([first, second], -2))[1][..., :count, count:].clone()

        if Z1.shape[-2] + Z2.shape[-2] <= block:
            return pair(Z1, Z2)
        columns = Z2.split(block - size, -2)
        each = [[_Recomputed.apply(pair, x, y) for y in columns] for x in Z1.split(size, -2)]
        return torch.cat([torch.cat(row, -1) for row in each], -2)

    def _within(self, Z: Tensor) -> Tensor:
        """Of each of many small sets, several of which go into one call."""
        count = Z.shape[-2]

        def own(rows: Tensor) -> Tensor:
            whole = self.kernel(rows)[1].unflatten(-1, (-1, count)).unflatten(-3, (-1, count))
            return whole.diagonal(dim1=-4, dim2=-2).movedim(-1, -3).flatten(-3, -2).clone()

        size = max(block_size(Z, self.models) // count, 1) * count
        return folded(lambda rows: _in_blocks(own, rows, size), Z, len(self.models))
