"""How well the best run explains the measurements, and how far a poor fit widens intervals."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy import stats

from ...inputs.measurements import Measured

# A curve needs so many measurements for an estimate of its own error.
_OWN_ERROR = 10
# How often a sound model is said not to fit, by each test.
_RARELY = 1e-3


def error_groups(measurements: Sequence[Measured]) -> list[list[int]]:
    """The outputs whose error is unknown, in groups that are taken to have the same."""
    unknown = [i for i, own in enumerate(measurements) if own.sd is None and own.count]
    groups = [[i] for i in unknown if measurements[i].count >= _OWN_ERROR]
    if few := [i for i in unknown if [i] not in groups]:
        if groups and sum(measurements[i].count for i in few) < _OWN_ERROR:
            groups[0] += few
        else:
            groups.append(few)
    return groups


def degrees_of_freedom(measurements: Sequence[Measured], group: Sequence[int], dim: int) -> float:
    """Each group pays its share of the parameters."""
    total = sum(own.count for own in measurements)
    return sum(measurements[i].count for i in group) * (1 - dim / total)


def best_run(
    measurements: Sequence[Measured], gaps: Sequence[np.ndarray], allowed: np.ndarray, dim: int
) -> tuple[int, list[np.ndarray]]:
    """Its row, and each output's errors: as given, or as it shows them.

    `gaps` holds, for each output, the `n x count` differences from its measurements.
    """
    errors = [np.ones(own.count) if own.sd is None else own.sd[own.taken] for own in measurements]
    squares = [np.square(gap / sd).sum(1) for gap, sd in zip(gaps, errors, strict=True)]
    loss = np.zeros(len(allowed))
    loss += sum(x for x, own in zip(squares, measurements, strict=True) if own.sd is not None)
    variances = []
    for group in (groups := error_groups(measurements)):
        values = np.hstack([measurements[i].values for i in group])
        least = (1e-10 * (np.nanmax(np.abs(values)) or 1)) ** 2
        dof = degrees_of_freedom(measurements, group, dim)
        variances.append(np.maximum(sum(squares[i] for i in group) / dof, least))
        loss += sum(measurements[i].count for i in group) * np.log(variances[-1])
    row = int(np.where(allowed | ~allowed.any(), loss, np.inf).argmin())
    for group, variance in zip(groups, variances, strict=True):
        for i in group:
            errors[i] = errors[i] * variance[row] ** 0.5
    return row, errors


def _correlation(r: np.ndarray) -> float:
    """Of neighbouring residuals; 0 unless it is more than chance."""
    rho = float(r[1:] @ r[:-1] / (r @ r)) if r.any() else 0.0
    return rho if rho * len(r) ** 0.5 > stats.norm.isf(_RARELY) else 0.0


def _left_out(each: Sequence[np.ndarray], slopes: np.ndarray) -> list[float]:
    """Each output's χ² against a fit to the others. In a joint fit, one number can hide its own.

    `slopes`, `m x d`, are those of all residuals, for a standard deviation of each prior.
    """
    directions, sizes, _ = np.linalg.svd(slopes, full_matrices=False)
    Q, r = directions * (sizes / np.hypot(sizes, 1)).clip(max=1 - 1e-9), np.hstack(each)
    r, starts, chi2 = r - Q @ (Q.T @ r), np.cumsum([len(x) for x in each[:-1]], dtype=int), []
    for own, rows in zip(np.split(r, starts), np.split(Q, starts), strict=True):
        pull = rows.T @ own
        chi2.append(
            float(own @ own + pull @ np.linalg.solve(np.eye(len(pull)) - rows.T @ rows, pull))
        )
    return chi2


class Misfit(NamedTuple):
    """Of the best run.

    Attributes:
        culprits: the outputs whose residuals are too large, or follow a pattern.
        is_large: whether any are too large.
        is_borne_out: whether the emulator predicts the best runs to within the errors, so widened.
        temperature: the factor on the measurements' variance that makes up for all this.
    """

    chi2: float
    dof: int
    culprits: list[int]
    is_large: bool
    is_borne_out: bool
    temperature: float

    @classmethod
    def of(
        cls,
        measurements: Sequence[Measured],
        each: Sequence[np.ndarray],
        slopes: np.ndarray,
        dim: int,
        miss: float,
    ) -> Self:
        """From `each` output's residuals over their errors. The rest is the emulator's."""
        chi2, count = float(sum(r @ r for r in each)), sum(map(len, each))
        dof, is_large = max(count - dim, 0), chi2 > stats.chi2.isf(_RARELY, count)
        temperature, culprits = chi2 / max(dof, 1) if is_large else 1.0, []
        for i, (r, apart) in enumerate(zip(each, _left_out(each, slopes), strict=True)):
            if not len(r):
                continue
            own, rho = max(float(r @ r), apart), _correlation(r)
            too_large = own > stats.chi2.isf(_RARELY / len(each), len(r))
            # A pattern no larger than the parameters could make is only a run beside the optimum.
            if too_large or own * rho > stats.chi2.isf(_RARELY, dim):
                independent = max(len(r) * (1 - rho) / (1 + rho), 1)
                temperature, is_large = max(temperature, own / independent), is_large or too_large
                culprits.append(i)
        if not (is_borne_out := miss <= temperature):
            # Nothing then shows how the misfit depends on the parameters: all of it may be theirs.
            temperature = max(temperature, min(4 * miss, max(chi2, count)))
        groups = error_groups(measurements)
        if groups:
            least = min(degrees_of_freedom(measurements, group, dim) for group in groups)
            temperature *= (stats.t.isf(0.025, least) / stats.norm.isf(0.025)) ** 2
        if is_large and not culprits:
            culprits = [i for i, r in enumerate(each) if len(r)]
        return cls(chi2, dof, culprits, bool(is_large), is_borne_out, float(temperature))
