"""Even draws from a part of the unit cube that is too small to hit by chance.

Subset simulation leads a population there. A draw is then the end of a chain from one of its
members, whose steps are differences between others, and so have the shape of the set. Along a thin
curved set a chain hardly moves, so the population's own error stays. Each replicate therefore has a
population of its own.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from ..numerics.normal import sobol_uniform

Faults = Callable[[np.ndarray], np.ndarray]  # `n x d` to `n`, which are positive outside the set

_MEMBERS, _KEPT = 4096, 0.2
# The numbers that may be drawn to find the first members by chance.
_MOST_DRAWS = 2**22


class Chains(NamedTuple):
    members: np.ndarray
    columns: list[int]  # that the faults depend on
    share: float  # of the cube

    @classmethod
    def into(
        cls, faults: Faults, dim: int, columns: list[int], least: float, rng: np.random.Generator
    ) -> Self | None:
        """None if the set has less than the `least` share."""
        size = 2 ** max(int(math.log2(_MOST_DRAWS / dim)), 16)
        unit = sobol_uniform(size, dim, rng)
        values = np.concatenate([faults(part) for part in np.split(unit, size // 2**16)])
        nearest = values <= max(np.partition(values, _MEMBERS)[_MEMBERS], 0)
        unit, share = rng.permutation(unit[nearest])[: 2**16], float(nearest.mean())
        while True:
            if not ((values := faults(unit)) > 0).any():
                return cls(unit, columns, share)
            level = max(float(np.quantile(values, _KEPT, method="lower")), 0.0)
            if level and (values <= level).mean() > 2 * _KEPT:  # a plateau
                level = float(np.nextafter(level, 0))
            share *= float((values <= level).mean())
            if share < least:
                return None
            chains = cls(unit[values <= level], columns, share)
            unit = chains._ends(
                faults, level, _MEMBERS, (20 if level else 30) + 6 * len(columns), rng
            )

    def draw(self, faults: Faults, n: int, rng: np.random.Generator) -> np.ndarray:
        return self._ends(faults, 0.0, n, 20 + 8 * len(self.columns), rng)

    def _ends(
        self, faults: Faults, level: float, n: int, steps: int, rng: np.random.Generator
    ) -> np.ndarray:
        members = self.members[:, self.columns]
        unit = rng.uniform(1e-12, 1, (n, self.members.shape[1]))
        # Each member starts as many chains as any other.
        own, moved = members[np.resize(rng.permutation(len(members)), n)], unit.copy()
        for step in range(steps):
            first, second = members[rng.integers(len(members), size=(2, n))]
            # A whole difference jumps between the set's parts; a tiny one follows a curve.
            lengths = (10 ** rng.uniform(-1.2 if step % 4 else -5, 0.1, (n, 1))).clip(max=1)
            aim = ((own + lengths * (first - second)) % 1).clip(1e-15, 1 - 1e-15)
            moved[:, self.columns] = aim
            own = np.where(faults(moved)[:, None] <= level, aim, own)
        unit[:, self.columns] = own
        return unit
