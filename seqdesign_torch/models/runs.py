"""A study's runs, as its models take them."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import torch
from torch import Tensor

from ..inputs.levels import Levels


class Runs(NamedTuple):
    """float64 on the CPU. `X` and `Y` are the successes, in the order in which they finished."""

    X: Tensor
    Y: Tensor  # a column for each of the goal's outputs
    failed: Tensor
    pending: Tensor
    sides: Tensor  # like Y: 1 where a run gave only "more than" that, -1 for "less than", or 0
    curves: Mapping[int, Tensor] = MappingProxyType({})  # by column, `n x m`; Y has their means

    @property
    def tried(self) -> Tensor:
        return torch.cat([self.X, self.failed, self.pending])

    @property
    def all_equal(self) -> bool:
        return not any((x[:1] != x).any() for x in (self.Y, self.sides, *self.curves.values()))

    @property
    def distinct(self) -> int:
        """How many different inputs have succeeded."""
        return len(self.X.unique(dim=0)) if len(self.X) else 0

    def values(self, index: int) -> Tensor:
        """One output's, `n x m`, where m is 1 unless it is a curve."""
        return self.curves.get(index, self.Y[:, index, None])

    def with_values(self, index: int, values: Tensor) -> "Runs":
        Y = self.Y.clone()
        Y[:, index] = values.mean(1)
        curves = {i: values if i == index else own for i, own in self.curves.items()}
        return self._replace(Y=Y, curves=curves)

    def only(self, rows: Tensor) -> "Runs":
        """With those of the successes."""
        curves = {i: values[rows] for i, values in self.curves.items()}
        return self._replace(X=self.X[rows], Y=self.Y[rows], sides=self.sides[rows], curves=curves)

    def at_finest(self, levels: Levels | None) -> "Runs":
        if levels is None:
            return self
        failed, pending = (X[levels.is_finest(X)] for X in (self.failed, self.pending))
        return self.only(levels.is_finest(self.X))._replace(failed=failed, pending=pending)
