"""Turns what a user tells into finished runs, pairing rows with the runs that are pending."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import torch

from ..journal.records import Finished, Point
from ..numerics.checks import as_outputs, as_points
from ..simulators.base import Outcome


def told_runs(X: Any, Y: Any, causes: Sequence[str | None] | None, dim: int) -> list[Finished]:
    """The checked rows, not yet numbered."""
    points = as_points(X, "X", dim, "cpu").tolist()
    outputs = as_outputs(Y, "Y", len(points), "cpu").tolist()
    if causes is None:
        causes = [None] * len(points)
    if (
        isinstance(causes, str)
        or not hasattr(causes, "__len__")
        or len(causes) != len(points)
        or not all(cause is None or isinstance(cause, str) for cause in causes)
    ):
        raise ValueError(
            f"causes must be a list of {len(points)} entries, a string or None for each row of X; "
            f"got {causes!r:.200}."
        )
    return [
        Finished(None, tuple(x), Outcome.of_value(y, cause))
        for x, y, cause in zip(points, outputs, causes, strict=True)
    ]


def settle(told: Sequence[Finished], pending: Mapping[int, Point]) -> list[Finished]:
    """`told`, with the number and exact inputs of the pending run that each row answers, if any."""
    runs, waiting = list(told), dict(pending)
    # Exact matches go first, since two pending runs can round to the same float32 row.
    for dtype in (torch.float64, torch.float32):
        numbers_at: dict[Point, list[int]] = defaultdict(list)
        for number, x in waiting.items():
            numbers_at[tuple(torch.tensor(x, dtype=dtype, device="cpu").tolist())].append(number)
        for row, run in enumerate(runs):
            if run.number is None and numbers_at.get(run.x):
                number = numbers_at[run.x].pop(0)
                runs[row] = Finished(number, waiting.pop(number), run.outcome)
    return runs


def without_repeats(told: Sequence[Finished], saved: Sequence[Finished]) -> list[Finished]:
    """`told` less the rows of `saved`: telling again after a failed write must not count twice."""
    settled = settle(told, dict(enumerate(run.x for run in saved)))
    return [
        run
        for run, match in zip(told, settled, strict=True)
        if match.number is None or saved[match.number].outcome.y != run.outcome.y
    ]
