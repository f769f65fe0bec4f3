"""Kernels that are products over the inputs of a correlation g(|Δx| / lengthscale)."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..numerics.chunks import chunk_slices, needs_gradient
from ..numerics.matern import matern_correlation

KERNEL_NAMES = ("matern32", "matern52", "rbf", "matern")
# g takes r = RATE * h, which removes the constants from its formula.
_RATE = {"matern32": math.sqrt(3), "matern52": math.sqrt(5), "rbf": math.sqrt(0.5)}
# exp2 takes half the time of exp, and is no slower where it underflows.
_LOG2_E = math.log2(math.e)


def rate(name: str, smoothness: float) -> float:
    return math.sqrt(2 * smoothness) if name == "matern" else _RATE[name]


def correlation(name: str, r: Tensor, smoothness: float) -> Tensor:
    """The product of g over the first dimension of the distances `r`, `d x ...`.

    `r` is overwritten: a second tensor of its size would push both out of the cache.
    """
    if name == "matern":
        return matern_correlation(r, smoothness)[0].prod(0)
    if name == "rbf":
        return r.square_().sum(0).mul_(-_LOG2_E).exp2_()
    # Starting from the exponential keeps the product of polynomials from overflowing.
    value = r.sum(0).mul_(-_LOG2_E).exp2_()
    for term in (r if name == "matern32" else r.addcmul_(r, r, value=1 / 3)).unbind():
        value.addcmul_(value, term)
    return value


def decay(name: str, r: Tensor, smoothness: float) -> Tensor:
    """-g'(r) / (r g(r)), elementwise."""
    if name == "matern":
        value, slope, _ = matern_correlation(r, smoothness)
        return slope.div_(value)
    if name == "rbf":
        return r.new_full((), 2.0)
    shifted = r + 1
    if name == "matern32":
        return shifted.reciprocal_()
    return shifted.div_((3 * shifted).addcmul_(r, r))


def _differences(x1: Tensor, x2: Tensor) -> Iterator[tuple[slice, slice, Tensor]]:
    """Blocks of rows and columns with their differences, `d x ... x rows x columns`."""
    left = x1.movedim(-1, 0).contiguous()[..., None]
    right = x2.movedim(-1, 0).contiguous()[..., None, :]
    depth = math.prod(left.shape[:-2])
    for columns in chunk_slices(x2.shape[-2], depth, x1.device):
        part = right[..., columns]
        for rows in chunk_slices(x1.shape[-2], part.numel(), x1.device):
            yield rows, columns, left[..., rows, :] - part


def _correlations(x1: Tensor, x2: Tensor, name: str, smoothness: float) -> Tensor:
    value = x1.new_empty(*x1.shape[:-1], x2.shape[-2])
    for rows, columns, gap in _differences(x1, x2):
        block = correlation(name, gap.abs_(), smoothness)
        if block.shape == value.shape:
            return block
        value[..., rows, columns] = block
    return value


class _ProductCorrelation(torch.autograd.Function):
    """Keeps only the `n x m` result for the backward pass, not `d` differences for each entry."""

    @staticmethod
    def forward(ctx: Any, x1: Tensor, x2: Tensor, name: str, smoothness: float) -> Tensor:
        value = _correlations(x1, x2, name, smoothness)
        ctx.save_for_backward(x1, x2, value)
        ctx.family = name, smoothness
        return value

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor | None, Tensor | None, None, None]:
        x1, x2, value = ctx.saved_tensors
        name, smoothness = ctx.family
        grad1 = torch.zeros_like(x1) if ctx.needs_input_grad[0] else None
        grad2 = torch.zeros_like(x2) if ctx.needs_input_grad[1] else None
        by_log = outer * value
        for rows, columns, pull in _differences(x1, x2):
            pull.mul_(decay(name, pull.abs(), smoothness)).mul_(by_log[..., rows, columns])
            if grad1 is not None:
                grad1[..., rows, :].sub_(pull.sum(-1).movedim(0, -1))
            if grad2 is not None:
                grad2[..., columns, :].add_(pull.sum(-2).movedim(0, -1))
        return grad1, grad2, None, None


class ProductCorrelationKernel(Kernel):
    """A product of Matérn or Gaussian correlations, one for each input.

    GPyTorch's `MaternKernel` is radial, and its `ProductKernel` builds a matrix for each factor.
    """

    has_lengthscale = True

    def __init__(self, name: str, ard_num_dims: int) -> None:
        super().__init__(ard_num_dims=ard_num_dims)
        self.name = name
        # A Python number, so that evaluating the kernel never waits for a GPU.
        self.nu = {"matern32": 1.5, "rbf": math.inf}.get(name, 2.5)

    def get_extra_state(self) -> Tensor:
        return self.raw_lengthscale.new_tensor(self.nu)

    def set_extra_state(self, state: Tensor) -> None:
        self.nu = float(state)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        scale = rate(self.name, self.nu) / self.lengthscale
        x1, x2 = x1 * scale, x2 * scale
        if diag:
            return self._pairs(x1.unsqueeze(-2), x2.unsqueeze(-2))[..., 0, 0]
        if x2.ndim == 2:
            return self._pairs(x1.reshape(-1, x1.shape[-1]), x2).view(*x1.shape[:-1], len(x2))
        return self._pairs(x1, x2)

    def _pairs(self, x1: Tensor, x2: Tensor) -> Tensor:
        if x1.shape[:-2] != x2.shape[:-2]:
            batch = torch.broadcast_shapes(x1.shape[:-2], x2.shape[:-2])
            x1, x2 = x1.expand(*batch, -1, -1), x2.expand(*batch, -1, -1)
        evaluate = _ProductCorrelation.apply if needs_gradient(x1, x2) else _correlations
        return evaluate(x1, x2, self.name, self.nu)
