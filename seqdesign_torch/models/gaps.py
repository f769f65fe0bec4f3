"""A scale that closes the gaps between a stochastic output's modes.

No region holds what comes by chance, as a large outbreak does. So values that stand far apart are
modelled as one tail of the scatter, and keep their own size in every answer.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .output_scale import PLAIN, OutputScale
from .sentinels import Sentinel

# What is left of a gap, as a share of the regular outputs' range.
_CLOSED = 0.003


class Polyline(OutputScale):
    """From each of the rising `outputs` to its value in `own`, with a slope of 1 beyond them."""

    name = "Polyline"

    def __init__(self, outputs: Sequence[float], own: Sequence[float]) -> None:
        super().__init__()
        self.outputs, self.own = outputs, own

    def forward(self, y: Tensor) -> Tensor:
        return _along(y, self.outputs, self.own)

    def inverse(self, z: Tensor) -> Tensor:
        return _along(z, self.own, self.outputs)

    def slope(self, z: Tensor) -> Tensor:
        found = torch.ones_like(z)
        for knot, slope in zip(self.own, _slopes(self.own, self.outputs), strict=True):
            found = found.masked_fill(z >= knot, slope)
        return found


def _slopes(knots: Sequence[float], values: Sequence[float]) -> list[float]:
    return [*(np.diff(values) / np.diff(knots)).tolist(), 1.0]


def _along(x: Tensor, knots: Sequence[float], values: Sequence[float]) -> Tensor:
    """Each piece starts from its own knot: a sum over pieces would lose digits beside 1e10."""
    y = values[0] + (x - knots[0])
    for knot, value, slope in zip(knots, values, _slopes(knots, values), strict=True):
        y = (value + slope * (x - knot)).where(x >= knot, y)
    return y


def closing(apart: Sequence[Sentinel], y: Tensor) -> OutputScale:
    """On which those of the outputs `y` lie just beyond the others, and spread no more."""
    if not apart:
        return PLAIN
    regular = y[~torch.stack([each.rows for each in apart]).any(0)]
    low, high = map(float, regular.aminmax())
    knots = {low: low, high: high}
    for each in apart:
        end, far = (high, each.high) if each.side > 0 else (low, each.low)
        near = end + each.side * _CLOSED * (high - low)
        width = np.clip(each.high - each.low, _CLOSED * (high - low), high - low)
        knots |= {far: near + each.side * float(width), each.value: near}
    return Polyline(sorted(knots), sorted(knots.values()))
