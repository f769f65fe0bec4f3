"""Logarithms of normal orthant probabilities, by Genz's separation of variables.

P(D ≤ limits) for D = factor @ Z is a product of one-dimensional probabilities, each given the
earlier Z, averaged over those Z. Tensors hold the problems in their last dimension, n, so that
every operation runs over contiguous memory however few the variables are.
"""

import math

import torch
from torch import Tensor

from .bivariate import bivariate_values
from .chunks import chunk_slices
from .lattice import lattice_rule
from .normal import SQRT_HALF, cdf

# A variance that conditioning has cut to this fraction is rounding error.
_ROUNDING = 1e-15
# Below this limit the bivariate function's absolute accuracy is no longer a relative one.
_BIVARIATE_TAIL = -4.0
# Below this limit Φ, times the least lattice node, comes close to underflow.
_FAR_TAIL = -34.0
_INSIDE = 1 - 2.0**-53


def ordered_factor(
    limits: Tensor, covariance: Tensor, kept: Tensor, pinned: Tensor
) -> tuple[Tensor, Tensor]:
    """Put the most restrictive variable first at each step, which flattens the integrand.

    Args:
        limits: `m x n`.
        covariance: `m x m x n`; it is overwritten.
        kept: `n` flags of the problems whose first variable keeps its place.
        pinned: `n` flags of those among them where it is known to equal its limit.

    Returns:
        The reordered limits, `m x n`, and the Cholesky factor in that order, `m x m x n`. What
        lies above its diagonal has no meaning.
    """
    m, n = limits.shape
    variance = covariance.diagonal().T
    floor = _ROUNDING * variance
    slack = limits.clone()
    pivots, columns = [], []
    for step in range(m):
        sd = variance.maximum(floor).sqrt_()
        standard = slack / sd
        pivot = standard.min(0, keepdim=True).indices
        if not step:
            pivot.masked_fill_(kept, 0)
        pivot_sd = sd.gather(0, pivot)
        column = covariance.gather(1, pivot.expand(m, 1, n))[:, 0].div_(pivot_sd)
        # Rounding in a singular matrix must not give a correlation above 1.
        column = column.clamp_(-sd, sd).scatter_(0, pivot, pivot_sd)
        pivots.append(pivot)
        columns.append(column)
        if step == m - 1:
            break
        # The next choice is made with this variable at its mean below its limit.
        limit = standard.gather(0, pivot)
        typical = -math.sqrt(2 / math.pi) / torch.special.erfcx(-SQRT_HALF * limit)
        if not step:
            typical = torch.where(pinned, limit, typical)
        slack.addcmul_(column, typical, value=-1).scatter_(0, pivot, torch.inf)
        covariance.addcmul_(column[:, None], column, value=-1)
    order = torch.cat(pivots)
    return limits.gather(0, order), torch.stack(columns, 1).gather(
        0, order[:, None].expand(m, m, n)
    )


def log_orthant(
    limits: Tensor, factor: Tensor, num_points: int, others: Tensor | None = None
) -> Tensor:
    """log P(D ≤ limits), `n`, from `ordered_factor`, and from `log_others` if that is known."""
    first = limits[0] / factor[0, 0]
    if len(limits) == 1:
        return torch.special.log_ndtr(first)
    if len(limits) == 2:
        sd = torch.hypot(factor[1, 0], factor[1, 1])
        # Rows in the tail are overwritten, so they get the cheapest correlation.
        tail = first < _BIVARIATE_TAIL
        correlation = (factor[1, 0] / sd).masked_fill_(tail, 0)
        value = bivariate_values(first, limits[1] / sd, correlation).log_()
        if not tail.any():
            return value
    others = log_others(limits, factor, num_points)[0] if others is None else others
    on_lattice = torch.special.log_ndtr(first).add_(others)
    return on_lattice.where(tail, value) if len(limits) == 2 else on_lattice


def log_others(limits: Tensor, factor: Tensor, num_points: int, by_margin: bool = False) -> Tensor:
    """log P(the other variables are below their limits | the first is), `1 x n`, on the lattice.

    With `by_margin` there is a second row, in which each outcome counts
    in proportion to the first variable's margin.
    """
    m, n = limits.shape
    nodes, weights = lattice_rule(num_points, m - 1, limits.device)
    sd = factor.diagonal().T
    first = limits[0] / sd[0]
    # In units of √2, Φ and its inverse are erf and erfinv, which cost half of erfc and ndtri. Their
    # absolute accuracy is enough: only the first factor, kept in logs, can be small and matter.
    offsets = (SQRT_HALF * limits / sd)[1:, :, None]
    slopes = (factor / sd[:, None])[1:, :, :, None]
    far = bool((first < _FAR_TAIL).any())
    minus_one = limits.new_full((), -1)
    mean = first.new_empty(1 + by_margin, n)
    for rows in chunk_slices(n, num_points * max(m, 3), limits.device):
        slope = slopes[:, :, rows]
        draw = _draw_below(first[rows, None], nodes[0], far)
        room = torch.addcmul(offsets[:, rows], slope[:, 0], draw, value=-SQRT_HALF)
        product = twice = room[0].erf_().add_(1)
        margin = (first[rows, None] - draw).clamp_min_(1e-300) if by_margin else None
        for j in range(1, m - 1):
            torch.addcmul(minus_one, twice, nodes[j], out=draw).clamp_(-_INSIDE, _INSIDE).erfinv_()
            twice = room[j:].addcmul_(slope[j:, j], draw, value=-1)[0].erf_().add_(1)
            product.mul_(twice)
        torch.mv(product, weights, out=mean[0, rows])
        if margin is not None:
            torch.div(product.mul_(margin) @ weights, margin @ weights, out=mean[1, rows])
    return mean.log_().sub_((m - 1) * math.log(2))


def _draw_below(limit: Tensor, nodes: Tensor, far: bool) -> Tensor:
    """The quantiles at `nodes` of a standard normal that is below `limit` (`n x 1`)."""
    near = limit.clamp_min(_FAR_TAIL)
    draw = torch.special.ndtri(cdf(near) * nodes)
    if not far:
        return draw
    # Far out, (z² - limit²)(1 + 1/limit²) has the same distribution whatever the limit.
    depth = limit.clamp_max(_FAR_TAIL).square()
    stretch = (1 + _FAR_TAIL**-2) / (1 + 1 / depth)
    moved = torch.addcmul(depth, draw.square().sub_(_FAR_TAIL**2), stretch).sqrt_().neg_()
    return torch.where(limit < _FAR_TAIL, moved, draw)
