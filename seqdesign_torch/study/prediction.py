"""Predictions, in the kind of container that their inputs came in."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..analysis.prediction import band, outside
from ..inputs.distributions import Inputs
from ..models.surrogate import Surrogate

_MOST_SHOWN = 20


@dataclass(frozen=True, repr=False, eq=False)
class Prediction:
    """n values each: tensors for tensors, series for a frame, and otherwise arrays.

    Attributes:
        mean: the output. On a logarithmic scale, the mean there, carried back.
        low, high: its 95% band. For a noisy simulator it is that of the mean output, not of a run.
        outside: flags of the rows that the runs do not cover, where even the band is a guess.
    """

    mean: Any
    low: Any
    high: Any
    outside: Any

    def __repr__(self) -> str:
        rows = list(zip(*(x.tolist() for x in vars(self).values()), strict=True))
        lines = ["{:>13.6g}{:>13.6g}{:>13.6g}{!s:>13}".format(*row) for row in rows[:_MOST_SHOWN]]
        more = [f"... {len(rows):,} rows in all"] if len(rows) > _MOST_SHOWN else []
        return "\n".join(["".join(f"{name:>13}" for name in vars(self)), *lines, *more])


@torch.no_grad()
def predict(surrogate: Surrogate, inputs: Inputs, X: Any, name: str) -> Prediction:
    rows = inputs.points(X, "X").to(surrogate.X)
    columns = (*band(surrogate, rows), outside(surrogate, rows))
    return Prediction(*(_like(X, column, name) for column in columns))


def _like(given: Any, column: Tensor, name: str) -> Any:
    if isinstance(given, Mapping):
        given = max(given.values(), key=lambda x: getattr(x, "ndim", 0))
    if isinstance(given, Tensor):
        floats = given.is_floating_point() and column.is_floating_point()
        return column.to(given.device, given.dtype if floats else column.dtype)
    if hasattr(given, "iloc"):
        import pandas as pd

        # A series of the inputs' names is one row.
        index = given.index if len(given) == len(column) else None
        return pd.Series(column.cpu().numpy(), index, name=name)
    return column.cpu().numpy()
