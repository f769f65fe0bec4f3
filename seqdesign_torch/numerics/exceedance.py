"""The expected share of a sample's outputs that lie above the level of a rank, after one run."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from .bivariate import differentiable_bivariate
from .chunks import chunk_slices, sum_terms
from .level_rules import Grid, Rule, coarse_rule, fine_rule
from .normal import SQRT_HALF, cdf
from .quantile_level import INFINITE_Z
from .sweep import Segments
from .sweep_cells import pick

# A point this many standard deviations from the level is on its side but for 3e-7.
_CERTAIN = 5.0
# Each grid serves the points whose slope, and the level's wobble, are small beside their residual
# standard deviation: grid, limits on those two ratios, points in a tile. Each adds about 1e-7.
_GRIDS = (
    (Grid((-6, 0, 6), 5, 3), 0.8, 0.1, 64),
    (Grid((-6, -3, -2, -1, 0, 1, 2, 3, 6), 5, 4), 2.5, 0.25, 16),
)
_FINE_TILE, _FEW_POINTS = 4, 48


def _residual_variance(variances: Tensor, slopes: Tensor, floor: Tensor) -> Tensor:
    """t², which rounding must not take to zero."""
    return (variances - slopes.square()).maximum(floor)


class _WeightedErf(torch.autograd.Function):
    """Σ_n weight_n Σ_i erf(points_i · nodes_n) for each tile, with no `T x N` tensor kept.

    `points` is `tiles x T x 3`. Each tile's `owner` is a row of `nodes`, `b x 3 x N`, and `weight`.
    """

    @staticmethod
    def forward(ctx: Any, points: Tensor, nodes: Tensor, weight: Tensor, owner: Tensor) -> Tensor:
        differentiate = any(ctx.needs_input_grad)
        value = points.new_empty(len(points))
        if differentiate:
            by_points = torch.empty_like(points)
            by_rule = nodes.new_zeros(len(nodes), 4, nodes.shape[2])
        for rows in chunk_slices(len(points), points.shape[1] * nodes.shape[2], nodes.device):
            at, weights = nodes.index_select(0, owner[rows]), weight.index_select(0, owner[rows])
            argument = points[rows] @ at
            if differentiate:
                slope = argument.square().clamp_max_(50).mul_(-math.log2(math.e)).exp2_()
            sums = argument.erf_().sum(1)
            value[rows] = (sums * weights).sum(1)
            if differentiate:
                weights = weights[:, None] * (2 / math.sqrt(math.pi))
                by_points[rows] = slope @ (at * weights).mT
                both = torch.cat([(points[rows].mT @ slope).mul_(weights), sums[:, None]], 1)
                by_rule.index_put_((owner[rows],), both, accumulate=True)
        if differentiate:
            ctx.save_for_backward(by_points, by_rule, owner)
        # Unlike `index_add_`, this adds in a fixed order on a GPU.
        return weight.new_zeros(len(weight)).index_put_((owner,), value, accumulate=True)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor, Tensor, Tensor, None]:
        by_points, by_rule, owner = ctx.saved_tensors
        by_rule = by_rule * outer[:, None, None]
        return by_points * outer[owner, None, None], by_rule[:, :3], by_rule[:, 3], None


def _erf_sum(
    rule: Rule, chosen: Tensor, tile: int, intercepts: Tensor, slopes: Tensor, scale: Tensor
) -> Tensor | float:
    """The rule's mean of Σ erf(scale × (line - level)) over the `chosen` points, `b`.

    Candidates choose very different numbers of points, so those are packed into equal tiles.
    """
    size = chosen.shape[1]
    flat = chosen.flatten().nonzero()[:, 0]
    if not len(flat):
        return 0.0
    edges = torch.searchsorted(flat, torch.arange(len(chosen) + 1, device=flat.device) * size)
    tiles = (edges.diff() + (tile - 1)) // tile
    owner = torch.repeat_interleave(tiles)
    first = edges[:-1] - tile * (tiles.cumsum(0) - tiles)
    slot = torch.arange(len(owner) * tile, device=flat.device).view(-1, tile) + first[owner, None]
    source = pick(flat, slot.clamp_max(len(flat) - 1))
    # Spare slots hold zeros, whose erf is zero.
    scale = pick(scale, source) * (slot < edges[1:][owner, None])
    b = pick(intercepts.expand_as(chosen), source)
    points = torch.stack([b * scale, pick(slopes, source) * scale, scale], 1).mT
    nodes = torch.stack([torch.ones_like(rule.z), rule.z, -rule.level], 1)
    return _WeightedErf.apply(points, nodes, rule.weight, owner)


def exceedance_by_quadrature(
    intercepts: Tensor, slopes: Tensor, variances: Tensor, segments: Segments, floor: Tensor
) -> Tensor:
    """The mean over the sample of P(output ≥ level), `b`.

    `slopes` and `variances`, today's, are `b x l`. `intercepts` is `l` or `b x l`, and `floor` one
    number or `b x 1`.
    """
    fine = fine_rule(intercepts, slopes, segments)
    residual = _residual_variance(variances, slopes, floor)
    scale = (2 * residual).rsqrt()
    with torch.no_grad():
        # The level lies in a band about a line, which bounds each point's chance of crossing it.
        tilt = (fine.weight * fine.z * fine.level).sum(1, keepdim=True)
        low, high = (fine.level - tilt * fine.z).aminmax(dim=1, keepdim=True)
        offset, turn = intercepts - (low + high) / 2, (slopes - tilt).abs_()
        reach = torch.addcmul(residual, turn, turn).sqrt_().mul_(_CERTAIN).add_((high - low) / 2)
        left = offset.abs() < reach
        total = offset.sign_().masked_fill_(left, 0).sum(1)
    for grid, steepest, widest, tile in _GRIDS:
        # For a few points, building a coarse rule costs more than it saves.
        if not (many := left.sum(1, keepdim=True) > _FEW_POINTS).any():
            break
        rule, bend, wobble = coarse_rule(fine, grid, tilt, floor.sqrt())
        roughness = (turn + bend).div_(steepest).clamp_min_(wobble / widest)
        smooth = (roughness.mul_(scale.detach()) < SQRT_HALF) & left & many
        total = total + _erf_sum(rule, smooth, tile, intercepts, slopes, scale)
        left = left ^ smooth
    total = total + _erf_sum(fine, left, _FINE_TILE, intercepts, slopes, scale)
    return 0.5 + total / (2 * slopes.shape[1])


def exceedance_by_bivariate(
    intercepts: Tensor, slopes: Tensor, variances: Tensor, segments: Segments, floor: Tensor
) -> Tensor:
    """`exceedance_by_quadrature` in closed form, by the bivariate normal distribution."""
    b, a = (x.expand_as(slopes).gather(1, segments.index) for x in (intercepts, slopes))
    size = slopes.shape[1]
    z = segments.breakpoints.clamp(-INFINITE_Z, INFINITE_Z)

    def term(part: slice, slopes: Tensor, residual: Tensor, a: Tensor) -> Tensor:
        start, end = z[:, :-1][:, part, None], z[:, 1:][:, part, None]
        turn, gap = a[:, part, None] - slopes[:, None], intercepts[..., None, :] - b[:, part, None]
        with torch.no_grad():
            first, last = gap - turn * start, gap - turn * end
            reach = 7 * residual.sqrt()[:, None]
            above = torch.minimum(first, last) > reach
            unsure = ~above & (torch.maximum(first, last) >= -reach) & (end > start)
            total = (above.sum(2) * (cdf(end) - cdf(start))[..., 0]).sum(1)
            chosen = unsure.flatten().nonzero()[:, 0]
            segment = chosen.div(size, rounding_mode="trunc")
            row = segment.div(start.shape[1], rounding_mode="trunc")
        turn = pick(turn, chosen)
        scale = (pick(residual[:, None].expand_as(gap), chosen) + turn.square()).rsqrt()
        limits = torch.stack([pick(end, segment), pick(start, segment)])
        both = differentiable_bivariate(
            pick(gap, chosen) * scale, limits, (turn * scale).clamp(-1, 1)
        )
        return total.index_add(0, row, both[0] - both[1])

    chunks = chunk_slices(a.shape[1], slopes.numel(), a.device)
    residual = _residual_variance(variances, slopes, floor)
    return sum_terms(term, chunks, slopes, residual, a) / size
