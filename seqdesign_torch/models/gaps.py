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

# What is left of a gap, as a share of the regular outputs' range. One repeated value is a clip;
# a mode with a scatter of its own needs a valley, or the model's errors blur it with the other.
_CLOSED, _VALLEY = 0.003, 0.5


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


def far_modes(found: Sequence[Sentinel], choices: Tensor) -> list[Sentinel]:
    """Without the groups of outputs that the runs' `n x k` stepped inputs explain."""
    if not choices.shape[1]:
        return list(found)
    setting = choices.unique(dim=0, return_inverse=True)[1]
    return [
        each
        for each in found
        if each.low == each.high
        or 3 * int(setting.max()) > len(setting)  # too few repeats to tell
        or torch.isin(setting[each.rows], setting[~each.rows]).any()
    ]


def closing(apart: Sequence[Sentinel], y: Tensor) -> OutputScale:
    """On which those of the outputs `y` lie near the others, and spread no more."""
    if not apart:
        return PLAIN
    regular = y[~torch.stack([each.rows for each in apart]).any(0)]
    low, high = map(float, regular.aminmax())
    knots, span = {low: low, high: high}, high - low
    for each in apart:
        end, far = (high, each.high) if each.side > 0 else (low, each.low)
        near = end + each.side * (_CLOSED if each.low == each.high else _VALLEY) * span
        width = min(max(each.high - each.low, _CLOSED * span), span)
        knots |= {far: near + each.side * width, each.value: near}
    return Polyline(sorted(knots), sorted(knots.values()))
