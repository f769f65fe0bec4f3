"""Noisy runs at equal inputs, pooled by their setting.

A setting's weighted mean gives the process all that its runs do, and their spread about that mean
tells of the noise alone: Binois, Gramacy and Ludkovski, "Practical heteroskedastic Gaussian process
modeling for large simulation experiments".
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from .moments import DoubleModule


class Within(NamedTuple):
    """What the spread within the settings adds to a likelihood, for a unit factor on the noise."""

    dof: int = 0
    squares: float = 0.0
    log_determinant: float = 0.0


class Repeats(DoubleModule):
    """n runs at k settings, which are in the order of their `first` runs.

    Attributes:
        index, y, noise: `n`, each run's setting, output and noise variance.
    """

    index: Tensor
    first: Tensor
    y: Tensor
    noise: Tensor

    def __init__(self, index: Tensor, first: Tensor, y: Tensor, noise: Tensor) -> None:
        super().__init__()
        self._hold(index=index, first=first, y=y, noise=noise)

    @classmethod
    def among(cls, X: Tensor, y: Tensor, noise: Tensor, least: int) -> Self | None:
        """None unless some runs repeat, all have noise, and the settings are at `least` so many."""
        if y.ndim > 1 or not noise.min() > 0:
            return None
        settings, group = X.detach().unique(dim=0, return_inverse=True)
        if not least <= len(settings) < len(X):
            return None
        rows = torch.arange(len(X), device=X.device)
        first = rows.new_full((len(settings),), len(X)).scatter_reduce_(0, group, rows, "amin")
        first, order = first.sort()
        return cls(order.argsort()[group], first, y, noise)

    def _sums(self, values: Tensor) -> Tensor:
        return values.new_zeros(len(self.first)).index_add_(0, self.index, values)

    @property
    def pooled_noise(self) -> Tensor:
        return 1 / self._sums(1 / self.noise)

    def means(self, y: Tensor | None = None) -> Tensor:
        """`k`, of its outputs or of `n` others."""
        y = self.y if y is None else y
        # From each first run, so that a lone one keeps every digit.
        base = y[self.first]
        return base + self._sums((y - base[self.index]) / self.noise) * self.pooled_noise

    @property
    def within(self) -> Within:
        squares = ((self.y - self.means()[self.index]).square() / self.noise).sum()
        logs = self.noise.log().sum() - self.pooled_noise.log().sum()
        return Within(len(self.y) - len(self.first), float(squares), float(logs))

    def left_out(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """From the `k` moments of each setting's mean given the others, the `n` of each run's."""
        mean, pooled = mean[self.index], self.pooled_noise[self.index]
        latent = (variance[self.index] - pooled).clamp_min(0)
        siblings = (1 / pooled - 1 / self.noise).clamp_min(0)
        pull = (self.means()[self.index] - mean) / pooled - (self.y - mean) / self.noise
        latent = latent / (1 + latent * siblings)
        return mean + latent * pull, latent + self.noise
