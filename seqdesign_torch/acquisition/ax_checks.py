"""What a criterion refuses of Ax, as far as an input constructor can see it.

It sees the box and the data after Ax's transforms, and the columns' names, but not the transforms.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

import torch
from botorch.exceptions.errors import UnsupportedError
from torch import Tensor

from ..errors import warn
from ..inputs.environment import Environment
from ..numerics.checks import as_double

POINTS = ("X_mc", "candidates", "X_initial", "pseudo_points")  # the options that hold whole rows
_CURE = "seqdesign_torch.ax.generation_strategy takes options in your own names and units."
# In standard deviations of the runs: no level that a model could resolve lies further out.
FURTHEST_LEVEL = 10


def refuse_objectives() -> NoReturn:
    raise UnsupportedError(
        "objective lists several metrics, but this criterion serves one; keep one, or use Ax's "
        "own strategy for a Pareto front."
    )


def refuse_outcome_constraints() -> NoReturn:
    raise UnsupportedError(
        "constraints on outcomes are not supported by this criterion; remove them, or use "
        "BoTorch's qLogNoisyExpectedImprovement."
    )


def refuse_sum() -> NoReturn:
    raise UnsupportedError(
        "posterior_transform may only scale a single output for this criterion; make the "
        "objective one metric."
    )


def parameter_of(column: str) -> str:
    """Ax makes several one-hot columns of an unordered choice."""
    return column.partition("_OH_PARAM_")[0]


def check_units(given: Mapping[str, Any], box: Tensor | None) -> None:
    """Refuse options that cannot be in the columns and the units of Ax's model."""
    data = given.get("training_data")
    datasets = list(data.values()) if isinstance(data, Mapping) else [data] if data else []
    if any(_is_standardised(dataset.Y) for dataset in datasets):
        for name in given.keys() & {"threshold", "best_f"}:
            _check_level(name, as_double(given[name], name))
    if box is None:
        return
    for name in given.keys() & POINTS:
        weights = given.get("weights") if name == "X_mc" else None
        _check_inside(name, as_double(given[name], name, "cpu"), weights, box, range(box.shape[1]))
    if isinstance(environment := given.get("environment"), Environment) and not environment.errors:
        columns = environment.columns(box.shape[1])
        if datasets:
            _check_whole_parameters(columns, datasets[0].feature_names)
        _check_inside("environment", environment.points, environment.weights, box, columns)


def _is_standardised(Y: Tensor) -> bool:
    return len(Y) > 1 and bool(((Y.mean(0).abs() < 1e-6) & ((Y.std(0) - 1).abs() < 1e-6)).any())


def _check_level(name: str, level: Tensor) -> None:
    message = f"{name} is compared with an output that Ax standardises afresh for each trial"
    if (level.abs() > FURTHEST_LEVEL).any():
        raise ValueError(f"{message}, and {level.tolist()} is far beyond that. {_CURE}")
    warn(f"{message}, so it is not in your units. {_CURE}")


def _check_whole_parameters(columns: list[int], names: Sequence[str]) -> None:
    averaged = {parameter_of(name) for i, name in enumerate(names) if i in columns}
    if split := averaged & {parameter_of(x) for i, x in enumerate(names) if i not in columns}:
        raise ValueError(
            f"environment has the columns {columns}, which hold only a part of the choice "
            f"{min(split)!r}: Ax's columns are {list(names)}. {_CURE}"
        )


def _check_inside(name: str, X: Tensor, weights: Any, box: Tensor, columns: Sequence[int]) -> None:
    """A distribution's tails may pass the box, but not its bulk, and only a little by far."""
    mass = X.new_ones(X.shape[:1]) if weights is None else as_double(weights, "weights", "cpu")
    if X.shape[1:] != (len(columns),) or mass.numel() != len(X):
        return  # the criterion will say what shape it needs
    mass, (low, high) = mass.flatten() / mass.sum(), box[:, list(columns)]
    beyond = torch.maximum(low - X, X - high) / (high - low)
    wrong = mass @ (beyond > 1).double() > 0.1
    # Points that repel, or that were run before the box shrank, may all lie just outside.
    if name not in ("pseudo_points", "X_initial"):
        wrong |= mass @ (beyond > 1e-3).double() > 0.5
    if wrong.any():
        i = int(wrong.nonzero()[0])
        raise ValueError(
            f"{name} runs from {X[:, i].min():g} to {X[:, i].max():g} in column {columns[i]}, "
            f"outside Ax's box of {low[i]:g} to {high[i]:g}. Ax takes base-10 logarithms of "
            f"log-scaled parameters, and of some choices unasked. {_CURE}"
        )
