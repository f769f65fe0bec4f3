"""Both steps of Williams, Santner and Notz: choose the controls, then the environment."""

from dataclasses import replace
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from ..acquisition.integrated import (
    LogIntegratedExpectedImprovement,
    LogIntegratedPredictionError,
    require_plain,
)
from ..inputs.environment import Environment, support_of
from ..models.adapter import Snapshot, empty_like_model, members_of, moments_of
from ..models.averaged import Averaged, averaged
from ..numerics.checks import as_count, as_points
from ..numerics.modes import outside_inference
from .ascent import Region, best_point


def control_region(region: Region, response: Averaged) -> Region:
    """The controls of a region. They are feasible where some typical environment is, or all."""
    columns, log_weight, contains = response.controls, region.log_weight, region.contains
    typical = response.points[response.weights.topk(min(8, len(response.weights))).indices]
    typical, pick = (response.points, torch.amin) if region.strict else (typical, torch.amax)
    return Region(
        region.bounds[:, columns],
        region.rng,
        region.scale.columns(columns.tolist()),
        draw=lambda n: region.candidates(n)[:, columns],
        fixed=None if region.fixed is None else region.fixed[columns],
        grid=None if region.grid is None else region.grid[:, columns],
        contains=contains and (lambda C: pick(contains(response.rows(C, typical)), -1)),
        log_weight=log_weight and (lambda C: pick(log_weight(response.rows(C, typical)), -1)),
    )


def control_candidates(controls: Region, response: Averaged, sign: float, n: int) -> Tensor:
    """About n controls: half spread out, half near the best of those run so far."""
    run = controls.allowed(response.moments.X[:, response.controls])
    leaders = run[(sign * response.project_sample(run).mean).topk(min(5, len(run))).indices]
    return torch.cat([controls.candidates(n // 2), controls.around(leaders, n // 2)])


def search_integrated(
    model: Model,
    environment: Environment,
    region: Region,
    q: int,
    maximize: bool,
    num_samples: int,
    pending: Tensor | None,
) -> tuple[Tensor, Tensor]:
    """`q x d` rows, and the log expected improvement of the first."""
    seed = int(region.rng.integers(2**31))
    improvement = LogIntegratedExpectedImprovement(
        model, environment, maximize=maximize, num_samples=num_samples, X_pending=pending, seed=seed
    )
    error = LogIntegratedPredictionError(model, environment, X_pending=pending)
    moments = moments_of(model)
    response = averaged(moments, *support_of(environment, moments.dim))
    controls, is_control = control_region(region, response), response.order < len(response.controls)
    rows = moments.X[:0] if pending is None else pending
    gains = []
    for j in range(q):
        if j:
            improvement.set_X_pending(rows)
            error.set_X_pending(rows)
        # Summing over the support for each candidate is so costly that the search must be smaller.
        count, starts, steps = (512, 4, 25) if response.pair_cost < 100 else (48, 1, 10)
        candidates = control_candidates(controls, response, improvement.sign, count)
        control, gain = best_point(
            improvement, controls, candidates, num_starts=starts, maxiter=steps, ftol=1e-5
        )
        whole = response.rows(control[0], response.points[:1])
        candidates = region.allowed(torch.where(is_control, whole, region.candidates(128)))
        held = replace(region.holding(is_control), draw=None)
        row, _ = best_point(error, held, candidates, num_starts=2, maxiter=20, ftol=1e-5)
        rows = torch.cat([rows, row])
        gains.append(gain)
    return rows[-q:], gains[0]


@outside_inference
def propose_integrated(
    model: Model,
    environment: Environment,
    bounds: Any,
    q: int = 1,
    *,
    maximize: bool = True,
    num_samples: int = 128,
    output: int | None = None,
    X_pending: Tensor | None = None,
    seed: int = 0,
) -> Tensor:
    """The next q runs, `q x d`, towards the controls with the best mean over the environment.

    `bounds` is `2 x d` and `X_pending` is `m x d`, environmental columns included.
    """
    if output is not None:
        members, scale = members_of(model, output)
        require_plain(scale)
        model = Snapshot(members, empty_like_model(model))
    like, dim = empty_like_model(model), moments_of(model).dim
    pending = None if X_pending is None else as_points(X_pending, "X_pending", dim, like.device)
    region, q = Region.of(bounds, seed, dim, model), as_count(q, "q")
    rows, _ = search_integrated(model, environment, region, q, maximize, num_samples, pending)
    return rows.to(like)
