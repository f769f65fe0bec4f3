"""A bound on an output, as failure probabilities and constraints take it."""

import math
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from typing import Any

from ..numerics.arrays import as_float

MAX_LIMITS = 100


def _as_number(value: Any, name: str) -> float | None:
    try:
        number = None if value is None else as_float(value)
    except (TypeError, ValueError, RuntimeError):
        number = math.nan
    if isinstance(value, bool | str) or (number is not None and math.isnan(number)):
        raise ValueError(f"{name} must be a number, or None; got {value!r:.200}.")
    return number


def _as_typed(level: float) -> str:
    """With all its digits; or six, if it has so many that it was computed."""
    texts = [f"{level:.{digits}g}" for digits in range(6, 13)]
    return next((text for text in texts if float(text) == level), texts[0])


@dataclass(frozen=True)
class Limit:
    """An output is to stay in `[low, high]`.

    Args:
        output: its name, if the study has several; for `propose_design`, its index.
        low, high: in its units. Give one or both.
        probability: for `subject_to` with an environment, how often it must hold. By default the
            limit is on the mean.
    """

    output: str | int | None = None
    _: KW_ONLY
    low: float | None = None
    high: float | None = None
    probability: float | None = None

    def __post_init__(self) -> None:
        if isinstance(self.output, bool) or not isinstance(self.output, str | int | None):
            raise ValueError(
                f"output must be a name, or None; got {self.output!r:.200}. Give a bound as low= "
                "or high=."
            )
        for name, no_bound in (("low", -math.inf), ("high", math.inf), ("probability", None)):
            number = _as_number(getattr(self, name), name)
            object.__setattr__(self, name, None if number == no_bound else number)
        if self.low is None and self.high is None:
            raise ValueError("A Limit needs low, high or both: write Limit(high=250).")
        if self.ends[0] >= self.ends[1]:
            raise ValueError(f"low must be below high; got {self.low} and {self.high}.")
        if self.probability is not None and not 0 < self.probability <= 0.9999:
            raise ValueError(
                f"probability must be above 0 and at most 0.9999, as 0.99 for 99%; got "
                f"{self.probability}."
            )

    @property
    def ends(self) -> tuple[float, float]:
        low, high = self.low, self.high
        return -math.inf if low is None else low, math.inf if high is None else high

    @property
    def _sides(self) -> list[tuple[float, float]]:
        """For each bound: -1 if it is broken from below and 1 if from above, and its level."""
        return [(s, x) for s, x in ((-1.0, self.low), (1.0, self.high)) if x is not None]

    @property
    def _levels(self) -> list[float]:
        return [level for _, level in self._sides]

    def _words(self, name: str, unit: str) -> str:
        if self.low is None or self.high is None:
            sign, level = self._sides[0]
            return f"{name} {'<=' if sign > 0 else '>='} {_as_typed(level)}{unit}"
        return f"{_as_typed(self.low)} <= {name} <= {_as_typed(self.high)}{unit}"

    def _describe(self) -> dict[str, float]:
        return {key: x for key, x in vars(self).items() if key != "output" and x is not None}


def as_limits(limits: Any, name: str) -> tuple[Limit, ...]:
    many = isinstance(limits, Iterable) and not isinstance(limits, str)
    listed = tuple(limits) if many else (limits,)
    if not all(isinstance(limit, Limit) for limit in listed) or len(listed) > MAX_LIMITS:
        raise ValueError(
            f"{name} must be at most {MAX_LIMITS} Limits, such as Limit('stress', high=250); got "
            f"{limits!r:.200}."
        )
    return listed
