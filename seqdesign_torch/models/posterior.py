"""A posterior as GPyTorch's normal distribution, without floors that are large in some units."""

from typing import Any

import torch
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DenseLinearOperator, TriangularLinearOperator
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor, finfo

from .moments import Moments
from .output_scale import OutputScale


class _Covariance(DenseLinearOperator):
    """GPyTorch adds 1e-8 or more to a singular matrix, as that of two equal points is."""

    def _cholesky(self, upper: bool = False) -> TriangularLinearOperator:
        diagonal = self.tensor.diagonal(dim1=-2, dim2=-1)
        limits = finfo(self.dtype)
        scale = diagonal.detach().amax(-1).clamp_min(limits.tiny)[..., None, None]
        raised = self.tensor.diagonal_scatter(diagonal * (1 + limits.eps**0.7), dim1=-2, dim2=-1)
        factor = psd_safe_cholesky(raised / scale, upper=upper) * scale.sqrt()
        return TriangularLinearOperator(factor, upper=upper)


class _Normal(MultivariateNormal):
    """GPyTorch raises every variance to 1e-10."""

    @property
    def variance(self) -> Tensor:
        return self.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1).expand_as(self.mean)


def joint_moments(
    moments: Moments, scale: OutputScale, X: Tensor, noisy: bool = False
) -> tuple[Tensor, Tensor]:
    """At `X`, `batch x q x d`, through the tangents of the scale's inverse."""
    if X.ndim < 2 or X.shape[-1] != (moments.dim or X.shape[-1]):
        raise ValueError(f"X must have shape batch x q x {moments.dim}; got {tuple(X.shape)}.")
    points = moments.project(X.double())
    # Rounding can leave the variance at a run a little below zero.
    mean, variance = points.mean, points.variance.clamp_min(moments.floor / 4)
    variance = variance + moments.noise_at(X.double()) if noisy else variance
    diagonal = torch.eye(X.shape[-2], dtype=torch.bool, device=X.device)
    covariance = variance.unsqueeze(-1).where(diagonal, moments.covariance(points, points))
    if scale.is_plain:
        return mean, covariance
    slope = scale.slope(mean)
    return scale.inverse(mean), covariance * slope[..., None] * slope[..., None, :]


def posterior_of(
    moments: Moments,
    scale: OutputScale,
    X: Tensor,
    like: Tensor,
    observation_noise: bool | Tensor = False,
    posterior_transform: Any = None,
) -> GPyTorchPosterior:
    given = isinstance(observation_noise, Tensor)
    mean, covariance = joint_moments(moments, scale, X, not given and bool(observation_noise))
    if isinstance(observation_noise, Tensor):
        covariance = covariance + torch.diag_embed(observation_noise[..., 0].expand_as(mean))
    covariance = covariance.to(like).expand(*mean.shape, -1)
    posterior = GPyTorchPosterior(_Normal(mean.to(like), _Covariance(covariance)))
    return posterior if posterior_transform is None else posterior_transform(posterior)
