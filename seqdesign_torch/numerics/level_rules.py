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
from .modes import outside_inference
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
    b, a = (x.expand_as(slopes).gather(1, segments.index) for x in (intercepts, slopes))
    inner = _moving_breakpoints(b, a, segments.breakpoints).clamp(-Z_MAX, Z_MAX)
    # A small sample has few breakpoints, far apart, and can afford more cuts.
    pieces = _CUTS * min(max(3000 // slopes.shape[1], 1), 16)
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
@outside_inference
def _interpolation(grid: Grid, device: torch.device) -> tuple[Tensor, ...]:
    """The inner edges; each cell's origin, nodes along and across, and Lagrange coefficients.

    The nodes along z are Gauss's for the normal density on the cell, which doubles the order.
    Those across are Gauss's for a normal distribution with a fourth moment of 1.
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
    table = np.array(tables)
    parts = ends[1, :-1], table[:, 0].mean(1), table[:, 0], table[:, 1], table[:, 2:]
    return tuple(torch.tensor(x, dtype=torch.float64, device=device) for x in parts)


def _powers(x: Tensor, first: Tensor, count: int) -> Tensor:
    """`b x count x N`."""
    powers = [first]
    for _ in range(count - 1):
        powers.append(powers[-1] * x)
    return torch.stack(powers, 1)


def coarse_rule(fine: Rule, grid: Grid, slope: Tensor, unit: Tensor) -> tuple[Rule, Tensor, Tensor]:
    """The rule on a grid around each cell's chord, and what says for which F it holds.

    That is how far the chords' slopes are from `slope`, and how far the level is from the chords,
    each `b x 1`. Distances below `unit`, one number or `b x 1`, are rounding error.
    """
    z, level, weight = fine
    inner, origins, nodes, across_nodes, lagrange = _interpolation(grid, z.device)
    # A product with this spreads each cell's value over its nodes; one with its transpose sums.
    cell = torch.bucketize(z.detach(), inner)
    member = (cell[:, None] == torch.arange(len(origins), device=z.device)[:, None]).double()
    both = torch.stack([z, level], 1)
    mass = member @ weight.unsqueeze(-1)
    shares = (member * weight.unsqueeze(1) / mass).mT
    centres = both @ shares
    along, rise = (offsets := both - centres @ member).split(1, 1)
    variance, covariance = ((offsets * along) @ shares).split(1, 1)
    tilt = covariance / variance
    across = (rise - tilt @ member * along) / unit[..., None]
    fourth = across.pow(4) @ shares
    width = (fourth + 1e-4) ** 0.25
    by_along = _powers(z - origins[cell], torch.ones_like(z), grid.along)
    by_across = _powers((across / (width @ member)).squeeze(1), weight, grid.across)
    moments = (member[:, :, None] * by_along[:, None]).flatten(1, 2) @ by_across.mT
    weights = moments.view(len(z), len(origins), 1, -1) @ lagrange
    centre, height = centres.mT.split(1, -1)
    levels = height + tilt.mT * (nodes - centre) + unit[..., None] * width.mT * across_nodes
    rule = Rule(nodes.flatten().expand(len(z), -1), levels.flatten(1), weights.flatten(1))
    with torch.no_grad():
        bend = (((tilt - slope[..., None]) / unit[..., None]) ** 6 @ mass)[:, 0] ** (1 / 6)
        return rule, unit * bend, unit * ((fourth @ mass)[:, 0] + 1e-4) ** 0.25
