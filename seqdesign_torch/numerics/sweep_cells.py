"""Cut intervals of z into cells, each with only the lines that can reach the level there.

On a cell, the level lies between the ranked minima and the ranked maxima of the lines. That holds
after any one line is subtracted from them all, and is tight if that is the level's own chord. It
also holds for heights that are rounded to bins, whose ranks take one count and no selection.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .chunks import CHUNK_ELEMENTS, by_rows, chunk_elements, favours_few_calls

# The intercept of padding lines: beyond every real one, and safe to subtract.
_FAR = 1e300
_TANGENT_LINES = 15
_MOST_BINS = 256


class Lines(NamedTuple):
    """Rows of lines, each field `c x w`."""

    place: Tensor  # in the whole set
    intercept: Tensor
    slope: Tensor


class Cells(NamedTuple):
    """`c` intervals of z."""

    rank: Tensor  # `c x 1`, of the level among the cell's own lines
    start: Tensor  # `c x 2 x 1`: z, and a guess of the level there
    end: Tensor
    reach: Tensor  # `c x 1`, how far the level strays from that guess
    size: Tensor  # `c`, the number of its lines
    kept: Tensor  # `c x w` flags of those, among the lines of the cell that it was cut from


def pick(values: Tensor, index: Tensor) -> Tensor:
    """`values.take(index)`, at a third of its cost on a CPU if there are many."""
    if index.numel() < 4096:
        return values.take(index)
    return values.reshape(-1).index_select(0, index.reshape(-1)).view_as(index)


def flagged_columns(flags: Tensor, width: int) -> Tensor:
    """The flagged columns of each row, followed by zeros up to `width`."""
    if not favours_few_calls(flags.device):  # quicker, but a GPU would have to wait for it
        found = flags.view(torch.bool).nonzero()[:, 1]
        filled = torch.arange(width, device=flags.device) < flags.sum(1, True, dtype=torch.int32)
        return found.new_zeros(len(flags), width).masked_scatter_(filled, found)
    places = flags.long()
    places = places.cumsum(1).mul_(places)
    columns = torch.arange(flags.shape[1], device=flags.device).expand_as(flags)
    return places.new_zeros(len(flags), width + 1).scatter_(1, places, columns)[:, 1:]


def _counted(bins: Tensor, count: int, rank: Tensor) -> tuple[Tensor, Tensor]:
    """For each row, how many entries lie below each bin; and the bin of the entry of that rank."""
    rows = bins.shape[:-1]
    if favours_few_calls(bins.device):  # a GPU would have to wait for `bincount`
        index = bins.long()
        counts = index.new_zeros(*rows, count + 1)
        counts[..., 1:].scatter_add_(-1, index, index.new_ones(()).expand_as(index))
    else:
        size = rows.numel() * (count + 1)
        firsts = torch.arange(1, size, count + 1, dtype=torch.int32, device=bins.device)
        index = bins.int().add_(firsts.view(*rows, 1))
        counts = index.flatten().bincount(minlength=size).view(*rows, -1)
    rank = rank.expand(*rows, 1).contiguous()
    return counts.cumsum_(-1), torch.searchsorted(counts, rank, right=True).sub_(1)


def _reaching(ends: Tensor, count: int, rank: Tensor) -> tuple[Tensor, ...]:
    """From the bins of the lines' minima and maxima, `2 x ... x w` bytes, which it overwrites.

    Returns the level's rank among the lines that can reach it, how many bins from the middle one
    it strays, and the number and flags of those lines.
    """
    (by_low, by_high), (floor, ceiling) = _counted(ends, count, rank)
    # One more bin on each side allows for rounding at the edges of the bins.
    floor, ceiling = floor.sub_(1).clamp_min_(0), ceiling.add_(1).clamp_max_(count - 1)
    below, reached = by_high.gather(-1, floor), by_low.gather(-1, ceiling + 1)
    kept = ends[0].le_(ceiling.byte()).sub_(ends[1].lt_(floor.byte()))
    reach = torch.maximum(count // 2 - floor, ceiling - count // 2)
    return rank - below, reach, reached.sub_(below)[..., 0], kept


def _unit(reach: Tensor, level: Tensor, count: int) -> Tensor:
    """The width of a bin, which must be far more than rounding error."""
    return reach.add(level.abs(), alpha=1e-11).add_(1e-250).div_(count // 2)


def whole_range(intercepts: Tensor, slopes: Tensor, rank: int, z_max: float) -> Cells:
    """A cell for each of `c x l` slopes; an empty one if they are not finite.

    Intercepts that all sets share are `1 x l`. The guess is the level's tangent at z = 0.
    """
    level = intercepts.kthvalue(rank + 1, keepdim=True).values
    gap, count = intercepts - level, _MOST_BINS
    distance = gap.abs()
    nearest = distance.topk(min(_TANGENT_LINES, gap.shape[1]), largest=False, sorted=False).indices
    ranks = nearest.new_full((1, 1), rank)

    def narrowed(slopes: Tensor, *shared: Tensor) -> tuple[Tensor, ...]:
        level, gap, distance, nearest = shared
        tilt = slopes.gather(1, nearest).median(1, keepdim=True).values
        swing = (slopes - tilt).abs_().mul_(z_max)
        # The level strays no further than some line that starts on the other side.
        past = swing - distance
        unit = _unit(past.amax(1, keepdim=True), level.abs().add_(tilt.abs(), alpha=z_max), count)
        ends = swing.new_empty(2, *swing.shape, dtype=torch.uint8)
        for end, sign in zip(ends, (-1, 1), strict=True):
            height = torch.add(gap, swing, alpha=sign).div_(unit).float().add_(count // 2)
            end.copy_(height.clamp_(0, count - 1))
        own, reach, size, kept = _reaching(ends, count, ranks)
        z = torch.full_like(tilt, z_max)
        start, end = (torch.stack([x, level.addcmul(tilt, x)], 1) for x in (-z, z))
        return own, start, end, reach * unit, size.mul_(past.sum(1).isfinite()), kept

    shared = (x.expand(len(slopes), -1) for x in (level, gap, distance, nearest))
    return Cells(*by_rows(narrowed, 2 * slopes.shape[1], slopes, *shared))


def cut(lines: Lines, cells: Cells, pieces: int) -> Cells:
    """Each cell's equal pieces, in order."""
    width, like = lines.slope.shape[1], cells.reach
    count = min(max(width // 8 * 2, 32), _MOST_BINS)
    share = torch.linspace(0, 1, pieces + 1, dtype=like.dtype, device=like.device)
    unit = _unit(cells.reach, cells.start[:, 1], count)[:, None]

    def in_pieces(intercept: Tensor, slope: Tensor, *cell: Tensor) -> tuple[Tensor, ...]:
        rank, cuts, unit = cell
        z, guess = cuts[..., None].unbind(1)
        height = torch.addcmul(intercept[:, None], slope[:, None], z)
        # Only heights near the level matter, and those need few digits.
        height = height.sub_(guess).div_(unit).float().add_(count // 2)
        chord = _counted(height.clamp(0, count - 1), count, rank)[1].sub_(count // 2)
        bins = height.sub_(chord.float()).clamp_(0, count - 1).byte()
        ends = bins.new_empty(2, len(bins), pieces, width)
        torch.minimum(bins[:, :-1], bins[:, 1:], out=ends[0])
        torch.maximum(bins[:, :-1], bins[:, 1:], out=ends[1])
        return (chord, *_reaching(ends, count, rank))

    cuts = torch.lerp(cells.start, cells.end, share)
    chord, rank, reach, size, kept = by_rows(
        in_pieces, pieces * width, *lines[1:], cells.rank[:, None], cuts, unit
    )
    cuts[:, 1].addcmul_(chord[..., 0], unit[:, 0])
    start, end = (cuts.mT[:, each].reshape(-1, 2, 1) for each in (slice(-1), slice(1, None)))
    reach = (reach * unit).view(-1, 1)
    return Cells(rank.view(-1, 1), start, end, reach, size.flatten(), kept.view(-1, width))


def size_groups(sizes: np.ndarray, device: torch.device, first: int = 0) -> Iterator[slice]:
    """Split rising sizes wherever that saves more padding than its calls cost, or to fit memory."""
    saved = (sizes[-1] - sizes) * np.arange(1, len(sizes) + 1)
    middle = int(saved.argmax()) + 1
    if saved[middle - 1] < chunk_elements(device) / 8:
        # Lines that coincide stay in every cell, and a walk holds a dozen copies of them.
        if len(sizes) == 1 or 4 * len(sizes) * sizes[-1] <= CHUNK_ELEMENTS["cuda"]:
            yield slice(first, first + len(sizes))
            return
        middle = len(sizes) // 2
    yield from size_groups(sizes[:middle], device, first)
    yield from size_groups(sizes[middle:], device, first + middle)


def kept_lines(lines: Lines, parents: Tensor, cells: Cells, width: int) -> Lines:
    """Of each cell, from that row of `lines`, padded to `width`."""
    size = lines.slope.shape[1]

    def kept(flags: Tensor, parents: Tensor, count: Tensor) -> tuple[Tensor, ...]:
        columns = flagged_columns(flags, width).contiguous()
        cell = columns.add(parents[:, None], alpha=size)
        place, intercept, slope = (pick(x, cell if len(x) > 1 else columns) for x in lines)
        spare = torch.arange(width, device=cell.device) >= count[:, None]
        return place, intercept.masked_fill_(spare, _FAR), slope

    return Lines(*by_rows(kept, size, cells.kept, parents, cells.size))
