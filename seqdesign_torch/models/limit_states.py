"""A limit as a model sees it: a margin that is positive where the limit is broken."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from .moments import Projection
from .paths import marginal_moments
from .regions import Region
from .surrogate import Surrogate

# On the standard deviations that lead samples and runs. It keeps in play what the model has only
# just ruled out.
CAUTION = 1.5


@dataclass(frozen=True)
class LimitState:
    """A `Limit` on a surrogate; or an objective, as the excess over 0.

    Attributes:
        sides: for each bound, 1 if larger is worse and else -1; and its level.
        in_units: whether levels and margins are in the user's units, as those of a mean must be.
            Quantiles and probabilities carry over from the model's own scale, which is smoother.
    """

    surrogate: Surrogate
    sides: Sequence[tuple[float, float]]
    in_units: bool = False

    @classmethod
    def of(cls, surrogate: Surrogate, sides: Iterable[tuple[float, float]]) -> Self:
        """On the model's own scale, from levels in the user's units."""
        return cls(surrogate, [(sign, surrogate.on_scale(level)) for sign, level in sides])

    def excess(self, z: Tensor, caution: Tensor | float = 0.0) -> Tensor:
        """The margin of outputs on the model's scale, each moved by `caution` to its bad side."""
        each = []
        for sign, level in self.sides:
            moved = z + sign * caution
            value = self.surrogate.scale.inverse(moved) if self.in_units else moved
            each.append(sign * (value - level))
        return each[0] if len(each) == 1 else torch.maximum(*each)

    @cached_property
    def _regions(self) -> tuple[list[Region], list[Region]]:
        """Of the sentinel values that break the limit, and of those that meet it."""
        breaking: list[Region] = []
        meeting: list[Region] = []
        for sentinel, region in self.surrogate.sentinels:
            z = self.surrogate.on_scale(sentinel.value)
            broken = any(sign * (z - level) > 0 for sign, level in self.sides)
            (breaking if broken else meeting).append(region)
        return breaking, meeting

    @property
    def modes(self) -> list["LimitState | Region"]:
        """The ways to break it, which may lie far apart: each side, and each such region."""
        return [*(replace(self, sides=[side]) for side in self.sides), *self._regions[0]]

    def margin(self, X: Tensor) -> Tensor:
        """`l x d` to `l`, by the model's mean, except where a sentinel value meets the limit."""
        moments = self.surrogate.moments
        margin = self.excess(moments.mean(X))
        for region in self._regions[1]:
            margin = margin.minimum(-region.margin(X) * moments.y.std())
        return margin

    def moments(self, X: Tensor, points: Projection | None = None) -> tuple[Tensor, Tensor]:
        """The margin and its cautious standard deviation, from the model's `points` at `X`."""
        moments = self.surrogate.moments
        points = marginal_moments(moments, X) if points is None else points
        margin = self.excess(points.mean)
        sd = CAUTION * points.variance.maximum(moments.floor).sqrt()
        for region in self._regions[1]:
            inside, spread = region.moments(X)
            margin = margin.minimum(-inside / spread * sd)
        return margin, sd
