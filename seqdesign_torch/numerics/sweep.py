"""The level of a given rank among lines `intercept + slope * z`, for many sets of lines at once.

The level is piecewise linear. Walking from crossing to crossing costs a scan of all lines each
time, so the range of z is first cut into cells, and each cell keeps only the lines that can
reach its level. The walk then runs on all cells together, each with some tens of lines.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .chunks import CHUNK_ELEMENTS, chunk_elements, chunk_slices

# The normal law has 2e-9 of its mass beyond this.
Z_MAX = 6.0
# A cell with more lines than this is cheaper to cut again than to walk.
_WALK_LINES = 120
_MOST_PIECES = 4
_MOST_CUTS = 16
# Steps of the walk between two checks for finished cells, each of which waits for a GPU.
_STRIDE = 6
# The intercept of padding lines: beyond every real one, and safe to subtract.
_FAR = 1e300


class Segments(NamedTuple):
    """The level is line `index[..., j]` from `breakpoints[..., j]` to `breakpoints[..., j + 1]`.

    `index` is `batch x S` and `breakpoints` is `batch x (S + 1)`, from -inf to inf. A set with
    fewer than S segments repeats its last line, on empty segments at inf.
    """

    index: Tensor
    breakpoints: Tensor


class _Cells(NamedTuple):
    """Intervals of z, each with its own run of `lines`."""

    owner: Tensor  # which set of lines
    start: Tensor
    end: Tensor
    rank: Tensor  # among the cell's lines
    count: Tensor
    offset: Tensor  # into `lines`
    lines: Tensor  # `3 x total`: intercept, slope, index


class _Block(NamedTuple):
    """Cells as dense rows, padded so that they share one rank."""

    owner: Tensor
    start: Tensor
    end: Tensor
    rank: int
    intercept: Tensor
    slope: Tensor
    line: Tensor


def _blocks(cells: _Cells, rows: Tensor) -> Iterator[_Block]:
    """Pad the given cells. On a CPU, where padding costs time, group them by size first."""
    if not len(rows):
        return
    groups = [rows]
    if chunk_elements(rows.device) < CHUNK_ELEMENTS["cuda"]:
        count, order = cells.count[rows].sort()
        pieces = min(len(rows), 1 + int(count.sum()) // 2**15)
        groups = list(rows[order].tensor_split(pieces))
    for group in groups:
        rank, count = cells.rank[group, None], cells.count[group, None]
        below, above = torch.cat([rank, count - rank], 1).amax(0).tolist()
        column = torch.arange(below + above, device=rows.device)
        # Real lines come first, then as many lines far below as make up the shared rank.
        source = (cells.offset[group, None] + column).clamp_max_(cells.lines.shape[1] - 1)
        intercept, slope, line = (
            x.index_select(0, source.view(-1)).view_as(source) for x in cells.lines
        )
        intercept.masked_fill_(column >= count, -_FAR)
        intercept.masked_fill_(column >= count + (below - rank), _FAR)
        yield _Block(
            cells.owner[group], cells.start[group], cells.end[group], below, intercept, slope, line
        )


def _ranked(values: Tensor, rank: int) -> Tensor:
    return values.kthvalue(rank + 1, dim=-1, keepdim=True).values


def _ranked_or_above(values: Tensor, rank: int) -> Tensor:
    """A bound on the value of that rank, within 25% if it is positive; cheaper than selection.

    The leading bits of a positive float are a logarithmic bin, four to the octave.
    """
    bins = values.view(torch.int64) >> 50
    lowest = (bins.amax(-1, keepdim=True) - 127).clamp_min_(0)
    counts = values.new_zeros(*values.shape[:-1], 128)
    counts.scatter_add_(-1, bins.sub_(lowest).clamp_min_(0), values.new_ones(()).expand_as(values))
    reached = (counts.cumsum(-1) <= rank).sum(-1, keepdim=True)
    return ((lowest + reached + 1) << 50).view(torch.float64)


def _cut(block: _Block, pieces: int, rough: bool = False) -> _Cells:
    """Cut each cell into pieces, and keep in each the lines that can reach the level there.

    On a piece the level lies between the ranked minima and the ranked maxima of the lines.
    `rough` uses cheaper, wider bounds, which keep a few more lines.
    """
    size = block.slope.shape[1]
    share = torch.linspace(0, 1, pieces + 1, dtype=block.start.dtype, device=block.start.device)
    z = torch.lerp(block.start[:, None], block.end[:, None], share)
    height = torch.addcmul(block.intercept[:, None], block.slope[:, None], z[..., None])
    # Subtracting any line keeps the order. The level's own chord makes the bounds tight.
    height -= _ranked(height[..., ::4], block.rank // 4) if rough else _ranked(height, block.rank)
    low = torch.minimum(height[:, :-1], height[:, 1:])
    high = torch.maximum(height[:, :-1], height[:, 1:])
    if rough:
        floor = -_ranked_or_above(-low, size - 1 - block.rank)
        ceiling = _ranked_or_above(high, block.rank)
    else:
        floor, ceiling = _ranked(low, block.rank), _ranked(high, block.rank)
    below = high < floor
    kept = (low <= ceiling).logical_xor_(below)
    cell, column = kept.flatten(0, 1).nonzero().unbind(1)
    edges = torch.searchsorted(
        cell.contiguous(), torch.arange(z[:, 1:].numel() + 1, device=z.device)
    )
    row = cell.div(pieces, rounding_mode="trunc")
    return _Cells(
        block.owner[:, None].expand(-1, pieces).flatten(),
        z[:, :-1].flatten(),
        z[:, 1:].flatten(),
        block.rank - below.sum(-1).flatten(),
        edges.diff(),
        edges[:-1],
        torch.stack([x[row, column] for x in (block.intercept, block.slope, block.line)]),
    )


def _walk(block: _Block) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Yield `(owner, z, line)`: from z on, the level is that line.

    Every line has a side of the level. The level swaps with the first line to cross it, among
    those that are on the wrong side at the cell's end. A swap keeps the rank and brings the order
    closer to the final one, so ties can neither derail the walk nor make it loop.
    """
    owner, z, end = block.owner[:, None], block.start[:, None], block.end[:, None]
    slope, line = block.slope, block.line
    # Starting a hair inside the cell orders the lines that meet at its start by slope.
    height = torch.addcmul(block.intercept, slope, z + 1e-14 * (end - z))
    first, current = height.kthvalue(block.rank + 1, dim=-1, keepdim=True)
    tied = (height == first).scatter_(1, current, False)
    under = height < first
    under |= tied & (tied.cumsum(1) <= block.rank - under.sum(1, keepdim=True))
    side = 1 - 2 * under.to(slope.dtype)
    final = torch.addcmul(block.intercept, slope, end)
    column = torch.arange(slope.shape[1], device=slope.device)
    low_bits = (1 << slope.shape[1].bit_length()) - 1
    yield owner[:, 0], z[:, 0], line.gather(1, current)[:, 0]
    while len(owner):
        steps = []
        for _ in range(_STRIDE):
            # How long before the end each line crosses the level; not positive if it does not.
            lead = (final.gather(1, current) - final).mul_(side)
            lead.div_((slope - slope.gather(1, current)).abs_()).nan_to_num_(nan=0.0)
            # argmax is slow. Positive floats order like their bits, whose last carry the column.
            bits = lead.view(torch.int64).bitwise_and_(~low_bits).bitwise_or_(column)
            steps.append(bits.amax(1, keepdim=True))
            crossing = steps[-1] & low_bits
            side.scatter_(1, current, side.gather(1, crossing))
            current = crossing
        best = torch.cat(steps, 1)
        z = torch.maximum(z[:, -1:], end - best.view(torch.float64)).cummax(1).values
        moved = (best > low_bits) & (z < end)
        row, step = moved.nonzero().unbind(1)
        yield owner[row, 0], z[row, step], line.gather(1, best & low_bits)[row, step]
        rows = moved[:, -1].nonzero()[:, 0]
        if 4 * len(rows) <= 3 * len(owner):
            owner, z, end, slope, line, side, final, current = (
                x.index_select(0, rows) for x in (owner, z, end, slope, line, side, final, current)
            )


def _join(parts: list[_Cells]) -> _Cells:
    if len(parts) == 1:
        return parts[0]
    owner, start, end, rank, count = (torch.cat([p[i] for p in parts]) for i in range(5))
    lines = torch.cat([p.lines for p in parts], 1)
    return _Cells(owner, start, end, rank, count, count.cumsum(0) - count, lines)


def _leaves(whole: _Block) -> tuple[_Cells, Tensor]:
    """Cut until the cells are small. Returns all cells made, and which of them to walk."""
    made: list[_Cells] = []
    small: list[Tensor] = []
    cells = _join(
        [
            _cut(_Block(*(x if isinstance(x, int) else x[rows] for x in whole)), 2, rough=True)
            for rows in chunk_slices(len(whole.owner), whole.slope.shape[1], whole.owner.device)
        ]
    )
    done = cells.count <= _WALK_LINES
    for _ in range(_MOST_CUTS):
        parts, stalled = [], []
        for block in _blocks(cells, (~done).nonzero()[:, 0]):
            pieces = min(_MOST_PIECES, 1 + block.slope.shape[1] // _WALK_LINES)
            parts.append(_cut(block, pieces))
            # Lines that coincide stay in every piece, however often it is cut.
            fewest = parts[-1].count.view(-1, pieces).amin(1, keepdim=True)
            before = (block.intercept.abs() < _FAR).sum(1, keepdim=True)
            stalled.append((fewest > 0.85 * before).expand(-1, pieces).flatten())
        if not parts:
            break
        made.append(cells)
        small.append(done)
        cells = _join(parts)
        done = (cells.count <= _WALK_LINES) | torch.cat(stalled)
    chosen = torch.cat([*small, torch.ones_like(done)])
    return _join([*made, cells]), chosen.nonzero()[:, 0]


def _assemble(owner: Tensor, z: Tensor, line: Tensor, sets: int) -> Segments:
    """Order the walks' records, and drop empty segments and repeats of a line."""
    order = z.argsort(stable=True)
    order = order[owner[order].argsort(stable=True)]
    owner, z, line = owner[order], z[order], line[order].long()
    lasting = torch.ones_like(owner, dtype=torch.bool)
    lasting[:-1] = (z[1:] > z[:-1]) | (owner[1:] != owner[:-1])
    rows = lasting.nonzero()[:, 0]
    owner, z, line = owner[rows], z[rows], line[rows]
    fresh = torch.ones_like(owner, dtype=torch.bool)
    fresh[1:] = (line[1:] != line[:-1]) | (owner[1:] != owner[:-1])
    rows = fresh.nonzero()[:, 0]
    owner, z, line = owner[rows], z[rows], line[rows]
    edges = torch.searchsorted(owner, torch.arange(sets + 1, device=z.device))[:, None]
    source = edges[:-1] + torch.arange(int(edges.diff(dim=0).max()) + 1, device=z.device)
    inside = torch.minimum(source, edges[1:] - 1)
    breakpoints = z[inside].masked_fill_(source >= edges[1:], math.inf)
    breakpoints[:, 0] = -math.inf
    return Segments(line[inside[:, :-1]], breakpoints)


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
    intercepts, slopes = torch.broadcast_tensors(intercepts.double(), slopes.double())
    *batch, size = slopes.shape
    if not 0 <= rank < size:
        raise ValueError(f"rank must lie between 0 and {size - 1} for {size} lines; got {rank}.")
    if not 0 < z_max < math.inf:
        raise ValueError(f"z_max must be positive and finite; got {z_max}.")
    intercepts, slopes = intercepts.reshape(-1, size), slopes.reshape(-1, size)
    if not (intercepts.sum() + slopes.sum()).isfinite():
        raise ValueError("intercepts and slopes must be finite; look for NaN in the candidates.")
    sets, device = len(slopes), slopes.device
    end = slopes.new_full((sets,), z_max)
    line = torch.arange(size, dtype=slopes.dtype, device=device).expand(sets, size)
    whole = _Block(torch.arange(sets, device=device), -end, end, rank, intercepts, slopes, line)
    records = [record for block in _blocks(*_leaves(whole)) for record in _walk(block)]
    owner, z, line = (torch.cat(field) for field in zip(*records, strict=True))
    index, breakpoints = _assemble(owner, z, line, sets)
    return Segments(index.reshape(*batch, -1), breakpoints.reshape(*batch, -1))
