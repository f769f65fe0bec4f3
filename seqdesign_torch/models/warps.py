"""Maps from the user's inputs to a kernel's."""

from torch import Tensor, nn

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


class Rotate(nn.Module):
    """X times a square matrix."""

    matrix: Tensor

    def __init__(self, matrix: Tensor) -> None:
        super().__init__()
        self.register_buffer("matrix", matrix)

    def forward(self, X: Tensor) -> Tensor:
        return X @ self.matrix
