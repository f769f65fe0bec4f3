"""Maps from the user's inputs to a kernel's."""

import torch
from torch import Tensor, nn

from ..inputs.levels import Levels
from ..legacy import keep_old_names

keep_old_names(__name__)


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


class WithLevels(nn.Sequential):
    """Its steps see every point at the finest level. Then a flag for each level follows."""

    def __init__(self, levels: Levels, *steps: nn.Module) -> None:
        super().__init__(*steps)
        self.levels = levels

    def forward(self, input: Tensor) -> Tensor:
        ranks = torch.arange(len(self.levels.values), device=input.device)
        flags = self.levels.ranks(input)[..., None] == ranks
        return torch.cat([super().forward(self.levels.moved(input)), flags.to(input)], -1)


class Rotate(nn.Module):
    """X times a square matrix."""

    matrix: Tensor

    def __init__(self, matrix: Tensor) -> None:
        super().__init__()
        self.register_buffer("matrix", matrix)

    def forward(self, X: Tensor) -> Tensor:
        return X @ self.matrix
