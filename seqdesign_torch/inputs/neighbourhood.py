"""An ellipsoid around one run, to which a search may keep."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from .scale import Scale
from .space_filling import distances


class Neighbourhood(nn.Module):
    """It maps `... x d` inputs to `... x m` coordinates, in which it is a ball about 0.

    Attributes:
        origin: the centre, on the `scale`.
        to_ball, from_ball: `d x m` and `m x d`. Inputs that cannot move have zeros.
    """

    origin: Tensor
    to_ball: Tensor
    from_ball: Tensor

    def __init__(
        self, scale: Scale, origin: Tensor, to_ball: Tensor, from_ball: Tensor, radius: float
    ) -> None:
        super().__init__()
        self.scale, self.radius = scale, radius
        for name, value in {"origin": origin, "to_ball": to_ball, "from_ball": from_ball}.items():
            self.register_buffer(name, value)

    def forward(self, X: Tensor) -> Tensor:
        return (self.scale(X) - self.origin) @ self.to_ball

    def holds(self, X: Tensor) -> Tensor:
        """Only points that share the centre's values of the inputs that cannot move."""
        is_level = (self.scale(X) - self.origin).abs() <= 1e-6 * self.origin.abs()
        return (self(X).norm(dim=-1) <= self.radius) & (is_level | self.to_ball.any(1)).all(-1)

    def widened(self, factor: float) -> "Neighbourhood":
        frame = self.origin, self.to_ball, self.from_ball
        return Neighbourhood(self.scale, *frame, factor * self.radius)

    def away_from(self, runs: Tensor, share: float) -> Callable[[Tensor], Tensor]:
        """The test of whether points lie that share of the radius from all of `n x d` runs."""
        taken, gap = self(runs), share * self.radius
        return lambda X: (distances(self(X).flatten(0, -2), taken) > gap).all(1).view(X.shape[:-1])

    @property
    def bounds(self) -> Tensor:
        """`2 x d`, the box around it."""
        reach = self.radius * self.from_ball.norm(dim=0)
        return self.scale.inverse(torch.stack([self.origin - reach, self.origin + reach]))

    def sample(self, n: int, rng: np.random.Generator) -> Tensor:
        """`n x d` points in it, at distances of many sizes."""
        steps = rng.normal(size=(n, len(self.from_ball)))
        lengths = self.radius * 10 ** rng.uniform(-2, 0, (n, 1))
        steps *= lengths / np.linalg.norm(steps, axis=1, keepdims=True)
        return self.scale.inverse(self.origin + self.origin.new_tensor(steps) @ self.from_ball)
