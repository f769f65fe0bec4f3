"""The one rule for the 95% interval of anything that is read from paths."""

import torch
from torch import Tensor


def percentiles(draws: Tensor) -> Tensor:
    """The 2.5%, 50% and 97.5% points of `count x ...` draws, on the CPU."""
    levels = torch.tensor([0.025, 0.5, 0.975], dtype=draws.dtype, device="cpu")
    return draws.cpu().quantile(levels, dim=0)


def interval(estimate: float | Tensor, shifts: Tensor, error: float | Tensor = 0.0) -> Tensor:
    """The two ends, `2 x ...`, on the CPU.

    Args:
        estimate: from the model's mean.
        shifts: `count x ...`, the value on each of a surrogate's widened paths, minus that on its
            mean at the same points.
        error: half of the 95% interval of the sample that gave the estimate.
    """
    down, centre, up = percentiles(shifts)
    # A stationary process overrates the uncertainty where the output is flat, and so misplaces the
    # paths' centre. They may as well lie about the estimate.
    below = torch.maximum(-down, centre - down)
    above = torch.maximum(up, up - centre)
    reach = (torch.stack([below, above]).square() + error**2).sqrt()
    return torch.stack([estimate - reach[0], estimate + reach[1]])
