"""Conditional sample paths on a finite set of points."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..numerics.chunks import by_rows
from ..numerics.linalg import low_rank_factor
from ..numerics.transfer import together
from .averaged import Averaged
from .moments import Moments, Projection


@torch.no_grad()
def sample_errors(
    process: Moments | Averaged,
    points: Projection,
    count: int,
    rng: np.random.Generator,
    *,
    rank: int | None = None,
) -> Tensor:
    """`count x m` draws of the process minus its mean, in opposite pairs.

    The covariance is a pivoted low-rank factor plus the diagonal that it leaves. If the process
    variance was estimated, each path has its own, so the draws are Student's.
    """
    moments: Any = getattr(process, "moments", process)
    factor, left = low_rank_factor(
        points.variance,
        lambda rows: process.covariance(points.select(rows), points),
        rank or count // 8 + 32,
        moments.floor,
    )
    half = math.ceil(count / 2)
    draws = [rng.standard_normal((half, size)) for size in (factor.shape[1], len(left))]
    dof = moments.dof
    draws.append(np.ones(1) if dof is None else np.sqrt(dof / rng.chisquare(dof, (half, 1))))
    shared, own, spread = together([torch.from_numpy(x) for x in draws], left.device)
    errors = (shared @ factor.T).add_(own * left.sqrt()).mul_(spread)
    return torch.cat([errors, -errors])


@torch.no_grad()
def marginal_moments(moments: Moments, X: Tensor) -> Projection:
    """The means and variances at `l x d` points, without the l × n solves."""
    mean, variance = by_rows(lambda x: moments.project(x)[2:], len(moments.y) / 2, X)
    return Projection(X[:, :0], X[:, :0], mean, variance)
