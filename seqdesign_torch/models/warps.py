"""Maps from the user's inputs to a kernel's."""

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
    """What models pickled by release 0.1.0 hold in place of a `Scale`."""

    median: Tensor
    bend: Tensor
    least: Tensor

    def forward(self, X: Tensor) -> Tensor:
        bend = self.bend.masked_fill(self.bend == 0, 1)
        ratio = 1 + bend * (X - self.median)
        inside = torch.maximum(ratio, self.least)
        return torch.where(self.bend == 0, X, (inside.log() + (ratio - inside) / self.least) / bend)


class Turn(nn.Module):
    """X times a square matrix."""

    matrix: Tensor

    def __init__(self, matrix: Tensor) -> None:
        super().__init__()
        self.register_buffer("matrix", matrix)

    def forward(self, X: Tensor) -> Tensor:
        return X @ self.matrix
