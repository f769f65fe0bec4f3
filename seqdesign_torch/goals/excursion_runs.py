"""The next runs for a probability of failure or a far quantile, and the doubt that is left."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from ..acquisition.excursion import Between, LogLimitsVariance
from ..analysis.excursion import Excursion
from ..analysis.hazards import Edge, Hazard, Side
from ..inputs.space_filling import distances, farthest_rows
from ..models.inflation import OVERFIT, error_inflation
from ..numerics.normal import sobol_normal
from .base import State, greedy_batch

# On the model's standard deviations. It keeps in play what the model has only just ruled out.
_INFLATION = 1.5
# At most this many runs try directions whose nearest run is further than that share of the radius.
_PROBES, _GAP = 8, 0.55
_DIRECTIONS = 512


def sides_of(state: State, bounds: Sequence[tuple[float, float]]) -> list[Hazard]:
    """The hazards of one output's `(sign, level)` bounds, with the cliffs that break them."""
    edges = [Edge.of(state.inputs, state.X, cliff.rows) for cliff in state.cliffs]
    hazards: list[Hazard] = [
        Side(state.moments, sign, float(state.scale(state.y.new_tensor(level))), _INFLATION, edges)
        for sign, level in bounds
    ]
    for cliff, edge in zip(state.cliffs, edges, strict=True):
        hazards += [edge] * any(sign * (cliff.low - level) > 0 for sign, level in bounds)
    return hazards


def _limits(hazards: Sequence[Hazard]) -> list[Between]:
    """One for each process, with its tightest levels."""
    found: dict[int, Between] = {}
    for side in (hazard for hazard in hazards if isinstance(hazard, Side)):
        old = found.get(
            id(side.process), Between(side.process, -math.inf, math.inf, side.inflation)
        )
        low, high = (-math.inf, side.level) if side.sign > 0 else (side.level, math.inf)
        found[id(side.process)] = old._replace(low=max(old.low, low), high=min(old.high, high))
    return list(found.values())


def _informative(
    state: State,
    excursion: Excursion,
    q: int,
    sample_size: int,
    num_candidates: int,
    polish: bool,
) -> Tensor:
    """The edges of regions get the share of the runs that they have of the doubt."""
    X, logs = excursion.sample.X, excursion.log_doubts()
    is_edge = torch.tensor([isinstance(h, Edge) for h in excursion.hazards], device=X.device)
    at_edge = int(
        state.rng.binomial(q, min(float(logs.logsumexp(1).softmax(0) @ is_edge.double()), 1.0))
    )
    runs, pending = X[:0], state.pending
    if at_edge:
        z = (excursion.margins / excursion.sds)[is_edge].abs().amin(0)
        rows = excursion.chosen(logs[is_edge].logsumexp(0) - 4 * z.square(), max(32, 4 * q))[0]
        doubtful, in_box = state.untried(X[rows]), state.inputs.in_box
        runs = doubtful[
            farthest_rows(in_box(doubtful), in_box(torch.cat([state.X, pending])), at_edge)
        ]
    if at_edge == q:
        return runs
    doubt = logs[~is_edge].logsumexp(0)
    rows, log_weights = excursion.chosen(doubt, sample_size)
    limits = _limits(excursion.hazards)
    criterion = LogLimitsVariance(
        state.model, limits, X[rows], log_weights, torch.cat([pending, runs])
    )
    # Flattened, so that lighter regions have candidates too.
    flat = (doubt - doubt.max()).clamp_min(-30) / 2
    candidates = state.region.allowed(X[excursion.chosen(flat, max(num_candidates, 4 * q))[0]])
    search = {"num_starts": int(polish), "maxiter": 6, "ftol": 1e-2}
    region = state.region.reaching(candidates)
    return torch.cat(
        [runs, greedy_batch(criterion, region, state.untried(candidates), q - at_edge, **search)]
    )


def _unexplored(state: State, probability: float) -> Tensor:
    """Points about as far out as the known failures, in directions that no run has tried.

    A model learns nothing of a second way to fail from the first, so a study looks there too.
    """
    inputs, runs = state.inputs, torch.cat([state.X, state.pending])
    if inputs.normal_space is None or state.memory.get("probes", 0) >= _PROBES:
        return runs[:0]
    radius = float(np.clip(0.5 - ndtri(min(probability, 0.5)), 2.5, 6.5))
    U = sobol_normal(_DIRECTIONS, inputs.dim, state.rng)
    X = inputs.normal_space(radius * U / np.linalg.norm(U, axis=1, keepdims=True)).to(runs)
    X = state.region.allowed(X)
    unit = inputs.in_box(X)
    gaps = distances(unit, inputs.in_box(runs)).amin(1)
    return X[gaps > _GAP * (unit - unit.mean(0)).norm(dim=1).median()]


def _probes(state: State, probability: float, q: int) -> Tensor:
    """Of the next q runs, every other one, while there are unexplored directions."""
    X, runs = _unexplored(state, probability), torch.cat([state.X, state.pending])
    made = state.memory.get("probes", 0)
    count = min((len(runs) + q) // 2 - len(runs) // 2, len(X), _PROBES - made)
    state.memory["probes"] = made + count
    in_box = state.inputs.in_box
    return X[farthest_rows(in_box(X), in_box(runs), count)] if count else X[:0]


def next_runs(
    state: State,
    excursion: Excursion,
    probability: float,
    q: int,
    sample_size: int = 400,
    num_candidates: int = 200,
    polish: bool = True,
) -> Tensor:
    X = _probes(state, probability, q)
    if len(X) == q:
        return X
    ahead = replace(state, pending=torch.cat([state.pending, X]))
    return torch.cat(
        [X, _informative(ahead, excursion, q - len(X), sample_size, num_candidates, polish)]
    )


def unexplored_share(state: State, probability: float) -> float:
    """How much more probability, as a share of that, the directions not yet probed may hold."""
    untried = len(_unexplored(replace(state, pending=state.failed), probability))
    return min(3 * untried / _DIRECTIONS, 1.0)


def calibrated(hazards: Sequence[Hazard], where: Tensor) -> list[Hazard]:
    """Less sure still, if their models cross-validate badly near those points."""
    return [
        replace(h, inflation=h.inflation * float(error_inflation(h.process, where)) / OVERFIT)
        if isinstance(h, Side)
        else h
        for h in hazards
    ]
