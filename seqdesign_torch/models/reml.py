"""Restricted maximum likelihood for universal kriging, with its gradient in closed form.

The runs' covariance is σ²A, with A = R + ratio * diag(noise shape). With p trend terms F and
Q = A⁻¹ - A⁻¹F(FᵀA⁻¹F)⁻¹FᵀA⁻¹, the loss is (n - p) log σ² + yᵀQy/σ² + log|A| + log|FᵀA⁻¹F|,
and its derivative in A is Q - QyyᵀQ/σ².
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..numerics.lbfgs import minimize_each
from ..numerics.linalg import nugget_cholesky
from .families import Family

# Outputs are standardised. This is the variance of data that the trend explains exactly.
_LEAST_VARIANCE = 1e-24
_VARIANCE_RANGE = (1e-8, 1e10)
_RATIO_RANGE = (1e-13, 1e3)
_RATIO_STARTS = (1e-2, 1e-6, 0.3)


class Estimate(NamedTuple):
    parameters: np.ndarray
    loss: float
    variance: float
    noise: float  # the factor on the noise shape


class Likelihood:
    """A loss whose parameters begin with a family's."""

    family: Family
    of_kernel: slice

    def estimate(self, parameters: np.ndarray) -> Estimate:
        raise NotImplementedError

    def avoid_white_noise(self, estimate: Estimate) -> Estimate:
        """Lengthen the scales of a fit in which most runs are correlated with no other.

        The likelihood of a few scattered runs is often highest there, yet such a model predicts
        the trend everywhere and can guide no design.
        """
        parameters, scales = estimate.parameters, np.flatnonzero(self.family.is_scale)
        for _ in range(40):
            matrix = self.family.matrix(parameters[self.of_kernel])[0]
            scale = matrix.diagonal().rsqrt()
            nearest = (matrix * scale * scale[:, None]).fill_diagonal_(0).amax(1)
            longer = parameters.copy()
            longer[scales] = np.minimum(
                longer[scales] + math.log(1.3), self.family.bounds[scales, 1]
            )
            if nearest.quantile(0.5) >= 0.2 or np.array_equal(longer, parameters):
                break
            parameters = longer
        return estimate if parameters is estimate.parameters else self.estimate(parameters)


class RestrictedLikelihood(Likelihood):
    """The loss as a function of the family's parameters, then log ratio if that is free.

    Args:
        family: gives R.
        basis, y, noise_shape: `n x p`, `n` and `n`.
        variance, noise: σ² and the factor on `noise_shape`; None is estimated.
    """

    def __init__(
        self,
        family: Family,
        basis: Tensor,
        y: Tensor,
        noise_shape: Tensor,
        variance: float | None,
        noise: float | None,
    ) -> None:
        self.family, self.noise_shape = family, noise_shape
        self.variance, self.noise = variance, noise
        self.of_kernel = slice(len(family.bounds))
        self.targets = torch.cat([basis, y[:, None]], 1)
        self.dof = len(y) - basis.shape[1]
        # With a known noise, the ratio is how σ² is searched; otherwise σ² has a closed form.
        self.ratio_sets_variance = variance is None and bool(noise)
        self.ratio_is_free = noise is None or self.ratio_sets_variance

    @property
    def bounds(self) -> np.ndarray:
        if not self.ratio_is_free:
            return self.family.bounds
        ratios = [self.noise / v for v in _VARIANCE_RANGE[::-1]] if self.noise else _RATIO_RANGE
        return np.vstack([self.family.bounds, np.log(ratios)])

    def with_ratio(self, parameters: np.ndarray, ratio: float) -> np.ndarray:
        """A point within the bounds, from the family's parameters and a noise ratio."""
        if self.ratio_is_free:
            parameters = np.append(parameters, math.log(max(ratio, 1e-300)))
        return parameters.clip(*self.bounds.T)

    def resumed(self, start: Mapping[str, Any], unit: float) -> np.ndarray:
        """From the family's kernel and a model's `hyperparameters()`, with outputs in `unit`s."""
        return self.with_ratio(self.family.current(), start["noise_ratio"])

    def starts(self) -> list[np.ndarray]:
        return [
            self.with_ratio(start, self.noise or _RATIO_STARTS[i % len(_RATIO_STARTS)])
            for i, start in enumerate(self.family.starts())
        ]

    def _factorise(
        self, parameters: np.ndarray, matrix: Tensor
    ) -> tuple[Estimate, Tensor, Tensor, float]:
        if self.ratio_is_free:
            ratio = math.exp(parameters[-1])
        else:
            ratio = (self.noise or 0.0) / (self.variance or 1.0)
        if ratio:
            matrix = matrix + torch.diag(ratio * self.noise_shape)
        factor, _ = nugget_cholesky(matrix)
        whitened = torch.linalg.solve_triangular(factor, self.targets, upper=False)
        orthonormal, upper = torch.linalg.qr(whitened)
        # The last pivot of [L⁻¹F, L⁻¹y] is the norm of the residual from the trend.
        pivots = upper.diagonal().tolist()
        residual = pivots.pop() if self.dof else 0.0
        if self.ratio_sets_variance and self.noise:
            variance = self.noise / ratio
        else:
            variance = self.variance or max(residual**2 / self.dof, _LEAST_VARIANCE)
        log_determinants = float(factor.diagonal().log().sum()) + np.log(np.abs(pivots)).sum()
        misfit = residual**2 / variance
        loss = self.dof * math.log(variance) + misfit + 2 * float(log_determinants)
        loss += self.family.penalty(parameters[self.of_kernel])[0]
        return Estimate(parameters, loss, variance, ratio * variance), factor, orthonormal, misfit

    def estimate(self, parameters: np.ndarray) -> Estimate:
        matrix, _ = self.family.matrix(parameters[self.of_kernel])
        return self._factorise(parameters, matrix)[0]

    def loss_and_gradient(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        matrix, by_parameters = self.family.matrix(parameters[self.of_kernel])
        estimate, factor, orthonormal, misfit = self._factorise(parameters, matrix)
        if self.dof:
            orthonormal[:, -1] *= math.sqrt(misfit)
        directions = torch.linalg.solve_triangular(factor.T, orthonormal, upper=True)
        by_matrix = torch.cholesky_inverse(factor).addmm_(directions, directions.T, alpha=-1)
        gradient = by_parameters(by_matrix) + self.family.penalty(parameters[self.of_kernel])[1]
        if self.ratio_is_free:
            by_ratio = math.exp(parameters[-1]) * float(by_matrix.diagonal() @ self.noise_shape)
            if self.ratio_sets_variance:
                by_ratio += misfit - self.dof
            gradient = np.append(gradient, by_ratio)
        return estimate.loss, gradient

    def minimize(self, starts: list[np.ndarray], maxiter: int = 60) -> Estimate:
        """The best of the local minima reached from `starts`."""
        # L-BFGS-B's first step is the gradient itself, so the loss is taken per run.
        runs = len(self.targets)

        def objective(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            losses, gradients = zip(*map(self.loss_and_gradient, points), strict=True)
            return np.array(losses) / runs, np.stack(gradients) / runs

        ends, losses = minimize_each(
            objective, np.stack(starts), self.bounds, ftol=1e-7, maxiter=maxiter
        )
        return self.estimate(ends[np.argmin(losses)])

    def best_starts(self, count: int) -> list[np.ndarray]:
        return sorted(self.starts(), key=lambda start: self.estimate(start).loss)[:count]
