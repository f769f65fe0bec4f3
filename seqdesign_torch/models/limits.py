"""A bound on an output: as the user gives it, and as a margin that is positive beyond it."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any, Literal, Self

import torch
from torch import Tensor

from ..numerics.arrays import as_number
from .moments import Projection
from .paths import marginal_moments
from .regions import Region
from .surrogate import Surrogate

MAX_LIMITS = 100
# On the standard deviations that lead samples and runs. It keeps in play what the model has only
# just ruled out.
CAUTION = 1.5
# In ranges of the outputs: where a limit lies that an output can never pass, or never meet.
_NEVER = 1e3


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
        probability: for `subject_to` with an environment or a stochastic output, how often it
            must hold. By default the limit is on the mean.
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
            number = as_number(getattr(self, name), name)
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


@dataclass(frozen=True)
class LimitState:
    """A `Limit` on a surrogate; or an objective, as the excess over 0.

    Attributes:
        sides: for each bound, 1 if larger is worse and else -1; and its level.
        in_units: whether levels and margins are in the user's units, as those of a mean must be.
            Quantiles and probabilities carry over from the model's own scale, which is smoother.
        rounded: whether those have the output's steps, which a search cannot follow.
        counts: what `overall` makes of sentinel values: "nothing"; their "values"; or their
            regions' "margins", which have the same sign and a slope.
        lost: further regions in which the limit is broken.
    """

    surrogate: Surrogate
    sides: Sequence[tuple[float, float]]
    in_units: bool = False
    rounded: bool = False
    counts: Literal["nothing", "values", "margins"] = "nothing"
    lost: Sequence[Region] = ()

    @classmethod
    def of(cls, surrogate: Surrogate, sides: Iterable[tuple[float, float]]) -> Self:
        """On the model's own scale, from levels in the user's units. An equal output meets them."""
        moved = []
        for sign, level in sides:
            edge = surrogate.kind.edge(sign, level)
            if surrogate.inputs.is_discrete:  # cases may equal it, but for rounding errors
                edge += sign * 1e-7 * float(surrogate.scale.inverse(surrogate.moments.y).std())
            if math.isfinite(edge):
                moved.append((sign, surrogate.on_scale(edge)))
                continue
            low, high = map(float, surrogate.moments.y.aminmax())
            moved.append((sign, low + math.copysign(_NEVER * (high - low or abs(low) or 1), edge)))
        return cls(surrogate, moved, counts="margins")

    @classmethod
    def outside(cls, region: Region) -> Self:
        """The limit that is broken in a region."""
        return cls(region, [(1.0, 0.0)])

    def excess(self, z: Tensor, caution: Tensor | float = 0.0) -> Tensor:
        """The margin of outputs on the model's scale, each moved by `caution` to its bad side."""
        own, each = self.surrogate, []
        for sign, level in self.sides:
            value = z.add(caution, alpha=sign)
            if self.in_units:
                value = (
                    own.outputs(value) if self.rounded else own.kind.ramp(own.scale.inverse(value))
                )
            each.append(value - level if sign > 0 else level - value)
        return each[0] if len(each) == 1 else torch.maximum(*each)

    @cached_property
    def regions(self) -> tuple[list[Region], list[Region]]:
        """Those in which the limit is broken, and those of the sentinel values that meet it."""
        breaking, meeting = list(self.lost), list[Region]()
        for sentinel, region in self.surrogate.sentinels:
            y = sentinel.value if self.in_units else self.surrogate.on_scale(sentinel.value)
            broken = any(sign * (y - level) > 0 for sign, level in self.sides)
            (breaking if broken else meeting).append(region)
        return breaking, meeting

    @property
    def processes(self) -> list[Surrogate]:
        """Those that `overall` needs."""
        breaking, meeting = ([], []) if self.counts == "nothing" else self.regions
        size = [self.surrogate.scatter.size] if self.surrogate.scatter else []
        return [self.surrogate, *size, *breaking, *meeting]

    def overall(
        self, z: Mapping[Surrogate, Tensor], caution: Mapping[Surrogate, Tensor] | None = None
    ) -> Tensor:
        """The `excess` with the regions, from each process's z and how far to move it."""
        own = self.surrogate
        moves: Mapping[Surrogate, Any] = caution or dict.fromkeys(z, 0.0)
        if self.counts == "values":
            return self.excess(own.masked(z[own], z), moves[own])
        excess = self.excess(z[own], moves[own])
        breaking, meeting = ([], []) if self.counts == "nothing" else self.regions
        for region in meeting:
            excess = excess.minimum((moves[region] - z[region]) * own.moments.y.std())
        for region in breaking:
            unit = own.moments.y.std()
            excess = excess.maximum((moves[region] + z[region]) * unit.where(unit > 0, 1))
        return excess

    @property
    def modes(self) -> list["LimitState"]:
        """The ways to break it, which may lie far apart: each side, and each such region."""
        sides = [replace(self, sides=[side]) for side in self.sides]
        return [*sides, *map(LimitState.outside, self.regions[0])]

    def margin(self, X: Tensor) -> Tensor:
        """`l x d` to `l`, by the model's mean, except where a sentinel value meets the limit."""
        moments = self.surrogate.moments
        margin = self.excess(moments.mean(X))
        for region in self.regions[1]:
            margin = margin.minimum(-region.moments.mean(X) * moments.y.std())
        return margin

    def margin_and_sd(self, X: Tensor, points: Projection | None = None) -> tuple[Tensor, Tensor]:
        """The margin and its cautious standard deviation, from the model's `points` at `X`."""
        points = marginal_moments(self.surrogate.moments, X) if points is None else points
        if (rival := self.surrogate.rival) is not None:
            points = points._replace(variance=rival.variance_about(X, points))
        margin, sd = self.excess(points.mean), CAUTION * self.surrogate.sd(points)
        if (scatter := self.surrogate.scatter) is not None:
            sd = sd.hypot(CAUTION * scatter.sd(X))
        for region in self.regions[1]:
            inside, spread = LimitState.outside(region).margin_and_sd(X)
            margin = margin.minimum(-inside / spread * sd)
        return margin, sd
