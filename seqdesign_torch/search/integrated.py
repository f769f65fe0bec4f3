"""Both steps of Williams, Santner and Notz: choose the controls, then the environment."""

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
from ..inputs.space import Space
from ..models.adapter import empty_like_model, moments_of, on_own_scale
from ..models.averaged import Averaged, averaged
from ..numerics.checks import as_count, as_pending
from ..numerics.modes import outside_inference
from .ascent import best_point, space_of
from .greedy import greedy


def controls_of(space: Space, environment: Environment) -> Space:
    inputs = space.inputs
    conditions = environment._conditions(inputs).to(space.device)
    return space.controls(environment._controls(inputs.dim, inputs.names), conditions)


def control_candidates(controls: Space, response: Averaged, sign: float, n: int) -> Tensor:
    """About n controls: half spread out, half near the best of those run so far."""
    run = controls.allowed(controls.snapped(response.moments.runs.X[:, response.controls]))
    leaders = run[(sign * response.project_sample(run).mean).topk(min(5, len(run))).indices]
    return torch.cat([controls.candidates(n // 2), controls.around(leaders, n // 2)])


def search_integrated(
    model: Model,
    environment: Environment,
    space: Space,
    q: int,
    maximize: bool,
    num_samples: int,
    pending: Tensor,
) -> tuple[Tensor, Tensor]:
    """`q x d` rows, and the log expected improvement of the first."""
    seed = int(space.rng.integers(2**31))
    improvement = LogIntegratedExpectedImprovement(
        model, environment, maximize=maximize, num_samples=num_samples, X_pending=pending, seed=seed
    )
    error = LogIntegratedPredictionError(model, environment, X_pending=pending)
    moments = moments_of(model)
    response = averaged(moments, *support_of(environment, moments.dim))
    controls, is_control = controls_of(space, environment), response.order < len(response.controls)
    # Summing over the support for each candidate is so costly that the search must be smaller.
    count, starts, steps = (512, 4, 25) if response.pair_cost < 100 else (48, 1, 10)
    gains: list[Tensor] = []

    def choose(space: Space, held: Tensor) -> Tensor:
        if gains:
            improvement.set_X_pending(held)
            error.set_X_pending(held)
        candidates = control_candidates(controls, response, improvement.sign, count)
        control, gain = best_point(
            improvement, controls, candidates, num_starts=starts, maxiter=steps, ftol=1e-5
        )
        gains.append(gain)
        whole = response.rows(control[0], response.points[:1])
        candidates = space.allowed(torch.where(is_control, whole, space.candidates(128)))
        return best_point(
            error, space.holding(is_control), candidates, num_starts=2, maxiter=20, ftol=1e-5
        )[0]

    return greedy(choose, space, q, pending), gains[0]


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
        model, scale = on_own_scale(model, output)
        require_plain(scale)
    like, dim = empty_like_model(model), moments_of(model).runs.X.shape[-1]
    space, q = space_of(bounds, seed, dim, model), as_count(q, "q")
    pending = as_pending(X_pending, space.bounds)
    rows, _ = search_integrated(model, environment, space, q, maximize, num_samples, pending)
    return rows.to(like)
