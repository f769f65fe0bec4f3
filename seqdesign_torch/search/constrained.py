"""The next runs towards the best controls under limits, with or without an environment."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ..inputs.space_filling import distances
from ..models.paths import sample_errors
from ..numerics.chunks import map_rows
from ..numerics.normal import log_expected_improvement
from .ascent import Score, best_point
from .problem import Design, Term, span_weights

# Standard deviations of optimism, by turns: the first explores, the last checks the answer.
_OPTIMISM = (2.0, 1.0, 0.0)


def log_chances(design: Design, X: Tensor, best: float | None) -> Tensor:
    """At `b x d` runs, log EI on the badness `best` and each limit's log probability."""
    logs = []
    for index, term in enumerate(design.terms):
        points = term.process.project(X)
        sd = points.variance.maximum(term.process.floor / 4).sqrt()
        badness = term.badness(points.mean)
        if index:
            logs.append(torch.special.log_ndtr((-badness / sd).clamp_min(-1e8)))
        else:
            logs.append(0 * sd if best is None else log_expected_improvement(best - badness, sd))
    return torch.stack(logs, 1)


def _next_feasible(design: Design, leaders: Tensor, best: float | None, tried: Tensor) -> Tensor:
    region = design.region

    def scoring(design: Design) -> Score:
        return lambda X: map_rows(
            lambda x: log_chances(design, x[:, 0], best).sum(1), X, len(tried)
        )

    def fresh(X: Tensor) -> Tensor:
        return X[distances(region.to_unit(X), region.to_unit(tried)).amin(1) > 1e-8]

    spread = fresh(torch.cat([region.candidates(768), region.around(leaders, 256)]))
    logs = log_chances(design, spread, best)
    rows = logs.sum(1).topk(min(8, len(spread))).indices
    # Limits that surely hold at all the best candidates would only slow the climb.
    doubtful = design.only(logs[rows].amin(0) < -1e-6)
    climbed = best_point(
        scoring(doubtful), region, spread[rows], num_starts=2, maxiter=8, ftol=1e-3
    )[0]
    # Ascent crawls along limits that bind, where a constrained solver does not.
    ends = [design.cautious(0.0, 1.0).ends(torch.cat([leaders[:1], climbed]), 12)]
    ends.append(design.cautious(0.0, 0.1).ends(ends[0][:1], 4))
    candidates = fresh(region.allowed(torch.cat([climbed, *ends, spread[rows]])))
    return best_point(scoring(design), region, candidates, num_starts=0)[0]


@torch.no_grad()
def search_feasible(
    design: Design, leaders: Tensor, best: float | None, q: int, pending: Tensor
) -> tuple[Tensor, Tensor]:
    """`q x d` runs, and the first one's log EI times its chance of meeting the limits.

    `best` is the badness of the best feasible run. With none, the search is for any that is.
    """
    X, runs, gain = pending, design.terms[0].process.X, None
    for j in range(q):
        if len(X):  # believe the means at the pending runs
            values = design.cautious(0.0, 0.0).values(X)
            feasible = values[(values[:, 1:] <= 0).all(1), 0].tolist()
            best = min([*feasible, *([] if best is None else [best])], default=None)
        ahead = design.after(X)
        X = torch.cat([X, _next_feasible(ahead, leaders, best, torch.cat([runs, X]))])
        gain = gain if j else log_chances(ahead, X[-1:], best).sum()
    assert gain is not None
    return X[len(pending) :], gain


def starts_for(design: Design, coarse: Design, known: Tensor, count: int) -> Tensor:
    """The best of controls that are spread out or near `known` ones, judged on fewer conditions."""
    region = design.region
    size = max(2**15 // len(coarse.conditions.weights), 128) // 2
    C = torch.cat([region.candidates(min(size, 512)), region.around(known, min(size, 256))])
    best = replace(coarse, terms=design.terms, caution=design.caution).ranked(C, count)
    return best if (design.at(best[0])[1:] <= 0).all() else design.nearest(best)


def _telling(
    term: Term, rows: Tensor, weights: Tensor, candidates: Tensor, design: Design
) -> tuple[Tensor, Tensor]:
    """The variance that a run at each candidate takes from a term, and that term's paths.

    By Stein's lemma, the term's covariance with a run is that of its mean gradient.
    """
    process = term.process
    points, runs = process.project_sample(rows), process.project_sample(candidates)
    with torch.enable_grad():
        paths = (
            points.mean + sample_errors(process, points, 64, design.region.rng, rank=32)
        ).requires_grad_()
        badness = term.badness(paths)
        values = (span_weights(badness.detach(), weights, term.span) * badness).sum(1)
        slopes = torch.autograd.grad(values.mean(), paths)[0].sum(0)
    left = runs.variance + process.noise
    told = (process.covariance(runs, points) @ slopes).square() / left.maximum(process.floor)
    return told * (left > process.floor), values.detach()


def _best_conditions(
    design: Design, controls: Tensor, allowed: Callable[[Tensor], Tensor]
) -> Tensor:
    """The row at those controls that tells most of the objective and the limits that may bind."""
    rows, weights = design.conditions.rows(controls), design.conditions.weights
    candidates, sizes = allowed(rows), design.steepness(controls)
    total = torch.zeros_like(candidates[:, 0])
    for index, (term, size) in enumerate(zip(design.terms, sizes, strict=True)):
        told, paths = _telling(term, rows, weights, candidates, design)
        matters = 1.0 if not index or paths.mean() + 4 * paths.std() > -1e-3 * size else 1e-6
        total += matters * told / size.square()
    return candidates[total.argmax()]


@torch.no_grad()
def search_robust(
    design: Design,
    coarse: Design,
    known: Tensor,
    q: int,
    pending: Tensor,
    allowed: Callable[[Tensor], Tensor],
) -> tuple[Tensor, Tensor]:
    """`q x d` runs, at the controls that are best under optimism; and the first one's controls.

    `known` are promising controls, and `allowed` keeps the rows that can be run.
    """
    X, first = pending, known[0]
    for j in range(q):
        ahead = design.after(X)
        optimism = _OPTIMISM[len(ahead.terms[0].process.y) % len(_OPTIMISM)]
        hopeful = ahead.cautious(-optimism, -optimism)
        starts = torch.cat([known[:1], starts_for(hopeful, coarse, known, 1)])
        controls = hopeful.solved(starts, 10)
        X = torch.cat([X, _best_conditions(ahead, controls, allowed)[None]])
        first = first if j else controls
    return X[len(pending) :], first
