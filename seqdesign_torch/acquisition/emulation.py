"""The classic criteria for an accurate emulator, each as a logarithm."""

import torch
from botorch.models.model import Model
from torch import Tensor

from ..inputs.space_filling import distances
from ..models.moments import Moments, Projection
from ..numerics.checks import as_count, as_points
from ..numerics.linalg import sequential_cholesky
from .base import Constants, MomentCriterion
from .repulsion import log_mean, log_repulsion

_MOST_CANDIDATES = 10_000


def _log_variances(moments: Moments, points: Projection) -> Tensor:
    """Of each point of a batch, given those before it; `b x q`."""
    left = points.variance
    if left.shape[1] > 1:
        within = moments.covariance(points, points)
        _, left = sequential_cholesky(within, moments.noise, moments.floor)
    return left.maximum(moments.floor).log()


class _Repelled(MomentCriterion):
    _log = True

    def __init__(
        self,
        model: Model,
        *,
        repulsion: bool = False,
        output: int | None = None,
        X_pending: Tensor | None = None,
    ) -> None:
        super().__init__(model, output)
        self.repulsion = repulsion
        self.set_X_pending(X_pending)


class LogPosteriorVariance(_Repelled):
    """The logarithm of the variance at the candidate (the MSE criterion).

    Args:
        repulsion: multiply by Π (1 - prior correlation) over the runs and pending points.
    """

    def _row_cost(self, q: int) -> float:
        return q * (len(self._ahead.y) + q)

    def _evaluate(self, X: Tensor) -> Tensor:
        moments, points = self._ahead, self._ahead.project(X)
        value = _log_variances(moments, points)
        if self.repulsion:
            correlation = moments.prior.correlation(points.Z, moments.Z)
            value = value + log_repulsion(moments.prior, points.Z, correlation)
        return log_mean(value)


class LogExpectedImprovementForGlobalFit(_Repelled):
    """The logarithm of Lam's EIGF: (mean - output of the nearest run)² + variance.

    It jumps where the nearest run changes, so search it over candidates. Distances are measured
    on the kernel's scale, in the range of the runs. Pending points repel.

    Args:
        repulsion: let the runs repel too.
    """

    def _prepare(self, pending: Tensor | None) -> None:
        moments = self._current
        Z = moments.Z if self.repulsion else moments.Z[:0]
        runs = moments.prior.position(moments.Z)
        width = runs.amax(0) - runs.amin(0)
        self._fixed = Constants(
            repelling=Z if pending is None else torch.cat([Z, moments.prior.warp(pending)]),
            unit=torch.where(width > 0, width, 1),
        )

    def _row_cost(self, q: int) -> float:
        return q * (len(self._current.y) + len(self._fixed.repelling) + q)

    def _evaluate(self, X: Tensor) -> Tensor:
        moments, points, unit = self._current, self._current.project(X), self._fixed.unit
        new, runs = (moments.prior.position(Z.detach()) / unit for Z in (points.Z, moments.Z))
        nearest = distances(new, runs).argmin(-1)
        value = (points.mean - moments.y[nearest]).square() + points.variance
        others = self._fixed.repelling
        correlation = moments.prior.correlation(points.Z, others) if len(others) else 0 * points.Z
        repulsion = log_repulsion(moments.prior, points.Z, correlation)
        return log_mean(value.maximum(moments.floor).log() + repulsion)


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
        X_pending: Tensor | None = None,
    ) -> None:
        super().__init__(model, output)
        if not nugget > 0:
            raise ValueError(f"nugget must be above zero, and is usually 1; got {nugget}.")
        terms = self._current.whitened_basis.shape[-1]
        X = as_points(candidates, "candidates", self._dim, self._like.device).unique(dim=0)
        as_count(len(X), "The number of distinct candidates", terms + 1, _MOST_CANDIDATES)
        self.nugget, self._fixed = nugget, Constants(X=X)
        self.set_X_pending(X_pending)

    def _bind(self) -> None:
        prior, X = self._current.prior, self._fixed.X
        noise = self.nugget * prior.variance(prior.warp(X))
        self._others = Moments(prior, X, torch.zeros_like(noise), noise, noise.mean())
        self._fixed = Constants(left_out=self._others.leave_one_out()[1])

    def _row_cost(self, q: int) -> float:
        return q * (len(self._ahead.y) + len(self._others.y) + q)

    def _evaluate(self, X: Tensor) -> Tensor:
        others = self._others
        distance, nearest = distances(X.detach(), others.X).min(-1)
        given_all = others.project(X).variance + others.noise
        given_rest = torch.where(distance == 0, self._fixed.left_out[nearest], given_all)
        return log_mean(_log_variances(self._ahead, self._ahead.project(X)) - given_rest.log())
