"""Whether an environment fits a study's inputs."""

import math

import numpy as np

from ...inputs.distributions import Inputs
from ...inputs.environment import Environment


def check_constraints(environment: Environment, inputs: Inputs) -> None:
    """The environment has a distribution of its own, which no constraint may change."""
    controls = environment._controls(inputs.dim, inputs.names)
    if (levels := inputs.levels) and levels.column in environment.columns(inputs.dim, inputs.names):
        raise ValueError(
            f"environment has {inputs.names[levels.column]}, which is the Fidelity; leave it out."
        )
    for constraint in inputs.constraints.each if inputs.constraints else ():
        if not (names := [inputs.names[i] for i in constraint.columns if i not in controls]):
            continue
        rows = environment._rows(inputs, environment.points).numpy()
        if len(names) < len(constraint.columns) or (constraint.excess(rows, told=True) > 0).any():
            raise ValueError(
                f"constraints has {constraint.words!r:.200}, but {names[0]} belongs to the "
                "environment, and cannot be made to meet it. Write its worst value in its place, "
                "or give an environment whose points all meet it."
            )


def check_environment(environment: Environment, inputs: Inputs) -> None:
    columns, first = environment.columns(inputs.dim, inputs.names), environment.errors
    if inputs.size < math.inf:
        raise ValueError(
            "inputs is a table, so controls and environment cannot be chosen apart; give "
            "ranges or distributions, and make the table the environment's points."
        )
    rows = inputs.sample(1, np.random.default_rng(0)).repeat(len(environment.points), 1)
    rows[:, columns[first:]] = environment._rows(inputs, environment.points)[:, columns[first:]]
    # A quadrature of an unbounded input may have a few light nodes outside.
    if (outside := float(environment.weights[~inputs.contains(rows)].sum())) > 0.05:
        raise ValueError(
            f"environment has {outside:.0%} of its weight where inputs allow no run; check "
            "its units, or widen the range of those inputs."
        )
