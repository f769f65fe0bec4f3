"""The next runs towards the best run that meets every limit."""

import torch
from torch import Tensor

from ..inputs.space import Space
from ..numerics.chunks import map_rows
from ..numerics.normal import log_expected_improvement
from .ascent import Score, best_point
from .greedy import greedy
from .problem import Problem

# What is better in another category lies along its own limits, where random points rarely fall.
_SWITCHES = 4


def log_chances(problem: Problem, X: Tensor, best: float | None) -> Tensor:
    """At `b x d` runs, log EI on the objective's excess `best` and each limit's log probability."""
    states = problem.states
    means, variances = zip(
        *problem.outputs.marginals([X] * len(states), [True] * len(states)), strict=True
    )
    floors = torch.stack([state.surrogate.moments.floor for state in states])
    sd = torch.stack(variances, 1).maximum(floors / 4).sqrt()
    excess = torch.stack([x.excess(mean) for x, mean in zip(states, means, strict=True)], 1)
    gain = 0 * sd[:, 0] if best is None else log_expected_improvement(best - excess[:, 0], sd[:, 0])
    limits = torch.special.log_ndtr((-excess / sd)[:, 1:].clamp_min(-1e8))
    return torch.cat([gain[:, None], limits], 1)


def _next_run(problem: Problem, space: Space, leaders: Tensor, best: float | None) -> Tensor:
    def scoring(problem: Problem) -> Score:
        return lambda X: map_rows(
            lambda x: log_chances(problem, x[:, 0], best).sum(1), X, problem.runs
        )

    spread = space.fresh(torch.cat([space.candidates(768), space.around(leaders, 256)]))
    logs = log_chances(problem, spread, best)
    rows = logs.sum(1).topk(min(8, len(spread))).indices
    # Limits that surely hold at all the best candidates would only slow the climb.
    uncertain = scoring(problem.only(logs[rows].amin(0) < -1e-6))
    climbed = best_point(uncertain, space, spread[rows], num_starts=2, maxiter=8, ftol=1e-3)[0]
    # Ascent crawls along limits that bind, where a constrained solver does not.
    starts = torch.cat([leaders[:1], climbed, space.switched(leaders[0], _SWITCHES)])
    ends = [problem.cautious(0.0, 1.0).ends(starts, 12)]
    ends.append(problem.cautious(0.0, 0.1).ends(ends[0][:1], 4))
    candidates = space.allowed(torch.cat([climbed, *ends, spread[rows]]))
    return best_point(scoring(problem), space, candidates, num_starts=0)[0]


@torch.no_grad()
def search_constrained(
    problem: Problem, leaders: Tensor, best: float | None, q: int, pending: Tensor
) -> tuple[Tensor, Tensor]:
    """`q x d` runs, and the first one's log EI times its chance of meeting the limits.

    `best` is the excess of the best feasible run. With none, the search is for any that is.
    """
    gains = []

    def choose(space: Space, held: Tensor) -> Tensor:
        bars = [] if best is None else [best]
        if len(held):  # believe the means there
            values = problem.values(held)
            bars += values[(values[:, 1:] <= 0).all(1), 0].tolist()
        ahead, bar = problem.given(held), min(bars, default=None)
        point = _next_run(ahead, space, leaders, bar)
        gains.append(log_chances(ahead, point, bar).sum())
        return point

    return greedy(choose, problem.space, q, pending), gains[0]
