"""Kernels that are products over the inputs of a correlation g(|Δx| / lengthscale)."""

import math
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..numerics.chunks import chunk_slices
from ..numerics.matern import matern_correlation

KERNEL_NAMES = ("matern32", "matern52", "rbf", "matern")
# g takes r = RATE * h, which removes the constants from its formula.
_RATE = {"matern32": math.sqrt(3), "matern52": math.sqrt(5), "rbf": math.sqrt(0.5)}
# exp is many times slower where it underflows, and a product of polynomials must not overflow.
_LEAST_EXPONENT, _LARGEST_FACTOR = -500.0, 1e150


def rate(name: str, smoothness: float) -> float:
    return math.sqrt(2 * smoothness) if name == "matern" else _RATE[name]


def correlation(name: str, r: Tensor, smoothness: float) -> Tensor:
    """The product of g over the first dimension of the distances `r`, `d x ...`."""
    if name == "matern":
        return matern_correlation(r, smoothness)[0].prod(0)
    if name == "rbf":
        return r.square().sum(0).neg_().clamp_min_(_LEAST_EXPONENT).exp_()
    factor = r + 1 if name == "matern32" else (r + 1).addcmul_(r, r, value=1 / 3)
    product = factor.prod(0).clamp_max_(_LARGEST_FACTOR)
    return r.sum(0).neg_().clamp_min_(_LEAST_EXPONENT).exp_().mul_(product)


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
    return shifted.div_(torch.addcmul(3 * shifted, r, r))


def _differences(x1: Tensor, x2: Tensor) -> list[tuple[slice, Tensor, Tensor]]:
    """Chunks of the rows of `x1`, with both arguments laid out to subtract to `d x ... x n x m`."""
    left = x1.movedim(-1, 0).contiguous()[..., None]
    right = x2.movedim(-1, 0).contiguous()[..., None, :]
    chunks = chunk_slices(x1.shape[-2], x2.numel(), x1.device)
    return [(rows, left[..., rows, :], right) for rows in chunks]


class _ProductCorrelation(torch.autograd.Function):
    """Keeps only the `n x m` result for the backward pass, not `d` differences for each entry."""

    @staticmethod
    def forward(ctx: Any, x1: Tensor, x2: Tensor, name: str, smoothness: float) -> Tensor:
        value = x1.new_empty(*x1.shape[:-1], x2.shape[-2])
        for rows, left, right in _differences(x1, x2):
            value[..., rows, :] = correlation(name, (left - right).abs_(), smoothness)
        ctx.save_for_backward(x1, x2, value)
        ctx.family = name, smoothness
        return value

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor, Tensor, None, None]:
        x1, x2, value = ctx.saved_tensors
        name, smoothness = ctx.family
        grad1, grad2 = torch.zeros_like(x1), torch.zeros_like(x2)
        for rows, left, right in _differences(x1, x2):
            pull = left - right
            pull.mul_(decay(name, pull.abs(), smoothness))
            pull.mul_(outer[..., rows, :] * value[..., rows, :])
            if ctx.needs_input_grad[0]:
                grad1[..., rows, :] -= pull.sum(-1).movedim(0, -1)
            if ctx.needs_input_grad[1]:
                grad2 += pull.sum(-2).movedim(0, -1)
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
        return _ProductCorrelation.apply(x1, x2, self.name, self.nu)
