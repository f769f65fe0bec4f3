"""Cut the range of z into cells, each with only the lines that can reach the level there."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .chunks import chunk_slices, favours_few_calls

# The intercept of padding lines: beyond every real one, and safe to subtract.
_FAR = 1e300
_MOST_CUTS = 16
_BINS = 128
_BLOCK_LINES = 2**15
# Up to this many lines in all, a CPU's time too goes on calling operations, not on arithmetic.
_FEW_LINES = 2**13


class _Plan(NamedTuple):
    most_pieces: int
    walk_lines: int  # a cell with more lines is cheaper to cut again than to walk
    rough: bool  # use cheaper, wider bounds, which keep a few more lines


_LEAST_WORK, _FEWEST_CALLS = _Plan(4, 112, rough=True), _Plan(8, 40, rough=False)


class Lines(NamedTuple):
    """Contiguous sets of lines, `sets x l`. Intercepts that all sets share are `1 x l`."""

    intercepts: Tensor
    slopes: Tensor


class Cells(NamedTuple):
    """Intervals of z, each with its own run of `line`."""

    owner: Tensor  # which set of lines
    start: Tensor
    end: Tensor
    rank: Tensor  # among the cell's lines
    size: Tensor
    offset: Tensor  # into `line`
    line: Tensor  # places in the owner's set


class Block(NamedTuple):
    """Cells as dense rows, padded so that they share one rank."""

    owner: Tensor
    start: Tensor
    end: Tensor
    rank: int
    intercept: Tensor
    slope: Tensor
    line: Tensor


def pick(values: Tensor, index: Tensor) -> Tensor:
    """`values.take(index)`, at a third of its cost on a CPU."""
    return values.reshape(-1).index_select(0, index.reshape(-1)).view_as(index)


def blocks(lines: Lines, cells: Cells, rows: Tensor) -> Iterator[tuple[Tensor, Block]]:
    """Pad the given cells. On a CPU, where padding costs time, group them by size first."""
    if not len(rows):
        return
    groups = [rows]
    if not favours_few_calls(rows.device) and len(cells.line) > _BLOCK_LINES:
        size, order = cells.size[rows].sort()
        pieces = min(len(rows), 1 + int(size.sum()) // _BLOCK_LINES)
        groups = list(rows[order].tensor_split(pieces))
    for group in groups:
        owner, start, end, rank, size, offset = (x.index_select(0, group) for x in cells[:-1])
        below, above = torch.stack([rank, size - rank]).amax(1).tolist()
        # Rows of whole vector registers have no slow remainder.
        column = torch.arange(-(-(below + above) // 8) * 8, device=rows.device)
        line = pick(cells.line, (offset[:, None] + column).clamp_max_(len(cells.line) - 1))
        place = line.add(owner[:, None], alpha=lines.slopes.shape[1])
        intercept = pick(lines.intercepts, line if len(lines.intercepts) == 1 else place)
        # Real lines come first, then as many lines far below as make up the shared rank.
        intercept.masked_fill_(column >= size[:, None], -_FAR)
        intercept.masked_fill_(column >= (size - rank + below)[:, None], _FAR)
        yield group, Block(owner, start, end, below, intercept, pick(lines.slopes, place), line)


def _ranked(values: Tensor, rank: int) -> Tensor:
    return values.kthvalue(rank + 1, dim=-1, keepdim=True).values


def _ranked_or_above(values: Tensor, rank: int, largest: Tensor) -> Tensor:
    """A bound on the value of that rank, at a quarter of the cost of selection.

    It is within 13% for a value from `largest` / 50,000 to `largest`. The leading bits of a
    positive float are a logarithmic bin, eight to the octave.
    """
    lowest = ((largest.view(torch.int64) >> 49) - (_BINS - 2)).clamp_min_(0)
    bins = (values.view(torch.int64) >> 49).sub_(lowest).clamp_(0, _BINS - 1)
    counts = bins.new_zeros(*bins.shape[:-1], _BINS)
    counts.scatter_add_(-1, bins, bins.new_ones(()).expand_as(bins))
    reached = torch.searchsorted(counts.cumsum_(-1), torch.full_like(bins[..., :1], rank + 1))
    bound = ((lowest + reached + 1) << 49).view(torch.float64)
    return bound.masked_fill_(reached == _BINS - 1, _FAR / 2)


def _cut(block: Block, pieces: int, rough: bool, skip: int = 1) -> Cells:
    """Cut each cell into pieces, and keep in each the lines that can reach the level there.

    On a piece the level lies between the ranked minima and the ranked maxima of the lines.
    The level at the cuts is guessed from every `skip`-th line, which needs rows with no padding.
    """
    size, device = block.slope.shape[1], block.slope.device
    share = torch.linspace(0, 1, pieces + 1, dtype=block.start.dtype, device=device)
    z = torch.lerp(block.start[:, None], block.end[:, None], share)
    height = torch.addcmul(block.intercept[:, None], block.slope[:, None], z[..., None])
    # Subtracting any line keeps the order. The level's own chord makes the bounds tight.
    height -= _ranked(height[..., ::skip], block.rank // skip)
    left, right = height[:, :-1], height[:, 1:]
    low, high = torch.minimum(left, right), torch.maximum(left, right)
    if rough:
        spread = (block.slope.amax(1) - block.slope.amin(1)) * (block.end - block.start)
        if skip > 1:
            spread += block.intercept.amax(1) - block.intercept.amin(1)
        floor = -_ranked_or_above(-low, size - 1 - block.rank, spread[:, None, None])
        ceiling = _ranked_or_above(high, block.rank, spread[:, None, None])
    else:
        floor, ceiling = _ranked(low, block.rank), _ranked(high, block.rank)
    below = high < floor
    kept = (low <= ceiling).logical_xor_(below).flatten().nonzero()[:, 0]
    edges = torch.searchsorted(kept, torch.arange(0, low.numel() + 1, size, device=device))
    return Cells(
        block.owner[:, None].expand(-1, pieces).flatten(),
        z[:, :-1].flatten(),
        z[:, 1:].flatten(),
        block.rank - below.sum(-1, dtype=torch.int32).flatten(),
        edges.diff(),
        edges[:-1],
        pick(block.line[:, None].expand_as(low), kept),
    )


def _join(parts: list[Cells]) -> Cells:
    if len(parts) == 1:
        return parts[0]
    owner, start, end, rank, size = (torch.cat([p[i] for p in parts]) for i in range(5))
    line = torch.cat([p.line for p in parts])
    return Cells(owner, start, end, rank, size, size.cumsum(0) - size, line)


def _first_cut(lines: Lines, rank: int, z_max: float, plan: _Plan) -> Cells:
    (sets, size), device = lines.slopes.shape, lines.slopes.device
    owner, end = torch.arange(sets, device=device), lines.slopes.new_full((sets,), z_max)
    intercepts = lines.intercepts.expand(sets, size)
    line = torch.arange(size, device=device).expand(sets, size)
    pieces, skip = (2, min(8, 1 + size // 256)) if plan.rough else (plan.most_pieces, 1)
    parts = []
    for i in chunk_slices(sets, size * pieces, device):
        block = Block(owner[i], -end[i], end[i], rank, intercepts[i], lines.slopes[i], line[i])
        parts.append(_cut(block, pieces, plan.rough, skip))
    return _join(parts)


def small_cells(lines: Lines, rank: int, z_max: float) -> tuple[Cells, Tensor]:
    """Cut until the cells are small. Returns all cells made, and those that were not cut again."""
    few = favours_few_calls(lines.slopes.device) or lines.slopes.numel() <= _FEW_LINES
    plan = _FEWEST_CALLS if few else _LEAST_WORK
    made: list[Cells] = []
    small: list[Tensor] = []
    cells = _first_cut(lines, rank, z_max, plan)
    done = cells.size <= plan.walk_lines
    for _ in range(_MOST_CUTS):
        parts, stalled = [], []
        for group, block in blocks(lines, cells, (~done).nonzero()[:, 0]):
            pieces = min(plan.most_pieces, 1 + block.slope.shape[1] // plan.walk_lines)
            parts.append(_cut(block, pieces, plan.rough))
            # Lines that coincide stay in every piece, however often it is cut.
            fewest = parts[-1].size.view(-1, pieces).amin(1)
            stuck = fewest > 0.85 * cells.size[group].double()
            stalled.append(stuck[:, None].expand(-1, pieces).flatten())
        if not parts:
            break
        made.append(cells)
        small.append(done)
        cells = _join(parts)
        done = (cells.size <= plan.walk_lines) | torch.cat(stalled)
    chosen = torch.cat([*small, torch.ones_like(done)])
    return _join([*made, cells]), chosen.nonzero()[:, 0]
