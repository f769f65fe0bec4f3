"""Runs that say only low ≤ y ≤ high, by expectation propagation.

Each such run becomes a site: a value with a noise of its own, which `Moments` takes like any run.
A site is right if, with the run's leave-one-out distribution, it gives the mean and variance that
the bounds would. See Rasmussen and Williams, "Gaussian processes for machine learning", 3.6.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..numerics.lbfgs import minimize_each
from ..numerics.linalg import nugget_cholesky
from ..numerics.normal import log_pdf, truncated_moments
from .families import Family
from .reml import Estimate, Likelihood, Search

# All sites move at once, by the first share of the way; by the second once neighbours overshoot.
_BOLD, _DAMPING, _SWEEPS = 0.8, 0.4, 60
# Settled, when no run's moments are further than this from its bounds', in standard deviations.
# The likelihood is stationary in the sites, so its search needs less.
_SETTLED, _ROUGHLY = 0.02, 0.15
# A run that is this many standard deviations within an open bound is made that many.
_DEEP, _SURE = 2.0, 5.0
# Of the log variance. Outputs are standardised, and flags alone say nothing of its size.
_VARIANCE_SPREAD = 3.0
_LOG_VARIANCES, _LOG_NOISES = (-18.0, 23.0), (-25.0, 5.0)


class Sites(NamedTuple):
    values: Tensor  # `n`
    noise: Tensor  # `n`; 0 for an exact run

    @classmethod
    def first(cls, bounds: Tensor) -> "Sites":
        """From `n x 2` bounds of standardised outputs."""
        low, high = bounds.T
        values = ((low + high) / 2).where(low.isfinite(), high).where(high.isfinite(), low)
        return cls(values, ((high - low).square() / 12).clamp_max(1))


class _Solved(NamedTuple):
    """The runs' covariance A with the sites, and Q as in `reml`."""

    root: Tensor  # Q is its transpose times itself
    weights: Tensor  # Qy
    log_determinant: Tensor  # of A and of FᵀA⁻¹F
    mean: Tensor  # of each run's output, given the others
    variance: Tensor


def _solved(covariance: Tensor, basis: Tensor, sites: Sites) -> _Solved:
    # The nugget must not grow with the noise of sites that say nearly nothing.
    size = (1 + sites.noise / covariance.diagonal()).sqrt()
    factor, nugget = nugget_cholesky((covariance + sites.noise.diag()) / size / size[:, None])
    inverse = torch.linalg.solve_triangular(factor, size.reciprocal().diag(), upper=False)
    orthonormal, upper = torch.linalg.qr(inverse @ basis)
    root = inverse - orthonormal @ (orthonormal.T @ inverse)
    weights, total = root.T @ (root @ sites.values), root.square().sum(0).reciprocal()
    pivots = torch.cat([factor.diagonal() * size, upper.diagonal().abs()])
    variance = (total - sites.noise).clamp_min(nugget)
    return _Solved(root, weights, 2 * pivots.log().sum(), sites.values - weights * total, variance)


@torch.inference_mode()  # the operations are so small that their bookkeeping counts
def _propagated(
    covariance: Tensor, basis: Tensor, bounds: Tensor, sites: Sites, tolerance: float = _SETTLED
) -> tuple[Sites, _Solved, Tensor]:
    """Also, for each run, the log probability of its bounds given the others; 0 if it is exact."""
    rows = (bounds[:, 0] < bounds[:, 1]).nonzero()[:, 0]
    ends, step, last = bounds[rows].T, _BOLD, math.inf
    for sweep in range(_SWEEPS + 1):
        solved = _solved(covariance, basis, sites)
        mean, variance = solved.mean[rows], solved.variance[rows]
        sd = variance.sqrt()
        log_mass, shift, left = truncated_moments(*((ends - mean) / sd))
        # In units of the leave-one-out distribution, the sites as they are and as they should be.
        old, new = variance / sites.noise[rows], (1 / left - 1).clamp_min(1e-7)
        pull = old * (sites.values[rows] - mean) / sd
        gaps = (pull / (1 + old) - shift).abs() * left.rsqrt() + ((1 + old) * left).log().abs()
        gap = float(gaps.max())
        if sweep == _SWEEPS or not gap > tolerance:
            break
        step, last = step if gap < last else _DAMPING, gap
        precision, pull = old.lerp(new, step), pull.lerp(shift / left, step)
        sites = Sites(
            sites.values.index_copy(0, rows, mean + sd * pull / precision),
            sites.noise.index_copy(0, rows, variance / precision),
        )
    return sites, solved, torch.zeros_like(sites.values).index_copy_(0, rows, log_mass)


def _firmed(covariance: Tensor, basis: Tensor, bounds: Tensor, sites: Sites) -> Sites:
    """With the same mean, but less variance at the runs that lie deep within an open bound.

    Their distributions are skewed, and a normal one's tail would cross the bound. So a study would
    keep running where it has run, and some paths would put whole regions on the wrong side.
    """
    low, high = bounds.T
    rows = (high - low).isinf().nonzero()[:, 0]
    for sweep in range(_SWEEPS if len(rows) else 0):
        solved = _solved(covariance, basis, sites)
        values, noise = sites.values[rows], sites.noise[rows]
        share = solved.variance[rows] / (solved.variance[rows] + noise)
        mean, variance = solved.mean[rows].lerp(values, share), share * noise
        depth = (mean - low[rows]).minimum(high[rows] - mean) * variance.rsqrt()
        if not sweep:
            deep = depth > _DEEP
        if not (short := deep & (depth < _SURE)).any():
            break
        # As if a further run had given the mean.
        more = short * _DAMPING * ((1.2 * _SURE / depth.clamp_min(_DEEP)) ** 2 - 1) / variance
        more = more / short.sum().sqrt()
        sites = Sites(
            sites.values.index_copy(0, rows, mean + (values - mean) / (1 + more * noise)),
            sites.noise.index_copy(0, rows, noise / (1 + more * noise)),
        )
    return sites


def settled_sites(covariance: Tensor, basis: Tensor, bounds: Tensor) -> Sites:
    """For standardised runs with that `n x n` covariance, trend terms and `n x 2` bounds."""
    sites = _propagated(covariance, basis, bounds, Sites.first(bounds))[0]
    return _firmed(covariance, basis, bounds, sites)


def log_densities(mean: Tensor, variance: Tensor, bounds: Tensor) -> Tensor:
    """Under normal distributions: of each exact run's value, and of each other's bounds."""
    low, high = (bounds.T - mean) * variance.rsqrt()
    return (log_pdf(low) - variance.log() / 2).where(low == high, truncated_moments(low, high)[0])


class BoundedLikelihood(Likelihood):
    """As `RestrictedLikelihood`, with `n x 2` bounds for y, and `noise` either `n` or None.

    The parameters are the family's, then the logarithms of σ² and of the noise if those are free.
    At settled sites, the gradient is that of ordinary runs with the sites' values and noises.
    """

    def __init__(
        self,
        family: Family,
        basis: Tensor,
        bounds: Tensor,
        variance: float | None,
        noise: Tensor | None,
    ) -> None:
        self.family, self.basis, self.ends = family, basis, bounds
        self.variance, self.noise, self.size = variance, noise, len(bounds)
        self.of_kernel, self.sites = slice(len(family.bounds)), Sites.first(bounds)
        free = [_LOG_VARIANCES] * (variance is None) + [_LOG_NOISES] * (noise is None)
        self.bounds = np.vstack([family.bounds, *free])

    def _completed(self, parameters: np.ndarray, variance: float, ratio: float) -> np.ndarray:
        pairs = (self.variance, variance), (self.noise, max(ratio * variance, 1e-300))
        free = [math.log(value) for known, value in pairs if known is None]
        return np.append(parameters, free).clip(*self.bounds.T)

    def resumed(self, start: Mapping[str, Any], unit: float) -> np.ndarray:
        variance = start.get("variance", unit**2) / unit**2
        return self._completed(self.family.current(), variance, start["noise_ratio"])

    def starts(self) -> list[np.ndarray]:
        return [self._completed(start, 1.0, 1e-2) for start in self.family.starts()]

    def best_starts(self, count: int) -> list[np.ndarray]:
        """One, judged at the sites as they are: to settle them for each costs a whole fit."""
        return [min(self.starts()[::2], key=lambda start: self._at(start, math.inf)[0].loss)]

    def _at(self, parameters: np.ndarray, tolerance: float) -> tuple[Estimate, np.ndarray]:
        matrix, by_parameters = self.family.matrix(parameters[self.of_kernel])
        loss, by_prior = self.family.penalty(parameters[self.of_kernel])
        variance = self.variance or math.exp(parameters[self.of_kernel.stop])
        noise = math.exp(parameters[-1]) if self.noise is None else 0.0
        added = torch.full_like(matrix[0], noise) if self.noise is None else self.noise
        covariance = variance * matrix + added.diag()
        sites, solved, log_mass = _propagated(
            covariance, self.basis, self.ends, self.sites, tolerance
        )
        self.sites, self.covariance, total = sites, covariance, solved.variance + sites.noise
        # Each site's own density gives way to the probability of its bounds.
        own = (solved.weights.square() * total + (2 * math.pi * total).log()) * (sites.noise > 0)
        misfit = (solved.root @ sites.values).square().sum()
        loss += float(misfit + solved.log_determinant - own.sum() - 2 * log_mass.sum())
        by_matrix = (solved.root.T @ solved.root).addr_(solved.weights, solved.weights, alpha=-1)
        gradient = (variance * by_parameters(by_matrix) + by_prior).tolist()
        if self.variance is None:
            z = math.log(variance) / _VARIANCE_SPREAD
            loss += z**2
            gradient.append(variance * float((by_matrix * matrix).sum()) + 2 * z / _VARIANCE_SPREAD)
        if self.noise is None:
            gradient.append(noise * float(by_matrix.trace()))
        return Estimate(parameters, loss, variance, noise), np.array(gradient)

    def estimate(self, parameters: np.ndarray) -> Estimate:
        return self._at(parameters, _SETTLED)[0]

    @property
    def settled(self) -> Sites:
        """The sites of the last `estimate`."""
        return _firmed(self.covariance, self.basis, self.ends, self.sites)

    def minimize(self, searches: Sequence[Search]) -> list[Estimate]:
        ((_, starts, maxiter),), runs = searches, len(self.basis)

        def objective(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            estimate, gradient = self._at(points[0], _ROUGHLY)
            return np.array([estimate.loss / runs]), gradient[None] / runs

        # One at a time, since each point's sites start from those of the last.
        ends = [
            minimize_each(objective, start[None], self.bounds, ftol=1e-4, maxiter=maxiter)
            for start in starts
        ]
        return [self.estimate(min(ends, key=lambda end: end[1][0])[0][0])]
