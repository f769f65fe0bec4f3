"""Whether a budget is enough for an answer."""

from typing import Any

import torch

from ..capacity import MAX_RUNS
from ..numerics.arrays import as_number
from ..numerics.checks import as_count
from .question import Question

# On a budget, for the rounding errors in a sum of costs.
ALLOWANCE = 1 + 1e-12


def as_budget(budget: Any, question: Question) -> float:
    """A number of runs or, with a fidelity, a cost."""
    advisor = question.advisor
    least, levels = advisor.least_runs, advisor.levels
    if levels is None:
        if max(number := as_count(budget, "budget", most=MAX_RUNS), question.spent) < least:
            raise ValueError(
                f"budget must be at least {least}, the fewest runs that the model can be fitted "
                f"to; got {number}."
            )
        return number
    cost, most = as_number(budget, "budget"), MAX_RUNS * levels.costs[-1]
    if cost is None or not 0 < cost <= most:
        raise ValueError(
            f"budget must be a cost above 0, and at most {most:g}, which is {MAX_RUNS:,} of the "
            f"dearest runs; got {budget!r}."
        )
    runs = question.runs()
    start = torch.cat([advisor.filler.at_every_level(runs), runs.pending])
    needed = question.spent + question.cost(start.tolist())
    if runs.at_finest(levels).distinct < least and cost * ALLOWANCE < needed:
        cure = (
            f"That includes the {question.spent:g} spent" if question.spent else "Or lower n_init"
        )
        raise ValueError(
            f"budget must be at least {needed:.12g} in the units of the levels' costs, to start "
            f"with {advisor.n_init} runs at the cheapest level and {least} at each other; got "
            f"{cost:g}. {cure}."
        )
    return cost
