"""The classic criteria for an accurate emulator, each as a logarithm."""

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from ..inputs.space_filling import distances
from ..models.moments import Moments, Projection, appended
from ..numerics.checks import as_count, as_points
from ..numerics.folding import folded, mean_of_runs, spread
from ..numerics.linalg import sequential_cholesky
from .base import Constants, MomentCriterion
from .repulsion import log_mean, log_repulsion

_MOST_CANDIDATES = 10_000


def _log_variances(moments: Moments, X: Tensor, points: Projection) -> Tensor:
    """Of each point of a batch, given those before it; `... x q`."""
    left = points.variance
    if left.shape[-1] > 1:
        within = moments.covariance(points, points)
        _, left = sequential_cholesky(within, moments.noise_at(X), moments.floor)
    return left.maximum(moments.floor).log()


class _Repelled(MomentCriterion):
    _log = True

    def __init__(
        self,
        model: Model,
        *,
        repulsion: bool = False,
        output: int | None = None,
        posterior_transform: PosteriorTransform | None = None,
        X_pending: Tensor | None = None,
    ) -> None:
        super().__init__(model, output, posterior_transform)
        self.repulsion = repulsion
        self.set_X_pending(X_pending)

    def _take_repelling(self, pending: Tensor | None) -> None:
        moments = self._current
        Z = moments.runs.Z if self.repulsion else moments.Z[..., :0, :]
        self._repelling = Constants(
            Z=Z if pending is None else appended(Z, moments.warped(pending), -2)
        )

    def _log_repulsion(self, Z: Tensor) -> Tensor | float:
        others = self._repelling.Z
        if not others.shape[-2] and Z.shape[-2] == 1:
            return 0.0
        prior = self._current.origin
        return log_repulsion(prior, Z, prior.correlation(Z, others) if others.numel() else 0 * Z)

    def _row_cost(self, q: int) -> float:
        return q * self._repelling.Z.shape[-2]


class LogPosteriorVariance(_Repelled):
    """The logarithm of the variance at the candidate (the MSE criterion).

    Args:
        repulsion: multiply by Π (1 - prior correlation) over the runs and pending points.
    """

    def _prepare(self, pending: Tensor | None) -> None:
        super()._prepare(pending)
        self._take_repelling(pending if self.repulsion else None)

    def _evaluate(self, X: Tensor) -> Tensor:
        points = self._ahead.project(X)
        value = _log_variances(self._ahead, X, points)
        return log_mean(value + self._log_repulsion(points.Z) if self.repulsion else value)


class LogExpectedImprovementForGlobalFit(_Repelled):
    """The logarithm of Lam's EIGF: (mean - output of the nearest run)² + variance.

    It jumps where the nearest run changes, so search it over candidates. Distances are measured
    on the kernel's scale, in the range of the runs. Pending points repel.

    Args:
        repulsion: let the runs repel too.
    """

    def _bind(self) -> None:
        _, Z, y = self._current.runs
        runs = self._current.prior.position(Z)
        width = runs.amax(-2, keepdim=True) - runs.amin(-2, keepdim=True)
        unit = torch.where(width > 0, width, 1)
        self._fixed = Constants(runs=runs / unit, y=y, unit=unit)

    def _prepare(self, pending: Tensor | None) -> None:
        self._take_repelling(pending)

    def _row_cost(self, q: int) -> float:
        return super()._row_cost(q) + q * self._fixed.y.shape[-1]

    def _evaluate(self, X: Tensor) -> Tensor:
        moments, points, fixed = self._current, self._current.project(X), self._fixed

        def nearest_output(new: Tensor) -> Tensor:
            return fixed.y.gather(-1, distances(new, fixed.runs).argmin(-1)).unsqueeze(-1)

        new = moments.prior.position(points.Z.detach()) / fixed.unit
        nearest = folded(nearest_output, new, fixed.y.ndim - 1).squeeze(-1)
        value = (points.mean - nearest).square() + points.variance
        return log_mean(value.maximum(moments.floor).log() + self._log_repulsion(points.Z))


class LogMutualInformation(MomentCriterion):
    """The logarithm of Beck and Guillas' MICE: the variance, over that given the other candidates.

    Score the rows of `candidates`, as `optimize_acqf_discrete` does; the value jumps at each.

    Args:
        candidates: `m x d`, at most 10,000.
        nugget: the candidates' noise, as a share of the process variance.
    """

    _log = True

    def __init__(
        self,
        model: Model,
        candidates: Tensor,
        *,
        nugget: float = 1.0,
        output: int | None = None,
        posterior_transform: PosteriorTransform | None = None,
        X_pending: Tensor | None = None,
    ) -> None:
        super().__init__(model, output, posterior_transform)
        if not nugget > 0:
            raise ValueError(f"nugget must be above zero, and is usually 1; got {nugget}.")
        terms = self._current.whitened_basis.shape[-1]
        X = as_points(candidates, "candidates", self._dim, self._like.device).unique(dim=0)
        as_count(len(X), "The number of distinct candidates", terms + 1, _MOST_CANDIDATES)
        self.nugget, self._given = nugget, Constants(X=X)
        self.set_X_pending(X_pending)

    def _bind(self) -> None:
        prior, X = self._current.origin, spread(self._given.X, self._current.batch_shape)
        noise = self.nugget * prior.variance(prior.warp(X))
        self._others = Moments(prior, X, torch.zeros_like(noise), noise, mean_of_runs(noise))
        self._fixed = Constants(left_out=self._others.leave_one_out()[1])

    def _row_cost(self, q: int) -> float:
        return q * (self._ahead.y.shape[-1] + len(self._given.X) + q)

    def _evaluate(self, X: Tensor) -> Tensor:
        others, ahead = self._others, self._ahead
        distance, nearest = distances(X.detach().flatten(0, -2), self._given.X).min(-1)
        left_out = self._fixed.left_out.expand(*X.shape[:-2], -1)
        given_rest = torch.where(
            distance.view(X.shape[:-1]) == 0,
            left_out.gather(-1, nearest.view(X.shape[:-1])),
            others.project(X).variance + others.noise,
        )
        return log_mean(_log_variances(ahead, X, ahead.project(X)) - given_rest.log())
