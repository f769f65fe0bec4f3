"""What a user may say of an output. Free of torch."""

import math
from dataclasses import KW_ONLY, dataclass

from ..numerics.arrays import as_number


@dataclass(frozen=True)
class Output:
    """A value of a study's `outputs`. What is left as None is recognised from the runs.

    Args:
        unit: for labels, and to check the units of a sheet.
        floor, ceiling: where the simulator clips it. A run that gives one says only that the value
            before clipping lay there or beyond. An infinite one says that there is none.
        step: to which it is rounded, up, down or to the nearest: 1 for a count, and 0 for none.
            A flag has floor=0, ceiling=1 and step=1.
        stochastic: whether it differs from run to run, and that scatter is part of the outcome.
    """

    unit: str | None = None
    _: KW_ONLY
    floor: float | None = None
    ceiling: float | None = None
    step: float | None = None
    stochastic: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.unit, str | None):
            raise ValueError(
                f"unit must be text, or None; got {self.unit!r:.200}. Give a number as floor=, "
                "ceiling= or step=."
            )
        if not isinstance(self.stochastic, bool):
            raise ValueError(f"stochastic must be True or False; got {self.stochastic!r:.200}.")
        for name in ("floor", "ceiling", "step"):
            object.__setattr__(self, name, as_number(getattr(self, name), name))
        low, high = self._ends
        if low >= high:
            raise ValueError(f"floor must be below ceiling; got {self.floor} and {self.ceiling}.")
        if self.step is not None and not (0 <= self.step < math.inf and self.step <= high - low):
            raise ValueError(
                f"step must be finite, 0 or more, and at most ceiling - floor; got {self.step}."
            )

    @property
    def _ends(self) -> tuple[float, float]:
        floor, ceiling = self.floor, self.ceiling
        return -math.inf if floor is None else floor, math.inf if ceiling is None else ceiling

    @property
    def _gives_bounds(self) -> bool:
        return bool(self.step) or any(map(math.isfinite, self._ends))
