"""What product kernels share: evaluation in blocks, its gradient, and the pairs of runs."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks

from ...numerics.chunks import chunk_elements, chunk_slices, needs_gradient
from .base import NamedKernel, WithGradient


def exp_minus_(x: Tensor) -> Tensor:
    """exp(-x) in place. exp2 takes half the time of exp, and is no slower where it underflows."""
    return x.mul_(-math.log2(math.e)).exp2_()


def rate(nu: float) -> float:
    """g takes r = rate × |Δx| / lengthscale, which removes the constants from its formula."""
    return math.sqrt(0.5 if nu == math.inf else 2 * nu)


def over_pairs(terms: Tensor, weights: Tensor) -> Tensor:
    """The sums of `d x ... x pairs` terms, which it may overwrite, with `... x pairs` weights."""
    return terms @ weights if weights.ndim == 1 else terms.mul_(weights).sum(-1)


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
    """From the derivatives in each difference, with their signs reversed."""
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
            ctx.save_for_backward(value := kernel._product(gap.abs()), x1, x2, gap)
        return value

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        (value, *saved), needed = ctx.saved_tensors, ctx.needs_input_grad[:2]

        def gradients(gap: Tensor, by_log: Tensor) -> list[Tensor | None]:
            pull = (gap * ctx.kernel._decay(gap.abs())).mul_(by_log)
            return _gradients(pull, needed, ctx.shared)

        if torch.is_grad_enabled():
            # For a second derivative. The kernels work in place, so autograd must keep copies.
            with saved_tensors_hooks(lambda x: x.detach().clone(), lambda x: x):
                return *gradients(_differences(*saved[:2]), outer * value), None
        if len(saved) == 3:
            return *gradients(saved[2], outer * value), None
        x1, x2 = (x.flatten(0, -2) if ctx.shared else x for x in saved)
        by_log, totals = (outer * value).reshape(*x1.shape[:-1], -1), [0 * x1, 0 * x2]
        for rows, columns in _blocks(x1, x2):
            gap = _differences(x1[..., rows, :], x2[..., columns, :])
            parts = gradients(gap, by_log[..., rows, columns])
            for total, place, part in zip(totals, (rows, columns), parts, strict=True):
                if part is not None:
                    total[..., place, :] += part
        return totals[0].reshape(saved[0].shape), totals[1], None


class ProductKernel(NamedKernel):
    """A function of each input's r that is 1 where all are 0, such as a product of g(r)."""

    @property
    def rates(self) -> Tensor:
        """`d`."""
        return rate(self.nu) / self.lengthscale[0]

    def _product(self, r: Tensor) -> Tensor:
        """The kernel at `r`, `d x ...`. Overwriting `r` keeps the work within the cache."""
        raise NotImplementedError

    def _decay(self, r: Tensor) -> Tensor:
        """-g'(r) / (r g(r)), elementwise. It may overwrite `r`."""
        raise NotImplementedError

    def _on_pairs(self, gaps: Tensor, lengthscale: Tensor, *values: Tensor) -> WithGradient:
        """The kernel at each |Δx| of `gaps`, `d x [1 x] pairs`, with these parameters."""
        raise NotImplementedError

    def on_runs(self, Z: Tensor) -> Callable[..., WithGradient]:
        n, dim = Z.shape
        first, second = torch.triu_indices(n, n, 1, device=Z.device)
        # Where each pair lies in the matrix; and each entry among the pairs, which a 1 follows.
        above, places = first * n + second, first.new_full((n, n), len(first))
        places[first, second] = places[second, first] = torch.arange(len(first), device=Z.device)
        chunks = chunk_slices(len(first), dim, Z.device)
        gaps = [(Z.T[:, first[c]] - Z.T[:, second[c]]).abs_().contiguous() for c in chunks]
        # Replaced chunk by chunk. Freed all at once, their memory would go back to the system and
        # have to be paged in again at each step of a fit.
        latest: list[Any] = [None] * len(chunks)

        def matrix(*values: Tensor) -> WithGradient:
            stack = values[0].shape[1:]
            for i, gap in enumerate(gaps):
                latest[i] = self._on_pairs(gap[:, None] if stack else gap, *values)
            pairs = torch.cat([*(value for value, _ in latest), Z.new_ones(*stack, 1)], -1)
            return pairs.gather(-1, places.view(-1).expand(*stack, -1)).view(*stack, n, n), gradient

        def gradient(by_matrix: Tensor) -> list[Tensor]:
            by_pair = by_matrix.flatten(-2).gather(-1, above.expand(*by_matrix.shape[:-2], -1))
            parts = by_pair.mul_(2).split([chunk.stop - chunk.start for chunk in chunks], -1)
            each = [back(part) for (_, back), part in zip(latest, parts, strict=True)]
            return [reduce(torch.add, terms) for terms in zip(*each, strict=True)]

        return matrix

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
