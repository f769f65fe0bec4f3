"""Known constraints between the inputs: whether rows meet them, and the nearest rows that do.

Rows are NumPy's, `n x d`. Slopes are differences, so that a user's function needs no gradient.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

# Shares of the size of a constraint's terms: the rounding of a sum; and of a float32's, which
# a told run may have been.
_ROUNDING, _TOLD = 1e-12, 1e-6
# In shares of the box: the step of a difference, and how far inside a search aims.
_STEP, _INSIDE = 1e-7, 1e-9
_NEWTON_STEPS = 25


@dataclass(frozen=True, eq=False)
class Constraint:
    """Its `values`, `n x d` to `n x k`, must be at most 0, below 0, or 0.

    Attributes:
        words, identity: what messages call it, and what the journal knows it by.
        columns: the inputs that it depends on.
        spread, size: `k`, of its values over the inputs, and of the terms that they are sums of.
        on_steps: whether those inputs all have steps, which may meet it but for rounding.
        line: of an equality, its `d` slopes and its intercept.
    """

    words: str
    identity: str
    values: Callable[[np.ndarray], np.ndarray]
    relation: str
    columns: Sequence[int]
    spread: np.ndarray
    size: np.ndarray
    on_steps: bool
    line: np.ndarray | None = None

    def excess(self, X: np.ndarray, told: bool = False) -> np.ndarray:
        """`n x k`, in spreads: positive where it is broken or not defined."""
        values = self.values(X)
        if self.relation == "==":
            values = np.abs(values) - (_TOLD if told else _ROUNDING) * self.size
        elif self.relation == "<":
            values = values + _ROUNDING * self.size
        elif self.on_steps or told:
            values = values - _ROUNDING * self.size
        with np.errstate(over="ignore"):
            return np.nan_to_num(values / self.spread, nan=1e6).clip(-1e100, 1e100)


@dataclass(frozen=True, eq=False)
class Constraints:
    """If it is only `on` some columns, `typical` has values for the others."""

    each: Sequence[Constraint]
    typical: np.ndarray  # `d`
    kept: list[int] | slice

    @property
    def columns(self) -> list[int]:
        return sorted({i for x in self.each for i in x.columns})

    @property
    def equalities(self) -> list[Constraint]:
        return [x for x in self.each if x.line is not None]

    @property
    def normals(self) -> np.ndarray:
        """`e x d`, the slopes of the equalities."""
        lines = [x.line[:-1] / x.spread for x in self.each if x.line is not None]
        return np.reshape(lines, (-1, len(self.typical)))[:, self.kept]

    def without(self, columns: Collection[int]) -> Self | None:
        """Those that depend on none of these."""
        each = [x for x in self.each if not set(x.columns) & set(columns)]
        return replace(self, each=each) if each else None

    def on(self, columns: list[int]) -> Self | None:
        """Those that depend on these alone, for rows that have no others."""
        own = self.without([i for i in range(len(self.typical)) if i not in columns])
        return own and replace(own, kept=columns)

    def _whole(self, X: np.ndarray) -> np.ndarray:
        if isinstance(self.kept, slice):
            return X
        rows = np.tile(self.typical, (len(X), 1))
        rows[:, self.kept] = X
        return rows

    def excess(self, X: np.ndarray, told: bool = False) -> np.ndarray:
        rows = self._whole(X)
        return np.hstack([x.excess(rows, told) for x in self.each])

    def hold(self, X: np.ndarray, told: bool = False) -> np.ndarray:
        """`n` flags. Rows that were `told` may have been rounded."""
        return self.excess(X, told).max(1) <= 0 if len(X) else np.zeros(0, bool)

    def broken_by(self, x: np.ndarray) -> list[str]:
        broken = (c.words for c in self.each if (c.excess(x[None], told=True) > 0).any())
        return list(dict.fromkeys(broken))

    def linearised(
        self, X: np.ndarray, widths: np.ndarray, high: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Values, `n x k`, and slopes per `widths` (`n x d`), `n x k x d`. Equalities come first.

        An inequality's value is raised a little, so that its zero is safely inside. No difference
        steps beyond `high`.
        """
        rows, moved = self._whole(X), np.flatnonzero(widths.any(0))
        values = [x.values(rows) / x.spread for x in self.equalities]
        slopes = [self.normals * widths[:, None]]
        if inequalities := [x for x in self.each if x.line is None]:
            # A neighbourhood's box may be so small that rounding would swamp its differences.
            steps = np.maximum(_STEP * widths, 1e-11 * np.abs(X) + 1e-300)
            steps = np.where(X + steps > high, -steps, steps)
            points = np.concatenate([X[None], X + np.eye(X.shape[1])[moved, None] * steps])
            excess = replace(self, each=inequalities).excess(points.reshape(-1, X.shape[1]))
            excess = excess.reshape(1 + len(moved), len(X), -1)
            own = np.zeros((*excess.shape[1:], X.shape[1]))
            own[..., moved] = np.moveaxis(excess[1:] - excess[0], 0, -1)
            slopes.append(own * (widths / steps)[:, None])
            norms = np.linalg.norm(slopes[1], axis=2)
            values.append(excess[0] + np.maximum(_INSIDE * norms, _ROUNDING * (norms > 0)))
        return np.hstack(values), np.concatenate(slopes, 1)

    def projected(self, X: np.ndarray, widths: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        """Each row moved a short way, in `widths`, to meet them all; not every row gets there.

        These are Newton's steps of least norm. A constraint or a bound that was broken stays met
        exactly, which on a simplex is Michelot's projection.
        """
        X, widths, count = X.copy(), widths.copy(), len(self.equalities)
        rows, active = np.flatnonzero(~self.hold(X) & widths.any(1)), np.zeros((1, 1), bool)
        for _ in range(_NEWTON_STEPS):
            if not len(rows):
                break
            values, slopes = self.linearised(X[rows], widths[rows], bounds[1])
            active = active | (values > 0) | (np.arange(values.shape[1]) < count)
            norms = np.linalg.norm(slopes, axis=2)
            weights = active / np.where(norms > 1e-100, norms, np.inf)
            steps = (
                np.linalg.pinv(slopes * weights[..., None], 1e-6) @ (values * weights)[..., None]
            )
            aim = X[rows] - steps[..., 0].clip(-1, 1) * widths[rows]
            X[rows] = np.where(widths[rows] > 0, aim.clip(*bounds), aim)
            widths[rows] *= X[rows] == aim
            going = ~self.hold(X[rows]) & (np.abs(steps) > 1e-15).any((1, 2))
            rows, active = rows[going], active[going]
        return X

    def describe(self) -> list[str]:
        return sorted({x.identity for x in self.each})
