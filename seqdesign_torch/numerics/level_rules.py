"""Rules for the mean over a standard normal Z of F(Z, level(Z)), for a piecewise linear level.

The fine rule follows every segment and suits any F. But the level strays little from a chord, and
a smooth F can be interpolated from a small grid around it. Integrating the interpolant by the fine
rule gives weights on that grid: a coarse rule, with some tens of nodes instead of a thousand.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial import hermite_e, legendre
from torch import Tensor

from .chunks import needs_gradient
from .normal import pdf
from .sweep import Z_MAX, Segments

_CUTS = 24


class Rule(NamedTuple):
    """Nodes and weights, each `b x N`."""

    z: Tensor
    level: Tensor
    weight: Tensor


class Grid(NamedTuple):
    """Cells of z, whose edges are among the fine rule's cuts, and the nodes in each."""

    edges: tuple[float, ...]
    along: int
    across: int


def _moving_breakpoints(b: Tensor, a: Tensor, breakpoints: Tensor) -> Tensor:
    """The inner breakpoints, with the gradient of the crossings that they are."""
    z = breakpoints[:, 1:-1].clamp(-2 * Z_MAX, 2 * Z_MAX)
    if not needs_gradient(a):
        return z
    turn = a.diff()
    steady = turn.detach().abs() <= 1e-9 * a.detach().abs().amax(1, keepdim=True)
    gap = b.diff() + turn * z
    return z - (gap - gap.detach()) / turn.detach().masked_fill(steady, torch.inf)


def fine_rule(intercepts: Tensor, slopes: Tensor, segments: Segments) -> Rule:
    """Two Gauss-Legendre nodes on each piece between breakpoints and regular cuts."""
    b, a = intercepts[segments.index], slopes.gather(1, segments.index)
    inner = _moving_breakpoints(b, a, segments.breakpoints).clamp(-Z_MAX, Z_MAX)
    # A small sample has few breakpoints, far apart, and can afford more cuts.
    pieces = _CUTS * min(max(3000 // len(intercepts), 1), 16)
    cuts = torch.linspace(-Z_MAX, Z_MAX, pieces + 1, dtype=a.dtype, device=a.device)
    edges, origin = torch.cat([inner, cuts.expand(len(a), -1)], 1).sort(dim=1, stable=True)
    segment = (origin[:, :-1] < inner.shape[1]).cumsum(1).repeat(1, 2)
    half = edges.diff() / 2
    middle, offset = edges[:, :-1] + half, half / math.sqrt(3)
    z = torch.cat([middle - offset, middle + offset], 1)
    weight = pdf(z) * half.repeat(1, 2)
    # The rule's own total is not quite 1, and that error would be in every point's probability.
    weight = weight / weight.sum(1, keepdim=True)
    return Rule(z, torch.addcmul(b.gather(1, segment), a.gather(1, segment), z), weight)


@functools.cache
def _interpolation(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's end and origin; then its nodes, in two rows, over their Lagrange coefficients.

    The nodes along z are Gauss's for the normal density on the cell, which doubles the order.
    Those across are Gauss's for a normal law with a fourth moment of 1.
    """
    x, w = legendre.leggauss(60)
    across = hermite_e.hermegauss(grid.across)[0] / 3**0.25
    ends = np.array([grid.edges[:-1], grid.edges[1:]])
    tables = []
    for low, high in ends.T:
        z = (low + high) / 2 + x * (high - low) / 2
        root = np.sqrt(w * np.exp(-0.5 * z**2))
        basis = np.linalg.qr(root[:, None] * legendre.legvander(x, grid.along - 1))[0]
        along = np.linalg.eigvalsh(basis.T @ (z[:, None] * basis))
        offsets = along - along.mean()
        powers = np.kron(np.vander(offsets, increasing=True), np.vander(across, increasing=True))
        nodes = [along.repeat(grid.across), np.tile(across, grid.along)]
        tables.append(np.vstack([*nodes, np.linalg.inv(powers)]))
    return np.vstack([ends[1], [t[0].mean() for t in tables]]), np.array(tables)


def _powers(x: Tensor, first: Tensor, count: int) -> list[Tensor]:
    powers = [first]
    for _ in range(count - 1):
        powers.append(powers[-1] * x)
    return powers


def coarse_rule(fine: Rule, grid: Grid, slope: Tensor, unit: Tensor) -> tuple[Rule, Tensor, Tensor]:
    """The rule on a grid around each cell's chord, and what says for which F it holds.

    That is how far the chords' slopes are from `slope`, and how far the level is from the chords,
    each `b x 1`. Distances below `unit` are rounding error.
    """
    z, level, weight = fine
    edges, table = (z.new_tensor(x) for x in _interpolation(grid))
    cell = torch.bucketize(z.detach(), edges[0, :-1])

    def totals(values: Tensor) -> Tensor:
        index = cell[:, None].expand_as(values)
        return z.new_zeros(*values.shape[:2], len(table)).scatter_add_(2, index, values)

    def sums(*values: Tensor) -> tuple[Tensor, ...]:
        return totals(torch.stack(values, 1)).unbind(1)

    mass, centre, height = sums(weight, weight * z, weight * level)
    centre, height = centre / mass, height / mass
    along, rise = z - centre.gather(1, cell), level - height.gather(1, cell)
    leverage = weight * along
    covariance, variance = sums(leverage * rise, leverage * along)
    tilt = covariance / variance
    across = (rise - tilt.gather(1, cell) * along) / unit
    (fourth,) = sums(weight * across.square().square())
    width = (fourth / mass + 1e-4) ** 0.25
    by_along = _powers(z - edges[1].take(cell), torch.ones_like(z), grid.along)
    by_across = torch.stack(_powers(across / width.gather(1, cell), weight, grid.across), 1)
    moments = torch.stack([totals(by_across * power[:, None]) for power in by_along], 1)
    weights = (moments.flatten(1, 2).permute(2, 0, 1) @ table[:, 2:]).transpose(0, 1)
    chord = height[..., None] + tilt[..., None] * (table[:, 0] - centre[..., None])
    levels = chord + (unit * width)[..., None] * table[:, 1]
    rule = Rule(table[:, 0].flatten().expand(len(z), -1), levels.flatten(1), weights.flatten(1))
    with torch.no_grad():
        bend = unit * (mass * ((tilt - slope) / unit) ** 6).sum(1, keepdim=True) ** (1 / 6)
        return rule, bend, unit * (fourth.sum(1, keepdim=True) + 1e-4) ** 0.25
