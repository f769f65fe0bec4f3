"""Draws that meet linear equalities, as the parts of a mixture do.

Each equality is met by a rule that overwrites some columns of a draw, and may reject it. What is
left follows the inputs' density along the equalities.
"""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaincinv, ndtr

from .constraints import Constraint
from .marginals import Marginal


class Part(Marginal):
    """The density x^(α - 1) on 0 to 1. Given that they add up to 1, such parts are Dirichlet."""

    family = "Dirichlet"

    def __init__(self, alpha: float, mixture: Hashable) -> None:
        super().__init__(self._quantile, (0.0, 1.0))
        self.alpha, self.mixture = alpha, mixture

    def _quantile(self, u: np.ndarray) -> np.ndarray:
        return u ** (1 / self.alpha)

    def describe(self) -> list[Any]:
        return ["dirichlet", self.alpha]


def _beyond(x: np.ndarray, marginal: Marginal) -> np.ndarray:
    """How far outside its support, as a share of its box."""
    return np.abs(x - x.clip(*marginal.support)) / np.ptp(marginal.box())


class Simplex(NamedTuple):
    """Shares out what an equality leaves once each of its inputs is at one end of its range."""

    marginals: Sequence[Marginal]
    equality: Constraint

    def apply(self, X: np.ndarray, unit: np.ndarray) -> np.ndarray:
        """Change `X` in place. Returns `n` faults, which are positive for the rows to reject."""
        line, columns = self.equality.line, list(self.equality.columns)
        assert line is not None
        own, slopes = [self.marginals[i] for i in columns], line[columns]
        ends = np.array([m.support for m in own])
        corner = np.where(slopes * slopes[0] > 0, ends[:, 0], ends[:, 1])
        total = -(line[-1] + slopes @ corner)
        for i, marginal in zip(columns, own, strict=True):
            alpha = getattr(marginal, "alpha", 1)
            X[:, i] = -np.log1p(-unit[:, i]) if alpha == 1 else gammaincinv(alpha, unit[:, i])
        shares = X[:, columns].clip(1e-300)
        X[:, columns] = corner + shares / shares.sum(1, keepdims=True) * (total / slopes)
        faults = sum(_beyond(X[:, i], marginal) for i, marginal in zip(columns, own, strict=True))
        X[:, columns] = X[:, columns].clip(*ends.T)
        return np.asarray(faults)


class _Density:
    """A marginal's density or mass over its greatest, from its quantile function alone."""

    def __init__(self, marginal: Marginal) -> None:
        self.marginal = marginal

    @cached_property
    def _table(self) -> tuple[np.ndarray, np.ndarray]:
        if self.marginal.discrete:
            draws = self.marginal.quantile((np.arange(2**18) + 0.5) / 2**18)
            values, counts = np.unique(draws, return_counts=True)
            return values, counts / counts.max()
        z = np.linspace(-6, 6, 4097)
        edges, first = np.unique(self.marginal.from_normal(z), return_index=True)
        heights = np.diff(ndtr(z[first])) / np.diff(edges)
        return (edges[1:] + edges[:-1]) / 2, heights / heights.max()

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if self.marginal.family == "uniform":
            return np.ones_like(x)
        beyond = None if np.isfinite(self.marginal.support).all() else 0.0
        return np.interp(x, *self._table, beyond, beyond) * self.marginal.contains(x)


class Pivots:
    """Solves the equalities for some inputs, whose own draws then decide on a rejection."""

    def __init__(self, marginals: Sequence[Marginal], equalities: Sequence[Constraint]) -> None:
        lines = np.stack([x.line / x.spread for x in equalities if x.line is not None])
        widths = np.array([np.ptp(m.box()) for m in marginals])
        reach = lines[:, :-1] * widths

        def fitness(i: int) -> tuple[bool, float]:
            """The widest range, or else the finest steps, is the likeliest to have the solution."""
            size, step = np.abs(reach[:, i]).max(), marginals[i].grid[1] or np.inf
            is_discrete = marginals[i].discrete
            return is_discrete, step * np.abs(lines[:, i]).max() if is_discrete else -size

        self.columns: list[int] = []
        for i in sorted(np.flatnonzero(reach.any(0)).tolist(), key=fitness):
            tried = reach[:, [*self.columns, i]]
            if np.linalg.matrix_rank(tried / np.abs(tried).max(0), 1e-9) > len(self.columns):
                self.columns.append(i)
        self.solution = -np.linalg.pinv(lines[:, self.columns]) @ lines
        self.solution[:, self.columns] = 0
        self.densities = [_Density(marginals[i]) for i in self.columns]

    def apply(self, X: np.ndarray, unit: np.ndarray) -> np.ndarray:
        """As `Simplex.apply`. A value that is snapped to a step then breaks its equality."""
        solved, faults = X @ self.solution[:, :-1].T + self.solution[:, -1], np.zeros(len(X))
        for i, x, density in zip(self.columns, solved.T, self.densities, strict=True):
            marginal = density.marginal
            X[:, i] = marginal.snapped(x.clip(*marginal.support))
            faults += (unit[:, i] - density(X[:, i])).clip(0)
        return faults


Rule = Simplex | Pivots


def ways_to_meet(
    marginals: Sequence[Marginal], equalities: Sequence[Constraint]
) -> list[list[Rule]]:
    """Sets of rules that give the same distribution, but may reject very different shares."""

    def is_simplex(equality: Constraint) -> bool:
        assert equality.line is not None
        columns = set(equality.columns)
        own = [marginals[i] for i in columns]
        is_alone = not any(columns & set(x.columns) for x in equalities if x is not equality)
        is_even = all(isinstance(m, Part) or (m.family == "uniform" and not m.fixed) for m in own)
        return is_alone and is_even and len(own) > 1 and all(equality.line[list(columns)])

    def pivots(some: Sequence[Constraint]) -> list[Rule]:
        return [Pivots(marginals, some)] if some else []

    equalities = _distinct(equalities)
    simple = list(filter(is_simplex, equalities))
    rest = pivots([x for x in equalities if x not in simple])
    shared: list[Rule] = [Simplex(marginals, x) for x in simple]
    return [[*shared, *rest], pivots(equalities)] if simple else [rest]


def _distinct(equalities: Sequence[Constraint]) -> list[Constraint]:
    """Without those that follow from the others."""
    kept: list[Constraint] = []
    for equality in (x for x in equalities if x.columns):
        lines = np.stack([x.line[:-1] for x in (*kept, equality) if x.line is not None])
        sizes = np.abs(lines).max(1, keepdims=True)
        if sizes[-1] > 0 and np.linalg.matrix_rank(lines / sizes) > len(kept):
            kept.append(equality)
    return kept
