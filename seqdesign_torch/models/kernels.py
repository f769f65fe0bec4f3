"""Kernels that are products over the inputs of a correlation g(|Δx| / lengthscale)."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..numerics.chunks import chunk_elements, chunk_slices, needs_gradient
from ..numerics.matern import matern_correlation

KERNEL_NAMES = ("matern32", "matern52", "rbf", "matern")
# g takes r = RATE * h, which removes the constants from its formula.
_RATE = {"matern32": math.sqrt(3), "matern52": math.sqrt(5), "rbf": math.sqrt(0.5)}


def exp_minus_(x: Tensor) -> Tensor:
    """exp(-x) in place. exp2 takes half the time of exp, and is no slower where it underflows."""
    return x.mul_(-math.log2(math.e)).exp2_()


def rate(name: str, smoothness: float) -> float:
    return math.sqrt(2 * smoothness) if name == "matern" else _RATE[name]


def correlation(name: str, r: Tensor, smoothness: float) -> Tensor:
    """The product of g over the first dimension of the distances `r`, `d x ...`.

    `r` is overwritten: a second tensor of its size would push both out of the cache.
    """
    if name == "matern":
        return matern_correlation(r, smoothness)[0].prod(0)
    if name == "rbf":
        return exp_minus_(r.square_().sum(0))
    # Starting from the exponential keeps the product of polynomials from overflowing.
    value = exp_minus_(r.sum(0))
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


def _differences(x1: Tensor, x2: Tensor) -> Tensor:
    """`d x ... x n x m`."""
    left, right = x1.movedim(-1, 0).contiguous(), x2.movedim(-1, 0).contiguous()
    if x2.ndim == 2:  # shared by the whole batch
        return left.unsqueeze(-1) - right.view(len(right), *[1] * (x1.ndim - 1), len(x2))
    return left.unsqueeze(-1) - right.unsqueeze(-2)


def _blocks(x1: Tensor, x2: Tensor) -> list[tuple[slice, slice]]:
    """Of the rows and columns of the result. Rows that share `x2` must be in one dimension."""
    depth = math.prod(x1.shape[:-2]) * x1.shape[-1]
    return [
        (rows, part)
        for part in chunk_slices(x2.shape[-2], depth, x1.device)
        for rows in chunk_slices(x1.shape[-2], depth * (part.stop - part.start), x1.device)
    ]


def _gradients(pull: Tensor, needed: Sequence[bool], shared: bool) -> list[Tensor | None]:
    """From the derivatives in each difference, with their signs turned."""
    first = pull.sum(-1).neg_().movedim(0, -1) if needed[0] else None
    if not needed[1]:
        return [first, None]
    return [first, (pull.flatten(1, -2) if shared else pull).sum(-2).movedim(0, -1)]


class _Product(torch.autograd.Function):
    """Beyond one block it keeps only the `n x m` result, not `d` differences for each entry."""

    @staticmethod
    def forward(ctx: Any, x1: Tensor, x2: Tensor, kernel: "ProductKernel") -> Tensor:
        ctx.kernel, ctx.shared = kernel, x2.ndim == 2
        if x1.numel() * x2.shape[-2] > chunk_elements(x1.device):
            ctx.save_for_backward(value := kernel._in_blocks(x1, x2), x1, x2)
        else:
            gap = _differences(x1, x2)
            ctx.save_for_backward(value := kernel._product(gap.abs()), gap)
        return value

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        (value, *saved), needed = ctx.saved_tensors, ctx.needs_input_grad[:2]

        def gradients(gap: Tensor, by_log: Tensor) -> list[Tensor | None]:
            pull = (gap * ctx.kernel._decay(gap.abs())).mul_(by_log)
            return _gradients(pull, needed, ctx.shared)

        if len(saved) == 1:
            return *gradients(saved[0], outer * value), None
        x1, x2 = (x.flatten(0, -2) if ctx.shared else x for x in saved)
        by_log, totals = (outer * value).reshape(*x1.shape[:-1], -1), [0 * x1, 0 * x2]
        for rows, columns in _blocks(x1, x2):
            gap = _differences(x1[..., rows, :], x2[..., columns, :])
            parts = gradients(gap, by_log[..., rows, columns])
            for total, place, part in zip(totals, (rows, columns), parts, strict=True):
                if part is not None:
                    total[..., place, :] += part
        return totals[0].reshape(saved[0].shape), totals[1], None


class ProductKernel(Kernel):
    """A product over the inputs of a function g of r = rate × |Δx|, with g(0) = 1."""

    has_lengthscale = True

    @property
    def rates(self) -> Tensor:
        """`d`."""
        raise NotImplementedError

    def _product(self, r: Tensor) -> Tensor:
        """Over the first dimension of `r`, which it may overwrite."""
        raise NotImplementedError

    def _decay(self, r: Tensor) -> Tensor:
        """-g'(r) / (r g(r)), elementwise. It may overwrite `r`."""
        raise NotImplementedError

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        x1, x2 = x1 * self.rates, x2 * self.rates
        if diag:
            return self.between(x1.unsqueeze(-2), x2.unsqueeze(-2))[..., 0, 0]
        return self.between(x1, x2)

    def between(self, x1: Tensor, x2: Tensor) -> Tensor:
        """`... x n x m`, for points that have been multiplied by the `rates`."""
        if x2.ndim > 2 and x1.shape[:-2] != x2.shape[:-2]:
            batch = torch.broadcast_shapes(x1.shape[:-2], x2.shape[:-2])
            x1, x2 = x1.expand(*batch, *x1.shape[-2:]), x2.expand(*batch, *x2.shape[-2:])
        return _Product.apply(x1, x2, self) if needs_gradient(x1, x2) else self._in_blocks(x1, x2)

    def _in_blocks(self, x1: Tensor, x2: Tensor) -> Tensor:
        if x1.numel() * x2.shape[-2] <= chunk_elements(x1.device):
            return self._product(_differences(x1, x2).abs_())
        whole = x1.new_empty(*x1.shape[:-1], x2.shape[-2])
        x1, value = (x.flatten(0, -2) if x2.ndim == 2 else x for x in (x1, whole))
        # With the inputs outermost in memory, no block needs them transposed again.
        x1, x2 = (x.movedim(-1, 0).contiguous().movedim(0, -1) for x in (x1, x2))
        for rows, columns in _blocks(x1, x2):
            gap = _differences(x1[..., rows, :], x2[..., columns, :])
            value[..., rows, columns] = self._product(gap.abs_())
        return whole


class ProductCorrelationKernel(ProductKernel):
    """A product of Matérn or Gaussian correlations, one for each input.

    GPyTorch's `MaternKernel` is radial, and its `ProductKernel` builds a matrix for each factor.
    """

    def __init__(self, name: str, ard_num_dims: int) -> None:
        super().__init__(ard_num_dims=ard_num_dims)
        self.name = name
        # A Python number, so that evaluating the kernel never waits for a GPU.
        self.nu = {"matern32": 1.5, "rbf": math.inf}.get(name, 2.5)

    def get_extra_state(self) -> Tensor:
        return self.raw_lengthscale.new_tensor(self.nu)

    def set_extra_state(self, state: Tensor) -> None:
        self.nu = float(state)

    @property
    def rates(self) -> Tensor:
        return rate(self.name, self.nu) / self.lengthscale[0]

    def _product(self, r: Tensor) -> Tensor:
        return correlation(self.name, r, self.nu)

    def _decay(self, r: Tensor) -> Tensor:
        return decay(self.name, r, self.nu)
