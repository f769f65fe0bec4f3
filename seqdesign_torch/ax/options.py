"""A criterion's options as plain data, checked as far as they can be without an experiment."""

import inspect
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from botorch.acquisition.input_constructors import get_acqf_input_constructor

from ..acquisition.ax_checks import POINTS
from ..acquisition.ax_inputs import CRITERIA
from ..acquisition.cost_weighted import CostWeighted
from ..acquisition.quantile import checked_alpha
from ..errors import suggest
from ..inputs.environment import Environment
from ..inputs.naming import check_rows_agree, columns_of
from ..models.kriging import Kriging
from ..numerics.checks import as_double

Table = dict[str, list[Any]]  # from a parameter's name to its column
Options = dict[str, Any]
TABLES = (*POINTS, "environment")

_FROM_THE_CLIENT = {
    "model": "choose it with surrogate=",
    "bounds": "they are the search space's",
    "X_pending": "running trials are pending",
    "maximize": "write the objective as 'cost' or '-cost'",
    "output": "the objective names the metric",
    "posterior_transform": "the objective names the metrics and their weights",
}
# These speak of the model's columns, which the user does not see.
_OF_COLUMNS = ("whole_rows", "start", "input_transform")
_HAVE_DEFAULTS = ("X_mc", "candidates", "best_f")


def plain_options(criterion: Any, given: Options) -> Options:
    """With points as tables, and an environment as its table and `weights`."""
    if criterion is CostWeighted:
        raise ValueError("CostWeighted does not serve in Ax; use a Study with a Fidelity.")
    if not isinstance(criterion, type) or criterion not in CRITERIA:
        raise ValueError(
            "criterion must be the class of one of seqdesign_torch's criteria, such as "
            f"LogQuantileVariance; got {criterion!r:.200}."
        )
    options = {name: value for name, value in given.items() if value is not None}
    _check_names(criterion, options)
    if isinstance(options.get("environment"), Environment):
        options |= _unpacked(options["environment"], "weights" in options)
    if "weights" in options:
        weighed = "environment" if "environment" in options else "X_mc"
        if weighed not in options:
            raise ValueError("weights belong to the rows of X_mc; give that too, or neither.")
        check_rows_agree(**{weighed: options[weighed]}, weights=options["weights"])
        options["weights"] = as_double(options["weights"], "weights").flatten()
    options = {k: _as_table(x, k) if k in TABLES else _plain(x) for k, x in options.items()}
    _rehearse(criterion, options)
    return options


def length(table: Table) -> int:
    return len(next(iter(table.values()), []))


def default_sizes(criterion: type, options: Options) -> dict[str, int]:
    """The samples that the criterion needs and the user left out, and the size of each."""
    sizes = {"X_mc": 2048, "candidates": 512}
    if "alpha" in options:
        alpha = checked_alpha(options["alpha"])
        # Ten points beyond the quantile, as far as a search can afford.
        sizes["X_mc"] = min(max(2048, math.ceil(10 / min(alpha, 1 - alpha))), 2**15)
    own = inspect.signature(criterion).parameters
    return {name: size for name, size in sizes.items() if name in own and name not in options}


def _check_names(criterion: type, options: Options) -> None:
    own = inspect.signature(criterion).parameters
    names = [name for name in own if name not in (*_FROM_THE_CLIENT, *_OF_COLUMNS)]
    known = [*names, "weights"] if "environment" in own else names
    for name in options:
        if name in _FROM_THE_CLIENT:
            raise ValueError(f"{name} is no option in Ax: {_FROM_THE_CLIENT[name]}.")
        if name not in known:
            cure = suggest(name, [*known, "n_init", "surrogate", "optimizer_options"])
            raise ValueError(f"{name} is no option of {criterion.__name__} in Ax. {cure}")
    for name in names:
        if own[name].default is own[name].empty and name not in (*options, *_HAVE_DEFAULTS):
            raise ValueError(f"{name} is missing; {criterion.__name__} needs it.")


def _unpacked(environment: Environment, weighted: bool) -> Options:
    if environment.errors:
        raise ValueError("environment holds tolerances, which no criterion takes; use a Study.")
    if not all(isinstance(name, str) for name in environment.dims):
        raise ValueError(
            "environment must name its parameters, as in Environment(['wind'], points); got "
            f"{environment.dims}."
        )
    if weighted:
        raise ValueError("weights cannot be given beside an Environment; give them to it.")
    table = dict(zip(environment.dims, environment.points.T, strict=True))
    return {"environment": table, "weights": environment.weights}


def _plain(value: Any) -> Any:
    """Python's own numbers and lists, which Ax can store."""
    if hasattr(value, "tolist"):
        return value.tolist()
    return value


def _as_table(points: Any, argument: str) -> Table:
    if argument == "pseudo_points" and hasattr(points, "__len__") and not len(points):
        return {}
    columns = columns_of(points)
    if not columns:
        raise ValueError(
            f"{argument} must hold points by parameter name: a dict of columns, a data frame or a "
            f"list of dicts; got {points!r:.100}."
        )
    for name, column in columns if isinstance(points, Mapping) else ():
        pair = isinstance(column, tuple) and len(column) == 2
        if pair and not any(isinstance(x, str | bool) for x in column):
            cure = "Environment.independent" if argument == "environment" else "a sample"
            raise ValueError(
                f"{argument}[{name!r}] is {column}, which could be a range or two points. Give "
                f"{cure} for a range, or a list for points."
            )
    arrays = {name: np.array(_plain(column), dtype=object) for name, column in columns}
    if len(arrays) < len(columns):
        raise ValueError(f"{argument} has two columns of one name; keep one.")
    rows = max((len(x) for x in arrays.values() if x.ndim), default=1)
    if not rows or any(x.shape not in ((), (rows,), (rows, 1)) for x in arrays.values()):
        shapes = ", ".join(f"{name} {x.shape}" for name, x in arrays.items())
        raise ValueError(f"{argument} must have columns of one length, not zero; got {shapes}.")
    # A single value holds for every row.
    return {name: [_plain(x) for x in np.resize(column, rows)] for name, column in arrays.items()}


def _rehearse(criterion: type, options: Options) -> None:
    """Build the criterion on a toy model, so that it refuses bad values before any trial is run."""

    def points(n: int) -> torch.Tensor:
        steps = torch.arange(n, dtype=torch.float64, device="cpu")[:, None]
        return steps * steps.new_tensor([2, 3]).sqrt() % 1

    sizes = default_sizes(criterion, options)
    sizes |= {name: length(options[name]) for name in TABLES if name in options}
    toy = options | {name: points(size) for name, size in sizes.items()}
    if "environment" in toy:
        toy["environment"] = Environment([1], toy["environment"][:, 1], toy.pop("weights", None))
    X = points(6)
    model = Kriging(X, X.sum(1), lengthscale=0.5)
    construct = get_acqf_input_constructor(criterion)
    criterion(**construct(model=model, X_baseline=X, bounds=[(0, 1), (0, 1)], **toy))
