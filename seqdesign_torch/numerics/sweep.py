"""The level of a given rank among lines `intercept + slope * z`, for many sets of lines at once.

The level is piecewise linear. Walking from crossing to crossing costs a scan of all lines each
time, so the range of z is first cut into cells, and each cell keeps only the lines that can
reach its level. The walk then runs on all cells together, each with some tens of lines.
"""

import math
import sys
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .chunks import chunk_elements, favours_few_calls
from .modes import unrecorded
from .sweep_cells import Cells, Lines, cut, flagged_columns, kept_lines, size_groups, whole_range

# The normal distribution has 2e-9 of its mass beyond this.
Z_MAX = 6.0
# Steps of the walk between two checks for finished cells, each of which waits for a GPU.
_STRIDE = 7
# A cell with more lines is cheaper to cut again than to walk.
_WALK_LINES = 64
_PIECES, _CHEAP = 4, 12
# In more cells than this, rounding would keep lines that meet at a point in every cell near it.
_FINEST = 2**22


class Segments(NamedTuple):
    """The level is line `index[..., j]` from `breakpoints[..., j]` to `breakpoints[..., j + 1]`.

    `index` is `batch x S` and `breakpoints` is `batch x (S + 1)`, from -inf to inf. A set with
    fewer than S segments repeats its last line, on empty segments at inf.
    """

    index: Tensor  # type: ignore[assignment]
    breakpoints: Tensor


class _Turns(NamedTuple):
    """From each `z` on, the level is that `line`; both `c x s`. Segments may be empty."""

    line: Tensor
    z: Tensor


def _walk(own: Lines, cells: Cells) -> _Turns:
    """Follow the level through each cell.

    Every line has a side of the level. The level swaps with the first line to cross it, among
    those that are on the wrong side at the cell's end. A swap keeps the rank and brings the order
    closer to the final one, so ties can neither derail the walk nor make it loop.
    """
    start, end = cells.start[:, 0], cells.end[:, 0]
    # Starting a hair inside the cell orders the lines that meet at its start by slope.
    height = torch.addcmul(own.intercept, own.slope, start.lerp(end, 1e-14))
    order, places = height.argsort(), torch.arange(height.shape[1], device=end.device)
    side = height.scatter_(1, order, (places - cells.rank).double()).sign_()
    current = order.gather(1, cells.rank)
    side.scatter_(1, current, 1.0)
    # Each line's height at the end, and its slope.
    lines = torch.stack([torch.addcmul(own.intercept, own.slope, end), own.slope])
    # This keeps 0 / 0 away from the level's own line and its copies.
    hair = end.new_full((), -sys.float_info.min)
    leads, columns, rows = [end - start], [current], None
    while True:
        gaps, steps = torch.empty_like(lines), []
        lead, speed = gaps
        for _ in range(_STRIDE):
            torch.sub(lines.gather(2, current.expand(2, -1, -1)), lines, out=gaps)
            # How long before the end each line crosses the level; negative if it does not.
            torch.addcmul(hair, lead, side, out=lead).div_(speed.abs_())
            steps.append(lead.max(1, keepdim=True))
            side.scatter_(1, current, side.gather(1, steps[-1].indices))
            current = steps[-1].indices
        for found, field in zip((leads, columns), zip(*steps, strict=True), strict=True):
            part = torch.cat(field, 1)
            found.append(
                part
                if rows is None
                else part.new_zeros(len(end), _STRIDE).index_copy_(0, rows, part)
            )
        last = leads[-1] if rows is None else leads[-1].index_select(0, rows)
        if not len(going := (last.amin(1) > 0).nonzero()[:, 0]):
            break
        rows = going if rows is None else rows.index_select(0, going)
        lines = lines.index_select(1, going)
        side, current = side.index_select(0, going), current.index_select(0, going)
    # Rounding must not turn the walk back, and after a negative lead it is over.
    lead = torch.cat(leads, 1).cummin(1).values.clamp_min_(0)
    z = (end - lead).maximum(start)
    z[:, :1] = start
    return _Turns(own.place.gather(1, torch.cat(columns, 1)), z)


def _packed(turns: _Turns, kept: Tensor, end: Tensor) -> _Turns:
    """The flagged turns. Short rows are filled with empty segments at `end`."""
    count = kept.sum(1, keepdim=True)
    columns = flagged_columns(kept, max(int(count.max()), 1))
    places = torch.arange(columns.shape[1], device=end.device)
    line = turns.line.gather(1, columns)
    return _Turns(line, end.where(places >= count, turns.z.gather(1, columns)))


def _lasting(z: Tensor, end: Tensor) -> Tensor:
    """Flags of the segments that are not empty."""
    return z < torch.cat([z[:, 1:], end], 1)


def _turns(lines: Lines, cells: Cells, fineness: int, size: float) -> _Turns:
    """Of cells with about `size` of these lines each; `fineness` cells would span the range."""
    rows, width = lines.slope.shape
    if width <= _WALK_LINES or fineness >= _FINEST:
        return _walk(lines, cells)
    # While the work is small, its time goes on calls, and more pieces save some.
    device = cells.size.device
    small = chunk_elements(device) // (1 if favours_few_calls(device) else _CHEAP)
    pieces = min(max(small // (rows * width), min(_PIECES, 1 + width // 24)), 2 * width)
    pieces = min(pieces, 1 + _FINEST // fineness)
    line, z = _turns_of_parts(lines, cut(lines, cells, pieces), pieces, fineness * pieces, size)
    return _Turns(line.reshape(rows, -1), z.reshape(rows, -1))


def _turns_of_parts(
    lines: Lines, cells: Cells, pieces: int, fineness: int, before: float
) -> _Turns:
    """Of cells that were cut, that many from each row of lines. Like sizes go on together."""
    sizes, device = np.sort(cells.size.cpu().numpy()), cells.size.device
    if not sizes[0]:
        raise ValueError("intercepts and slopes must be finite; look for NaN in the candidates.")
    # Lines that coincide stay in every piece, however often it is cut.
    fineness = _FINEST if fineness > pieces and sizes.mean() > 0.85 * before else fineness

    def of(rows: Tensor, cells: Cells, sizes: np.ndarray) -> _Turns:
        own = kept_lines(lines, rows // pieces, cells, int(sizes[-1]))
        return _turns(own, cells, fineness, sizes.mean())

    if len(groups := list(size_groups(sizes, device))) == 1:
        return of(torch.arange(len(sizes), device=device), cells, sizes)
    order, parts = cells.size.argsort(), []
    for group in groups:
        own = Cells(*(x.index_select(0, order[group]) for x in cells))
        found, end = of(order[group], own, sizes[group]), own.end[:, 0]
        parts.append(_packed(found, _lasting(found.z, end), end))
    most = max(part.z.shape[1] for part in parts)
    turns = _Turns(order.new_zeros(len(order), most), cells.end[:, 0].repeat(1, most))
    for group, part in zip(groups, parts, strict=True):
        for whole, field in zip(turns, part, strict=True):
            whole[:, : field.shape[1]].index_copy_(0, order[group], field)
    return turns


@unrecorded
def _swept(intercepts: Tensor, slopes: Tensor, rank: int, z_max: float) -> tuple[Tensor, Tensor]:
    places = torch.arange(slopes.shape[1], device=slopes.device)[None]
    lines = Lines(places, intercepts.contiguous(), slopes.contiguous())
    cells = whole_range(*lines[1:], rank, z_max)
    (line, z), end = _turns_of_parts(lines, cells, 1, 1, math.inf), cells.end[:, 0]
    # A turn counts if it lasts, and its line is not that of the last one that did.
    kept = _lasting(z, end)
    latest = (torch.arange(1, z.shape[1] + 1, device=z.device) * kept).cummax(1).values
    before = torch.nn.functional.pad(line, (1, 0), value=-1).gather(1, latest)
    kept[:, 1:] &= line[:, 1:] != before[:, :-1]
    index, z = _packed(_Turns(line, z), kept, end)
    index, breakpoints = index.where(z < end, before[:, -1:]), torch.cat([z, end], 1)
    breakpoints.masked_fill_(breakpoints >= z_max, math.inf)[:, 0].fill_(-math.inf)
    return index, breakpoints


@torch.no_grad()
def quantile_segments(
    intercepts: Tensor, slopes: Tensor, rank: int, *, z_max: float = Z_MAX
) -> Segments:
    """Find which line has a given rank at every z in [-z_max, z_max], ties included.

    Args:
        intercepts: `batch x l`, or `l` when all sets share them.
        slopes: `batch x l`.
        rank: 0 for the lowest line, `l - 1` for the highest.
        z_max: the first and last segments are carried on from ∓z_max to ∓inf.
    """
    shared = intercepts.ndim == 1
    intercepts, slopes = torch.broadcast_tensors(intercepts.double(), slopes.double())
    *batch, size = slopes.shape
    if not 0 <= rank < size:
        raise ValueError(f"rank must lie between 0 and {size - 1} for {size} lines; got {rank}.")
    if not 0 < z_max < math.inf:
        raise ValueError(f"z_max must be positive and finite; got {z_max}.")
    if not slopes.numel():
        none = slopes.new_empty(*batch, 2)
        return Segments(none[..., :1].long(), none)
    index, breakpoints = _swept(
        intercepts.reshape(-1, size)[: 1 if shared else None], slopes.reshape(-1, size), rank, z_max
    )
    return Segments(index.reshape(*batch, -1), breakpoints.reshape(*batch, -1))
