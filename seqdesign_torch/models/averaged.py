"""The moments of the mean response L(c) = Σ w_j Y(c, e_j) over an environment's support."""

from typing import Any

import torch
from botorch.models.transforms import input as transforms
from gpytorch.kernels import RBFKernel, ScaleKernel
from gpytorch.means import ConstantMean, ZeroMean
from torch import Tensor, nn

from ..inputs.scale import Scale
from ..numerics.chunks import chunk_slices
from ..numerics.folding import by_points
from ..numerics.transfer import together
from .kernels import NamedKernel
from .mixture import Mixture
from .moments import DoubleModule, FixedSet, Moments, Prior, Projection
from .warps import Rescale

_COLUMNWISE = (
    *(nn.Identity, nn.Sequential, Rescale, Scale),
    *(transforms.AffineInputTransform, transforms.Normalize, transforms.InputStandardize),
    *(transforms.Log10, transforms.ChainedInputTransform),
)


def _factorises(prior: Prior) -> bool:
    """Whether the prior covariance is a stationary product over the user's inputs."""
    kernel: Any = prior.kernel
    while type(kernel) is ScaleKernel:
        kernel = kernel.base_kernel
    return (
        (kernel.factorises if isinstance(kernel, NamedKernel) else type(kernel) is RBFKernel)
        and all(type(part) in _COLUMNWISE for part in prior.warp.modules())
        and (prior.mean_module is None or type(prior.mean_module) in (ConstantMean, ZeroMean))
    )


class Averaged(DoubleModule):
    """L for any kernel, by sums over the m support points.

    A projection of L keeps as its `Z` the warped rows (c, e_j), `... x k x m x d`.

    Args:
        dims, points, weights: the environment's columns, `m x len(dims)` support and weights.
    """

    points: Tensor
    weights: Tensor
    order: Tensor
    controls: Tensor

    def __init__(self, moments: Moments, dims: list[int], points: Tensor, weights: Tensor) -> None:
        super().__init__()
        self.moments = moments
        controls = [i for i in range(moments.dim) if i not in dims]
        columns = torch.tensor(controls + dims, device=points.device)
        columns, points, weights = together([columns, points, weights], moments.X.device)
        self._hold(points=points.to(moments.X), weights=weights.to(moments.X))
        self._hold(order=columns.argsort(), controls=columns[: len(controls)])

    @property
    def pair_cost(self) -> int:
        """Kernel values in one covariance between two mean responses."""
        return len(self.points) ** 2

    def rows(self, C: Tensor, environments: Tensor) -> Tensor:
        """Whole rows, `... x m x d`, from controls `...  x dc` and `m x de` environments."""
        shape = (*C.shape[:-1], len(environments), -1)
        return torch.cat([C[..., None, :].expand(shape), environments.expand(shape)], -1)[
            ..., self.order
        ]

    def project(self, C: Tensor) -> Projection:
        """L at the controls `C`, `... x k x dc`."""
        prior, w = self.moments.prior, self.weights
        rows, shape = self.moments.warped(self.rows(C, self.points).flatten(-3, -2)), (-1, len(w))
        Z = rows.unflatten(-2, shape)
        cross = self.prior_with_points(Z, self.moments.Z)
        # The models' dimensions must come just before the points'.
        each = Z.movedim(-3, 0)
        variance = (prior.covariance(each, each) @ w @ w).movedim(0, -1)
        basis, mean = w @ prior.basis(Z), prior.mean(rows).unflatten(-1, shape) @ w
        return self.moments.project_from(Z, cross, basis, mean, variance)

    @torch.no_grad()
    def project_sample(self, C: Tensor) -> Projection:
        """`project` for a large fixed set, `k x dc`."""
        cost = self.pair_cost + self.pair_cost**0.5 * self.moments.y.shape[-1]
        parts = by_points(self.project, cost, C, self.moments.batch_shape)
        return Projection(*(x.contiguous() for x in parts))

    def prior_with_points(self, Z: Tensor, points: Tensor) -> Tensor:
        """Prior covariance of L (`... x k`) with the process at warped `points`, `... x k x n`."""
        each = self.moments.prior.covariance(Z.flatten(-3, -2), points)
        return self.weights @ each.unflatten(-2, Z.shape[-3:-1])

    def prior_between(self, Z1: Tensor, Z2: Tensor) -> Tensor:
        """Prior covariance between mean responses, `... x k1 x k2`."""
        cost = Z2.shape[-3] * self.pair_cost * self.moments.batch_shape.numel()
        chunks = chunk_slices(Z1.shape[-3], cost, Z1.device)
        with_rows = [self.prior_with_points(Z1[..., c, :, :], Z2.flatten(-3, -2)) for c in chunks]
        return torch.cat(with_rows, -2).unflatten(-1, Z2.shape[-3:-1]) @ self.weights

    def covariance(self, first: Projection, second: Projection) -> Tensor:
        return self.prior_between(first.Z, second.Z) + self.moments.correction(first, second)

    def fixed_set(self, points: Projection) -> FixedSet:
        return FixedSet(points)

    def project_beside(self, C: Tensor, fixed: FixedSet) -> tuple[Projection, Tensor]:
        """`project`, and the covariance with a `fixed_set`."""
        points = self.project(C)
        return points, self.covariance(points, fixed.points)

    def covariance_with_points(self, response: Projection, points: Projection) -> Tensor:
        prior = self.prior_with_points(response.Z, points.Z)
        return prior + self.moments.correction(response, points)


class FactoredAveraged(Averaged):
    """L for a product kernel, where the sums over the support are done once for all controls.

    Each control is represented by one row, at the environment's mean. The covariance of two such
    rows is the controls' factor alone, and the environment's factor is a stored number.
    """

    support: Tensor
    centre: Tensor
    is_control: Tensor
    placing: Tensor
    some_environment: Tensor
    with_runs: Tensor
    with_itself: Tensor

    def __init__(self, moments: Moments, dims: list[int], points: Tensor, weights: Tensor) -> None:
        super().__init__(moments, dims, points, weights)
        first, is_control = moments.X[..., :1, :], self.order < len(self.controls)
        support = moments.warped(self.rows(first[..., 0, self.controls], self.points))
        self._hold(support=support, centre=self.weights[None] @ support, is_control=is_control)
        # A whole row is one product, with any environment that the warp can take.
        placing = torch.eye(moments.dim, dtype=support.dtype, device=support.device)
        self._hold(placing=placing[:, self.controls], some_environment=first * ~is_control)
        (each,) = by_points(
            lambda Z: [self._environment_factor(Z)], len(points), support, moments.batch_shape
        )
        self._hold(with_runs=self._environment_factor(moments.Z).unsqueeze(-2))
        self._hold(with_itself=(each @ self.weights).unsqueeze(-1))

    @property
    def pair_cost(self) -> int:
        return 1

    def _at_centre(self, Z: Tensor) -> Tensor:
        return torch.where(self.is_control, Z, self.centre)

    def _environment_factor(self, Z: Tensor) -> Tensor:
        """The mean correlation of each row's environment with the support."""
        prior, pinned = (
            self.moments.prior,
            torch.where(self.is_control, self.support[..., :1, :], Z),
        )
        return prior.covariance(pinned, self.support) @ self.weights / prior.variance(pinned)

    def _warped(self, C: Tensor) -> Tensor:
        return self._at_centre(self.moments.prior.warp(C @ self.placing.T + self.some_environment))

    def fixed_set(self, points: Projection) -> FixedSet:
        return FixedSet(points, torch.cat([self._at_centre(self.moments.Z), points.Z], -2))

    def project_beside(self, C: Tensor, fixed: FixedSet) -> tuple[Projection, Tensor]:
        prior, Z = self.moments.prior, self._warped(C)
        rest = self.with_itself.expand(fixed.Z.shape[:-1]).unsqueeze(-2)
        factors = torch.cat([self.with_runs, rest], -1)
        covariance = prior.covariance(Z, fixed.with_runs) * factors
        return self.moments.beside_from(Z, covariance, prior.variance(Z) * self.with_itself, fixed)

    def project(self, C: Tensor) -> Projection:
        prior, Z = self.moments.prior, self._warped(C)
        cross = prior.covariance(Z, self._at_centre(self.moments.Z)) * self.with_runs
        variance = prior.variance(Z) * self.with_itself
        return self.moments.project_from(Z, cross, prior.basis(Z), prior.mean(Z), variance)

    def prior_with_points(self, Z: Tensor, points: Tensor) -> Tensor:
        controls = self.moments.prior.covariance(Z, self._at_centre(points))
        return controls * self._environment_factor(points)[..., None, :]

    def prior_between(self, Z1: Tensor, Z2: Tensor) -> Tensor:
        return self.moments.prior.covariance(Z1, Z2) * self.with_itself.unsqueeze(-1)


@torch.no_grad()
def averaged(moments: Moments, dims: list[int], points: Tensor, weights: Tensor) -> Averaged:
    """The mean response of a process, by the factored path if its kernel allows."""
    if isinstance(moments, Mixture):
        response: Any = Mixture(averaged(moments.members, dims, points, weights))
        return response
    kind = FactoredAveraged if _factorises(moments.prior) else Averaged
    return kind(moments, dims, points, weights)
