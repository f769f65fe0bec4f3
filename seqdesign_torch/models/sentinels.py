"""Sentinel values, such as 1e10 or -9999, which a simulator returns where it gives up."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from torch import Tensor

# A sentinel value lies this many times the spread of the regular outputs beyond them.
_GAP = 20.0
# One repeated value need only lie that spread beyond them, if they have so many values.
_LEAST_VALUES = 6


class Sentinel(NamedTuple):
    side: float  # 1 above the regular outputs, -1 below
    rows: Tensor  # flags, one for each run
    low: float
    high: float

    @property
    def value(self) -> float:
        """The one nearest to the regular outputs."""
        return self.low if self.side > 0 else self.high

    def __str__(self) -> str:
        count = int(self.rows.sum())
        values = f"{self.low:.6g}"
        if self.high > self.low:
            values += f" to {self.high:.6g}"
        where = "above" if self.side > 0 else "below"
        return f"{count} of the runs gave {values}, far {where} all the others"


def is_far(sentinel: Sentinel, y: Tensor) -> bool:
    """Whether no model can follow the outputs `y` to it."""
    rest = y[~sentinel.rows]
    return bool((rest - sentinel.value).abs().min() > _GAP * (rest.max() - rest.min()))


def _stands_apart(group: np.ndarray, rest: np.ndarray, design: np.ndarray) -> bool:
    """Whether the outputs `group`, all above `rest`, are more than its heavy tail.

    The runs of a search crowd together, so the outputs of the starting `design` say what is usual.
    """
    gap = group.min() - rest.max()
    if len(group) > 1 and not np.ptp(group):
        varied = len(np.unique(rest)) >= max(_LEAST_VALUES, len(rest) / 2)
        return gap > (1 if varied else _GAP) * np.ptp(rest)
    if gap <= _GAP * np.ptp(rest):
        return False
    usual = design[(rest.min() <= design) & (design <= rest.max())]
    if len(usual) <= len(design) / 2 or np.ptp(group) > 10 * gap:
        return False
    if group.min() < _GAP * np.abs(rest).max():
        return False
    return rest.min() <= 0 or np.log(group.min() / rest.max()) > 2 * np.ptp(np.log(usual))


def _regular_range(y: np.ndarray, least: int, design: np.ndarray) -> tuple[float, float] | None:
    """The widest range, of `least` values or more, beyond whose ends any outputs stand apart."""
    values = np.unique(y)
    cuts = sorted({0, len(values), *(np.argsort(np.diff(values))[-4:] + 1).tolist()})
    for start, stop in sorted(combinations(cuts, 2), key=lambda ends: ends[0] - ends[1])[1:]:
        low, high = values[start], values[stop - 1]
        # No group stands apart by less than the range, which settles most cuts at once.
        if any(
            values[i] - values[i - 1] <= high - low for i in (start, stop) if 0 < i < len(values)
        ):
            continue
        rest = y[(low <= y) & (y <= high)]
        sides = ((y[y > high], rest, design), (-y[y < low], -rest, -design))
        # Those that differ by a rounding error count as one.
        count = 1 + (np.diff(values[start:stop]) > 1e-13 * max(abs(low), abs(high))).sum()
        if count >= least and all(_stands_apart(*side) for side in sides if len(side[0])):
            return low, high
    return None


def find_sentinels(y: Tensor, least: int, n_init: int) -> list[Sentinel]:
    """At most one on each side of the outputs `y`, which leave `least` different ones between."""
    low, high, design = -np.inf, np.inf, y[:n_init].numpy()
    while found := _regular_range(y[(low <= y) & (y <= high)].numpy(), max(least, 4), design):
        low, high = found
    sides = ((1.0, y > high), (-1.0, y < low))
    return [
        Sentinel(s, rows, float(y[rows].min()), float(y[rows].max()))
        for s, rows in sides
        if rows.any()
    ]
