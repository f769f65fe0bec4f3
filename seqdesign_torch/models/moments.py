"""The moments of a Gaussian process after its runs, in the user's units and in float64.

    c(x)  prior covariance of x with the runs     L   Cholesky factor of the runs' covariance
    f(x)  trend terms, F at the runs              G   R of the QR factorisation of L⁻¹F
    v(x)  L⁻¹c(x)                                 u(x)  G⁻ᵀ(f(x) - (L⁻¹F)ᵀv(x))

The posterior covariance is prior(x, x') - v(x)·v(x') + u(x)·u(x'). The last term is the trend's
uncertainty; a model with a fixed mean has no trend terms.

For a batch of models every shape starts with theirs, points are `... x models x m x d`, and what is
one number for one model is `models x 1`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from ..inputs.levels import Levels
from ..numerics.folding import by_points, folded, spread, times
from ..numerics.linalg import nugget_cholesky
from ..numerics.solves import solved
from .kernels import LevelledKernel, NamedKernel, ProductKernel, QuadraticKernel


class DoubleModule(nn.Module):
    """Follows `.to()` between devices but stays in float64: these solves need every digit."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def keeping(x: Tensor) -> Tensor:
            new = fn(x)
            return new if new.dtype == x.dtype else x.to(new.device)

        return super()._apply(keeping, recurse)._at_hand()

    def train(self, mode: bool = True) -> Self:
        # In training mode BoTorch's transforms would learn again from the candidates.
        return super().train(False)

    def _hold(self, **tensors: Tensor | None) -> None:
        """As buffers, which move with the module but stay out of its state dict."""
        for name, tensor in tensors.items():
            self.register_buffer(name, tensor, persistent=False)
        self._at_hand()

    def _at_hand(self) -> Self:
        """A module finds a buffer only after a failed lookup, which a small call would feel."""
        vars(self).update(self._buffers)
        return self

    def _derive(self) -> None:
        """Cache what follows from the rest."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.eval()  # GPyTorch copies a sparse kernel by building another, in training mode
        self._derive()  # which pickles of earlier releases lack


def trend_basis(trend: str | None, Z: Tensor, sloped: list[int] | None = None) -> Tensor:
    """The trend terms at `Z`, `... x p`. A linear one has the columns `sloped`, or all."""
    if trend is None:
        return Z[..., :0]
    one = torch.ones_like(Z[..., :1])
    return one if trend == "constant" else torch.cat([one, Z[..., sloped] if sloped else Z], -1)


def kernel_matrix(kernel: Any, Z1: Tensor, Z2: Tensor) -> Tensor:
    if isinstance(kernel, NamedKernel):
        return kernel.forward(Z1, Z2)
    return folded(lambda Z: kernel(Z, Z2).to_dense(), Z1, Z2.ndim - 2)


class Prior(DoubleModule):
    """The process before any run. `warp` maps the user's inputs X to the kernel's, Z."""

    amplitude: Tensor
    offset: Tensor
    rates: Tensor | None  # of one of our own kernels, which is then called directly
    kernel: Any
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
        self._derive()

    def _derive(self) -> None:
        self._hold(rates=self.kernel.rates if isinstance(self.kernel, ProductKernel) else None)

    @property
    def levels(self) -> Levels | None:
        return getattr(self.warp, "levels", None)

    def position(self, Z: Tensor) -> Tensor:
        """The columns that the kernel sees."""
        return Z

    def size(self, Z: Tensor) -> Tensor | None:
        """A factor on the process at each point, if that may vary over decades."""
        return None

    def covariance(self, Z1: Tensor, Z2: Tensor) -> Tensor:
        amplitude = self.amplitude
        return (amplitude.unsqueeze(-1) if amplitude.ndim else amplitude) * self._kernel(Z1, Z2)

    def _kernel(self, Z1: Tensor, Z2: Tensor) -> Tensor:
        if (rates := self.rates) is None:
            return kernel_matrix(self.kernel, Z1, Z2)
        if Z1.ndim > Z2.ndim > 2:
            return folded(lambda Z: self._kernel(Z, Z2), Z1, Z2.ndim - 2)
        return self.kernel.between(Z1 * rates, Z2 * rates)

    def variance(self, Z: Tensor) -> Tensor:
        if self.rates is not None:
            return self.amplitude.expand(Z.shape[:-1])
        return self.amplitude * self.kernel(Z, Z, diag=True)

    def correlation(self, Z1: Tensor, Z2: Tensor) -> Tensor:
        if self.rates is not None:
            return self._kernel(self.position(Z1), self.position(Z2))
        if isinstance(self.kernel, QuadraticKernel | LevelledKernel):
            return self.kernel.nearness(self.position(Z1), self.position(Z2))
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


class Runs(NamedTuple):
    X: Tensor
    Z: Tensor
    y: Tensor


class Moments(DoubleModule):
    """A process conditioned on runs, or a batch of them.

    Attributes:
        X, Z, y, train_noise: the runs, `n x d`, `n x d`, `n` and `n`.
        noise: the noise variance of a new run; a typical one, if there is a `scatter`.
        scatter: if that noise depends on where the run is, its module from `X`; else None.
        repeats: if its runs are the means of repeated ones, the `Repeats` of those; else None.
        floor: a variance no larger than this is rounding error.
        dof: n - p, if that is above 2 and the process variance was estimated; else None.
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
    upper: Tensor
    coefficients: Tensor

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
        scatter: nn.Module | None = None,
        floor: Tensor | None = None,
        repeats: Any = None,
    ) -> None:
        super().__init__()
        self.prior, self.dof, self.scatter, self.repeats = prior, dof, scatter, repeats
        Z = prior.warp(X) if Z is None else Z
        covariance = prior.covariance(Z, Z) + torch.diag_embed(train_noise)
        if (size := prior.size(Z)) is None:
            factor, nugget = nugget_cholesky(covariance)
        else:  # one nugget for all would drown the runs at which the process is small
            factor, nugget = nugget_cholesky(covariance / size[..., None] / size[..., None, :])
            least = size.detach().amin(-1, keepdim=size.ndim > 1)
            factor, nugget = factor * size[..., None], nugget * least**2
        basis = torch.linalg.solve_triangular(factor, prior.basis(Z), upper=False)
        orthonormal, trend_factor = torch.linalg.qr(basis)
        whitened = torch.linalg.solve_triangular(
            factor, (y - prior.mean(Z))[..., None], upper=False
        )
        along_trend = orthonormal.mT @ whitened
        residual = whitened - orthonormal @ along_trend
        n, p = basis.shape[-2:]
        self._hold(X=X, Z=Z, y=y, train_noise=train_noise, noise=noise)
        self._hold(factor=factor, whitened_basis=basis, trend_factor=trend_factor)
        self._hold(
            floor=2 * nugget if floor is None else floor.fmax(2 * nugget),
            beta=torch.linalg.solve_triangular(trend_factor, along_trend, upper=True),
            weights=torch.linalg.solve_triangular(factor.mT, residual, upper=True),
            signs=torch.cat([X.new_full((n,), -1), X.new_ones(p)]),
        )
        self._derive()

    def _derive(self) -> None:
        """[c, f] times the inverse of `upper` is [v, u], and times `coefficients` the mean."""
        basis, trend = self.whitened_basis, self.trend_factor
        rows = appended(self.factor.mT, basis, -1), appended(0 * basis.mT, trend, -1)
        self._hold(upper=appended(*rows, -2).mT.contiguous().mT)
        self._hold(coefficients=appended(self.weights, self.beta, -2))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for name in ("scatter", "repeats"):
            if not hasattr(self, name):  # as in pickles of earlier releases
                setattr(self, name, None)

    @property
    def dim(self) -> int:
        return self.X.shape[-1]

    @property
    def batch_shape(self) -> torch.Size:
        return self.y.shape[:-1]

    @property
    def runs(self) -> Runs:
        """Of the model, for a criterion that needs them and not just the posterior.

        A coarse run stands for the finest level at its place, with the mean there.
        """
        if (levels := self.prior.levels) is None:
            return Runs(self.X, self.Z, self.y)
        Z = self.warped(X := levels.moved(self.X))
        return Runs(X, Z, self.y.where(levels.is_finest(self.X), self.warped_mean(Z)))

    @property
    def origin(self) -> Prior:
        """The model's process before those runs."""
        return self.prior

    @property
    def noisy(self) -> bool:
        return bool(self.noise > 0)

    def noise_at(self, X: Tensor) -> Tensor:
        """Of new runs at `... x m x d`; it broadcasts to `... x m`."""
        return self.noise if self.scatter is None else self.scatter(spread(X, self.batch_shape))

    def warped(self, X: Tensor) -> Tensor:
        return self.prior.warp(spread(X, self.batch_shape))

    def correlation_with_runs(self, X: Tensor) -> Tensor:
        """Before any run, `... x m x n`."""
        return self.prior.correlation(self.warped(X), self.Z)

    def _with_runs(self, Z: Tensor) -> Tensor:
        if Z.ndim == self.Z.ndim == 2 and len(Z) > len(self.Z):
            # Both the kernel and the solve are faster with the longer side contiguous.
            return self.prior.covariance(self.Z, Z).mT
        return self.prior.covariance(Z, self.Z)

    def mean_from(self, cross: Tensor, basis: Tensor, prior_mean: Tensor) -> Tensor:
        return (times(cross, self.weights) + times(basis, self.beta))[..., 0] + prior_mean

    def project_from(
        self, Z: Tensor, cross: Tensor, basis: Tensor, prior_mean: Tensor, prior_variance: Tensor
    ) -> Projection:
        """Project any linear functional of the process, given its prior moments."""
        coefficients = self.coefficients
        if coefficients.ndim == 2 and len(coefficients) and not coefficients.requires_grad:
            prior = cross, basis, prior_mean, prior_variance
            return Projection(Z, *solved(*prior, self.upper, coefficients, self.signs))
        # In plain operations, since the runs of fantasies may need gradients themselves.
        solve = partial(torch.linalg.solve_triangular, self.upper, upper=True, left=False)
        solves = folded(solve, appended(cross, basis, -1), self.upper.ndim - 2)
        variance = (prior_variance + solves.square() @ self.signs).clamp_min(0)
        return Projection(Z, solves, self.mean_from(cross, basis, prior_mean), variance)

    def project(self, X: Tensor) -> Projection:
        """Mean, variance and solves at `X`, `... x m x d`."""
        prior, Z = self.prior, self.warped(X)
        cross = self._with_runs(Z)
        return self.project_from(Z, cross, prior.basis(Z), prior.mean(Z), prior.variance(Z))

    @torch.no_grad()
    def project_sample(self, X: Tensor) -> Projection:
        """`project` for a large fixed set, `l x d`, with no temporary of its size."""
        parts = by_points(self.project, len(self.signs), X, self.batch_shape)
        return Projection(*(x.contiguous() for x in parts))

    def mean(self, X: Tensor) -> Tensor:
        """The mean alone at `X`, `m x d`: linear in the number of runs."""
        cost, models = len(self.signs) / 2, self.batch_shape
        return by_points(lambda x: [self.warped_mean(self.prior.warp(x))], cost, X, models)[0]

    def warped_mean(self, Z: Tensor) -> Tensor:
        return self.mean_from(self._with_runs(Z), self.prior.basis(Z), self.prior.mean(Z))

    def correction(self, first: Projection, second: Projection) -> Tensor:
        """Posterior minus prior covariance, `... x m1 x m2`."""
        return times(first.solves * self.signs, second.solves.mT)

    def covariance(self, first: Projection, second: Projection) -> Tensor:
        return self.correction(first, second).add_(self.prior.covariance(first.Z, second.Z))

    def fixed_set(self, points: Projection) -> "FixedSet":
        return FixedSet(points, appended(self.Z, points.Z, -2))

    def project_beside(self, X: Tensor, fixed: "FixedSet") -> tuple[Projection, Tensor]:
        """`project`, and the covariance with a `fixed_set`, from one call of the kernel."""
        prior, Z = self.prior, self.warped(X)
        return self.beside_from(Z, prior.covariance(Z, fixed.with_runs), prior.variance(Z), fixed)

    def beside_from(
        self, Z: Tensor, covariance: Tensor, variance: Tensor, fixed: "FixedSet"
    ) -> tuple[Projection, Tensor]:
        """From the prior variance, and the prior covariance with the runs and then the set."""
        cross, rest = covariance.split([self.y.shape[-1], fixed.Z.shape[-2]], -1)
        points = self.project_from(Z, cross, self.prior.basis(Z), self.prior.mean(Z), variance)
        return points, times(points.solves * self.signs, fixed.solves.mT).add_(rest)

    def observed(self, X: Tensor, y: Tensor, noise: Tensor | None = None) -> "Moments":
        """The process after more runs `X` (`... x q x d`) with outputs `y` (`... x q`)."""
        if noise is None:
            noise = self.noise_at(X)
            noise = noise.expand(*noise.shape[:-1], X.shape[-2])
        return Moments(
            self.prior,
            appended(self.X, X, -2),
            appended(self.y, y, -1),
            appended(self.train_noise, noise, -1),
            self.noise,
            Z=appended(self.Z, self.prior.warp(spread(X, self.Z.shape[:-2])), -2),
            dof=self.dof,
            scatter=self.scatter,
            floor=None if self.y.shape[-1] else self.floor,
        )

    @torch.no_grad()
    def given_pending(self, X: Tensor | None) -> "Moments":
        """The same mean, with the covariance conditioned on runs at `X`, `q x d`."""
        return self if X is None or not X.numel() else self.observed(X, self.mean(X))

    def loadings(self, Y: Tensor) -> Tensor:
        """For any `n x m` outputs of its runs: what makes their means of a point's `solves`."""
        whitened = torch.linalg.solve_triangular(self.factor, Y, upper=False)
        return torch.cat([whitened, torch.linalg.qr(self.whitened_basis)[0].T @ whitened])

    def require_leave_one_out(self) -> None:
        """Refuse a model whose runs cannot be left out."""

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Mean and variance of each run's output given the others, by Dubrule's formula."""
        self.require_leave_one_out()
        identity = torch.eye(self.y.shape[-1], dtype=self.y.dtype, device=self.y.device)
        inverse = torch.linalg.solve_triangular(self.factor, identity, upper=False)
        orthonormal = torch.linalg.solve_triangular(
            self.trend_factor, self.whitened_basis, upper=True, left=False
        )
        # Projecting before squaring keeps the precision positive however ill-conditioned L is.
        precision = (inverse - orthonormal @ (orthonormal.mT @ inverse)).square().sum(-2)
        return self.y - self.weights[..., 0] / precision, 1 / precision

    @property
    def X_of_each(self) -> Tensor:
        """The inputs of the runs of `run_by_run`."""
        return self.X if self.repeats is None else self.X[self.repeats.index]

    def run_by_run(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each output and its `leave_one_out` moments, with any repeats apart."""
        if self.repeats is None:
            return self.y, *self.leave_one_out()
        return self.repeats.y, *self.repeats.left_out(*self.leave_one_out())


def appended(old: Tensor, new: Tensor, dim: int) -> Tensor:
    if dim == -2 and old.shape[-2:] == (0, 0):  # no runs, and not known how many inputs
        return spread(new, old.shape[:-2])
    if old.shape[:dim] == new.shape[:dim]:
        return torch.cat([old, new], dim)
    batch = torch.broadcast_shapes(old.shape[:dim], new.shape[:dim])
    return torch.cat([x.expand(*batch, *x.shape[dim:]) for x in (old, new)], dim)


class FixedSet(DoubleModule):
    """A projection kept as buffers, so that it moves and is copied with its owner."""

    Z: Tensor
    solves: Tensor
    with_runs: Tensor  # the runs' rows, then the set's

    def __init__(self, projection: Projection, with_runs: Tensor | None = None) -> None:
        super().__init__()
        self._hold(**projection._asdict(), with_runs=with_runs)

    @property
    def points(self) -> Projection:
        return Projection(*(getattr(self, name) for name in Projection._fields))
