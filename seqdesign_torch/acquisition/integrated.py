"""Criteria for the mean response L(c) = Σ w_j Y(c, e_j) over an environment.

From Williams, Santner and Notz, "Sequential design of computer experiments to minimize
integrated response functions".
"""

import numpy as np
import torch
from botorch.models.model import Model
from scipy.special import chdtri, ndtri
from torch import Tensor

from ..inputs.environment import Environment, support_of
from ..models.adapter import UnsupportedModelError
from ..models.averaged import averaged
from ..models.output_scale import OutputScale
from ..numerics.checks import as_count, as_double
from ..numerics.linalg import sequential_cholesky
from ..numerics.normal import log_expected_improvement, sobol_uniform
from .base import Constants, MomentCriterion
from .repulsion import log_mean

# Sobol columns for pending points and the points of a batch. Later ones reuse them, shifted.
_SPARE_COLUMNS = 64


def require_plain(scale: OutputScale) -> None:
    if not scale.is_plain:
        raise UnsupportedModelError(
            f"model has the outcome transform {scale.name}, but a mean response does "
            "not carry over to another scale. Model the output itself, with Standardize at most."
        )


class LogIntegratedExpectedImprovement(MomentCriterion):
    """The logarithm of the expected improvement of L(c) on the best L at the controls run so far.

    `X` holds the control columns only. On a `Kriging` whose variance was estimated, the
    uncertainty of that variance counts too.

    Args:
        model: `Kriging`, or exact BoTorch GPs, on controls and environment.
        environment: its `dims` are indices.
        maximize: False looks for the least mean response.
        num_samples: Sobol draws of L at the controls run so far, shared by all candidates.
        output: the index of the output, if the model has several.
        X_pending: running points, as controls or as whole rows.
        seed: of the draws.
        whole_rows: `X` holds the environment's columns too, and they are ignored.
    """

    _log = True

    def __init__(
        self,
        model: Model,
        environment: Environment,
        *,
        maximize: bool = True,
        num_samples: int = 128,
        output: int | None = None,
        X_pending: Tensor | None = None,
        seed: int = 0,
        whole_rows: bool = False,
    ) -> None:
        super().__init__(model, output)
        require_plain(self._scale)
        self.num_samples, self.seed = as_count(num_samples, "num_samples", most=2**20), seed
        self.sign, self.environment = 1.0 if maximize else -1.0, environment
        dims = support_of(environment, self._current.dim)[0]
        self._dim, self._whole_rows = self._current.dim - len(dims), whole_rows
        self._columns = [i for i in range(self._current.dim) if i not in dims]
        self.set_X_pending(X_pending)

    def _bind(self) -> None:
        moments, num_samples = self._current, self.num_samples
        rng = np.random.default_rng(self.seed)
        self._response = response = averaged(moments, *support_of(self.environment, moments.dim))
        controls = moments.X[:, response.controls].unique(dim=0)
        runs = response.project_sample(controls)
        values, vectors = torch.linalg.eigh(response.covariance(runs, runs))
        # Clustered controls make the covariance singular. The largest directions come first,
        # where Sobol points are most even, and with a sign that rounding cannot flip.
        keep = (values > torch.maximum(1e-10 * values[-1], 10 * moments.floor)).nonzero()[:, 0]
        sd, vectors = values[keep.flip(0)].sqrt(), vectors[:, keep.flip(0)]
        ramp = torch.arange(1, len(values) + 1, dtype=sd.dtype, device=sd.device).sqrt()
        vectors = vectors * (ramp @ vectors).sign()
        uniform = sobol_uniform(num_samples, 1 + len(sd) + _SPARE_COLUMNS, rng)
        scale = np.ones(num_samples)
        if moments.dof is not None:
            scale = np.sqrt(moments.dof / chdtri(moments.dof, uniform[:, 0]))
        normal = sd.new_tensor(ndtri(uniform[:, 1:]).T)
        draws = normal[: len(sd)] * sd.new_tensor(scale)
        best = (self.sign * (runs.mean[:, None] + (vectors * sd) @ draws)).amax(0)
        self._runs = Constants(
            controls=controls,
            whiten=vectors / sd,
            draws=draws,
            best=best,
            scale=sd.new_tensor(scale),
            spare=normal[len(sd) :],
        )

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        if X_pending is not None:
            X_pending = self._controls(as_double(X_pending, "X_pending", self._like.device))
        super().set_X_pending(X_pending)

    def forward(self, X: Tensor) -> Tensor:
        return super().forward(self._controls(X) if self._whole_rows else X)

    def _controls(self, X: Tensor) -> Tensor:
        return X[..., self._columns] if X.shape[-1:] == (self._current.dim,) else X

    def _spare(self, index: int) -> Tensor:
        shift, column = divmod(index, _SPARE_COLUMNS)
        return self._runs.spare[column].roll(shift) * self._runs.scale

    def _prepare(self, pending: Tensor | None) -> None:
        runs, response = self._runs, self._response
        controls = runs.controls if pending is None else torch.cat([runs.controls, pending])
        known = response.project_sample(controls)
        count = len(controls) - len(runs.controls)
        whiten = torch.cat([runs.whiten, runs.whiten.new_zeros(count, runs.whiten.shape[1])])
        draws, best = runs.draws, runs.best
        for j, row in enumerate(range(len(runs.controls), len(controls))):
            # One Gram-Schmidt step makes the pending L(c) one more independent draw.
            loadings = response.covariance(known.select(slice(row, row + 1)), known)[0] @ whiten
            left = known.variance[row] - loadings.square().sum()
            weight = left.clamp_min(self._current.floor).rsqrt() * (left > self._current.floor)
            drawn = known.mean[row] + loadings @ draws + left * weight * self._spare(j)
            column = -(whiten @ loadings)
            column[row] += 1
            whiten = torch.cat([whiten, (column * weight)[:, None]], 1)
            draws = torch.cat([draws, self._spare(j)[None]])
            best = best.maximum(self.sign * drawn)
        self._known, self._pending_count = response.fixed_set(known), count
        self._drawn = Constants(whiten=whiten, draws=draws, best=best)

    def _row_cost(self, q: int) -> float:
        known = len(self._drawn.whiten) + q
        return q * max(len(self._drawn.best), known * self._response.pair_cost)

    def _evaluate(self, X: Tensor) -> Tensor:
        response, drawn, floor = self._response, self._drawn, self._current.floor
        (points, covariance), q = response.project_beside(X, self._known), X.shape[1]
        loadings = covariance @ drawn.whiten
        mean, best = points.mean.unsqueeze(-1) + loadings @ drawn.draws, drawn.best
        if q == 1:
            left = points.variance - (loadings * loadings).sum(-1)
        else:
            within = response.covariance(points, points) - loadings @ loadings.mT
            effects, left = sequential_cholesky(within, torch.zeros_like(floor), floor)
            spare = torch.stack([self._spare(self._pending_count + j) for j in range(q)])
            mean = mean + effects.triu(1).mT @ spare
            own = effects.diagonal(dim1=-2, dim2=-1)[..., None] * spare
            reached = (self.sign * (mean + own))[:, :-1]
            best = torch.cat([best.expand(len(X), 1, -1), reached], 1).cummax(1).values
        sd = left.clamp_min(floor).sqrt().unsqueeze(-1) * self._runs.scale
        return log_mean(log_expected_improvement(self.sign * mean - best, sd).flatten(1))


class IntegratedExpectedImprovement(LogIntegratedExpectedImprovement):
    """The expected improvement of the mean response. Optimise the `Log` form instead."""

    _log = False

    def _evaluate(self, X: Tensor) -> Tensor:
        return super()._evaluate(X).exp()


class IntegratedPredictionError(MomentCriterion):
    """Minus the expected squared error of the predicted L(c) after a run at the row (c, e).

    `X` and `X_pending` hold whole rows. Fix the controls, and optimise the environment.
    """

    def __init__(
        self,
        model: Model,
        environment: Environment,
        *,
        output: int | None = None,
        X_pending: Tensor | None = None,
    ) -> None:
        super().__init__(model, output)
        require_plain(self._scale)
        self._dims, points, weights = support_of(environment, self._current.dim)
        like = self._current.X
        self._support = Constants(points=points.to(like), weights=weights.to(like))
        self.set_X_pending(X_pending)

    def _prepare(self, pending: Tensor | None) -> None:
        super()._prepare(pending)
        support = self._support
        self._response = averaged(self._ahead, self._dims, support.points, support.weights)

    def _row_cost(self, q: int) -> float:
        runs, response = len(self._ahead.y), self._response
        return q * (response.pair_cost + runs * response.pair_cost**0.5 + len(response.points))

    def _evaluate(self, X: Tensor) -> Tensor:
        moments, response, q = self._ahead, self._response, X.shape[1]
        points, means = moments.project(X), response.project(X[..., response.controls])
        cross = response.covariance_with_points(means, points).mT
        within = points.variance[..., None] if q == 1 else moments.covariance(points, points)
        joint = torch.cat([within, cross], -1)
        loadings, _ = sequential_cholesky(joint, moments.noise, moments.floor)
        error = (means.variance - loadings[..., q:].triu().square().sum(1)).clamp_min(0).mean(1)
        return -error if moments.dof is None else -error * (moments.dof / (moments.dof - 2))


class LogIntegratedPredictionError(IntegratedPredictionError):
    """Minus the logarithm of that error, which is the form to optimise."""

    _log = True

    def _evaluate(self, X: Tensor) -> Tensor:
        return -(self._current.floor - super()._evaluate(X)).log()

    def _mean_of(self, values: Tensor) -> Tensor:
        return -super()._mean_of(-values)
