"""The moments of a Gaussian process after its runs, in the user's units and in float64.

    c(x)  prior covariance of x with the runs     L   Cholesky factor of the runs' covariance
    f(x)  trend terms, F at the runs              G   R of the QR factorisation of L⁻¹F
    v(x)  L⁻¹c(x)                                 u(x)  G⁻ᵀ(f(x) - (L⁻¹F)ᵀv(x))

The posterior covariance is prior(x, x') - v(x)·v(x') + u(x)·u(x'). The last term is the trend's
uncertainty; a model with a fixed mean has no trend terms.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from ..numerics.chunks import chunk_slices
from ..numerics.linalg import nugget_cholesky
from .kernels import ProductCorrelationKernel


class DoubleModule(nn.Module):
    """Follows `.to()` between devices but stays in float64: these solves need every digit."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        return super()._apply(lambda x: x.to(fn(x.new_empty(0)).device), recurse)

    def train(self, mode: bool = True) -> Self:
        # In training mode BoTorch's transforms would learn again from the candidates.
        return super().train(False)


def trend_basis(trend: str | None, Z: Tensor, sloped: list[int] | None = None) -> Tensor:
    """The trend terms at `Z`, `... x p`. A linear one has the columns `sloped`, or all."""
    if trend is None:
        return Z[..., :0]
    one = torch.ones_like(Z[..., :1])
    return one if trend == "constant" else torch.cat([one, Z[..., sloped] if sloped else Z], -1)


def _is_correlation(kernel: Any) -> bool:
    """Whether it is one of our own kernels: 1 on the diagonal, and safe to call directly."""
    return type(kernel) is ProductCorrelationKernel or hasattr(kernel, "is_correlation")


def kernel_matrix(kernel: Any, Z1: Tensor, Z2: Tensor) -> Tensor:
    if _is_correlation(kernel):
        return kernel.forward(Z1, Z2)
    if Z1.ndim > Z2.ndim == 2:
        return kernel_matrix(kernel, Z1.flatten(0, -2), Z2).view(*Z1.shape[:-1], len(Z2))
    return kernel(Z1, Z2).to_dense()


class Prior(DoubleModule):
    """The process before any run. `warp` maps the user's inputs X to the kernel's, Z."""

    amplitude: Tensor
    offset: Tensor
    sloped: list[int] | None = None

    def __init__(
        self,
        warp: nn.Module,
        kernel: nn.Module,
        amplitude: Tensor,
        offset: Tensor,
        *,
        trend: str | None = None,
        sloped: list[int] | None = None,
        mean_module: nn.Module | None = None,
    ) -> None:
        super().__init__()
        self.warp, self.kernel, self.mean_module, self.trend = warp, kernel, mean_module, trend
        self.sloped = sloped
        self.register_buffer("amplitude", amplitude)
        self.register_buffer("offset", offset)
        self.requires_grad_(False).eval()

    def position(self, Z: Tensor) -> Tensor:
        """The columns that the kernel sees."""
        return Z

    def size(self, Z: Tensor) -> Tensor | None:
        """A factor on the process at each point, if that may vary over decades."""
        return None

    def covariance(self, Z1: Tensor, Z2: Tensor) -> Tensor:
        return self.amplitude * kernel_matrix(self.kernel, Z1, Z2)

    def variance(self, Z: Tensor) -> Tensor:
        if _is_correlation(self.kernel):
            return self.amplitude.expand(Z.shape[:-1])
        return self.amplitude * self.kernel(Z, Z, diag=True)

    def correlation(self, Z1: Tensor, Z2: Tensor) -> Tensor:
        scale = self.variance(Z1).rsqrt()[..., None] * self.variance(Z2).rsqrt()[..., None, :]
        return self.covariance(Z1, Z2) * scale

    def mean(self, Z: Tensor) -> Tensor:
        if self.mean_module is None:
            return self.offset.expand(Z.shape[:-1])
        return self.offset + self.amplitude.sqrt() * self.mean_module(Z)

    def basis(self, Z: Tensor) -> Tensor:
        return trend_basis(self.trend, Z, self.sloped)


class Projection(NamedTuple):
    """Points with their solves against the runs, from which any covariance is one product."""

    Z: Tensor  # `... x m x d`
    solves: Tensor  # `... x m x (n + p)`: v and u side by side
    mean: Tensor  # `... x m`
    variance: Tensor  # `... x m`

    def select(self, rows: Tensor | slice) -> "Projection":
        return Projection(*(x[rows] for x in self))


def _solve_right(upper: Tensor, rows: Tensor) -> Tensor:
    """`rows @ inverse(upper)`, in one solve when the whole batch shares the factor."""
    if upper.ndim == 2 and rows.ndim > 2:
        return _solve_right(upper, rows.flatten(0, -2)).view_as(rows)
    return torch.linalg.solve_triangular(upper, rows, upper=True, left=False)


class Moments(DoubleModule):
    """A process conditioned on runs. The runs may carry batch dimensions, as fantasies do.

    Attributes:
        X, Z, y, train_noise: the runs, `n x d`, `n x d`, `n` and `n`.
        noise: the noise variance of a new run.
        floor: a variance no larger than this is rounding error.
        dof: n - p if the process variance was estimated and its law has a variance, else None.
    """

    X: Tensor
    Z: Tensor
    y: Tensor
    train_noise: Tensor
    noise: Tensor
    floor: Tensor
    factor: Tensor
    whitened_basis: Tensor
    trend_factor: Tensor
    beta: Tensor
    weights: Tensor
    signs: Tensor

    def __init__(
        self,
        prior: Prior,
        X: Tensor,
        y: Tensor,
        train_noise: Tensor,
        noise: Tensor,
        *,
        Z: Tensor | None = None,
        dof: int | None = None,
    ) -> None:
        super().__init__()
        self.prior, self.dof = prior, dof
        Z = prior.warp(X) if Z is None else Z
        covariance = prior.covariance(Z, Z) + torch.diag_embed(train_noise)
        if (size := prior.size(Z)) is None:
            factor, nugget = nugget_cholesky(covariance)
        else:  # one nugget for all would drown the runs at which the process is small
            factor, nugget = nugget_cholesky(covariance / size[:, None] / size)
            factor, nugget = factor * size[:, None], nugget * float(size.min()) ** 2
        basis = torch.linalg.solve_triangular(factor, prior.basis(Z), upper=False)
        orthonormal, trend_factor = torch.linalg.qr(basis)
        whitened = torch.linalg.solve_triangular(
            factor, (y - prior.mean(Z))[..., None], upper=False
        )
        along_trend = orthonormal.mT @ whitened
        residual = whitened - orthonormal @ along_trend
        n, p = basis.shape[-2:]
        buffers = {
            "X": X,
            "Z": Z,
            "y": y,
            "train_noise": train_noise,
            "noise": noise,
            "floor": X.new_full((), 2 * nugget),
            "factor": factor,
            "whitened_basis": basis,
            "trend_factor": trend_factor,
            "beta": torch.linalg.solve_triangular(trend_factor, along_trend, upper=True),
            "weights": torch.linalg.solve_triangular(factor.mT, residual, upper=True),
            "signs": torch.cat([X.new_full((n,), -1), X.new_ones(p)]),
        }
        for name, value in buffers.items():
            self.register_buffer(name, value, persistent=False)

    @property
    def dim(self) -> int:
        return self.X.shape[-1]

    @property
    def noisy(self) -> bool:
        return bool(self.noise > 0)

    def _with_runs(self, Z: Tensor) -> Tensor:
        if Z.ndim == self.Z.ndim == 2 and len(Z) > len(self.Z):
            # Both the kernel and the solve are faster with the longer side contiguous.
            return self.prior.covariance(self.Z, Z).mT
        return self.prior.covariance(Z, self.Z)

    def mean_from(self, cross: Tensor, basis: Tensor, prior_mean: Tensor) -> Tensor:
        return (cross @ self.weights + basis @ self.beta)[..., 0] + prior_mean

    def project_from(
        self, Z: Tensor, cross: Tensor, basis: Tensor, prior_mean: Tensor, prior_variance: Tensor
    ) -> Projection:
        """Project any linear functional of the process, given its prior moments."""
        v = _solve_right(self.factor.mT, cross)
        u = _solve_right(self.trend_factor, basis - v @ self.whitened_basis)
        solves = torch.cat([v, u], -1)
        variance = (prior_variance + solves.square() @ self.signs).clamp_min(0)
        return Projection(Z, solves, self.mean_from(cross, basis, prior_mean), variance)

    def project(self, X: Tensor) -> Projection:
        """Mean, variance and solves at `X`, `... x m x d`."""
        prior, Z = self.prior, self.prior.warp(X)
        cross = self._with_runs(Z)
        return self.project_from(Z, cross, prior.basis(Z), prior.mean(Z), prior.variance(Z))

    @torch.no_grad()
    def project_sample(self, X: Tensor) -> Projection:
        """`project` for a large fixed set, `l x d`, with no temporary of its size."""
        whole: list[Tensor] = []
        for rows in chunk_slices(len(X), len(self.signs), X.device):
            part = self.project(X[rows])
            whole = whole or [x.new_empty(len(X), *x.shape[1:]) for x in part]
            for target, x in zip(whole, part, strict=True):
                target[rows] = x
        return Projection(*whole)

    def mean(self, X: Tensor) -> Tensor:
        """The mean alone at `X`, `m x d`: linear in the number of runs."""
        mean = X.new_empty(len(X))
        for rows in chunk_slices(len(X), len(self.signs) / 2, X.device):
            Z = self.prior.warp(X[rows])
            cross = self._with_runs(Z)
            mean[rows] = self.mean_from(cross, self.prior.basis(Z), self.prior.mean(Z))
        return mean

    def correction(self, first: Projection, second: Projection) -> Tensor:
        """Posterior minus prior covariance, `... x m1 x m2`."""
        return (first.solves * self.signs) @ second.solves.mT

    def covariance(self, first: Projection, second: Projection) -> Tensor:
        return self.prior.covariance(first.Z, second.Z) + self.correction(first, second)

    def observed(self, X: Tensor, y: Tensor, noise: Tensor | None = None) -> "Moments":
        """The process after more runs `X` (`... x q x d`) with outputs `y` (`... x q`)."""
        noise = self.noise.expand(X.shape[-2]) if noise is None else noise
        return Moments(
            self.prior,
            appended(self.X, X, -2),
            appended(self.y, y, -1),
            appended(self.train_noise, noise, -1),
            self.noise,
            Z=appended(self.Z, self.prior.warp(X), -2),
            dof=self.dof,
        )

    @torch.no_grad()
    def given_pending(self, X: Tensor | None) -> "Moments":
        """The same mean, with the covariance conditioned on runs at `X`, `q x d`."""
        return self if X is None or not len(X) else self.observed(X, self.mean(X))

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Mean and variance of each run's output given the others, by Dubrule's formula."""
        identity = torch.eye(len(self.y), dtype=self.y.dtype, device=self.y.device)
        inverse = torch.linalg.solve_triangular(self.factor, identity, upper=False)
        orthonormal = _solve_right(self.trend_factor, self.whitened_basis)
        # Projecting before squaring keeps the precision positive however ill-conditioned L is.
        precision = (inverse - orthonormal @ (orthonormal.T @ inverse)).square().sum(0)
        return self.y - self.weights[:, 0] / precision, 1 / precision


def appended(old: Tensor, new: Tensor, dim: int) -> Tensor:
    batch = torch.broadcast_shapes(old.shape[:dim], new.shape[:dim])
    return torch.cat([x.expand(*batch, *x.shape[dim:]) for x in (old, new)], dim)


class FixedSet(DoubleModule):
    """A projection kept as buffers, so that it moves and is copied with its owner."""

    def __init__(self, projection: Projection) -> None:
        super().__init__()
        for name, value in projection._asdict().items():
            self.register_buffer(name, value, persistent=False)

    @property
    def points(self) -> Projection:
        return Projection(*(self.get_buffer(name) for name in Projection._fields))
