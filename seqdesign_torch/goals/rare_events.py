"""The next runs for a probability of failure or a far quantile, and what is not yet explored."""

from typing import Any

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from ..analysis.excursion import Excursion
from ..inputs.space import Space
from ..inputs.space_filling import distances
from ..models.limits import CAUTION
from ..numerics.normal import sobol_normal
from ..search.ascent import best_point
from ..search.greedy import greedy
from ..search.limits_variance import log_limits_variance
from .base import Memory, State

# At most this many runs try directions whose nearest run is further than that share of the radius.
_PROBES, _GAP = 8, 0.55
_DIRECTIONS = 512


def edge_runs(excursion: Excursion, space: Space, q: int) -> Tensor:
    """Of q runs, those for the edges of regions: the share that they have of the uncertainty."""
    X, at_edge = excursion.sample.X, excursion.at_edge
    if not at_edge.any():
        return X[:0]
    logs = excursion.log_uncertainty()
    share = float(logs.flatten().softmax(0) @ at_edge.flatten().double())
    if not (count := int(space.rng.binomial(q, min(share, 1.0)))):
        return X[:0]
    logs = logs - 4 * (excursion.margins / excursion.sds).square()
    rows = excursion.chosen(logs.masked_fill(~at_edge, -torch.inf).logsumexp(0), max(32, 4 * q))[0]
    return space.farthest(space.fresh(X[rows]), count)


def _informative(
    excursion: Excursion,
    space: Space,
    q: int,
    pending: Tensor,
    sample_size: int = 400,
    num_candidates: int = 200,
    polish: bool = True,
) -> Tensor:
    X = excursion.sample.X
    logs = excursion.log_uncertainty().masked_fill(excursion.at_edge, -1e300).logsumexp(0)
    rows, log_weights = excursion.chosen(logs, sample_size)
    sample = X[rows]
    # Flattened, so that lighter regions have candidates too.
    flat = (logs - logs.max()).clamp_min(-30) / 2
    candidates = space.allowed(X[excursion.chosen(flat, max(num_candidates, 4 * q))[0]])

    def choose(space: Space, held: Tensor) -> Tensor:
        score = log_limits_variance(excursion.limits, sample, log_weights, held, CAUTION)
        return best_point(score, space, candidates, num_starts=int(polish), maxiter=6, ftol=1e-2)[0]

    return greedy(choose, space.reaching(candidates), q, pending)


def _unexplored(state: State, probability: float) -> Tensor:
    """Points about as far out as the known failures, in directions that no run has tried.

    A model learns nothing of a second way to fail from the first, so a study looks there too.
    """
    space, runs, normal = state.space, _all_runs(state), state.space.inputs.normal_space
    if normal is None or state.memory.get("probes", 0) >= _PROBES:
        return runs[:0]
    radius = float(np.clip(0.5 - ndtri(min(probability, 0.5)), 2.5, 6.5))
    U = sobol_normal(_DIRECTIONS, normal.dim, space.rng)
    X = space.allowed(normal(radius * U / np.linalg.norm(U, axis=1, keepdims=True)).to(runs))
    unit = space.to_unit(X)
    gaps = distances(unit, space.to_unit(runs)).amin(1)
    return X[gaps > _GAP * (unit - unit.mean(0)).norm(dim=1).median()]


def _all_runs(state: State) -> Tensor:
    return torch.cat([state.surrogates[0].X, state.surrogates[0].spent])


def unexplored_share(state: State, probability: float) -> float:
    """How much more probability, as a share of that, the directions not yet probed may hold."""
    return min(3 * len(_unexplored(state, probability)) / _DIRECTIONS, 1.0)


def next_runs(
    excursion: Excursion, state: State, probability: float, q: int, *search: Any
) -> tuple[Tensor, Memory]:
    """Every other run is a probe, while there are unexplored directions."""
    space, runs, made = state.space, _all_runs(state), state.memory.get("probes", 0)
    X = _unexplored(state, probability)
    probes = min((len(runs) + q) // 2 - len(runs) // 2, len(X), _PROBES - made)
    X = space.excluding(runs).farthest(X, probes) if probes else X[:0]
    X = torch.cat([X, edge_runs(excursion, space.excluding(X), q - probes)])
    if len(X) < q:
        pending = torch.cat([state.surrogates[0].spent, X])
        X = torch.cat([X, _informative(excursion, space, q - len(X), pending, *search)])
    return X, {"probes": made + probes}
