"""Inputs as a laboratory has them: in steps, from a list, held at one value, and with a unit."""

import math
from collections.abc import Mapping
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from ..errors import suggest
from ..legacy import with_current_keys
from .categories import listed_values
from .fidelity import Fidelity, Levelled, as_costs
from .labels import index_of
from .marginals import Marginal, as_marginal
from .mixtures import Part

# The keys of each form of an input: those that it needs, and those that it may have.
_FORMS = [
    ({"low", "high"}, {"step"}),
    ({"distribution"}, {"step"}),
    ({"values"}, {"weights", "ordered"}),
    ({"values", "costs"}, set()),
    ({"value"}, set()),
]
_SHARED = {"unit", "earlier"}
_KEYS = sorted(_SHARED.union(*(keys for form in _FORMS for keys in form)))
_MOST_STEPS = 1e12


class Constant(Marginal):
    def __init__(self, value: float) -> None:
        super().__init__(self._quantile, (value, value), self._mass)

    def _quantile(self, u: np.ndarray) -> np.ndarray:
        return np.full(np.shape(u), self.support[0])

    def _mass(self, x: np.ndarray) -> np.ndarray:
        return np.isclose(x, self.support[0], rtol=1e-12, atol=0).astype(float)

    def describe(self) -> list[Any]:
        return ["value", self.support[0]]


class Stepped(Marginal):
    """A distribution rounded to `origin` plus whole steps, between `ends`."""

    def __init__(
        self, dist: Marginal, origin: float, step: float, ends: tuple[float, float]
    ) -> None:
        self.law, self.grid = dist, (origin, step)
        self.decimals = max(-int(Decimal(repr(x)).as_tuple().exponent) for x in self.grid)
        first, last = (np.array(ends) - origin) / step
        self.counts = np.ceil(first - 1e-9), np.floor(last + 1e-9)
        super().__init__(self._quantile, tuple(self._on_grid(np.array(ends)).tolist()))
        self.discrete, self.fixed = True, dist.fixed

    def snapped(self, x: np.ndarray, lean: Any = 0.0) -> np.ndarray:
        return self._on_grid(self.law.snapped(x + lean * self.grid[1]))

    def _on_grid(self, x: np.ndarray) -> np.ndarray:
        origin, step = self.grid
        exact = origin + step * np.rint((x - origin) / step).clip(*self.counts)
        return exact.round(self.decimals) + 0.0

    def _quantile(self, u: np.ndarray) -> np.ndarray:
        return self._on_grid(self.law.quantile(u))


def _number(value: Any, name: str) -> float:
    # NumPy counts a duration as an integer.
    real = isinstance(value, Real) and not isinstance(value, bool | np.timedelta64)
    if not (real and math.isfinite(value)):
        raise ValueError(f"{name} must be a finite number; got {value!r:.200}.")
    return float(value)


def _stepped(spec: Any, step: float, name: str) -> Marginal:
    dist = as_marginal(spec, name)
    (low, high), is_range = dist.box().tolist(), isinstance(spec, tuple | list)
    if not (high - low) / _MOST_STEPS < step <= (high - low) * (1 + 1e-9):
        raise ValueError(
            f"{name} has step={step:g}, which must be above zero and fit between {low:g} and "
            f"{high:g}."
        )
    if not is_range:
        return Stepped(dist, 0.0, step, dist.support)
    # Each value of a range is as likely as the others, the two ends included.
    top = low + step * math.floor((high - low) / step + 1e-9)
    return Stepped(as_marginal((low - step / 2, top + step / 2), name), low, step, (low, high))


def as_setting(spec: Any, name: str) -> Marginal:
    """`as_marginal`, which also takes a dict of `_KEYS`."""
    if isinstance(spec, Marginal):
        return spec
    if isinstance(spec, list | tuple) and any(isinstance(x, str) and x[:1].isalpha() for x in spec):
        raise ValueError(
            f'{name} has text. For categories, write {{"values": {list(spec)!r:.200}}}.'
        )
    spec = spec._settings if isinstance(spec, Fidelity) else spec
    if not isinstance(spec, Mapping):
        return as_marginal(spec, name)
    spec = with_current_keys(spec)
    for key in spec.keys() - set(_KEYS):
        raise ValueError(f"{name} has the unknown key {key!r}. {suggest(str(key), _KEYS)}")
    unit = spec.get("unit") or ""
    if not any(spec.keys() - _SHARED - optional == needed for needed, optional in _FORMS):
        raise ValueError(
            f"{name} needs low and high or a distribution, with or without a step; or else a "
            "value, or a list of values with weights, with costs, or with neither."
        )
    if not isinstance(unit, str):
        raise ValueError(f"{name} must have text as its unit; got {unit!r:.200}.")
    marginal: Marginal
    dist = spec.get("distribution", (spec.get("low"), spec.get("high")))
    if "value" in spec:
        marginal = Constant(_number(spec["value"], f"{name}['value']"))
    elif "costs" in spec:
        marginal = Levelled(as_costs(spec["values"], spec["costs"], name))
    elif "values" in spec:
        marginal = listed_values(spec["values"], spec.get("weights"), spec.get("ordered"), name)
    elif isinstance(dist, Part) and "step" not in spec:
        marginal = dist
    elif spec.get("step") is not None:
        marginal = _stepped(dist, _number(spec["step"], f"{name}['step']"), name)
    else:
        marginal = as_marginal(dist, name)
    marginal.unit = unit
    if (earlier := spec.get("earlier")) is not None:
        labels, what = marginal.labels, f"{name}['earlier']"
        marginal.earlier = (
            labels[index_of(earlier, labels, name)] if labels else _number(earlier, what)
        )
    return marginal
