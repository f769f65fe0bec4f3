"""Pairs of weighted samples for Sobol indices, which lean to where an output's variance is.

Most of the variance of a wide lognormal lies where a plain sample never goes.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from ..inputs.distributions import Inputs
from ..numerics.normal import sobol_normal

# An output whose kurtosis is below this needs no leaning.
_HEAVY = 20.0
# The share of each input's values that lean. The others bound the weights.
_LEANING = 0.6
_SIZE, _ROUNDS = 4096, 5


class Pairs(NamedTuple):
    X: Tensor  # `2 x n x d`
    weights: Tensor  # likewise; a point's is the product over its inputs

    def mixed(self, column: int) -> Tensor:
        """The first sample, with that column of the second."""
        mixed = self.X[0].clone()
        mixed[:, column] = self.X[1, :, column]
        return mixed


class PairSampler(NamedTuple):
    """In standard normal space, each input is a mixture of its own and of N(centre, spread²)."""

    inputs: Inputs
    centre: np.ndarray
    spread: np.ndarray

    @classmethod
    def leaning_to(
        cls, f: Callable[[Tensor], Tensor], inputs: Inputs, rng: np.random.Generator
    ) -> Self:
        """By the cross-entropy method. `f` takes and gives CPU tensors, NaN for no output."""
        sampler = cls(inputs, np.zeros(inputs.dim), np.ones(inputs.dim))
        for turn in range(_ROUNDS if inputs.normal_space else 0):
            U, weights = sampler._normals(_SIZE, rng)
            y = f(sampler._points(U[0])).numpy()
            weights, y = weights[0].prod(1) * np.isfinite(y), np.nan_to_num(y)
            if not (weights.any() and np.ptp(y[weights > 0])):
                break
            shares = weights * ((y - np.average(y, weights=weights)) / np.ptp(y)) ** 2
            shares /= shares.sum()
            if not turn and _SIZE * shares @ shares < _HEAVY:
                break
            centre = shares @ U[0]
            spread = np.sqrt(shares @ (U[0] - centre) ** 2).clip(1, 4)
            # An input that leans by chance would only scatter the weights.
            leans = np.hypot(centre, spread - 1) > min(0.2 + 2 * np.sqrt(shares @ shares), 1)
            sampler = cls(inputs, centre * leans, np.where(leans, spread, 1))
        return sampler

    def _normals(self, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        shape = n, 2, 2, self.inputs.dim
        U, picks = sobol_normal(n, 4 * self.inputs.dim, rng).reshape(shape).transpose(1, 2, 0, 3)
        leans = torch.special.ndtr(torch.from_numpy(picks)).numpy() < _LEANING
        U = np.where(leans, self.centre + self.spread * U, U)
        ratio = np.exp((U**2 - ((U - self.centre) / self.spread) ** 2) / 2) / self.spread
        return U, 1 / (1 - _LEANING + _LEANING * ratio)

    def _points(self, U: np.ndarray) -> Tensor:
        assert self.inputs.normal_space is not None
        return self.inputs.normal_space(U)

    def draw(self, n: int, rng: np.random.Generator) -> Pairs:
        if not self.centre.any():
            X = self.inputs.paired_samples(n, rng)
            return Pairs(X, torch.ones_like(X))
        U, weights = self._normals(n, rng)
        return Pairs(torch.stack([self._points(x) for x in U]), torch.from_numpy(weights))
