"""Restricted maximum likelihood for universal kriging, with its gradient in closed form.

The runs' covariance is σ²A, with A = R + ratio * diag(noise shape). With p trend terms F and
Q = A⁻¹ - A⁻¹F(FᵀA⁻¹F)⁻¹FᵀA⁻¹, the loss is (n - p) log σ² + yᵀQy/σ² + log|A| + log|FᵀA⁻¹F|,
and its derivative in A is Q - QyyᵀQ/σ².
"""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..numerics.lbfgs import minimize_each
from ..numerics.linalg import nugget_cholesky
from .families import Family, NamedFamily
from .repeats import Within

# Outputs are standardised. This is the variance of data that the trend explains exactly.
LEAST_VARIANCE = 1e-24
_VARIANCE_RANGE = (1e-8, 1e10)
_RATIO_RANGE = (1e-13, 1e3)
_RATIO_STARTS = (1e-2, 1e-6, 0.3)


class Estimate(NamedTuple):
    parameters: np.ndarray
    loss: float
    variance: float
    noise: float  # the factor on the noise shape


class Search(NamedTuple):
    """A request for the best of the local minima that are reached from `starts`."""

    likelihood: "Likelihood"
    starts: list[np.ndarray]
    maxiter: int = 60


class Likelihood:
    """A loss whose parameters begin with a family's."""

    family: Family
    of_kernel: slice
    size: int  # of its matrices

    @property
    def batch_key(self) -> Hashable | None:
        """Equal for losses that differ in their outputs alone; None if it joins no batch."""
        return None

    def estimate(self, parameters: np.ndarray) -> Estimate:
        raise NotImplementedError

    def minimize(self, searches: Sequence[Search]) -> list[Estimate]:
        """Its own search, and any others with the same `batch_key` and `maxiter`."""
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


class Factorised(NamedTuple):
    """For `b x k` parameters, whatever depends on them starts with b."""

    loss: Any
    variance: Any
    ratio: Any
    misfit: Any  # yᵀQy/σ²
    spread: Any  # the same for the repeats about their means
    by_penalty: np.ndarray
    factor: Tensor
    orthonormal: Tensor


class RestrictedLikelihood(Likelihood):
    """The loss as a function of the family's parameters, then log ratio if that is free.

    Args:
        family: gives R.
        basis, y, noise_shape: `n x p`, `n` and `n`.
        variance, noise: σ² and the factor on `noise_shape`; None is estimated.
        within: of the repeats, if y are their means.
    """

    def __init__(
        self,
        family: Family,
        basis: Tensor,
        y: Tensor,
        noise_shape: Tensor,
        variance: float | None,
        noise: float | None,
        within: Within | None = None,
    ) -> None:
        self.family, self.noise_shape, self.within = family, noise_shape, within or Within()
        self.variance, self.noise = variance, noise
        self.of_kernel = slice(len(family.bounds))
        self.targets = torch.cat([basis, y[:, None]], 1)
        self.size, self.dof = len(y), len(y) - basis.shape[1]
        # With a known noise, the ratio is how σ² is searched; otherwise σ² has a closed form.
        self.ratio_sets_variance = variance is None and bool(noise)
        self.ratio_is_free = noise is None or self.ratio_sets_variance

    @property
    def bounds(self) -> np.ndarray:
        if not self.ratio_is_free:
            return self.family.bounds
        ratios = [self.noise / v for v in _VARIANCE_RANGE[::-1]] if self.noise else _RATIO_RANGE
        return np.vstack([self.family.bounds, np.log(ratios)])

    @property
    def batch_key(self) -> Hashable | None:
        family = self.family
        if not isinstance(family, NamedFamily) or family.width == 1 or self.within.dof:
            return None
        runs = torch.cat([family.Z, self.targets[:, :-1], self.noise_shape[:, None]], 1)
        settings = family.kernel.name, self.variance, self.noise, self.bounds.tobytes()
        return *settings, runs.shape, runs.cpu().numpy().tobytes()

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

    def _factorise(self, parameters: np.ndarray, matrix: Tensor, targets: Tensor) -> Factorised:
        ratio: Any = (self.noise or 0.0) / (self.variance or 1.0)
        if self.ratio_is_free:
            ratio = np.exp(parameters[..., -1])
        if self.ratio_is_free or ratio:
            matrix = matrix + (matrix.new_tensor(ratio)[..., None] * self.noise_shape).diag_embed()
        factor, _ = nugget_cholesky(matrix)
        whitened = torch.linalg.solve_triangular(factor, targets, upper=False)
        orthonormal, upper = torch.linalg.qr(whitened)
        pivots = torch.cat([factor.diagonal(0, -2, -1), upper.diagonal(0, -2, -1)], -1)
        sizes = np.abs(pivots.cpu().numpy())
        # The last pivot of [L⁻¹F, L⁻¹y] is the norm of the residual from the trend.
        squares, sizes = (sizes[..., -1] ** 2, sizes[..., :-1]) if self.dof else (0.0, sizes)
        within, dof = self.within, self.dof + self.within.dof
        spread = within.squares / ratio if within.dof else 0.0
        if self.ratio_sets_variance:
            variance = self.noise / ratio
        else:
            variance = self.variance or np.maximum((squares + spread) / dof, LEAST_VARIANCE)
        misfit, spread = squares / variance, spread / variance
        penalty, by_penalty = self.family.penalty(parameters[..., self.of_kernel])
        loss = dof * np.log(variance) + misfit + 2 * np.log(sizes).sum(-1) + penalty
        if within.dof:
            loss = loss + spread + within.dof * np.log(ratio) + within.log_determinant
        return Factorised(loss, variance, ratio, misfit, spread, by_penalty, factor, orthonormal)

    def _at(self, parameters: np.ndarray, targets: Tensor) -> Factorised:
        matrix, _ = self.family.matrix(parameters[..., self.of_kernel])
        return self._factorise(parameters, matrix, targets)

    def estimate(self, parameters: np.ndarray) -> Estimate:
        loss, variance, ratio = map(float, self._at(parameters, self.targets)[:3])
        return Estimate(parameters, loss, variance, ratio * variance)

    def loss_and_gradient(
        self, parameters: np.ndarray, targets: Tensor | None = None
    ) -> tuple[Any, np.ndarray]:
        """At `k` or `b x k` parameters. Each row may have `targets` of its own, [F, y]."""
        matrix, by_parameters = self.family.matrix(parameters[..., self.of_kernel])
        loss, _, ratio, misfit, spread, by_penalty, factor, orthonormal = self._factorise(
            parameters, matrix, self.targets if targets is None else targets
        )
        if self.dof:
            orthonormal[..., -1].mul_(matrix.new_tensor(np.sqrt(misfit)[..., None]))
        directions = torch.linalg.solve_triangular(factor.mT, orthonormal, upper=True)
        # The inverse is symmetric, and its transpose is the one that is contiguous.
        by_matrix = torch.cholesky_inverse(factor).mT.sub_(directions @ directions.mT)
        gradient = by_parameters(by_matrix) + by_penalty
        if self.ratio_is_free:
            by_ratio = ratio * (by_matrix.diagonal(0, -2, -1) @ self.noise_shape).cpu().numpy()
            if self.ratio_sets_variance:
                by_ratio += misfit - self.dof
            else:
                by_ratio += self.within.dof - spread
            gradient = np.concatenate([gradient, by_ratio[..., None]], -1)
        return loss, gradient

    def _in_batches(self, function: Callable[[int | slice], Any], count: int) -> list[Any]:
        """`function` of as many rows at a time as the family takes; of a lone row, by its index."""
        width = self.family.width
        return [
            function(slice(i, i + width) if min(width, count - i) > 1 else i)
            for i in range(0, count, width)
        ]

    def minimize(self, searches: Sequence[Search]) -> list[Estimate]:
        likelihoods: list[Any] = [search.likelihood for search in searches]
        owners = np.repeat(range(len(searches)), [len(search.starts) for search in searches])
        targets = [likelihoods[owner].targets for owner in owners]
        # L-BFGS-B's first step is the gradient itself, so the loss is taken per run.
        runs = len(self.targets) + self.within.dof

        def objective(points: np.ndarray, origins: list[int]) -> tuple[np.ndarray, np.ndarray]:
            own = torch.stack([targets[i] for i in origins])
            parts = self._in_batches(lambda i: self.loss_and_gradient(points[i], own[i]), len(own))
            losses, gradients = zip(*parts, strict=True)
            return np.hstack(losses) / runs, np.vstack(gradients) / runs

        starts = np.stack([start for search in searches for start in search.starts])
        ends, losses = minimize_each(
            objective, starts, self.bounds, ftol=1e-7, maxiter=searches[0].maxiter, indexed=True
        )
        return [
            likelihood.estimate(ends[owners == i][losses[owners == i].argmin()])
            for i, likelihood in enumerate(likelihoods)
        ]

    def best_starts(self, count: int) -> list[np.ndarray]:
        starts = np.stack(self.starts())
        losses = self._in_batches(lambda i: self._at(starts[i], self.targets).loss, len(starts))
        return list(starts[np.hstack(losses).argsort(kind="stable")[:count]])
