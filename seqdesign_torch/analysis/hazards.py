"""Ways to fail. Each has a margin, which is positive where it fails, and doubt about that."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from ..inputs.distributions import Inputs
from ..models.inflation import OVERFIT
from ..models.moments import Moments
from ..models.paths import marginal_moments, sample_errors
from ..models.regions import Boundary


class Hazard(Protocol):
    def margin(self, X: Tensor) -> Tensor:
        """`l x d` to `l`."""

    def law(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The margin, and its standard deviation."""

    def errors(self, X: Tensor, count: int, rng: np.random.Generator) -> Tensor:
        """`count x l` draws of the true margin minus that."""


@dataclass(frozen=True)
class Edge:
    """A region that is known only by the runs inside it: a cliff, or where runs crash."""

    inputs: Inputs
    boundary: Boundary

    @classmethod
    def of(cls, inputs: Inputs, X: Tensor, inside: Tensor) -> "Edge":
        return cls(inputs, Boundary(inputs.in_box(X), inside.to(X.device)))

    def margin(self, X: Tensor) -> Tensor:
        return self.boundary.latent(self.inputs.in_box(X))[0]

    def law(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Wide enough for the rival shapes of the region, not only the likeliest."""
        unit = self.inputs.in_box(X)
        (mean, sd), chance = self.boundary.latent(unit), self.boundary.chance(unit)
        wrong = torch.where(mean > 0, 1 - chance, chance).clamp(1e-12, 0.45)
        return mean, sd.maximum(-mean.abs() / torch.special.ndtri(wrong) * (wrong > 1e-12))

    def errors(self, X: Tensor, count: int, rng: np.random.Generator) -> Tensor:
        # The whole edge moves as one. Its kernel was chosen on these runs, as a model's is.
        return X.new_tensor(rng.normal(0, OVERFIT, (count, 1))) * self.law(X)[1]


@dataclass(frozen=True)
class Side:
    """An output beyond a level: above it if `sign` is 1, below if -1. On the model's own scale."""

    process: Moments
    sign: float
    level: float
    inflation: float = 1.0  # on the model's standard deviation
    exempt: Sequence[Edge] = ()  # where the output is on a cliff, and so not the model's

    def _outside_cliffs(self, X: Tensor, mean: Tensor) -> Tensor:
        margin = self.sign * (mean - self.level)
        for edge in self.exempt:
            safe = -margin.abs() - 10 * self.process.y.std()
            margin = torch.where(edge.margin(X) > 0, safe, margin)
        return margin

    def margin(self, X: Tensor) -> Tensor:
        return self._outside_cliffs(X, self.process.mean(X))

    def law(self, X: Tensor) -> tuple[Tensor, Tensor]:
        points = marginal_moments(self.process, X)
        sd = self.inflation * points.variance.maximum(self.process.floor).sqrt()
        return self._outside_cliffs(X, points.mean), sd

    def errors(self, X: Tensor, count: int, rng: np.random.Generator) -> Tensor:
        points = self.process.project_sample(X)
        return self.inflation * sample_errors(
            self.process, points, count, rng, rank=count // 8 + 32
        )
