"""A study's runs as tensors, as one question sees them."""

from collections.abc import Collection, Iterable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..journal.records import Point
from ..journal.replay import Run
from ..models.kriging import HOST_RUNS
from ..models.runs import Runs
from ..numerics.threads import one_thread
from ..tables.curves import Curve, Value
from ..tables.numbers import side_of


def threads_for(runs: int) -> AbstractContextManager[None]:
    """One while the runs are few, since the simulator may have the other cores."""
    return one_thread(runs <= HOST_RUNS)


def matrix(rows: Iterable[Iterable[float]], width: int, device: Any = "cpu") -> Tensor:
    return torch.tensor(list(rows), dtype=torch.float64, device=device).reshape(-1, width)


def runs_of(
    runs: Collection[Run], pending: Iterable[Point], outputs: Sequence[str], dim: int
) -> Runs:
    successes = [run for run in runs if run.has(outputs)]
    values = [[run.y[name] for name in outputs] for run in successes]
    return Runs(
        matrix((run.x for run in successes), dim),
        matrix((list(map(_level, row)) for row in values), len(outputs)),
        matrix((run.x for run in runs if run.has_failed and not run.has(outputs)), dim),
        matrix(pending, dim),
        matrix((list(map(side_of, row)) for row in values), len(outputs)),
        {
            i: torch.from_numpy(np.array(column))
            for i, column in enumerate(zip(*values, strict=True))
            if isinstance(column[0], Curve)
        },
    )


def _level(value: Value) -> float:
    return sum(value) / len(value) if isinstance(value, Curve) else value
