"""Pseudo expected improvement on the expected squared leave-one-out error (ES-LOO).

From Mohammadi, Challenor, Williamson and Goodfellow, "Cross-validation based adaptive sampling
for Gaussian process models".
"""

import copy
import math
from collections.abc import Mapping
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor, nn

from ..models.fitting import WARM_STEPS
from ..models.kriging import LENGTHSCALE_RANGE, Kriging
from ..models.leave_one_out import expected_squared_errors
from ..numerics.checks import as_bounds, as_count, as_points
from ..numerics.normal import log_expected_improvement
from .base import Constants, MomentCriterion
from .repulsion import log_apart, log_mean, log_repulsion

# As a share of each input's range: a Gaussian correlation across the box is then 1e-8.
LEAST_LENGTHSCALE = math.sqrt(-0.5 / math.log(1e-8))
# With more inputs the corners are too many to list, and only the nearest one repels.
_LISTED_CORNERS_DIM = 10


def boundary_points(X: Tensor, bounds: Tensor) -> Tensor:
    """On each face of the box the projection of the nearest row of `X`, then its listed corners."""
    dim = X.shape[1]
    axes = torch.eye(dim, dtype=torch.bool, device=X.device)
    points = [
        torch.where(axes, side, X[(X - side).abs().argmin(0)]).clamp(bounds[0], bounds[1])
        for side in bounds
    ]
    if dim <= _LISTED_CORNERS_DIM:
        points.append(torch.cartesian_prod(*bounds.T).view(-1, dim))
    return torch.cat(points)


class LogPseudoExpectedImprovement(MomentCriterion):
    """The logarithm of the EI of a second process, fitted to log ES-LOO, times a repulsion.

    Runs, pending points and pseudo points all repel, so a batch needs no new fit.

    Args:
        model: `Kriging`, or exact BoTorch GPs: a list, several outputs or an ensemble.
        bounds: `2 x d`.
        X_initial: the starting design, which places the pseudo points on the faces. By default
            all runs do.
        pseudo_points: `m x d`, to replace those at the faces and corners; empty drops them.
        output: the index of the output, if the model has several.
        X_pending: `m x d` points that are running.
        start: an earlier criterion's `hyperparameters`, from which alone the fit then searches.
        input_transform: of the second process, as in `Kriging`.

    Attributes:
        hyperparameters: of the second process.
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
        X_pending: Tensor | None = None,
        start: Mapping[str, Any] | None = None,
        input_transform: nn.Module | None = None,
    ) -> None:
        super().__init__(model, output)
        runs, dim, device = self._current.X, self._current.dim, self._like.device
        bounds = as_bounds(bounds, "bounds", dim, device)
        self._nearest_corner = pseudo_points is None and dim > _LISTED_CORNERS_DIM
        if pseudo_points is None:
            first = runs if X_initial is None else as_points(X_initial, "X_initial", dim, device)
            as_count(len(first), "The number of rows of X_initial")
            pseudo_points = boundary_points(first, bounds)
        elif len(pseudo_points):
            pseudo_points = as_points(pseudo_points, "pseudo_points", dim, device)
        else:
            pseudo_points = runs[:0]
        self._fixed = Constants(bounds=bounds, pseudo=pseudo_points.clone())
        self._start = start
        self._transform = copy.deepcopy(input_transform or nn.Identity()).to(runs)
        self.set_X_pending(X_pending)

    def _bind(self) -> None:
        runs, bounds, start = self._current.X, self._fixed.bounds, self._start
        # A noisy model may hold one point twice, and the second process interpolates.
        distinct, group = runs.unique(dim=0, return_inverse=True)
        scores = runs.new_zeros(len(distinct)).scatter_reduce_(
            0, group, expected_squared_errors(self._current).log(), "mean", include_self=False
        )
        width = self._transform(bounds).diff(dim=0)[0].abs()
        limits = (LEAST_LENGTHSCALE * width, LENGTHSCALE_RANGE[1] * width)
        second = Kriging(
            distinct,
            scores,
            kernel="matern32",
            lengthscale_bounds=limits,
            input_transform=self._transform,
        )
        second.fit(start=start, num_starts=0 if start else 3, maxiter=WARM_STEPS if start else 60)
        self.hyperparameters = second.hyperparameters()
        self._second = second.moments
        self._fixed = Constants(bounds=bounds, pseudo=self._fixed.pseudo, best=scores.max())

    @property
    def pseudo_points(self) -> Tensor:
        """The listed pseudo points, `m x d`."""
        return self._fixed.pseudo.to(self._like)

    def _prepare(self, pending: Tensor | None) -> None:
        points = [self._second.X, self._fixed.pseudo, *([] if pending is None else [pending])]
        self._repelling = Constants(Z=self._second.prior.warp(torch.cat(points)))

    def _row_cost(self, q: int) -> float:
        return q * (len(self._repelling.Z) + q)

    def _evaluate(self, X: Tensor) -> Tensor:
        second, prior = self._second, self._second.prior
        Z = prior.warp(X)
        # The runs lead the points that repel, so one call of the kernel serves both factors.
        correlation = prior.correlation(Z, self._repelling.Z)
        cross = prior.amplitude * correlation[..., : len(second.y)]
        points = second.project_from(Z, cross, prior.basis(Z), prior.mean(Z), prior.variance(Z))
        sd = points.variance.clamp_min(second.floor).sqrt()
        value = log_expected_improvement(points.mean - self._fixed.best, sd)
        value = value + log_repulsion(prior, Z, correlation)
        if self._nearest_corner:
            low, high = prior.warp(self._fixed.bounds)
            corner = torch.where((points.Z - low).abs() > (high - points.Z).abs(), high, low)
            correlation = prior.correlation(points.Z[..., None, :], corner[..., None, :])
            value = value + log_apart(correlation[..., 0, 0])
        return log_mean(value)


class PseudoExpectedImprovement(LogPseudoExpectedImprovement):
    """Pseudo expected improvement. It underflows with many runs: optimise the `Log` form."""

    _log = False

    def _evaluate(self, X: Tensor) -> Tensor:
        return super()._evaluate(X).exp()
