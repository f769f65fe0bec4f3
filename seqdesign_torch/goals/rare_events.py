"""The next runs for a probability of failure or a far quantile, and what is not yet explored."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from ..analysis.excursion import Excursion
from ..inputs.space import Space
from ..models.limits import CAUTION, LimitState
from ..models.regions import Region
from ..search.ascent import best_point
from ..search.greedy import greedy
from ..search.limits_variance import log_limits_variance
from .base import Memory, State

# This many runs try directions along which no run has gone that share of the radius.
_PROBES, _REACH = 8, 0.85
_DIRECTIONS = 512
# More do once the failures that are known are misjudged by less than this share of them.
_SETTLED = 2e-3


def edge_runs(excursion: Excursion, space: Space, q: int, pending: Tensor) -> Tensor:
    """Of q runs, those for the edges of regions: the share that they have of the uncertainty."""
    at_edge = excursion.at_edge
    if not at_edge.any():
        return excursion.sample.X[:0]
    logs = excursion.log_uncertainty()
    share = float(logs.flatten().softmax(0) @ at_edge.flatten().double())
    if not (count := int(space.rng.binomial(q, min(share, 1.0)))):
        return excursion.sample.X[:0]
    processes = dict.fromkeys(own for limit in excursion.limits for own in limit.processes)
    edges = [LimitState.outside(own) for own in processes if isinstance(own, Region)]
    # The candidates are the sample's, so they need no other test than the regions' walls.
    space = replace(space, contains=None, log_weight=None)
    return _informative(excursion, edges, at_edge, space, count, pending, polish=False)


def contour_runs(
    excursion: Excursion, space: Space, q: int, pending: Tensor, *search: Any
) -> Tensor:
    """q runs for the limits on the outputs' own models."""
    limits = [limit for limit in excursion.limits if not isinstance(limit.surrogate, Region)]
    return _informative(excursion, limits, ~excursion.at_edge, space, q, pending, *search)


def _informative(
    excursion: Excursion,
    limits: Sequence[LimitState],
    decided: Tensor,
    space: Space,
    q: int,
    pending: Tensor,
    sample_size: int = 400,
    num_candidates: int = 200,
    polish: bool = True,
) -> Tensor:
    """`decided` flags the excursion's margins that those limits decide."""
    X = excursion.sample.X
    logs = excursion.log_uncertainty().masked_fill(~decided, -1e300).logsumexp(0)
    rows, log_weights = excursion.chosen(logs, sample_size)
    sample = X[rows]
    # Flattened, so that lighter regions have candidates too.
    flat = (logs - logs.max()).clamp_min(-30) / 2
    candidates = space.allowed(X[excursion.chosen(flat, max(num_candidates, 4 * q))[0]])

    def choose(space: Space, held: Tensor) -> Tensor:
        score = log_limits_variance(limits, sample, log_weights, held, CAUTION)
        return best_point(score, space, candidates, num_starts=int(polish), maxiter=6, ftol=1e-2)[0]

    return greedy(choose, space.reaching(candidates), q, pending)


def _unexplored(state: State, probability: float) -> Tensor:
    """Points about as far out as the known failures, in directions that no run has tried.

    A model learns nothing of a second way to fail from the first, so a study looks there too.
    """
    space, runs, normal = state.space, _all_runs(state), state.space.inputs.normal_space
    if normal is None:
        return runs[:0]
    radius = float(np.clip(0.5 - ndtri(min(probability, 0.5)), 2.5, 6.5))
    # A slope hints at failures further on. A flat output shows them only to a run among them.
    if any(own.kind.is_clipped or own.regions for own in state.surrogates):
        radius = min(radius / _REACH, 7.0)
    X = space.allowed(normal.shell(radius, _DIRECTIONS, space.rng).to(runs))
    centre = space.to_unit(normal(np.zeros((1, normal.dim))).to(runs))
    ways, tried = space.to_unit(X) - centre, space.to_unit(runs) - centre
    if kinds := list(space.categories):  # a run explores its own categories only
        ways[:, kinds] = 0
        is_alike = (X[:, None, kinds] == runs[:, kinds]).all(2)
        reached = (ways @ tried.T).where(is_alike, -1)
    else:
        reached = ways @ tried.T
    return X[reached.amax(1) < _REACH * ways.square().sum(1)]


def _all_runs(state: State) -> Tensor:
    widest = max(state.surrogates, key=lambda own: len(own.seen))
    return torch.cat([widest.seen, state.surrogates[0].spent])


def unexplored_share(state: State, probability: float) -> float:
    """Until the first probes are made: how much more, as a share of that, the rest may hold."""
    if state.memory.get("probes", 0) >= _PROBES:
        return 0.0
    return min(3 * unexplored_directions(state, probability), 1.0)


def unexplored_directions(state: State, probability: float) -> float:
    """As a share of all."""
    return len(_unexplored(state, probability)) / _DIRECTIONS


def unexplored_lines(details: Mapping[str, Any], what: str) -> list[str]:
    if (share := details.get("unexplored", 0)) < 0.05:
        return []
    return [
        f"Not explored: {share:.0%} of the directions have no run that far out. "
        f"The interval cannot rule out another way to {what} there"
    ]


def next_runs(
    excursion: Excursion, state: State, probability: float, q: int, *search: Any
) -> tuple[Tensor, Memory]:
    """At first every other run probes an unexplored direction. Once the rest is known, all do."""
    space, runs, made = state.space, _all_runs(state), state.memory.get("probes", 0)
    probes = min((len(runs) + q) // 2 - len(runs) // 2, _PROBES - made)
    if made >= _PROBES:
        misjudged = float(excursion.log_uncertainty().flatten().logsumexp(0).exp())
        probes = q if misjudged < _SETTLED * probability else 0
    X = _unexplored(state, probability) if probes else runs[:0]
    probes, spent = min(probes, len(X)), state.surrogates[0].spent
    X = space.excluding(runs).farthest(X, probes) if probes else X[:0]
    X = torch.cat([X, edge_runs(excursion, space.excluding(X), q - probes, torch.cat([spent, X]))])
    if len(X) < q:
        pending = torch.cat([spent, X])
        X = torch.cat([X, contour_runs(excursion, space, q - len(X), pending, *search)])
    return X, {"probes": made + probes}
