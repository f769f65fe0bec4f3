"""Even draws from a part of the unit cube that is too small to hit by chance.

Subset simulation leads a population there. A draw is then the end of a chain from one of its
members, whose steps are differences between others, and so have the shape of the set.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

Faults = Callable[[np.ndarray], np.ndarray]  # `n x d` to `n`, which are positive outside the set

_MEMBERS, _KEPT = 4096, 0.2


class Chains(NamedTuple):
    members: np.ndarray
    columns: list[int]  # that the faults depend on
    share: float  # of the cube

    @classmethod
    def into(
        cls, faults: Faults, unit: np.ndarray, columns: list[int], least: float
    ) -> Self | None:
        """From even points of the whole cube; None if the set has less than the `least` share."""
        rng, share = np.random.default_rng(0), 1.0
        while True:
            values = faults(unit)
            level = max(float(np.quantile(values, _KEPT, method="lower")), 0.0)
            if level and (values <= level).mean() > 2 * _KEPT:  # a plateau
                level = float(np.nextafter(level, 0))
            share *= float((values <= level).mean())
            if share < least:
                return None
            chains = cls(unit[values <= level], columns, share)
            unit = chains._ends(faults, level, _MEMBERS, 10 + 3 * len(columns), rng)
            if not level:
                return cls(cls(unit, columns, share).draw(faults, _MEMBERS, rng), columns, share)

    def draw(self, faults: Faults, n: int, rng: np.random.Generator) -> np.ndarray:
        return self._ends(faults, 0.0, n, 20 + 8 * len(self.columns), rng)

    def _ends(
        self, faults: Faults, level: float, n: int, steps: int, rng: np.random.Generator
    ) -> np.ndarray:
        members = self.members[:, self.columns]
        unit = rng.uniform(1e-12, 1, (n, self.members.shape[1]))
        own, moved = members[rng.integers(len(members), size=n)], unit.copy()
        for _ in range(steps):
            first, second = members[rng.integers(len(members), size=(2, n))]
            # A whole difference jumps between separate parts of the set.
            lengths = (10 ** rng.uniform(-1.2, 0.1, (n, 1))).clip(max=1)
            aim = ((own + lengths * (first - second)) % 1).clip(1e-15, 1 - 1e-15)
            moved[:, self.columns] = aim
            own = np.where(faults(moved)[:, None] <= level, aim, own)
        unit[:, self.columns] = own
        return unit
