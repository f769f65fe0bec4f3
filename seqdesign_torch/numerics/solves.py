"""The step from prior to posterior moments, with a hand-written backward pass.

Every criterion pays for it at each call, and for a few points the cost is that of the calls that
autograd would record and replay.
"""

from typing import Any

import torch
from torch import Tensor

from .chunks import needs_gradient


def _forward(cross: Tensor, basis: Tensor, *rest: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    prior_mean, prior_variance, upper, coefficients, signs = rest
    # Both the solve and the join are faster if the points stay next to each other in memory.
    if cross.ndim == 2 and cross.stride(0) == 1:
        features = torch.cat([cross.T, basis.T]).T
    else:
        features = torch.cat([cross, basis], -1).view(-1, len(upper))
    solves = torch.linalg.solve_triangular(upper, features, upper=True, left=False)
    shape = cross.shape[:-1]
    mean = features.mm(coefficients).view(shape) + prior_mean
    variance = (solves * solves).mv(signs).view(shape) + prior_variance
    # Or else a product with a fixed set would be one for each candidate.
    solves = solves.contiguous().view(*shape, len(upper)) if len(shape) > 1 else solves
    return solves, mean, variance.clamp_min_(0)


class _Solved(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *arguments: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        solves, mean, variance = _forward(*arguments)
        ctx.save_for_backward(solves, variance, *arguments[4:])
        ctx.sizes = [x.shape[-1] for x in arguments[:2]]
        return solves, mean, variance

    @staticmethod
    def backward(ctx: Any, by_solves: Tensor, by_mean: Tensor, by_variance: Tensor) -> Any:
        # Of outputs alone, and nothing in place, so that it can be differentiated in turn.
        solves, variance, upper, coefficients, signs = ctx.saved_tensors
        by_variance = by_variance * variance.sign()
        total = by_solves.addcmul(solves * signs, by_variance.unsqueeze(-1), value=2)
        rows = total.reshape(-1, len(upper)).T
        by_features = torch.linalg.solve_triangular(upper, rows, upper=True)
        by_features = by_features.addmm(coefficients, by_mean.reshape(1, -1)).T.view(solves.shape)
        return *by_features.split(ctx.sizes, -1), by_mean, by_variance, None, None, None


def solved(*arguments: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The solves, means and variances of `Moments.project_from`, for runs without a batch.

    The arguments are its four prior moments, then `upper`, `coefficients` and `signs`.
    """
    return (_Solved.apply if needs_gradient(*arguments[:4]) else _forward)(*arguments)
