"""Shapley effects, which share an output's variance among inputs that depend on each other.

A chain takes one case, and draws its inputs afresh one more at a time, each time given those that
it still keeps. The variance that a step adds belongs to the input that was let go there. Its mean
over all orders is the effect: Song, Nelson and Staum, "Shapley effects for global sensitivity
analysis".
"""

from collections import defaultdict
from itertools import permutations
from math import factorial

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from ..inputs.categories import with_flags
from ..inputs.distributions import Inputs
from ..inputs.space import Space
from ..numerics.normal import sobol_normal

# Of one replicate: its orders of the inputs, and the points in all of its searches for neighbours.
_ORDERS, _SEARCHED = 120, 2**18


def _orders(columns: list[int], n: int, rng: np.random.Generator) -> np.ndarray:
    """All of them if they are few; else some, each with its reverse."""
    if factorial(len(columns)) <= min(_ORDERS, n):
        return np.array(list(permutations(columns)))
    half = np.stack([rng.permutation(columns) for _ in range(max(min(_ORDERS, n) // 2, 1))])
    return np.concatenate([half, half[:, ::-1]])


def _regressions(covariance: np.ndarray, kept: list[int]) -> np.ndarray:
    """`kept x d`: how each column moves with those."""
    return np.linalg.pinv(covariance[np.ix_(kept, kept)], 1e-9, hermitian=True) @ covariance[kept]


class _Gaussian:
    """With normal scores that are jointly normal, a draw given some of them is exact."""

    def __init__(self, inputs: Inputs, n: int, rng: np.random.Generator) -> None:
        normal = inputs.normal_space
        assert normal is not None
        self.normal = normal
        self.factor = np.eye(inputs.dim) if normal.factor is None else normal.factor
        halves = np.hsplit(sobol_normal(n, 2 * inputs.dim, rng), 2)
        self.own, self.other = (U @ self.factor.T for U in halves)

    def given(self, kept: list[int], rows: np.ndarray) -> Tensor:
        own, Z = self.own[rows], self.other[rows]
        Z += (own - Z)[:, kept] @ _regressions(self.factor @ self.factor.T, kept)
        return self.normal(np.linalg.solve(self.factor, Z.T).T)


class _Neighbours:
    """The dependent inputs come from the draw that is nearest in those of them that are kept.

    It is moved the rest of the way by linear regression, which also keeps it on any equality. The
    other inputs come from one draw for the whole chain, so an idle one adds exactly nothing.
    """

    def __init__(self, inputs: Inputs, n: int, rng: np.random.Generator) -> None:
        self.inputs, self.space, self.dependent = inputs, Space.of(inputs, 0), inputs.dependent
        searches = min(2 ** len(self.dependent), _ORDERS * len(self.dependent))
        size = int(np.clip(_SEARCHED // max(searches, 1), 1024, 2**13))
        if inputs.size < np.inf:  # no row may be its own neighbour
            cases, self.pool = inputs.sample(2 * size, rng).chunk(2)
            self.own = cases[rng.integers(len(cases), size=n)]
        else:
            self.own, self.pool = inputs.sample(n, rng), inputs.sample(max(size, n), rng)
        self.other = self.pool[np.resize(rng.permutation(len(self.pool)), n)]
        self.pool, self.rng = self.pool[:size], rng
        unit = inputs.in_box(self.pool).numpy()
        self.spread = np.where(np.ptp(unit, axis=0) > 0, unit.std(0), 1)
        # A table has no marginals to say which of its columns take few values.
        self.is_smooth = np.array([len(np.unique(x)) > min(len(x) / 4, 32) for x in unit.T])
        self.covariance = np.atleast_2d(np.cov(self._standard(self.pool).T))
        self._trees: dict[tuple[int, ...], KDTree] = {}

    def _standard(self, X: Tensor) -> np.ndarray:
        return self.inputs.in_box(X).numpy() / self.spread * self.is_smooth

    def _places(self, X: Tensor, columns: list[int]) -> np.ndarray:
        """A little noise picks at random among equal values."""
        kinds = {i: k for i, k in self.inputs.categories.items() if i in columns}
        unit = self.inputs.in_box(X) / torch.from_numpy(self.spread)
        places = with_flags(unit[:, [i for i in columns if i not in kinds]] / 4, X, kinds).numpy()
        return places + self.rng.normal(0, 1e-4, places.shape)

    def given(self, kept: list[int], rows: np.ndarray) -> Tensor:
        own, X = self.own[rows], self.other[rows]
        known = [i for i in kept if i in self.dependent]
        if drawn := known and [i for i in self.dependent if i not in kept]:
            if (key := tuple(known)) not in self._trees:
                self._trees[key] = KDTree(self._places(self.pool, known), balanced_tree=False)
            near = self.pool[self._trees[key].query(self._places(own, known))[1]]
            gaps = (self._standard(own) - self._standard(near))[:, known]
            moves = gaps @ _regressions(self.covariance, known) * self.spread
            moved = self.space.from_unit(self.space.to_unit(near) + torch.from_numpy(moves))
            X[:, drawn] = moved.where(torch.from_numpy(self.is_smooth), near)[:, drawn]
        X[:, kept] = own[:, kept]
        if not drawn:
            return X
        X = self.space.holding(torch.tensor([i not in drawn for i in range(X.shape[1])])).settled(X)
        broken = ~self.space.permits(X)
        X[:, self.dependent] = near.where(broken[:, None], X)[:, self.dependent]
        return X


def chains(
    inputs: Inputs, columns: list[int], n: int, rng: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """About n chains through k `columns`: `n x (k + 1) x d` cases, and `n x k` columns let go."""
    orders = _orders(columns, n, rng)
    orders = np.tile(orders, (max(n // len(orders), 1), 1))
    # Shuffled, lest each order get a regular part of a Sobol sequence.
    orders = orders[rng.permutation(len(orders))]
    is_gaussian = inputs.constraints is None and inputs.normal_space is not None
    draws = (_Gaussian if is_gaussian else _Neighbours)(inputs, len(orders), rng)
    X = inputs.bounds.new_empty(len(orders), len(columns) + 1, inputs.dim)
    for step in range(len(columns) + 1):
        groups = defaultdict(list)
        for row, kept in enumerate(np.sort(orders[:, step:]).tolist()):
            groups[tuple(kept)].append(row)
        for kept, rows in groups.items():
            X[rows, step] = draws.given(list(kept), np.array(rows))
    return X, torch.from_numpy(orders)


def effects(outputs: Tensor, orders: Tensor, dim: int) -> Tensor:
    """From `... x n x (k + 1)` outputs along the chains, NaN where there is none: `... x dim`.

    Half the mean square of a change is the variance that is left, given the inputs that are kept.
    """
    squares = (outputs - outputs[..., :1]).square()
    added = squares.diff()
    owners = (orders[..., None] == torch.arange(dim, device=orders.device)).to(outputs)
    terms = torch.stack([added.nan_to_num(0.0), added.isfinite().to(outputs)])
    sums, counts = terms.flatten(-2) @ owners.flatten(0, 1)
    shares = sums / counts.clamp_min(1)
    return shares / shares.sum(-1, keepdim=True).clamp_min(1e-300)
