"""The step of a constrained or robust optimum, for a BoTorch loop."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from ...inputs.environment import Environment
from ...inputs.space import Space
from ...models.adapter import empty_like_model, moments_of
from ...models.limits import Limit
from ...models.surrogate import Surrogate
from ...numerics.checks import as_count, as_pending
from ...numerics.modes import outside_inference
from ...search.ascent import box_of
from ..base import State
from .goal import Maximize, Minimize


@outside_inference
@torch.no_grad()
def propose_design(
    model: Model,
    bounds: Any,
    q: int = 1,
    *,
    output: int | None = None,
    subject_to: Limit | Iterable[Limit] = (),
    environment: Environment | None = None,
    risk: str = "mean",
    alpha: float | None = None,
    maximize: bool = True,
    X_pending: Tensor | None = None,
    seed: int = 0,
) -> Tensor:
    """The next q runs, `q x d`, towards the best controls that meet the limits.

    The arguments are those of `Maximize`, with outputs and columns by index. `model` has the
    objective and every limit's output, as a `ModelListGP` does. `bounds` is `2 x d`; with
    tolerances it holds the nominal values, and runs may lie beyond it.
    """
    kind: Any = Maximize if maximize else Minimize
    goal = kind(environment, output=output, subject_to=subject_to, risk=risk, alpha=alpha)
    if environment is None and (risk != "mean" or any(x.probability for x in goal.subject_to)):
        raise ValueError("A risk, or a limit's probability, is over an environment; give one.")
    for name in (name for name in goal.outputs if isinstance(name, str)):
        raise ValueError(f"A model's outputs have no names; give {name!r} by its index.")
    q, like, runs = as_count(q, "q"), empty_like_model(model), moments_of(model, output).runs.X
    box, pending = box_of(bounds, runs.shape[1], model), as_pending(X_pending, runs)
    inputs = box if environment is None else environment._with_errors(box)
    space = Space.of(inputs, as_count(seed, "seed", 0), like.device, like.dtype)
    space = replace(space, nominal=box).excluding(runs)
    read = {i: Surrogate.of(model, inputs, i, pending=pending) for i in set(goal.outputs)}
    for i, own in read.items():  # each output may have runs of its own, or in another order
        if not torch.equal(own.X, runs):
            read[i] = replace(own, X=runs, y=own.predict(runs))
    state, solver = State([read[i] for i in goal.outputs], space, {}), goal._solver(general=True)
    return solver.next_runs(state, solver.estimate(state, thorough=False), q).X.to(like)
