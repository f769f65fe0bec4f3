"""The step of a design under limits, for a BoTorch loop."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from botorch.models.model import Model
from torch import Tensor

from ..inputs.environment import Environment, require_environment
from ..models.adapter import empty_like_model, moments_of, on_own_scale
from ..models.moments import Moments
from ..models.output_scale import OutputScale
from ..numerics.checks import as_count, as_points
from ..numerics.modes import outside_inference
from ..search.ascent import Region
from ..search.constrained import log_chances, search_feasible, search_robust
from .feasible_run import plain_design
from .limits import Limit, as_limits
from .wishes import COARSE, SEARCH, wishes_of


class _Output(NamedTuple):
    moments: Moments
    scale: OutputScale


def _output(model: Model, index: Any) -> _Output:
    if isinstance(index, str):
        raise ValueError(f"A model's outputs have no names; give {index!r} by its index.")
    own, scale = on_own_scale(model, index)
    return _Output(moments_of(own), scale)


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
    limits, q = as_limits(subject_to, "subject_to"), as_count(q, "q")
    sign = 1.0 if maximize else -1.0
    environment = None if environment is None else require_environment(environment)
    wishes = wishes_of(sign, environment, limits, risk, alpha)
    indices = [output, *(limit.output for limit in limits)]
    read = {index: _output(model, index) for index in dict.fromkeys(indices)}
    outputs, runs = [read[index] for index in indices], read[output].moments.X
    region = Region.of(bounds, as_count(seed, "seed", 0), runs.shape[1], model)
    pending = (
        runs[:0]
        if X_pending is None
        else as_points(X_pending, "X_pending", runs.shape[1], runs.device)
    )
    inside = runs.clamp(*region.bounds)
    if wishes is None:
        design = plain_design(outputs, sign, limits, region)
        leaders = design.ranked(inside, 4)
        feasible = log_chances(design, leaders[:1], None).sum().exp() > 0.2
        best = float(design.at(leaders[0])[0]) if feasible else None
        return search_feasible(design, leaders, best, q, pending)[0].to(empty_like_model(model))
    design, coarse = (wishes.design(outputs, region, (), size) for size in (SEARCH, COARSE))
    held = torch.ones_like(inside[0], dtype=torch.bool)
    held[wishes.columns(len(held))[0][: wishes.environment.errors]] = False
    known = coarse.ranked(inside @ design.conditions.placing.T, 4)
    X, _ = search_robust(
        design, coarse, known, q, pending, lambda rows: rows.clamp(*region.bounds).where(held, rows)
    )
    return X.to(empty_like_model(model))
