"""The next runs towards the best controls over an environment, under limits."""

from dataclasses import replace

import torch
from torch import Tensor

from ..inputs.sample import Sample
from ..inputs.space import Space
from ..models.paths import sample_errors
from .greedy import greedy
from .problem import Problem

# Standard deviations of optimism, by turns: the first explores, the last checks the answer.
_OPTIMISM = (2.0, 1.0, 0.0)


def starts_for(problem: Problem, coarse: Sample, known: Tensor, count: int) -> Tensor:
    """The first of the `known` controls, then the best of those spread out or near any of them.

    They are judged on fewer conditions.
    """
    space, size = problem.space, max(2**15 // len(coarse.X), 128) // 2
    C = torch.cat([space.candidates(min(size, 512)), space.around(known, min(size, 256))])
    best = replace(problem, conditions=coarse).ranked(C, count)
    if not (problem.at(best[0])[1:] <= 0).all():
        best = problem.nearest(best)
    return torch.cat([known[:1], best, space.switched(known[0], 2 * count)])


def _telling(problem: Problem, index: int, rows: Tensor, candidates: Tensor) -> tuple[Tensor, ...]:
    """The variance that a run at each candidate takes from a term, and that term on some paths.

    By Stein's lemma, the term's covariance with a run is that of its mean gradient.
    """
    processes, rng = problem.states[index].processes, problem.space.rng
    points = {own: own.moments.project_sample(rows) for own in processes}
    with torch.enable_grad():
        paths = {
            own: (x.mean + sample_errors(own.moments, x, 64, rng, rank=32)).requires_grad_()
            for own, x in points.items()
        }
        values = problem.term(index, paths)
        slopes = torch.autograd.grad(values.mean(), list(paths.values()), materialize_grads=True)
    told = torch.zeros_like(candidates[:, 0])
    for own, slope in zip(processes, slopes, strict=True):
        moments, runs = own.moments, own.moments.project_sample(candidates)
        left = runs.variance + moments.noise_at(candidates)
        cross = moments.covariance(runs, points[own])
        share = own.told_share(runs) * (left > moments.floor)
        told += (cross @ slope.sum(0)).square() / left.maximum(moments.floor) * share
    return told, values.detach()


def _best_conditions(problem: Problem, controls: Tensor, space: Space) -> Tensor:
    """The row at those controls that tells most of the objective and the limits that may bind."""
    rows = problem.rows(controls)
    inside = rows[space.inputs.contains(rows)]
    candidates = space.fresh(space.allowed(inside if len(inside) else rows.clamp(*space.bounds)))
    total = torch.zeros_like(candidates[:, 0])
    for index, size in enumerate(problem.steepness(controls)):
        told, paths = _telling(problem, index, rows, candidates)
        matters = 1.0 if not index or paths.mean() + 4 * paths.std() > -1e-3 * size else 1e-6
        total += matters * told / size.square()
    return candidates[total.argmax()][None]


def _few(controls: Space, known: Tensor, optimism: float) -> Tensor:
    """To explore among. A run that scatters tells so little that the best would get them all."""
    if optimism == _OPTIMISM[0]:
        return controls.candidates(4)
    return torch.cat([controls.candidates(16), controls.around(known, 16)])


@torch.no_grad()
def search_robust(
    problem: Problem, coarse: Sample, known: Tensor, space: Space, q: int, pending: Tensor
) -> tuple[Tensor, Tensor]:
    """`q x d` runs in `space`, at the controls that are best under optimism; and the first's.

    `known` are promising controls.
    """
    chosen, scatters = [], any(state.surrogate.scatter for state in problem.states)

    def choose(space: Space, held: Tensor) -> Tensor:
        ahead = problem.given(held)
        optimism = _OPTIMISM[ahead.runs % len(_OPTIMISM)]
        hopeful = ahead.cautious(-optimism, -optimism)
        if scatters and optimism:
            chosen.append(hopeful.ranked(_few(problem.space, known, optimism))[0])
        else:
            chosen.append(hopeful.solved(starts_for(hopeful, coarse, known, 1), 10))
        return _best_conditions(ahead, chosen[-1], space)

    return greedy(choose, space, q, pending), chosen[0]
