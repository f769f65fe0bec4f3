"""Calls a user's function of `n x d` inputs, and reads what it returns."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..numerics.checks import as_outputs
from .base import Outcome

Function = Callable[[Tensor], Any]


def run_rows(
    f: Function, rows: Sequence[Sequence[float]], device: torch.device
) -> list[Outcome] | Outcome:
    """An outcome for each row, or a single one if the call failed as a whole."""
    X = torch.tensor(rows, dtype=torch.float64, device=device)
    try:
        returned = f(X)
    except (Exception, SystemExit) as error:  # wrapped scripts often fail through sys.exit
        return Outcome.of_error(error)
    if returned is None:  # NumPy would read a forgotten return as NaN
        return Outcome(cause="f must return its outputs; it returned None.", malformed=True)
    try:
        outputs = as_outputs(returned, "The output of f", len(rows), "cpu")
    except (ValueError, OverflowError, RuntimeError) as error:
        return Outcome(cause=str(error), malformed=True)
    return [Outcome.of_value(y) for y in outputs.tolist()]


def run_row(f: Function, row: Sequence[float]) -> Outcome:
    """One run as an executor's task: on the CPU, as a worker may have no GPU or be forked."""
    outcomes = run_rows(f, [row], torch.device("cpu"))
    return outcomes if isinstance(outcomes, Outcome) else outcomes[0]
