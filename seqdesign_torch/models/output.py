"""What a user may say of an output. Free of torch."""

import math
import operator
from dataclasses import KW_ONLY, dataclass

from ..capacity import MAX_CURVE_VALUES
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
        size: the number of values that each run gives, if it is a curve.
    """

    unit: str | None = None
    _: KW_ONLY
    floor: float | None = None
    ceiling: float | None = None
    step: float | None = None
    stochastic: bool = False
    size: int | None = None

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
        if self.size is not None:
            object.__setattr__(self, "size", self._checked_size(self.size))

    def _checked_size(self, size: int) -> int:
        is_whole = hasattr(size, "__index__") and not isinstance(size, bool)
        if not (is_whole and 1 <= size <= MAX_CURVE_VALUES):
            raise ValueError(
                f"size must be a whole number from 1 to {MAX_CURVE_VALUES:,}, or None; got "
                f"{size!r:.200}. Thin a longer curve out."
            )
        if self.stochastic or self._gives_bounds:
            raise ValueError(
                "size makes a curve, which takes no floor, ceiling, step or stochastic. Leave "
                "those out; for noise, give the study model=KrigingFitter(noise_variance=None)."
            )
        return operator.index(size)

    @property
    def _ends(self) -> tuple[float, float]:
        floor, ceiling = self.floor, self.ceiling
        return -math.inf if floor is None else floor, math.inf if ceiling is None else ceiling

    @property
    def _gives_bounds(self) -> bool:
        return bool(self.step) or any(map(math.isfinite, self._ends))
