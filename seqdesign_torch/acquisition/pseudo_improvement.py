"""Pseudo expected improvement on the expected squared leave-one-out error (ES-LOO).

From Mohammadi, Challenor, Williamson and Goodfellow, "Cross-validation based adaptive sampling
for Gaussian process models".
"""

import copy
import math
from collections.abc import Mapping
from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor, nn

from ..models.fitting import WARM_STEPS
from ..models.kernel_arguments import LENGTHSCALE_RANGE
from ..models.kriging import Kriging
from ..models.leave_one_out import expected_squared_errors
from ..models.moments import Moments, Prior, appended
from ..models.warps import Rescale
from ..numerics.checks import as_bounds, as_count
from ..numerics.folding import stacked
from ..numerics.normal import log_expected_improvement
from .base import Constants, MomentCriterion
from .repulsion import log_apart, log_mean, log_repulsion

# As a share of each input's range: a Gaussian correlation across the box is then 1e-8.
LEAST_LENGTHSCALE = math.sqrt(-0.5 / math.log(1e-8))
# With more inputs the corners are too many to list, and only the nearest one repels.
_LISTED_CORNERS_DIM = 10


def boundary_points(X: Tensor, bounds: Tensor) -> Tensor:
    """On each face of the box the projection of the nearest row of `X`, then its listed corners."""
    dim = X.shape[-1]
    axes, points = torch.eye(dim, dtype=torch.bool, device=X.device), []
    for side in bounds:
        nearest = X.take_along_dim((X - side).abs().argmin(-2).unsqueeze(-1), -2)
        points.append(torch.where(axes, side, nearest).clamp(bounds[0], bounds[1]))
    corners = torch.cartesian_prod(*bounds.T).view(-1, dim) if dim <= _LISTED_CORNERS_DIM else None
    faces = torch.cat(points, -2)
    return faces if corners is None else appended(faces, corners, -2)


def _as_batch(fits: list[Kriging], models: torch.Size) -> tuple[Moments, Tensor]:
    """Matérn 3/2 fits as one process, and flags of their runs: one with fewer repeats its last."""
    X, real = stacked([fit.train_X for fit in fits], models)
    y = stacked([fit.train_targets for fit in fits], models)[0]
    each = [(fit.warp[1].origin, fit.lengthscale, fit.variance) for fit in fits]
    origin, unit, amplitude = (torch.stack(x).view(*models, 1, -1) for x in zip(*each, strict=True))
    kernel = copy.deepcopy(fits[0].covar_module)
    kernel.lengthscale = torch.ones_like(kernel.lengthscale)
    warp, zero = nn.Sequential(fits[0].warp[0], Rescale(origin, unit)), 0 * y[..., :1]
    prior = Prior(warp, kernel, amplitude.squeeze(-1), zero, trend="constant")
    return Moments(prior, X, y, torch.zeros_like(y), zero), real


class LogPseudoExpectedImprovement(MomentCriterion):
    """The logarithm of the EI of a second process, fitted to log ES-LOO, times a repulsion.

    Runs, pending points and pseudo points all repel, so a batch needs no new fit.

    Args:
        model: `Kriging` or an exact GP, or a batch of them.
        bounds: `2 x d`.
        X_initial: the starting design, which places the pseudo points on the faces. By default
            all runs do.
        pseudo_points: `m x d`, to replace those at the faces and corners; empty drops them.
        output: the index of the output, if the model has several.
        posterior_transform: a linear one, in place of `output`.
        X_pending: `m x d` points that are running.
        start: an earlier criterion's `hyperparameters`, from which alone the fit then searches.
        input_transform: of the second process, as in `Kriging`.

    Attributes:
        hyperparameters: of the second process; for a batch or an ensemble, of the first one's.
    """

    _log = True

    def __init__(
        self,
        model: Model,
        bounds: Tensor,
        *,
        X_initial: Tensor | None = None,
        pseudo_points: Tensor | None = None,
        output: int | None = None,
        posterior_transform: PosteriorTransform | None = None,
        X_pending: Tensor | None = None,
        start: Mapping[str, Any] | None = None,
        input_transform: nn.Module | None = None,
    ) -> None:
        super().__init__(model, output, posterior_transform)
        self._current.require_leave_one_out()
        runs, dim, device = self._current.X, self._current.dim, self._like.device
        bounds = as_bounds(bounds, "bounds", dim, device)
        self._nearest_corner = pseudo_points is None and dim > _LISTED_CORNERS_DIM
        if pseudo_points is None:
            first = runs if X_initial is None else self._points(X_initial, "X_initial")
            as_count(first.shape[-2], "The number of rows of X_initial")
            first = first if X_initial is None else self._for_members(first, 2)
            pseudo_points = boundary_points(first, bounds)
        elif len(pseudo_points):
            pseudo_points = self._for_members(self._points(pseudo_points, "pseudo_points"), 2)
        else:
            pseudo_points = runs[..., :0, :]
        self._given = Constants(bounds=bounds, pseudo=pseudo_points)
        self._start = start
        self._transform = copy.deepcopy(input_transform or nn.Identity()).to(runs)
        self.set_X_pending(X_pending)

    def _second_fit(self, runs: Tensor, scores: Tensor) -> Kriging:
        # A noisy model may hold one point twice, and the second process interpolates.
        distinct, group = runs.unique(dim=0, return_inverse=True)
        scores = runs.new_zeros(len(distinct)).scatter_reduce_(
            0, group, scores, "mean", include_self=False
        )
        width, start = self._transform(self._given.bounds).diff(dim=0)[0].abs(), self._start
        width = width.where(width > 0, 1)  # as on the axis of a category that is at neither end
        limits = (LEAST_LENGTHSCALE * width, LENGTHSCALE_RANGE[1] * width)
        second = Kriging(
            distinct,
            scores,
            kernel="matern32",
            lengthscale_bounds=limits,
            input_transform=self._transform,
        )
        return second.fit(
            start=start, num_starts=0 if start else 3, maxiter=WARM_STEPS if start else 60
        )

    def _bind(self) -> None:
        runs, models = self._current.X, self._current.batch_shape
        scores = expected_squared_errors(self._current).log().view(-1, runs.shape[-2])
        fits = list(map(self._second_fit, runs.reshape(-1, *runs.shape[-2:]), scores))
        self.hyperparameters = fits[0].hyperparameters()
        self._second, real = _as_batch(fits, models) if models else (fits[0].moments, None)
        self._fixed = Constants(real=real, best=self._second.y.amax(-1, keepdim=True))

    @property
    def pseudo_points(self) -> Tensor:
        """The listed pseudo points, `[models x] m x d`."""
        points = self._given.pseudo.to(self._like)
        return points[..., 0, :, :] if self._ensemble and points.ndim > 2 else points

    def _prepare(self, pending: Tensor | None) -> None:
        points, real = appended(self._second.X, self._given.pseudo, -2), self._fixed.real
        points = points if pending is None else appended(points, pending, -2)
        if real is not None:
            real = nn.functional.pad(real, (0, points.shape[-2] - real.shape[-1]), value=True)
            real = real.unsqueeze(-2)
        self._repelling = Constants(Z=self._second.prior.warp(points), real=real)

    def _row_cost(self, q: int) -> float:
        return q * (self._repelling.Z.shape[-2] + q)

    def _evaluate(self, X: Tensor) -> Tensor:
        second, prior, real = self._second, self._second.prior, self._repelling.real
        Z = prior.warp(X)
        # The runs lead the points that repel, so one call of the kernel serves both factors.
        correlation = prior.correlation(Z, self._repelling.Z)
        cross = prior.amplitude.unsqueeze(-1) * correlation[..., : second.y.shape[-1]]
        points = second.project_from(Z, cross, prior.basis(Z), prior.mean(Z), prior.variance(Z))
        sd = points.variance.clamp_min(second.floor).sqrt()
        value = log_expected_improvement(points.mean - self._fixed.best, sd)
        value = value + log_repulsion(prior, Z, correlation if real is None else correlation * real)
        if self._nearest_corner:
            low, high = second.warped(self._given.bounds).split(1, -2)
            corner = torch.where((points.Z - low).abs() > (high - points.Z).abs(), high, low)
            correlation = prior.correlation(points.Z[..., None, :], corner[..., None, :])
            value = value + log_apart(correlation[..., 0, 0])
        return log_mean(value)


class PseudoExpectedImprovement(LogPseudoExpectedImprovement):
    """Pseudo expected improvement. It underflows with many runs: optimise the `Log` form."""

    _log = False

    def _evaluate(self, X: Tensor) -> Tensor:
        return super()._evaluate(X).exp()
