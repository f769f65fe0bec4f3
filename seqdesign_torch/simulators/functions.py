"""Calls a user's function of `n x d` inputs, and reads what it returns."""

from collections.abc import Callable, Sequence
from typing import Any

import torch

from .base import Outcome, outcomes_of
from .outputs import Outputs
from .seeds import seeded

Function = Callable[..., Any]  # of `n x d` inputs, and perhaps of a `seed` for each row


def run_rows(
    f: Function,
    outputs: Outputs,
    rows: Sequence[Sequence[float]],
    device: torch.device,
    seeds: Sequence[int] = (),
) -> list[Outcome] | Outcome:
    """An outcome for each row, or a single one if the call failed as a whole."""
    X = torch.tensor(rows, dtype=torch.float64, device=device)
    try:
        returned = f(X, **seeded(f, list(seeds)))
    except (Exception, SystemExit) as error:  # wrapped scripts often fail through sys.exit
        return Outcome.of_error(error)
    return outcomes_of(returned, outputs, len(rows), "f")


def run_row(
    f: Function, outputs: Outputs, row: Sequence[float], seed: int | None = None
) -> Outcome:
    """One run as an executor's task: on the CPU, as a worker may have no GPU or be forked."""
    outcomes = run_rows(f, outputs, [row], torch.device("cpu"), [seed] if seed else [])
    return outcomes if isinstance(outcomes, Outcome) else outcomes[0]
