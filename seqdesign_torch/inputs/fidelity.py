"""An input that trades accuracy for cost, such as a mesh."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from itertools import combinations
from numbers import Real
from typing import Any

import numpy as np

from ..capacity import MAX_LEVELS
from .labels import Label, as_label
from .marginals import Marginal


def as_costs(values: Any, costs: Any, name: str) -> dict[Label, float]:
    """Checked, in the order given."""
    values, costs = (x.tolist() if hasattr(x, "tolist") else x for x in (values, costs))
    are_lists = all(isinstance(x, list | tuple | range) for x in (values, costs))
    if not are_lists or len(values) != len(costs):
        raise ValueError(f"{name} needs a list of values, and one of as many costs.")
    if not 2 <= len(values) <= MAX_LEVELS:
        raise ValueError(f"{name} must have from 2 to {MAX_LEVELS} levels; got {len(values)}.")
    labels = [as_label(value, name) for value in values]
    for a, b in combinations(labels, 2):
        is_text = isinstance(a, str) or isinstance(b, str)
        if str(a) == str(b) if is_text else math.isclose(float(a), float(b), rel_tol=1e-5):
            raise ValueError(f"{name} has the levels {a!r} and {b!r}; they must differ clearly.")
    for label, cost in zip(labels, costs, strict=True):
        if isinstance(cost, bool) or not (isinstance(cost, Real) and 0 < float(cost) < math.inf):
            raise ValueError(
                f"{name} gives the level {label!r} the cost {cost!r:.60}; each cost must be a "
                "finite number above zero."
            )
    if len(dearest := [x for x, c in zip(labels, costs, strict=True) if c == max(costs)]) > 1:
        raise ValueError(
            f"{name} has a tie for the dearest level, between {dearest[0]!r} and {dearest[1]!r}. "
            "Answers are about the dearest, so give the most accurate the highest cost."
        )
    return dict(zip(labels, map(float, costs), strict=True))


@dataclass(frozen=True)
class Fidelity:
    """An input that makes the simulator cheaper and less accurate, such as a mesh or a time step.

    Answers are about the dearest level, and a study's `budget` is in the units of these costs.

    Args:
        costs: for each of 2 to 5 values, what one run at it costs. If any value is text, a tensor
            holds their indices.
        unit: of the values.
        earlier: for `amend`, its value in the runs from before it was an input.

    Example:
        >>> inputs = {"height": (20, 120), "mesh": Fidelity({3: 0.1, 10: 1})}
    """

    costs: Mapping[Label, float]
    _: KW_ONLY
    unit: str | None = None
    earlier: Label | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.costs, Mapping):
            raise ValueError(
                "costs must be a dict from each level's value to the cost of a run, such as "
                f"{{3: 0.1, 10: 1}}; got {self.costs!r:.200}."
            )
        costs = as_costs(list(self.costs), list(self.costs.values()), "Fidelity")
        object.__setattr__(self, "costs", costs)

    @property
    def _by_number(self) -> dict[float, float]:
        """The costs by what a tensor holds, the dearest last."""
        has_text = any(isinstance(label, str) for label in self.costs)
        numbers = range(len(self.costs)) if has_text else self.costs
        pairs = zip(map(float, numbers), self.costs.values(), strict=True)
        return dict(sorted(pairs, key=lambda pair: pair[1]))

    @property
    def _settings(self) -> Mapping[str, Any]:
        own = {"values": list(self.costs), "costs": list(self.costs.values())}
        return own | {"unit": self.unit, "earlier": self.earlier}


class Levelled(Marginal):
    """Every draw is the dearest level, so goals see a constant. Runs may be at any level."""

    costs: Mapping[float, float]

    def __init__(self, costs: Mapping[Label, float]) -> None:
        if any(isinstance(label, str) for label in costs):
            self.labels = tuple(costs)
        self.costs = Fidelity(costs)._by_number
        finest = list(self.costs)[-1]
        super().__init__(self._quantile, (finest, finest), self._mass)

    def _quantile(self, u: np.ndarray) -> np.ndarray:
        return np.full(np.shape(u), self.support[0])

    def _mass(self, x: np.ndarray) -> np.ndarray:
        return np.isclose(np.asarray(x)[..., None], list(self.costs), 1e-6, 0).any(-1).astype(float)

    def describe(self) -> list[Any]:
        # Costs say only how to spend a budget, so a study may go on with others.
        return ["levels", list(self.labels or sorted(self.costs)), self.support[0]]
