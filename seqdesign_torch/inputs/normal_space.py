"""The inputs as a function of independent standard normals, in which rare regions are sought."""

from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType

import numpy as np
import torch
from scipy.special import ndtr, ndtri
from torch import Tensor

from ..numerics.normal import sobol_normal
from .marginals import Marginal

# Beyond this, a probability of 1e-16, 1 - Φ is lost in rounding.
REACH = 8.2
# Straight lines between so many nodes are within about 1e-6 of a standard deviation.
_NODES = np.linspace(-REACH, REACH, 8193)


def _levelled(chances: np.ndarray) -> np.ndarray:
    return 0.75 * chances + 0.25 / len(chances)


class NormalSpace:
    """Each column is its marginal's quantile at Φ of a normal. `factor` correlates those.

    Under constraints, only the `share` of the normals that it `allows` are cases of the inputs.
    """

    share = 1.0
    categories: Sequence[int] = ()  # the columns in which no value is further out than another
    # By column: the quantile functions that jump; and the chances of lists with a rare value.
    exact: Mapping[int, Callable[[np.ndarray], np.ndarray]] = MappingProxyType({})
    uneven: Mapping[int, np.ndarray] = MappingProxyType({})

    def __init__(self, marginals: Sequence[Marginal], factor: np.ndarray | None = None) -> None:
        self.dim, self.factor = len(marginals), factor
        # A table, since SciPy's quantile functions can take a millisecond a value.
        self.table = np.stack([marginal.from_normal(_NODES) for marginal in marginals])
        self.jumps = np.array([m.discrete or m.density is not None for m in marginals])
        self.slopes = np.diff(self.table) * ~self.jumps[:, None]
        self.categories = [i for i, m in enumerate(marginals) if m.is_category]
        self.exact = {i: m.quantile for i, m in enumerate(marginals) if self.jumps[i]}
        alone = np.ones(self.dim) if factor is None else np.count_nonzero(factor @ factor.T, 0)
        self.uneven = {
            i: m.listed[1]
            for i, m in enumerate(marginals)
            if m.listed is not None and alone[i] == 1 and len(m.rare_values)
        }

    def __call__(self, U: np.ndarray) -> Tensor:
        """`n x d` independent normals to `n x d` inputs."""
        Z = U if self.factor is None else U @ self.factor.T
        place = (Z.clip(-REACH, REACH - 1e-9) + REACH) * ((len(_NODES) - 1) / (2 * REACH))
        cell, columns = np.minimum(place.astype(int), len(_NODES) - 2), np.arange(self.dim)
        X = self.table[columns, cell] + (place - cell) * self.slopes[columns, cell]
        for i, quantile in self.exact.items():
            above = self.table[i, cell[:, i] + 1]
            if len(rows := np.flatnonzero(above > X[:, i])):  # the jump lies within the cell
                found = quantile(ndtr(Z[rows, i]).clip(1e-16, 1 - 2e-16))
                X[rows, i] = np.fmin(np.fmax(found, X[rows, i]), above[rows])
        return torch.from_numpy(X)

    def level(self, U: np.ndarray) -> None:
        """Change `... x d` normals in place, so that the rare values of lists come often."""
        for i, chances in self.uneven.items():
            even, true = (np.append(0, x.cumsum()) for x in (_levelled(chances), chances))
            U[..., i] = ndtri(np.interp(ndtr(U[..., i]), even, true).clip(1e-16, 1 - 2e-16))

    def levelled_weights(self, U: np.ndarray) -> np.ndarray:
        """The `n` factors that make up for that."""
        weights = np.ones(len(U))
        for i, chances in self.uneven.items():
            places = chances.cumsum()[:-1].searchsorted(ndtr(U[:, i]))
            weights *= (chances / _levelled(chances))[places]
        return weights

    def allows(self, U: np.ndarray) -> np.ndarray:
        return np.ones(len(U), dtype=bool)

    def allowed(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """`n x d` allowed normals."""
        if self.share == 1:
            return sobol_normal(n, self.dim, rng)
        U = sobol_normal(int(1.25 * n / self.share), self.dim, rng)
        return np.resize(U[self.allows(U)], (n, self.dim))

    def shell(self, radius: float, n: int, rng: np.random.Generator) -> Tensor:
        """n points so many normal deviates out, in any category. Some may not be allowed."""
        U = sobol_normal(n, self.dim, rng)
        ordered = np.delete(np.arange(self.dim), list(self.categories))
        own = U[:, ordered]
        U[:, ordered] = radius * own / np.linalg.norm(own, axis=1, keepdims=True)
        return self(U)

    def evenly(self, unit: np.ndarray, reach: float, scale: torch.nn.Module) -> Tensor:
        """Points of the unit cube, spread evenly on `scale` between ± `reach` normal deviates."""
        inside = np.abs(_NODES) <= reach
        own = scale(torch.from_numpy(self.table[:, inside].T)).numpy().T
        columns = [
            np.interp(x[0] + u * (x[-1] - x[0]), x, _NODES[inside])
            for u, x in zip(unit.T, own, strict=True)
        ]
        for i in self.categories:
            columns[i] = ndtri(unit[:, i])
        return self(np.stack(columns, 1))
