"""A column that says how finely each run was made."""

from typing import NamedTuple, Self

import torch
from torch import Tensor


class Levels(NamedTuple):
    """A level is known by its rank, from 0 for the cheapest to `top` for the finest."""

    column: int
    values: tuple[float, ...]  # that the column holds, by rank
    costs: tuple[float, ...] = ()

    @property
    def top(self) -> int:
        return len(self.values) - 1

    @property
    def argument(self) -> dict[int, tuple[float, ...]]:
        """As `Kriging` takes them."""
        return {self.column: self.values}

    def only(self, ranks: list[int]) -> Self | None:
        """With those coarse levels and the finest; None if there are none."""
        values = tuple(self.values[i] for i in (*ranks, self.top))
        return self._replace(values=values, costs=()) if ranks else None

    def ranks(self, X: Tensor) -> Tensor:
        """`... x d` to `...`: the nearest level's."""
        x = X[..., self.column].detach()
        return torch.stack([(x - value).abs() for value in self.values], -1).argmin(-1)

    def counts(self, X: Tensor) -> Tensor:
        """Of `n x d` points, how many are at each level."""
        return self.ranks(X).bincount(minlength=len(self.values))

    def is_finest(self, X: Tensor) -> Tensor:
        return self.ranks(X) == self.top

    def holds(self, X: Tensor) -> Tensor:
        """Whether each point is at one of the levels, to the digits of a float32."""
        x = X[..., self.column]
        return torch.stack([(x - v).abs() <= 1e-6 * abs(v) for v in self.values]).any(0)

    def moved(self, X: Tensor, rank: int = -1) -> Tensor:
        """The same points at that level; by default, the finest."""
        X = X.clone()
        X[..., self.column] = self.values[rank]
        return X

    def cost(self, X: Tensor) -> Tensor:
        """`... x d` to `...`."""
        ranks = self.ranks(X)
        return torch.stack([(ranks == i).to(X) * x for i, x in enumerate(self.costs)]).sum(0)


def at_finest(levels: Levels | None, X: Tensor) -> Tensor:
    return X if levels is None else levels.moved(X)
