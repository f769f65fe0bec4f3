"""Variance inflation: how far a model's own uncertainty falls short, by cross-validation."""

import torch
from torch import Tensor

from ..inputs.distributions import Inputs
from ..inputs.space_filling import distances
from ..numerics.folding import by_points
from .kernels import NamedKernel
from .leave_one_out import standardised_squared_errors
from .moments import Moments

_NEIGHBOURS = 3
# The kernel is chosen on the runs that it then explains, which flatters the model.
OVERFIT = 1.25


def fitted_count(moments: Moments) -> int:
    """The numbers in the kernel that were estimated. Our kernels keep their weights as buffers."""
    kernel = moments.prior.kernel
    weights = kernel.buffers(recurse=False) if isinstance(kernel, NamedKernel) else ()
    count = sum(each.numel() for each in (*kernel.parameters(), *weights))
    return count // getattr(moments, "members", moments).batch_shape.numel()


def overfit(moments: Moments) -> float:
    """The factor on standard deviations for that choice, and for each number that was fitted."""
    runs, fitted = len(moments.y), fitted_count(moments)
    return OVERFIT * ((runs + fitted) / max(runs - fitted, runs / 2)) ** 0.5


def nearest_runs(moments: Moments, X: Tensor) -> Tensor:
    """For each row of `X`, the indices of the few most correlated runs."""
    return moments.correlation_with_runs(X).topk(min(_NEIGHBOURS, moments.y.shape[-1])).indices


@torch.no_grad()
def local_mean(moments: Moments, X: Tensor, values: Tensor) -> Tensor:
    """At each row of `X`, the mean of the runs' `values` over the most correlated runs."""
    runs = values.shape[-1]

    def nearby(X: Tensor) -> list[Tensor]:
        nearest = nearest_runs(moments, X)
        return [values.gather(-1, nearest.flatten(-2)).view_as(nearest).mean(-1)]

    return by_points(nearby, runs, X, moments.batch_shape)[0]


def local_error_ratio(moments: Moments, X: Tensor) -> Tensor:
    """The mean squared standardised error near each row of `X`."""
    return local_mean(moments, X, standardised_squared_errors(moments))


def crowding(moments: Moments, inputs: Inputs) -> float:
    """In place of `overfit`'s second factor, far from where the runs were aimed.

    There, runs that crowd together count as few: each by the share of the inputs nearest to it.
    """
    typical, runs = (inputs.position(x.cpu()) for x in (inputs.typical, moments.runs.X))
    shares = distances(typical, runs).argmin(1).bincount() / len(typical)
    count, fitted = 1 / float(shares.square().sum()), 2 + fitted_count(moments)
    return (count + fitted) / max(count - fitted, (count + fitted) / 3)


def widening(moments: Moments, X: Tensor, over: Inputs | None = None) -> Tensor:
    """The factor on the paths of any interval that the rows of `X` decide.

    `over` are the inputs, if the interval is about all of them, and not what the runs aimed at.
    """
    ratio = local_error_ratio(moments, X[:: max(len(X) // 256, 1)]).mean()
    fitted = overfit(moments) if over is None else OVERFIT * crowding(moments, over)
    return fitted * ratio.clamp_min(1).sqrt()
