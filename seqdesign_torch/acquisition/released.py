"""Criteria that releases up to 0.2.0 pickled, whose caches had another layout."""

from typing import Any

import torch
from torch import Tensor, nn

from ..inputs.environment import Environment
from ..models.adapter import read
from ..models.foreign import output_count
from ..models.output_scale import PLAIN
from .base import Constants
from .weighted_variance import error_weights


def _output_with(model: Any, y: Tensor) -> int:
    """The index was not kept, but the runs' outputs were."""
    for index in range(1, output_count(model)):
        own = read(model, index).moments.y
        if own.shape[-1] == len(y) and torch.allclose(own, y):
            return index
    return 0


def _arguments(criterion: Any, fixed: dict[str, Tensor]) -> dict[str, Tensor | None]:
    """As they were given, from what was made of them."""
    if "order" in fixed:
        return {"X": fixed["X"][fixed["order"].argsort()]}
    if "weights" in fixed:
        weights = fixed["weights"] * len(fixed["X"])
        by_default = torch.allclose(weights, error_weights(criterion._current, fixed["X"]))
        return {"X": fixed["X"], "weights": None if by_default else weights}
    if "left_out" in fixed:
        return {"X": criterion._others.X}
    return {name: fixed[name] for name in ("bounds", "pseudo") if name in fixed}


def _complete(criterion: Any) -> None:
    """Add what release 0.1.0 did not keep. The seed of integrated EI is lost, and becomes 0."""
    criterion._scale = PLAIN
    if hasattr(criterion, "alpha"):
        criterion.density = 1.0
    if hasattr(criterion, "_second"):
        criterion._start, criterion._transform = None, nn.Identity()
    if (others := getattr(criterion, "_others", None)) is not None:
        criterion.nugget = float(others.noise / others.prior.variance(others.Z).mean())
    if hasattr(criterion, "_drawn"):
        response = criterion._response
        criterion._columns = response.controls.tolist()
        dims = response.order.argsort()[len(criterion._columns) :].tolist()
        criterion.environment = Environment(dims, response.points, response.weights)
        criterion.num_samples, criterion.seed = len(criterion._runs.scale), 0


def upgrade(criterion: Any) -> None:
    """Build the caches again, from the same snapshot of the model where there is just one."""
    modules = criterion._modules
    if "_threshold" in modules:  # q-EI
        y = members[0].members[0].y if (members := modules.pop("_members", None)) else None
        criterion._output = None if y is None else _output_with(criterion.model, y)
        criterion._read_again()
        return
    if "_scale" not in modules:
        _complete(criterion)
    criterion._output = _output_with(criterion.model, criterion._current.y)
    fixed = modules["_fixed"]._buffers if "_fixed" in modules else {}
    criterion.posterior_transform = None
    criterion._given = Constants(**_arguments(criterion, fixed))
    if "level" in fixed:
        criterion._fixed = Constants(**fixed | {"level": criterion._scale.inverse(fixed["level"])})
    if modules.pop("_twins", None):
        criterion._read_again()
    else:
        criterion._ensemble, criterion._bound = False, False
        criterion.set_X_pending(criterion._pending.X)
