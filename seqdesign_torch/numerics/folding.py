"""Points of a batch of models, `... x models x m x d`, against what each model keeps.

Broadcasting would copy a model's matrices for every leading index. Folding those indices into the
m points leaves one product or solve for each model.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .chunks import by_rows


def folded(function: Callable[[Tensor], Tensor], x: Tensor, rank: int) -> Tensor:
    """A function of each row, `models x m x n` to `models x m x k`, for `rank` model dimensions."""
    lead = x.ndim - 2 - rank
    if lead <= 0:
        return function(x)
    if not rank:
        return function(x.flatten(0, -2)).unflatten(0, x.shape[:-1])
    rows = x.flatten(0, lead - 1).movedim(0, -3)
    found = function(rows.flatten(-3, -2)).unflatten(-2, rows.shape[-3:-1])
    return found.movedim(-3, 0).unflatten(0, x.shape[:lead])


def times(x: Tensor, matrix: Tensor) -> Tensor:
    """`x @ matrix`."""
    return x @ matrix if matrix.ndim == 2 else folded(lambda x: x @ matrix, x, matrix.ndim - 2)


def spread(X: Tensor, models: torch.Size) -> Tensor:
    """`... x m x d` points, with a dimension for each of the models'."""
    if not models or X.shape[-2 - len(models) : -2] == models:
        return X
    return X.expand(*torch.broadcast_shapes(X.shape[:-2], models), *X.shape[-2:])


def by_points(
    function: Callable[[Tensor], Sequence[Tensor]], cost: float, X: Tensor, models: torch.Size
) -> list[Tensor]:
    """`by_rows` along the m of `[models x] m x d` points, with results `models x m x ...`."""
    if not (rank := len(models)):
        return list(by_rows(function, cost, X))
    found = by_rows(
        lambda x: [part.movedim(rank, 0) for part in function(x.movedim(0, rank))],
        cost * models.numel(),
        spread(X, models).movedim(rank, 0),
    )
    return [part.movedim(0, rank) for part in found]


def as_rows(X: Tensor, models: torch.Size) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """`... x q x d` as `b x models x q x d`, and the way back for values `b x models`."""
    X = spread(X, models)
    shape = X.shape[:-2]
    # A model dimension of one serves any number of points, as a leading dimension does.
    sizes = [1] * (len(shape) - len(models)) + list(models)
    free = [i for i, size in enumerate(sizes) if size == 1]
    front = list(range(len(free)))
    moved = X.movedim(free, front)
    rows = moved.reshape(moved.shape[: len(free)].numel(), *models, *X.shape[-2:])
    return rows, lambda value: value.reshape(moved.shape[:-2]).movedim(front, free)


def mean_of_runs(values: Tensor) -> Tensor:
    """One number from `n` values, or `models x 1` from `models x n`."""
    return values.mean(-1, keepdim=values.ndim > 1)


def stacked(tables: Sequence[Tensor], models: torch.Size) -> tuple[Tensor, Tensor]:
    """One table of rows for each model, filled up with its last row; and flags of the real rows."""
    counts = torch.tensor([len(table) for table in tables], device="cpu")[:, None]
    places = torch.arange(int(counts.max()), device="cpu")
    rows = (places.minimum(counts - 1) + counts.cumsum(0) - counts).view(*models, -1)
    whole = torch.cat(list(tables))
    return whole[rows.to(whole.device)], (places < counts).view_as(rows).to(whole.device)
