"""Which limits are so far from binding that their models can do without a new fit."""

import torch
from torch import Tensor

from ...models.leave_one_out import standardised_squared_errors
from ...models.surrogate import Surrogate
from ...search.problem import Problem
from ..base import Proposal, State

# Far is a limit that still holds with its output this many standard deviations to its bad side,
# and then by this share of its spread over the runs, since at a run there is no uncertainty.
_CAUTION, _ROOM = 4.0, 0.1
# In standard deviations of a run's prediction from the others.
_SURPRISE = 3.0


def _is_surprised(surrogate: Surrogate, runs: int) -> bool:
    """By any of so many of the latest runs."""
    errors = standardised_squared_errors(surrogate.moments)[-max(runs, 1) :]
    return not errors.max() < _SURPRISE**2


@torch.no_grad()
def with_idle_limits(proposal: Proposal, state: State, problem: Problem, C: Tensor) -> Proposal:
    """Naming the outputs that are far from binding at all of `b x dc` controls, and well predicted.

    While a limit is broken at the first of those, the answer may yet move anywhere, and none is.
    """
    if len(state.surrogates) == 1:
        return proposal
    runs, awake = len(state.surrogates[0].X), set(state.surrogates)
    if (problem.at(C[0])[1:] <= 1e-3 * problem.spreads[1:]).all():
        far = (problem.cautious(0.0, _CAUTION).values(C) < -_ROOM * problem.spreads).all(0).tolist()
        near = [x.surrogate for x, is_far in zip(problem.states, far, strict=True) if not is_far]
        awake = {state.surrogates[0], *near}
    new = runs - state.memory.get("runs", 0)
    idle = [
        index
        for index, own in enumerate(state.surrogates)
        if own not in awake and not _is_surprised(own, new if "runs" in state.memory else 1)
    ]
    return proposal._replace(memory={**proposal.memory, "runs": runs}, idle=idle)
