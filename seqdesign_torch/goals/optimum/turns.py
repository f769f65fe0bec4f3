"""The default search for an optimum: local steps in a learnt metric, by turns with global ones."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...models.surrogate import Surrogate
from ...numerics.multipoint import MAX_POINTS
from ..base import Answer, Memory, Proposal, State
from .basins import Marks, mark, open_basin
from .best_run import BestRun, Workings
from .idle import with_idle_limits
from .local_steps import local_steps, miss, nearby_interval, settled

# The metric has d² numbers to learn, and beyond this the runs are too few.
_MOST_INPUTS = 40
# The global share starts at the most, and is there again once a global run is the best. Each
# global run shrinks it.
_MOST, _LEAST, _DECAY = 0.25, 0.1, 0.8
# A global model that misses the best runs by this share of their differences needs no help.
_RESOLVED = 1e-3
# While most steps are local, it is fitted again only once the runs have grown by this factor.
_GROWTH = 1.5


class Turns(NamedTuple):
    """What the journal keeps from step to step."""

    share: float = _MOST  # of single runs, those that are global
    credit: float = 0.0  # how much of a global run is due
    last: Sequence[float] | None = None  # the mark of the latest, until it has been rewarded
    local: Memory | None = None  # what the local steps have learnt in their basin
    exhausted: Marks = ()
    kept: Memory | None = None  # what they had learnt in the best of those, for the answer
    gains: Sequence[float] = (0.0, 0.0)  # the latest expected improvements, local and global
    fitted_at: int = 0  # the runs when the global model was last fitted
    reach: float | None = None  # of the last interval, if the next step is local and keeps it

    @classmethod
    def of(cls, state: State) -> "Turns":
        return cls(**state.memory.get("turns", {}))

    def kept_in(self, proposal: Proposal) -> Proposal:
        return proposal._replace(memory={**proposal.memory, "turns": self._asdict()})


def takes_turns(state: State) -> bool:
    """Whether a local model may stand in for the objective's, and move all but categories."""
    whole, space = state.surrogates[0], state.space
    varying = space.inputs.dim - len(space.inputs.constants) - len(space.categories)
    is_free = 0 < int(space.free.sum()) == varying <= _MOST_INPUTS
    # A local model knows only the finest runs, and needs enough for a quadratic.
    knows_less = whole.moments.prior.levels and len(whole.X) < (varying + 1) * (varying + 2)
    return whole.is_default and not whole.kind.levels and is_free and not knows_less


def _resolves(whole: Surrogate, rows: np.ndarray) -> bool:
    count = min(len(rows) // 2 + 1, 4 * whole.X.shape[1])
    best = torch.as_tensor(rows[:count], device=whole.X.device)
    X, y = whole.X[best], whole.y[best]
    return bool(miss(whole, X, y) < _RESOLVED * (y - y[0]).abs().quantile(0.5))


class ByTurns(NamedTuple):
    solver: BestRun  # which searches either model

    @torch.no_grad()
    def estimate(self, state: State, thorough: bool) -> Answer:
        """If `thorough`, the local model speaks for the best run's neighbourhood."""
        solver, turns = self.solver, Turns.of(state)
        quick = solver.estimate(state, thorough=False, reach=0.0 if thorough else turns.reach)
        if not thorough:
            return quick
        if quick.workings.lacks_a_run:
            return solver.estimate(state, thorough)
        runs = state, solver.sign, quick.workings.ranking
        rows, going = open_basin(*runs, []), open_basin(*runs, turns.exhausted)
        learnt = turns.local if np.array_equal(going, rows) else turns.kept
        if not len(rows) or (local := settled(solver.sign, state, rows, learnt or {})) is None:
            return solver.estimate(state, thorough)
        nearby = nearby_interval(solver, state, local, rows, quick.workings.ranking)
        elsewhere = state.space.keeping(lambda X: ~local.near.holds(X))
        answer = solver.estimate(state._replace(space=elsewhere), thorough)
        ends, details = (*nearby, *answer.interval), {**answer.details, "nearby_interval": nearby}
        return replace(answer, interval=(min(ends), max(ends)), details=details)

    def next_runs(self, state: State, answer: Answer, q: int) -> Proposal:
        whole, turns, workings = state.surrogates[0], Turns.of(state), answer.workings
        rows = open_basin(state, self.solver.sign, workings.ranking, turns.exhausted)
        if not len(rows) or workings.lacks_a_run or _resolves(whole, rows):
            return turns._replace(reach=None).kept_in(self.solver.next_runs(state, answer, q))
        if turns.last == mark(state.space, workings.leaders[0]):
            turns = turns._replace(share=_MOST, last=None)
        # Local runs side by side tell less than in a row, and do little for the models of limits.
        is_alone = q == 1 and not len(whole.pending) and not self.solver.limits
        is_best = int(rows[0]) == int(workings.ranking.order[0])
        due = turns.share if is_alone and is_best else q / 2
        count = min(q - math.floor(turns.credit + due), MAX_POINTS // 2)

        X, turns = self._near(state, turns, rows, count, is_best)
        turns = turns._replace(credit=max(turns.credit + due - (q - len(X)), 0.0))
        if (near := len(X)) < q:
            X, turns = self._with_far(state, turns, workings, X, q)
        proposal, places = (
            Proposal(X, answer, max(turns.gains), exact=near),
            torch.cat([workings.leaders[:1], X]),
        )
        proposal = with_idle_limits(proposal, state, workings.problem, places)

        is_local_next, runs = turns.credit + due < 1, len(whole.X) + 1
        if is_local_next or (is_alone and runs < _GROWTH * turns.fitted_at):
            proposal = proposal._replace(idle=[0, *proposal.idle])
        else:
            turns = turns._replace(fitted_at=runs)
        reach = answer.interval[1] - answer.interval[0] if is_local_next else None
        return turns._replace(reach=reach).kept_in(proposal)

    def _near(
        self, state: State, turns: Turns, rows: np.ndarray, q: int, is_best: bool
    ) -> tuple[Tensor, Turns]:
        whole = state.surrogates[0]
        if q < 1:
            return whole.X[:0], turns
        X, gain, learnt = local_steps(self.solver, state, rows, q, turns.local or {})
        if learnt is None:
            exhausted = [*turns.exhausted, mark(state.space, whole.X[rows[0]])]
            turns = turns._replace(exhausted=exhausted, kept=turns.local if is_best else turns.kept)
        return X, turns._replace(local=learnt, gains=[gain if is_best else 0.0, turns.gains[1]])

    def _with_far(
        self, state: State, turns: Turns, workings: Workings, X: Tensor, q: int
    ) -> tuple[Tensor, Turns]:
        """The local runs `X`, brought up to q."""
        (whole, *limited), space, _ = state
        ahead = replace(whole, pending=torch.cat([whole.pending, X]))
        problem = self.solver.problem([ahead, *limited], space.excluding(X))
        far, gain = self.solver.search(problem, workings.leaders, workings.bar, q - len(X))
        share, gains = max(turns.share * _DECAY, _LEAST), [turns.gains[0], gain]
        return torch.cat([X, far]), turns._replace(
            share=share, last=mark(space, far[0]), gains=gains
        )
