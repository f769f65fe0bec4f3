"""Maps from the user's inputs to a kernel's, one column at a time."""

import torch
from torch import Tensor, nn


class Rescale(nn.Module):
    """(X - origin) / unit."""

    origin: Tensor
    unit: Tensor

    def __init__(self, origin: Tensor, unit: Tensor) -> None:
        super().__init__()
        self.register_buffer("origin", origin)
        self.register_buffer("unit", unit)

    def forward(self, X: Tensor) -> Tensor:
        return (X - self.origin) / self.unit


class Unskew(nn.Module):
    """A shifted logarithm of each column, which makes three of its quantiles evenly spaced.

    It is the plain logarithm for a lognormal input, and leaves a symmetric one as it is.

    Args:
        quantiles: `3 x d`, a low quantile, the median and the matching high quantile.
    """

    median: Tensor
    bend: Tensor
    least: Tensor

    def __init__(self, quantiles: Tensor) -> None:
        super().__init__()
        low, median, high = quantiles
        down, up = median - low, high - median
        skewed = (torch.maximum(down, up) > 1.25 * torch.minimum(down, up)) & (down * up > 0)
        self.register_buffer("median", median.clone())
        self.register_buffer("bend", torch.where(skewed, 1 / down - 1 / up, 0))
        self.register_buffer(
            "least", torch.where(skewed, torch.minimum(down / up, up / down), 1) / 4
        )

    @property
    def changes_anything(self) -> bool:
        return bool(self.bend.any())

    def forward(self, X: Tensor) -> Tensor:
        straight = self.bend == 0
        bend = self.bend.masked_fill(straight, 1)
        argument = 1 + bend * (X - self.median)
        # Far into the short tail the logarithm goes on along its tangent, so any input is valid.
        inside = torch.maximum(argument, self.least)
        return torch.where(straight, X, (inside.log() + (argument - inside) / self.least) / bend)
