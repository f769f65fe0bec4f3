"""A uniform sample of what a search space allows, in the user's units."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from ax.core.parameter import ChoiceParameter, ParameterType
from ax.core.parameter_constraint import ParameterConstraint
from ax.core.search_space import SearchSpace
from botorch.utils.sampling import get_polytope_samples
from scipy.special import expit, logit

from ..numerics.normal import sobol_uniform
from .options import Table

Columns = dict[str, np.ndarray]
# How many times the wanted size is drawn, before a region counts as too thin for rejection.
_EXCESS = (1, 4, 32)


def breaks(table: Mapping[str, Any], constraint: ParameterConstraint) -> np.ndarray:
    """Which rows break the constraint, by more than rounding."""
    terms = [w * np.asarray(table[name], float) for name, w in constraint.constraint_dict.items()]
    excess = np.sum(terms, 0) - constraint.bound
    return (abs(excess) if constraint.is_equality else excess) > 1e-7 * np.abs(terms).sum(0)


def uniform_sample(space: SearchSpace, size: int, seed: int, held: Mapping[str, Any]) -> Table:
    """Up to `size` points, even on each parameter's own scale, with some `held` at a value."""
    parameters, rng = space.tunable_parameters, np.random.default_rng(seed)
    held = {name: p.default_value for name, p in parameters.items() if p.is_disabled} | dict(held)

    def draw(n: int) -> Columns:
        shares = sobol_uniform(n, len(parameters), rng).T
        return {
            name: np.full(n, held[name]) if name in held else _quantiles(parameter, u)
            for (name, parameter), u in zip(parameters.items(), shares, strict=True)
        }

    for excess in _EXCESS:
        columns = draw(excess * size)
        if len(rows := _allowed(columns, space)) >= size:
            break
    else:
        walked = draw(size) | _walk(space, size, seed, held)
        if len(more := _allowed(walked, space)) > len(rows):
            columns, rows = walked, more
    if not len(rows):
        raise ValueError(
            "parameter_constraints leave too little of the search space to sample; loosen them, "
            "or replace an equality by a derived parameter."
        )
    return {name: column[rows[:size]].tolist() for name, column in columns.items()}


def _allowed(columns: Columns, space: SearchSpace) -> np.ndarray:
    good = np.ones(len(next(iter(columns.values()))), bool)
    for constraint in space.parameter_constraints:
        good &= ~breaks(columns, constraint)
    return good.nonzero()[0]


def _ends(parameter: Any) -> tuple[float, float]:
    """Each whole number gets the stretch that rounds to it, the first and last too."""
    margin = 0.5 if parameter.parameter_type is ParameterType.INT else 0.0
    return parameter.lower - margin, parameter.upper + margin


def _snapped(parameter: Any, x: np.ndarray) -> np.ndarray:
    whole = parameter.parameter_type is ParameterType.INT
    return (x.round() if whole else x).clip(parameter.lower, parameter.upper)


def _quantiles(parameter: Any, u: np.ndarray) -> np.ndarray:
    if isinstance(parameter, ChoiceParameter):
        return np.array(parameter.values)[(u * len(parameter.values)).astype(int)]
    low, high = _ends(parameter)
    if parameter.log_scale:
        return _snapped(parameter, low * (high / low) ** u)
    if parameter.logit_scale:
        return _snapped(parameter, expit(logit(low) + u * (logit(high) - logit(low))))
    return _snapped(parameter, low + u * (high - low))


def _walk(space: SearchSpace, size: int, seed: int, held: Mapping[str, Any]) -> Columns:
    """The constrained parameters by hit-and-run, which serves thin regions and equalities."""
    used = {name for c in space.parameter_constraints for name in c.constraint_dict}
    names = [name for name in space.parameters if name in used and name not in held]
    if not names:
        return {}
    equalities: list[Any] = []
    inequalities: list[Any] = []
    for constraint in space.parameter_constraints:
        weights = constraint.constraint_dict
        row = torch.tensor([weights.get(name, 0) for name in names], dtype=torch.float64)
        bound = constraint.bound - sum(
            w * held[name] for name, w in weights.items() if name in held
        )
        if row.any():
            kind = equalities if constraint.is_equality else inequalities
            kind.append((torch.arange(len(names)), -row, -bound))
    box = torch.tensor([_ends(space[name]) for name in names], dtype=torch.float64).T
    X = get_polytope_samples(size, box, inequalities, equalities, seed, n_burnin=500, n_thinning=8)
    return {name: _snapped(space[name], x) for name, x in zip(names, X.numpy().T, strict=True)}
