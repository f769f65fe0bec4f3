"""How a simulator turns a smooth value into its output: by rounding it, and by clipping it.

The values that give one output are its cell. All is in the user's units.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

# An output this near to a limit, as a share of it, equals it: one of them may be a float32.
_EQUAL = 1e-7
# A flag's model has no scale of its own. This narrows the ramp between its values to the edge.
_SHARPNESS = 20.0


@dataclass(frozen=True)
class OutputKind:
    """It is rounded in at most one way: to a `step` from `origin`, to `digits`, or to `levels`."""

    floor: float = -math.inf
    ceiling: float = math.inf
    step: float = 0.0
    origin: float = 0.0
    digits: int = 0
    levels: tuple[float, ...] = ()  # rising; beyond an end that is no floor or ceiling, it is exact

    @classmethod
    def of_levels(cls, *levels: float) -> "OutputKind":
        return cls(levels[0], levels[-1], levels=levels)

    @property
    def is_clipped(self) -> bool:
        return math.isfinite(self.floor) or math.isfinite(self.ceiling)

    @property
    def is_exact(self) -> bool:
        return not (self.is_clipped or self.step or self.digits or self.levels)

    @property
    def is_flag(self) -> bool:
        return self.levels == (self.floor, self.ceiling)

    def width(self, y: Tensor) -> Tensor:
        """Of the rounding to steps or digits."""
        if not self.digits:
            return torch.full_like(y, self.step)
        return 10 ** (y.abs().clamp_min(1e-280).log10().floor() + 1 - self.digits)

    def _level_cell(self, value: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The nearest level, and the ends of its cell; beyond them all, the value itself."""
        levels = self.levels
        between = [(low + high) / 2 for low, high in pairwise(levels)]
        first = -math.inf if self.floor == levels[0] else 2 * levels[0] - between[0]
        last = math.inf if self.ceiling == levels[-1] else 2 * levels[-1] - between[-1]
        edges = value.new_tensor([first, *between, last])
        index, inside = (value[..., None] > edges[1:-1]).sum(-1), (first <= value) & (value <= last)
        found = value.new_tensor(levels)[index], edges[index], edges[index + 1]
        level, low, high = (x.where(inside, value) for x in found)
        return level, low, high

    def output(self, value: Tensor) -> Tensor:
        if self.levels:
            return self._level_cell(value)[0].clamp(self.floor, self.ceiling)
        if self.step or self.digits:
            width = self.width(value)
            count, per_unit = ((value - self.origin) / width).round(), (1 / width).round()
            # 3 / 10 is the number that is typed as 0.3, and 3 * 0.1 is not.
            divides = (per_unit * width - 1).abs() < 1e-12
            value = self.origin + (count / per_unit).where(divides, count * width)
        return value.clamp(self.floor, self.ceiling) if self.is_clipped else value

    def ramp(self, value: Tensor) -> Tensor:
        """The output with slopes in place of its steps, for a search to follow."""
        if self.is_flag:
            middle = sum(self.levels) / 2
            value = middle + _SHARPNESS * (value - middle)
        return value.clamp(self.floor, self.ceiling) if self.is_clipped else value

    def cell(self, y: Tensor) -> Tensor:
        """`...` outputs to `... x 2`."""
        if self.levels:
            return torch.stack(self._level_cell(y)[1:], -1)
        # With three digits, 100 is anything from 99.95 to 100.5.
        down, up = (self.width(y + side * 1e-6 * y.abs()) / 2 for side in (-1, 1))
        low = (y - down).masked_fill(y <= self.floor, -math.inf)
        return torch.stack([low, (y + up).masked_fill(y >= self.ceiling, math.inf)], -1)

    def edge(self, sign: float, level: float) -> float:
        """The value beyond which the output is beyond `level`: above if `sign` is 1, else below."""
        if self.is_exact:
            return level
        nearest = self.output(torch.tensor(level, dtype=torch.float64, device="cpu"))
        for end in filter(math.isfinite, (self.floor, self.ceiling)):
            if abs(end - level) <= _EQUAL * abs(level):
                nearest = torch.full_like(nearest, end)
        room = min(_EQUAL * abs(level), float(self.width(nearest)) / 4 or math.inf)
        breaks = sign * (float(nearest) - level) > room
        return self.cell(nearest).tolist()[(sign > 0) != breaks]

    def __str__(self) -> str:
        """As in "the output is taken for ..."."""
        if self.is_flag:
            return f"a flag, {self.floor:.7g} or {self.ceiling:.7g}"
        if levels := self.levels:
            return f"one of {len(levels)} values seen, from {levels[0]:.7g} to {levels[-1]:.7g}"
        ends = ((self.floor, "below"), (self.ceiling, "above"))
        words = [f"clipped {side} at {x:.7g}" for x, side in ends if math.isfinite(x)]
        words += [f"rounded to steps of {self.step:.7g}"] if self.step else []
        words += [f"rounded to {self.digits} significant digits"] if self.digits else []
        return ", ".join(words) or "exact"


EXACT = OutputKind()
