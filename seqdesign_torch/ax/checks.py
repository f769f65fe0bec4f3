"""Whether an experiment, and a criterion's options, suit each other."""

from typing import Any

import numpy as np
from ax.core.experiment import Experiment
from ax.core.parameter import DerivedParameter, FixedParameter, ParameterType, RangeParameter
from ax.core.search_space import SearchSpace

from ..acquisition.ax_checks import refuse_objectives, refuse_outcome_constraints, refuse_sum
from ..acquisition.ax_inputs import MULTIPOINT
from ..acquisition.integrated import IntegratedPredictionError
from ..errors import suggest
from ..inputs.naming import listed
from .options import TABLES, Options, Table, length
from .sample import breaks

# The share of a sample that may pass a bound or a constraint, as the tails of a distribution do.
_TAILS = 0.1
# Relative, and wide enough for numbers that have been float32.
_ROUNDING = 1e-6


def checked_options(experiment: Experiment, criterion: type, options: Options) -> Options:
    """The options, with tables that hold only tunable parameters, and choices as Ax spells them."""
    if (config := experiment.optimization_config) is not None:
        if config.is_moo_problem:
            refuse_objectives()
        if config.outcome_constraints:
            refuse_outcome_constraints()
        if config.objective.is_scalarized_objective and criterion not in MULTIPOINT:
            refuse_sum()
    space, checked = experiment.search_space, dict(options)
    for argument in TABLES:
        if table := options.get(argument):
            _check_names(table, space, argument)
            checked[argument] = _values(table, space, argument)
            weights = options.get("weights") if argument in ("X_mc", "environment") else None
            _check_inside(checked[argument], weights or [1] * length(table), space, argument)
    return checked


def check_controls(space: SearchSpace, criterion: type, options: Options, fixed: Options) -> None:
    """The prediction error is least where the mean is known already, so it cannot choose them."""
    if issubclass(criterion, IntegratedPredictionError):
        given = {*fixed, *options["environment"]}
        free = [k for k, p in space.tunable_parameters.items() if not (k in given or p.is_disabled)]
        if free:
            raise ValueError(
                f"fixed_parameters has no {listed(free)}, but {criterion.__name__} chooses only "
                "the environment. Give it the controls, or use LogIntegratedExpectedImprovement."
            )


def _check_names(table: Table, space: SearchSpace, argument: str) -> None:
    for name in table:
        if name not in space.parameters:
            raise ValueError(
                f"{argument} has {name!r}, which is no parameter. {suggest(name, space.parameters)}"
            )
    missing = [name for name in space.tunable_parameters if name not in table]
    if argument != "environment":
        if missing:
            raise ValueError(f"{argument} has no {listed(missing)}; give each parameter a column.")
    elif not missing:
        raise ValueError("environment covers every parameter; leave at least one as a control.")
    elif constant := [name for name in table if name not in space.tunable_parameters]:
        raise ValueError(f"environment has {listed(constant)}, which Ax does not vary; drop that.")


def _values(table: Table, space: SearchSpace, argument: str) -> Table:
    values = {}
    for name, column in table.items():
        parameter, label = space[name], f"{argument}[{name!r}]"
        if isinstance(parameter, RangeParameter):
            values[name] = _numbers(column, parameter, label)
        elif isinstance(parameter, FixedParameter):
            _choices(column, [parameter.value], label)
        elif not isinstance(parameter, DerivedParameter):
            values[name] = _choices(column, parameter.values, label)
    return values


def _require(good: Any, column: list[Any], label: str, wanted: str) -> None:
    if not np.all(good):
        row = int(np.argmin(good))
        raise ValueError(f"{label} has {column[row]!r} in row {row}; it must be {wanted}.")


def _floats(column: list[Any]) -> np.ndarray:
    return np.array([x if isinstance(x, int | float) else np.nan for x in column], dtype=float)


def _numbers(column: list[Any], parameter: RangeParameter, label: str) -> list[Any]:
    x = _floats(column)
    _require(np.isfinite(x), column, label, "a finite number")
    if parameter.log_scale:
        _require(x > 0, column, label, "above zero, as the parameter has a log scale")
    if parameter.logit_scale:
        _require((x > 0) & (x < 1), column, label, "between 0 and 1, on a logit scale")
    if parameter.parameter_type is ParameterType.INT:
        _require(abs(x - x.round()) < _ROUNDING, column, label, "a whole number")
        x = x.round()
    return x.tolist()


def _choices(column: list[Any], values: list[Any], label: str) -> list[Any]:
    wanted = f"one of {listed([repr(value) for value in values])}"
    if isinstance(values[0], str):
        _require([isinstance(x, str) and x in values for x in column], column, label, wanted)
        return column
    # Ax's steps are sums, such as 0.30000000000000004.
    x, steps = _floats(column), np.sort(_floats(values))
    nearest = steps[np.searchsorted((steps[1:] + steps[:-1]) / 2, x)]
    slack = _ROUNDING * (abs(nearest) + min(np.diff(steps), default=0))
    _require(abs(x - nearest) <= slack, column, label, wanted)
    return nearest.tolist()


def _check_inside(table: Table, weights: list[float], space: SearchSpace, argument: str) -> None:
    outside = {}
    for name, parameter in space.range_parameters.items():
        if name in table:
            x, low, high = np.array(table[name]), parameter.lower, parameter.upper
            passed = abs(x - x.clip(low, high)) > _ROUNDING * abs(x)
            outside[f"the range of {name}, {low:g} to {high:g}"] = passed
    # Points that only repel, such as the corners of the box, need not meet the constraints.
    for constraint in [] if argument == "pseudo_points" else space.parameter_constraints:
        if constraint.constraint_dict.keys() <= table.keys():
            outside[str(constraint)] = breaks(table, constraint)
    for limit, rows in outside.items():
        share = np.average(rows, weights=weights) if any(weights) else 0
        if share > (0 if argument == "candidates" else _TAILS):
            raise ValueError(
                f"{argument} lies outside {limit}: {100 * share:.3g}% of it, as in row "
                f"{rows.argmax()}. Check its units, drop those rows or widen the search space."
            )
