"""Space-filling designs."""

import numpy as np
import torch
from torch import Tensor

# Morris and Mitchell's criterion sums distance^-p over pairs; with p = 16 it is close to maximin.
_HALF_POWER = 8
_PARTNERS = 24


def _closeness(squared: np.ndarray) -> np.ndarray:
    return np.maximum(squared, 1e-12) ** -_HALF_POWER


def maximin_latin_hypercube(n: int, dim: int, rng: np.random.Generator) -> np.ndarray:
    """`n x dim` points in the unit cube, one in each of n slices of every axis, far apart."""
    cells = np.stack([rng.permutation(n) for _ in range(dim)], 1)
    points = (cells + rng.uniform(0.25, 0.75, (n, dim))) / n
    if dim == 1 or n < 3:
        return points
    norms = np.square(points).sum(1)
    squared = norms[:, None] + norms - 2 * points @ points.T
    np.fill_diagonal(squared, np.inf)
    crowding = _closeness(squared).sum(1)
    for _ in range(min(20 * n, 1500)):
        # Swap one coordinate of a crowded point with the best of some partners.
        i = int(np.argmax(crowding * rng.exponential(size=n)))
        column, partners = points[:, rng.integers(dim)], rng.permutation(n)[:_PARTNERS]
        change = np.square(column[partners, None] - column) - np.square(column[i] - column)
        change[:, i] = change[np.arange(len(partners)), partners] = 0
        after = _closeness(squared[i] + change) + _closeness(squared[partners] - change)
        gain = crowding[i] + crowding[partners] - after.sum(1)
        best = int(np.argmax(gain))
        if gain[best] > 0:
            j = int(partners[best])
            column[[i, j]] = column[[j, i]]
            crowding -= _closeness(squared[[i, j]]).sum(0)
            for row, new in ((i, squared[i] + change[best]), (j, squared[j] - change[best])):
                squared[row] = squared[:, row] = new
            closeness = _closeness(squared[[i, j]])
            crowding += closeness.sum(0)
            crowding[[i, j]] = closeness.sum(1)
    return points


def farthest_rows(candidates: Tensor, taken: Tensor, q: int) -> Tensor:
    """The rows of q candidates (`n x d`), each farthest from `taken` and those before it."""
    distance = torch.full_like(candidates[:, 0], torch.inf)
    if len(taken):
        distance = distances(candidates, taken).amin(1)
    rows = []
    for _ in range(q):
        rows.append(distance.argmax())
        distance = distance.minimum((candidates - candidates[rows[-1]]).norm(dim=1))
        # Once every setting is taken, the repeats follow the candidates and do not pile up.
        distance = distance.index_fill(0, rows[-1][None], -1)
    return torch.stack(rows)


def distances(first: Tensor, second: Tensor) -> Tensor:
    """Euclidean distances that are exactly 0 between equal rows."""
    return torch.cdist(first, second, compute_mode="donot_use_mm_for_euclid_dist")
