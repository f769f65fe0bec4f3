"""Weighted points that stand for a distribution, in replicates that show the sampling error."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from scipy.special import stdtrit
from torch import Tensor

from ..numerics.quantile_level import level_of
from ..numerics.transfer import together
from .distributions import Inputs

REPLICATES = 4


def level_leaving(values: Tensor, weights: Tensor, mass: float | Tensor) -> Tensor:
    """The value from which upwards the `l` weights sum to `mass`: `... x l` to `...`."""
    ordered, order = values.sort(descending=True)
    rank = (weights[order].cumsum(-1) < mass).sum(-1, keepdim=True)
    return ordered.gather(-1, rank.clamp_max(len(weights) - 1))[..., 0]


def standard_error(each: Tensor) -> float:
    """Of the mean of the replicates' values."""
    return float(each.std()) / len(each) ** 0.5 if len(each) > 1 else 0.0


@dataclass(frozen=True)
class Sample:
    """The probability of any set is about the sum of the weights in it.

    Attributes:
        X, weights: `l x d` and `l`.
        replicates: independent samples, interleaved; 1 for the whole of a table.
        plain: how many of the points follow the distribution itself.
        U: the points in normal space, if they were drawn there.
        unit: the points in the unit cube, if the sample is used often enough to keep them.
    """

    X: Tensor
    weights: Tensor
    replicates: int = 1
    plain: int = 0
    U: np.ndarray | None = None
    unit: np.ndarray | None = None

    @classmethod
    def of(cls, inputs: Inputs, n: int, rng: np.random.Generator) -> Self:
        """n plain draws on the CPU, whose leading rows, however many, are a sample too."""
        count = 1 if inputs.size <= n else REPLICATES
        X = torch.stack([inputs.replicate(i, n // count, rng) for i in range(count)], 1).flatten(
            0, 1
        )
        return cls(X, X.new_full((len(X),), 1 / len(X)), count, len(X))

    def to(self, device: torch.device) -> Self:
        X, weights = together([self.X, self.weights], device)
        return replace(self, X=X, weights=weights)

    @property
    def is_whole(self) -> bool:
        return self.replicates == 1

    @property
    def student(self) -> float:
        """Half of a 95% interval, in standard errors."""
        return float(stdtrit(max(self.replicates - 1, 1), 0.975))

    def mass(self, inside: Tensor) -> tuple[float, float]:
        """Of a set, given as `l` flags or chances; and the standard error of that."""
        if float(self.weights @ inside.double()) > 0.5 * float(self.weights.sum()):
            rest, error = self.mass(1 - inside.double())
            return 1 - rest, error
        each = self._apart(self.weights * inside).sum(1) * self.replicates
        return float(each.mean()), standard_error(each)

    def quantile(self, values: Tensor, alpha: float) -> tuple[float, float]:
        """Of `l` values; and the standard error of that."""
        if self.plain == len(values):
            each = level_of(self._apart(values), alpha)
            return float(level_of(values, alpha)), standard_error(each)
        # The weights are accurate only in the tail for which they were drawn.
        sign, tail = (1.0, 1 - alpha) if alpha > 0.5 else (-1.0, alpha)
        parts = zip(self._apart(sign * values), self._apart(self.weights), strict=True)
        each = torch.stack([level_leaving(x, w, tail / self.replicates) for x, w in parts])
        return sign * float(level_leaving(sign * values, self.weights, tail)), standard_error(each)

    def _apart(self, values: Tensor) -> Tensor:
        """`l` to `replicates x l / replicates`."""
        return values.view(-1, self.replicates).T
