"""Inputs that take listed values: numbers, or categories, which have no order."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor, nn

from ..capacity import MAX_CATEGORIES
from ..numerics.arrays import as_array
from .labels import Label, as_label
from .marginals import Marginal, as_marginal, rounded

Counts = Mapping[int, int]  # by column, the number of an input's categories


class Named(Marginal):
    """Its values are the indices of its `labels`."""

    def __init__(self, labels: Sequence[Label], chances: np.ndarray, ordered: bool) -> None:
        super().__init__(self._quantile, (0.0, len(labels) - 1.0), self._mass)
        self.labels, self.chances, self.is_category = tuple(labels), chances, not ordered
        self.listed = np.flatnonzero(chances).astype(float), chances[chances > 0]

    def _quantile(self, u: np.ndarray) -> np.ndarray:
        taken = np.flatnonzero(self.chances)
        return taken[self.chances[taken].cumsum()[:-1].searchsorted(u)].astype(float)

    def _mass(self, x: np.ndarray) -> np.ndarray:
        return (np.asarray(x)[..., None] == np.arange(len(self.labels))) @ self.chances

    def describe(self) -> list[Any]:
        kind = "categories" if self.is_category else "ordered"
        return [kind, list(self.labels), rounded(self.chances, 1.0)]


def listed_values(values: Any, weights: Any, ordered: Any, name: str) -> Marginal:
    """The marginal for the settings of those names."""
    values = values.tolist() if hasattr(values, "tolist") else values
    if not isinstance(values, list | tuple | range):
        raise ValueError(f"{name}['values'] must be a list; got {values!r:.200}.")
    if not isinstance(ordered, bool | None):
        raise ValueError(f"{name}['ordered'] must be True or False; got {ordered!r:.200}.")
    labels = [as_label(value, f"{name}['values']") for value in values]
    if len(set(map(str, labels))) < max(len(labels), 2):
        raise ValueError(f"{name}['values'] must be two or more, all different.")
    masses = np.ones(len(labels)) if weights is None else as_array(weights, f"{name}['weights']")
    if masses.shape != (len(labels),) or not ((masses >= 0).all() and 0 < masses.sum() < np.inf):
        raise ValueError(
            f"{name}['weights'] must be {len(labels)} numbers, none negative and not all zero."
        )
    chances, has_text = masses / sum(masses.tolist()), any(isinstance(x, str) for x in labels)
    if not has_text and ordered is not False:
        return as_marginal(stats.rv_discrete(values=(np.array(labels, float), chances))(), name)
    if len(labels) > MAX_CATEGORIES:
        raise ValueError(
            f"{name} has {len(labels):,} categories, and the limit is {MAX_CATEGORIES}. Describe "
            "them by their properties, as numbers."
        )
    return Named(labels, chances, bool(ordered))


def with_flags(unit: Tensor, X: Tensor, categories: Counts) -> Tensor:
    """`unit`, with more columns in which any two of X's categories are 1 apart."""
    flags = [
        X[..., i, None].round() == torch.arange(count, device=X.device)
        for i, count in categories.items()
    ]
    return torch.cat([unit, torch.cat(flags, -1).to(unit) * 0.5**0.5], -1) if flags else unit


def position(unit: Tensor, X: Tensor, categories: Counts) -> Tensor:
    """Where distances are taken: `X` in the `unit` cube, but for the order of its categories."""
    if not categories:
        return unit
    return with_flags(
        unit[..., [i for i in range(X.shape[-1]) if i not in categories]], X, categories
    )


class Embedding(nn.Module):
    """What a kernel sees: after `first`, each category is a point, a row of its input's table.

    A point's first coordinate takes its input's column, and the others follow the last input.
    """

    def __init__(self, tables: Mapping[int, Tensor], first: nn.Module | None = None) -> None:
        super().__init__()
        self.columns, self.first = list(tables), first or nn.Identity()
        for i, table in tables.items():
            self.register_buffer(f"table_{i}", table)

    @classmethod
    def corners(cls, categories: Counts, first: nn.Module | None = None) -> "Embedding":
        """With an axis for each category, whose length scale says how much it stands apart."""
        axes = {i: torch.eye(k, dtype=torch.float64, device="cpu") for i, k in categories.items()}
        return cls({i: x[:, 1:] if len(x) == 2 else x for i, x in axes.items()}, first)

    @property
    def counts(self) -> Counts:
        return {i: len(self.get_buffer(f"table_{i}")) for i in self.columns}

    def forward(self, X: Tensor) -> Tensor:
        parts, more = list(self.first(X).split(1, -1)), []
        for i in self.columns:
            table = self._buffers[f"table_{i}"]
            assert table is not None
            points = table[X[..., i].detach().round().long().clamp(0, len(table) - 1)]
            # The product keeps the graph whole when every input is a category.
            parts[i] = points[..., :1] + 0 * parts[i]
            more.append(points[..., 1:])
        return torch.cat([*parts, *more], -1)


def embedded(scale: nn.Module | None, categories: Counts) -> Any:
    """A model's input transform."""
    return Embedding.corners(categories, scale) if categories else scale
