"""Expectations over Z of the level of a rank among the lines `intercept + slope * Z`."""

import math

import torch
from torch import Tensor

from .bivariate import differentiable_bivariate
from .chunks import chunk_slices, needs_gradient, sum_terms
from .normal import SQRT_HALF, cdf, pdf
from .sweep import Z_MAX, Segments

# Φ and φ are 0 or 1 in float64 beyond this, which then stands for infinity.
_FAR = 38.0
_CUTS = 24
# A point this many standard deviations from the level is on its side but for 2e-8.
_CERTAIN = 5.5


def quantile_rank(size: int, alpha: float) -> int:
    """⌊size × alpha⌋, allowing for 0.29 × 100 < 29 in floating point."""
    return min(math.floor(size * alpha * (1 + 1e-14)), size - 1)


def level_variance(intercepts: Tensor, slopes: Tensor, segments: Segments) -> Tensor:
    """The variance of the level, `b`, for `l` intercepts near zero and `b x l` slopes."""
    b, a = intercepts[segments.index], slopes.gather(1, segments.index)
    z = segments.breakpoints.clamp(-_FAR, _FAR)
    density = pdf(z)
    # Each mass is taken in the tail where it does not cancel.
    mass = torch.where(z[:, :-1] > 0, -cdf(-z).diff(), cdf(z).diff())
    first, second = -density.diff(), mass - (z * density).diff()
    b = b - (b * mass + a * first).sum(1, keepdim=True)
    return (b * (b * mass + 2 * a * first) + a * a * second).sum(1).clamp_min(0)


def _moving_breakpoints(b: Tensor, a: Tensor, breakpoints: Tensor) -> Tensor:
    """The inner breakpoints, with the gradient of the crossings that they are."""
    z = breakpoints[:, 1:-1].clamp(-_FAR, _FAR)
    if not needs_gradient(a):
        return z
    turn = a.diff()
    steady = turn.detach().abs() <= 1e-9 * a.detach().abs().amax(1, keepdim=True)
    gap = b.diff() + turn * z
    return z - (gap - gap.detach()) / turn.detach().masked_fill(steady, torch.inf)


def _residual_scale(variances: Tensor, slopes: Tensor, floor: Tensor) -> Tensor:
    """t², which rounding must not take to zero."""
    return (variances - slopes.square()).maximum(floor)


def _nodes(intercepts: Tensor, slopes: Tensor, segments: Segments) -> tuple[Tensor, ...]:
    """Two Gauss-Legendre nodes on each piece: `b x N` positions, levels and weights."""
    b, a = intercepts[segments.index], slopes.gather(1, segments.index)
    inner = _moving_breakpoints(b, a, segments.breakpoints).clamp(-Z_MAX, Z_MAX)
    # A small sample has few breakpoints, far apart, and can afford more cuts.
    pieces = _CUTS * min(max(3000 // len(intercepts), 1), 16)
    cuts = torch.linspace(-Z_MAX, Z_MAX, pieces + 1, dtype=a.dtype, device=a.device)
    edges = torch.cat([inner, cuts.expand(len(a), -1)], 1).sort(1).values
    middle, half = (edges[:, 1:] + edges[:, :-1]) / 2, edges.diff() / 2
    segment = torch.searchsorted(inner.detach().contiguous(), middle.detach().contiguous())
    offset = half / math.sqrt(3)
    z = torch.stack([middle - offset, middle + offset], -1)
    level = b.gather(1, segment)[..., None] + a.gather(1, segment)[..., None] * z
    weight = pdf(z) * half[..., None]
    # The rule's own total is not quite 1, and that error would be in every point's probability.
    return z.flatten(1), level.flatten(1), (weight / weight.sum((1, 2), keepdim=True)).flatten(1)


class _WeightedErf(torch.autograd.Function):
    """Σ_n weight_n Σ_i erf(nodes_n · points_i), with no `N x l` tensor kept.

    `nodes` is `b x N x 3` and `points` is `b x 3 x l`.
    """

    @staticmethod
    def forward(ctx: torch.autograd.function.FunctionCtx, *inputs: Tensor) -> Tensor:
        nodes, points, weight = inputs
        differentiate = any(x.requires_grad for x in inputs)
        sums = torch.empty_like(weight)
        by_nodes, by_points = torch.empty_like(nodes), torch.zeros_like(points)
        count, size = nodes.shape[1], points.shape[2]
        for rows in chunk_slices(len(nodes), count * size, nodes.device):
            for part in chunk_slices(count, size * (rows.stop - rows.start), nodes.device):
                argument = nodes[rows, part] @ points[rows]
                if differentiate:
                    slope = argument.square().clamp_max_(50).neg_().exp_()
                    by_nodes[rows, part] = slope @ points[rows].mT
                    weighted = nodes[rows, part] * weight[rows, part, None]
                    by_points[rows] += weighted.mT @ slope
                sums[rows, part] = argument.erf_().sum(-1)
        if differentiate:
            factor = 2 / math.sqrt(math.pi)
            ctx.save_for_backward(by_nodes * (factor * weight[..., None]), factor * by_points, sums)
        return (sums * weight).sum(1)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(
        ctx: torch.autograd.function.BackwardCFunction, outer: Tensor
    ) -> tuple[Tensor, ...]:
        return tuple(g * outer.view(-1, *[1] * (g.ndim - 1)) for g in ctx.saved_tensors)


def exceedance_by_quadrature(
    intercepts: Tensor, slopes: Tensor, variances: Tensor, segments: Segments, floor: Tensor
) -> Tensor:
    """The mean over the sample of P(output ≥ level), `b`.

    `intercepts` is `l`; `slopes` and `variances`, today's, are `b x l`.
    """
    z, level, weight = _nodes(intercepts, slopes, segments)
    scale = SQRT_HALF * _residual_scale(variances, slopes, floor).rsqrt()
    points = torch.stack([intercepts * scale, slopes * scale, -scale], 1)
    nodes = torch.stack([torch.ones_like(z), z, level], -1)
    with torch.no_grad():
        # The level lies within `wobble` of a line, which bounds each point's distance from it.
        tilt = (level[:, -1:] - level[:, :1]) / (z[:, -1:] - z[:, :1])
        low, high = (level - tilt * z).aminmax(dim=1, keepdim=True)
        gap = (intercepts - (low + high) / 2).abs() - (high - low) / 2
        # Nodes beyond 5 weigh 6e-7 together, and hardly a point changes side only there.
        margin = (gap - 5 * (slopes - tilt).abs()) * scale - _CERTAIN * SQRT_HALF
        count = max(int((margin < 0).sum(1).max()), 1)
        near = margin.topk(count, dim=1, largest=False, sorted=False).indices
        settled = (intercepts - (low + high) / 2).sign().scatter_(1, near, 0.0).sum(1)
    near_points = points.gather(2, near[:, None].expand(-1, 3, -1))
    return 0.5 + (settled + _WeightedErf.apply(nodes, near_points, weight)) / (2 * len(intercepts))


def exceedance_by_bivariate(
    intercepts: Tensor, slopes: Tensor, variances: Tensor, segments: Segments, floor: Tensor
) -> Tensor:
    """`exceedance_by_quadrature` in closed form, by the bivariate normal distribution."""
    b, a = intercepts[segments.index], slopes.gather(1, segments.index)
    z = segments.breakpoints.clamp(-_FAR, _FAR)

    def term(part: slice, slopes: Tensor, residual: Tensor, a: Tensor) -> Tensor:
        start, end = z[:, :-1][:, part, None], z[:, 1:][:, part, None]
        turn, gap = a[:, part, None] - slopes[:, None], intercepts - b[:, part, None]
        with torch.no_grad():
            first, last = gap - turn * start, gap - turn * end
            reach = 7 * residual.sqrt()[:, None]
            above = torch.minimum(first, last) > reach
            unsure = ~above & (torch.maximum(first, last) >= -reach) & (end > start)
            total = (above.sum(2) * (cdf(end) - cdf(start))[..., 0]).sum(1)
            row, segment, point = unsure.nonzero().unbind(1)
        turn = turn[row, segment, point]
        scale = (residual[row, point] + turn.square()).rsqrt()
        limits = torch.stack([end[row, segment, 0], start[row, segment, 0]])
        both = differentiable_bivariate(
            gap[row, segment, point] * scale, limits, (turn * scale).clamp(-1, 1)
        )
        return total.index_add(0, row, both[0] - both[1])

    chunks = chunk_slices(a.shape[1], slopes.numel(), a.device)
    residual = _residual_scale(variances, slopes, floor)
    return sum_terms(term, chunks, slopes, residual, a) / len(intercepts)
