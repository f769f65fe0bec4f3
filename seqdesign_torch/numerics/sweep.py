"""The level of a given rank among lines `intercept + slope * z`, for many sets of lines at once.

The level is piecewise linear. Walking from crossing to crossing costs a scan of all lines each
time, so the range of z is first cut into cells, and each cell keeps only the lines that can
reach its level. The walk then runs on all cells together, each with some tens of lines.
"""

import math
import sys
from typing import NamedTuple

import torch
from torch import Tensor

from .sweep_cells import Block, Cells, Lines, blocks, pick, small_cells

# The normal law has 2e-9 of its mass beyond this.
Z_MAX = 6.0
# Steps of the walk between two checks for finished cells, each of which waits for a GPU.
_STRIDE = 8


class Segments(NamedTuple):
    """The level is line `index[..., j]` from `breakpoints[..., j]` to `breakpoints[..., j + 1]`.

    `index` is `batch x S` and `breakpoints` is `batch x (S + 1)`, from -inf to inf. A set with
    fewer than S segments repeats its last line, on empty segments at inf.
    """

    index: Tensor  # type: ignore[assignment]
    breakpoints: Tensor


class _Turns(NamedTuple):
    """At its `step`-th turn, at `z`, the level in `cell` goes on to `line`. Step 0 is the start."""

    cell: Tensor
    step: Tensor
    z: Tensor
    line: Tensor


def _first_sides(block: Block, start: Tensor, end: Tensor) -> tuple[Tensor, Tensor]:
    """The level's column at the start of each cell, and +1 for lines above it, -1 below."""
    # Starting a hair inside the cell orders the lines that meet at its start by slope.
    height = torch.addcmul(block.intercept, block.slope, start.add(end - start, alpha=1e-14))
    first, current = height.kthvalue(block.rank + 1, dim=-1, keepdim=True)
    tied = (height == first).scatter_(1, current, False)
    under = height < first
    under |= tied & (tied.cumsum(1) <= block.rank - under.sum(1, keepdim=True))
    return current, height.fill_(1).masked_fill_(under, -1)


def _walk(cell: Tensor, block: Block) -> list[_Turns]:
    """Follow the level through each cell of a block.

    Every line has a side of the level. The level swaps with the first line to cross it, among
    those that are on the wrong side at the cell's end. A swap keeps the rank and brings the order
    closer to the final one, so ties can neither derail the walk nor make it loop.
    """
    start, end, slope = block.start[:, None], block.end[:, None], block.slope
    current, side = _first_sides(block, start, end)
    first = _Turns(cell, torch.zeros_like(cell), block.start, block.line.gather(1, current)[:, 0])
    final = torch.addcmul(block.intercept, slope, end)
    width = slope.shape[1]
    row, column = (torch.arange(n, device=slope.device) for n in slope.shape)
    # argmax is slow. Positive floats order like their bits, whose last can carry the column.
    low_bits = column.new_full((), (1 << (width - 1).bit_length()) - 1)
    high_bits = ~low_bits
    # This keeps 0 / 0 away from the level's own line and its copies.
    hair = slope.new_full((), -sys.float_info.min)
    remaining = (end - start).view(torch.int64)
    lead, speed = torch.empty_like(final), torch.empty_like(final)
    strides: list[tuple[Tensor, ...]] = []
    while len(row):
        lead, speed = lead[: len(row)], speed[: len(row)]
        bits, steps = lead.view(torch.int64), [remaining]
        for _ in range(_STRIDE):
            # How long before the end each line crosses the level; negative if it does not.
            torch.sub(final.gather(1, current), final, out=lead)
            torch.addcmul(hair, lead, side, out=lead)
            lead.div_(torch.sub(slope, slope.gather(1, current), out=speed).abs_())
            steps.append(bits.bitwise_and_(high_bits).bitwise_or_(column).amax(1, keepdim=True))
            crossing = steps[-1] & low_bits
            side.scatter_(1, current, side.gather(1, crossing))
            current = crossing
        best = torch.cat(steps, 1)
        # Rounding must not turn the walk back, and after a negative lead it is over.
        leads = best.cummin(1).values
        strides.append((row, torch.full_like(row, len(strides) * _STRIDE + 1), best, leads))
        remaining = leads[:, -1:]
        going = (remaining > low_bits).nonzero(as_tuple=True)[0]
        if len(going) < len(row):
            row, slope, side, final, current, remaining = (
                x.index_select(0, going) for x in (row, slope, side, final, current, remaining)
            )
    row, done, best, leads = (torch.cat(field) for field in zip(*strides, strict=True))
    stride, step = (leads[:, 1:] > low_bits).nonzero(as_tuple=True)
    place = step.add(stride, alpha=_STRIDE + 1).add_(1)
    row = pick(row, stride)
    z = (pick(end, row) - pick(leads, place).view(torch.float64)).maximum(pick(start, row))
    line = pick(block.line, (pick(best, place) & low_bits).add_(row, alpha=width))
    return [first, _Turns(pick(cell, row), pick(done, stride) + step, z, line)]


def _in_order(cells: Cells, turns: _Turns) -> tuple[Tensor, Tensor, Tensor]:
    """The turns' owners, z and lines, by owner and then by z. Only the cells need sorting."""
    order = cells.start.argsort()
    order = order[cells.owner[order].argsort(stable=True)]
    count = torch.zeros_like(order).scatter_add_(0, turns.cell, torch.ones_like(turns.cell))[order]
    offset = torch.empty_like(order).scatter_(0, order, count.cumsum(0) - count)
    place = pick(offset, turns.cell).add_(turns.step)
    owner, z, line = (
        torch.empty_like(x).scatter_(0, place, x)
        for x in (pick(cells.owner, turns.cell), turns.z, turns.line)
    )
    return owner, z, line


def _assemble(owner: Tensor, z: Tensor, line: Tensor, sets: int) -> Segments:
    """Drop empty segments and repeats of a line, and give each set a row."""
    keep = torch.ones_like(owner, dtype=torch.bool)
    keep[:-1] = (z[1:] > z[:-1]) | (owner[1:] != owner[:-1])
    lasting = keep.nonzero()[:, 0]
    owner, line = pick(owner, lasting), pick(line, lasting)
    keep = torch.ones_like(owner, dtype=torch.bool)
    keep[1:] = (line[1:] != line[:-1]) | (owner[1:] != owner[:-1])
    fresh = keep.nonzero()[:, 0]
    owner, line, z = pick(owner, fresh), pick(line, fresh), pick(z, pick(lasting, fresh))
    edges = torch.searchsorted(owner, torch.arange(sets + 1, device=z.device))[:, None]
    source = edges[:-1] + torch.arange(int(edges.diff(dim=0).max()) + 1, device=z.device)
    inside = torch.minimum(source, edges[1:] - 1)
    breakpoints = pick(z, inside).masked_fill_(source >= edges[1:], math.inf)
    breakpoints[:, 0].fill_(-math.inf)
    return Segments(pick(line, inside[:, :-1]), breakpoints)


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
    intercepts, slopes = intercepts.reshape(-1, size), slopes.reshape(-1, size)
    lines = Lines((intercepts[:1] if shared else intercepts).contiguous(), slopes.contiguous())
    if not (lines.intercepts.sum() + lines.slopes.sum()).isfinite():
        raise ValueError("intercepts and slopes must be finite; look for NaN in the candidates.")
    cells, small = small_cells(lines, rank, z_max)
    parts = [turns for block in blocks(lines, cells, small) for turns in _walk(*block)]
    turns = _Turns(*(torch.cat(field) for field in zip(*parts, strict=True)))
    index, breakpoints = _assemble(*_in_order(cells, turns), len(slopes))
    return Segments(index.reshape(*batch, -1), breakpoints.reshape(*batch, -1))
