"""GPyTorch's normal law, without its absolute floors, which are large in some units."""

from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DenseLinearOperator, TriangularLinearOperator
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor, finfo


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
