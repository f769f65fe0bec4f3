"""The checks of the runs and hyperparameters that `Kriging` is given."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..capacity import MAX_CATEGORIES, MAX_LEVELS
from ..inputs.levels import Levels
from ..numerics.checks import as_count, as_double, as_outputs, as_points, require_finite


class UnfitRunsError(ValueError):
    """The runs contradict a setting of the model, which the user must change."""


class ConflictingRunsError(UnfitRunsError):
    """The same inputs gave different outputs to a model that has no noise."""

    x: tuple[float, ...] = ()  # those inputs


def as_positive(value: Any, name: str, size: int, like: Tensor, zero: bool = False) -> Tensor:
    """`size` positive numbers, from that many or from one."""
    values = as_double(value, name, like.device).flatten()
    allowed = values.isfinite() & ((values >= 0) if zero else (values > 0))
    if len(values) not in (1, size) or not allowed.all():
        count = "a number" if size == 1 else f"one number or {size}"
        sign = "zero or more" if zero else "above zero"
        raise ValueError(f"{name} must be {count}, finite and {sign}, or None; got {value!r}.")
    return values.expand(size).clone()


def as_bounds(value: Any, y: Tensor) -> Tensor:
    if value is None:
        return torch.stack([y, y], 1)
    bounds = as_double(value, "train_bounds", y.device).clone()
    if bounds.shape != (len(y), 2) or not ((bounds[:, 0] <= y) & (y <= bounds[:, 1])).all():
        raise ValueError(
            f"train_bounds must be {len(y)} x 2: for each run, the least and the most that its "
            "output may be, with train_Y between them. Give train_Y twice for an exact run."
        )
    if not (bounds.isfinite().any(0).all() and bounds.isfinite().any(1).all()):
        raise ValueError(
            "train_bounds needs a finite end for each run, and among them both a lower and an "
            "upper one. Drop the runs that say nothing, or add one that gave a value."
        )
    return bounds


def as_categories(given: Any, X: Tensor) -> dict[int, int]:
    """By column, the number of categories, whose indices that column of `X` must hold."""
    if not isinstance(given, Mapping | None):
        raise ValueError(
            f"categories must be a dict from columns to numbers of values; got {given!r:.200}."
        )
    counts = {}
    for key, count in (given or {}).items():
        column = as_count(key, "Each column of categories", 0, X.shape[1] - 1)
        counts[column] = count = as_count(count, f"categories[{key}]", 2, MAX_CATEGORIES)
        if not torch.equal(X[:, column], X[:, column].round().clamp(0, count - 1)):
            raise ValueError(
                f"categories gives column {column} {count} values, so it must hold whole numbers "
                f"from 0 to {count - 1}."
            )
    return counts


def as_levels(given: Any, X: Tensor, categories: Mapping[int, int]) -> Levels | None:
    """From a column, whose greatest value is the finest; or from {column: values, that last}."""
    if given is None:
        return None
    if isinstance(given, Mapping) and len(given) != 1:
        raise ValueError(f"fidelity must name one column; got {given!r:.200}.")
    ((key, values),) = given.items() if isinstance(given, Mapping) else [(given, None)]
    dim = X.shape[1]
    column = as_count(key, "The column of fidelity", -dim, dim - 1) % dim
    if column in categories or dim == 1:
        raise ValueError(f"fidelity has column {column}, which is a category or the only input.")
    values = X[:, column].unique() if values is None else as_double(values, "fidelity", "cpu")
    levels = Levels(column, tuple(values.flatten().tolist()))
    if not 2 <= len({*levels.values}) == len(levels.values) <= MAX_LEVELS:
        raise ValueError(
            f"fidelity needs from 2 to {MAX_LEVELS} different levels in column {column}; got "
            f"{list(levels.values)!r:.200}. If some have no run yet, list them all, with the "
            f"finest last: fidelity={{{column}: [0, 1]}}."
        )
    for x in X[~levels.holds(X), column][:1]:
        raise ValueError(f"Column {column} has {x:.12g}, which fidelity does not list; add it.")
    return levels


def distinct_runs(
    train_X: Any, train_Y: Any, noise_variance: Any, train_bounds: Any = None
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Checked `X` (`n x d`), `y`, noise (`n`) and bounds (`n x 2`), without noise-free repeats."""
    X = as_points(train_X, "train_X").clone()
    y = as_outputs(train_Y, "train_Y", len(X), X.device).clone()
    require_finite(y, "train_Y")
    if not len(X):
        raise ValueError("train_X is empty; give at least two runs.")
    bounds = as_bounds(train_bounds, y)
    if noise_variance is None:
        return X, y, torch.ones_like(y), bounds
    noise = as_positive(noise_variance, "noise_variance", len(X), X, zero=True)
    rows = torch.arange(len(X), device=X.device)
    group = X.unique(dim=0, return_inverse=True)[1]
    group = torch.where(noise == 0, group, len(X) + rows)
    first = rows.new_full((2 * len(X),), len(X)).scatter_reduce_(0, group, rows, "amin")[group]
    # A deterministic simulator may still differ in its last digits from one run to the next.
    differs = (y - y[first]).abs() > 1e-10 * (y.max() - y.min()) + 1e-14 * y.abs()
    # Bounds that overlap say different things of one output, and both count.
    overlap = (bounds[:, 0] < bounds[first, 1]) & (bounds[first, 0] < bounds[:, 1])
    differs &= ~overlap
    if differs.any():
        row = int(differs.nonzero()[0, 0])
        error = ConflictingRunsError(
            f"Rows {int(first[row])} and {row} of train_X are equal but their outputs differ "
            f"({float(y[first[row]])!r} and {float(y[row])!r}), and the model has no noise. Allow "
            "noise: noise_variance=None estimates it."
        )
        error.x = tuple(X[row].tolist())
        raise error
    keep = (first == rows) | (overlap & (bounds != bounds[first]).any(1))
    return X[keep], y[keep], noise[keep], bounds[keep]


def check_trend(basis: Tensor, trend: str, estimating: bool) -> None:
    runs, terms = basis.shape
    least = terms + 1 if estimating else terms
    if runs < least:
        raise ValueError(
            f"train_X has {runs} distinct runs, but trend={trend!r} has {terms} terms and needs "
            f"at least {least} runs. Add runs"
            + (", or use trend='constant'." if terms > 1 else ".")
        )
    if terms > 1 and torch.linalg.matrix_rank(basis, rtol=1e-10) < terms:
        raise ValueError(
            "train_X does not determine a linear trend: a column is constant, or a combination "
            "of others. Drop that column, or use trend='constant'."
        )
