"""A posterior as GPyTorch's normal law, without its floors, which are large in some units."""

from typing import Any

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


def normal_law(mean: Tensor, covariance: Tensor) -> MultivariateNormal:
    """From `batch x q` means, and covariances that broadcast to `batch x q x q`."""
    return _Normal(mean, _Covariance(covariance.expand(*mean.shape, -1)))


def posterior_of(
    moments: Moments,
    scale: OutputScale,
    X: Tensor,
    like: Tensor,
    observation_noise: bool | Tensor = False,
    posterior_transform: Any = None,
) -> GPyTorchPosterior:
    """The joint normal law at `X`, `batch x q x d`, through the tangents of the scale's inverse."""
    if X.ndim < 2 or X.shape[-1] != moments.dim:
        raise ValueError(f"X must have shape batch x q x {moments.dim}; got {tuple(X.shape)}.")
    points = moments.project(X.double())
    # Rounding can leave the variance at a run a little below zero.
    mean, variance = points.mean, points.variance.clamp_min(moments.floor / 4)
    if not isinstance(observation_noise, Tensor) and observation_noise:
        variance = variance + moments.noise
    covariance = moments.covariance(points, points).expand(*variance.shape, -1)
    if not scale.is_plain:
        mean, slope = scale.inverse(mean), scale.slope(mean)
        variance = variance * slope.square()
        covariance = covariance * slope[..., None] * slope[..., None, :]
    if isinstance(observation_noise, Tensor):
        variance = variance + observation_noise[..., 0]
    covariance = covariance.expand(*variance.shape, -1).diagonal_scatter(variance, 0, -2, -1)
    posterior = GPyTorchPosterior(normal_law(mean.to(like), covariance.to(like)))
    return posterior if posterior_transform is None else posterior_transform(posterior)
