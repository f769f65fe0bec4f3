"""Told runs that look like slips of the hand."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import product

import numpy as np

from ..errors import runs_named
from ..inputs.distributions import Inputs
from ..journal.replay import Run
from .runs import matrix

_LEAST_RUNS, _GAP = 6, 3.0


def _stands_alone(value: float, rest: np.ndarray) -> bool:
    """Whether it is too far from the rest to be even their heavy tail."""
    gap = max(value - rest.max(), rest.min() - value)
    if not gap > _GAP * np.ptp(rest) > 0:
        return False
    if not (rest * value > 0).all():
        return True
    logs = np.log(np.abs(rest))
    return bool(np.abs(logs - math.log(abs(value))).min() > np.ptp(logs))


def typo_warnings(runs: Mapping[int, Run], inputs: Inputs, outputs: Sequence[str]) -> Iterator[str]:
    told = {number: run for number, run in runs.items() if run.told}
    if told:
        X = matrix((run.x for run in told.values()), inputs.dim)
        far = ((inputs.in_box(X) - 0.5).abs() > 1.5).any(1) & ~inputs.admits(X)
        if numbers := [number for number, flag in zip(told, far.tolist(), strict=True) if flag]:
            yield (
                f"The inputs of {runs_named(numbers)} lie far outside their ranges. If that is a "
                "typo, retract the run and tell it again."
            )
    groups = [runs]
    if levels := inputs.levels:  # whose outputs may well lie apart
        ranks = levels.ranks(matrix((run.x for run in runs.values()), inputs.dim)).tolist()
        pairs = list(zip(runs.items(), ranks, strict=True))
        groups = [dict(run for run, own in pairs if own == rank) for rank in sorted({*ranks})]
    for group, name in product(groups, dict.fromkeys(outputs)):
        values = {n: y for n, run in group.items() if isinstance(y := run.y.get(name), float)}
        order = sorted(values, key=values.__getitem__)
        for number in (order[0], order[-1]) if len(order) >= _LEAST_RUNS else ():
            rest = np.array([values[other] for other in order if other != number])
            if number in told and _stands_alone(values[number], rest):
                yield (
                    f"Run {number} was told with {name} = {values[number]:.6g}, while all the "
                    f"others lie between {rest[0]:.6g} and {rest[-1]:.6g}. If that is a typo, tell "
                    "it again with replace."
                )
