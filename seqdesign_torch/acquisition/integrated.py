"""Criteria for the mean response L(c) = Σ w_j Y(c, e_j) over an environment.

From Williams, Santner and Notz, "Sequential design of computer experiments to minimize
integrated response functions".
"""

from typing import Any

import numpy as np
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from scipy.special import chdtri, ndtri
from torch import Tensor

from ..inputs.environment import Environment, support_of
from ..models.adapter import UnsupportedModelError
from ..models.averaged import averaged
from ..models.output_scale import OutputScale
from ..numerics.checks import as_count, as_double
from ..numerics.folding import spread, stacked, times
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


def _with_runs(criterion: Any) -> float:
    """Kernel values between one mean response and the runs."""
    return criterion._ahead.y.shape[-1] * criterion._response.pair_cost**0.5


class LogIntegratedExpectedImprovement(MomentCriterion):
    """The logarithm of the expected improvement of L(c) on the best L at the controls run so far.

    `X` holds the control columns only. On a `Kriging` whose variance was estimated, the
    uncertainty of that variance counts too.

    Args:
        model: any Gaussian model that keeps its runs, on controls and environment; or a batch.
        environment: its `dims` are indices.
        maximize: False looks for the least mean response.
        num_samples: Sobol draws of L at the controls run so far, shared by all candidates.
        output: the index of the output, if the model has several.
        posterior_transform: a linear one, in place of `output`.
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
        posterior_transform: PosteriorTransform | None = None,
        X_pending: Tensor | None = None,
        seed: int = 0,
        whole_rows: bool = False,
    ) -> None:
        super().__init__(model, output, posterior_transform)
        require_plain(self._scale)
        self.num_samples, self.seed = as_count(num_samples, "num_samples", most=2**20), seed
        self.sign, self.environment = 1.0 if maximize else -1.0, environment
        dims = support_of(environment, self._current.runs.X.shape[-1])[0]
        self._dim, self._whole_rows = self._current.dim - len(dims), whole_rows
        self._columns = [i for i in range(self._current.dim) if i not in dims]
        self.set_X_pending(X_pending)

    def _draws(self, rank: int, most: int) -> np.ndarray:
        """Rows of draws: of the scale, of `rank` normals and zeros up to `most`, and the spare."""
        rng, dof = np.random.default_rng(self.seed), self._current.dof
        uniform = sobol_uniform(self.num_samples, 1 + rank + _SPARE_COLUMNS, rng).T
        scale = np.ones(self.num_samples) if dof is None else np.sqrt(dof / chdtri(dof, uniform[0]))
        normal, zeros = ndtri(uniform[1:]), np.zeros((most - rank, self.num_samples))
        return np.vstack([scale, normal[:rank], zeros, normal[rank:]])

    def _bind(self) -> None:
        moments, models = self._current, self._current.batch_shape
        self._response = response = averaged(moments, *support_of(self.environment, moments.dim))
        each = moments.runs.X[..., response.controls]
        each = each.reshape(-1, *each.shape[-2:]).cpu()
        controls, real = stacked([rows.unique(dim=0) for rows in each], models)
        controls, real = controls.to(moments.X.device), real.to(moments.X.device)
        runs = response.project_sample(controls)
        covariance = response.covariance(runs, runs) * real[..., None] * real[..., None, :]
        # Clustered controls make the covariance singular. The largest directions come first,
        # where Sobol points are most even, and with a sign that rounding cannot flip.
        values, vectors = (x.flip(-1) for x in torch.linalg.eigh(covariance))
        # What is left of a variance below this is rounding, and its gradient would swamp the rest.
        floor = torch.maximum(1e-10 * values[..., :1], moments.floor)
        keep = values > torch.maximum(floor, 10 * moments.floor)
        ranks = keep.sum(-1).flatten().tolist()
        most = max(ranks)
        sd = values.where(keep, 1)[..., None, :most].sqrt()
        vectors = (vectors * keep[..., None, :])[..., :most]
        ramp = torch.arange(1, values.shape[-1] + 1, dtype=sd.dtype, device=sd.device).sqrt()
        vectors = vectors * (ramp[None] @ vectors).sign()
        tables = {rank: self._draws(rank, most) for rank in set(ranks)}
        table = sd.new_tensor(np.stack([tables[rank] for rank in ranks]))
        table = table.view(*models, -1, self.num_samples)
        scale, draws, spare = table.split([1, most, _SPARE_COLUMNS], -2)
        draws = draws * scale
        drawn = self.sign * (runs.mean[..., None] + (vectors * sd) @ draws)
        self._runs = Constants(
            controls=controls,
            whiten=vectors / sd,
            draws=draws,
            best=drawn.masked_fill(~real[..., None], -torch.inf).amax(-2, keepdim=True),
            scale=scale,
            spare=spare,
            floor=floor,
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
        """`1 x num_samples`."""
        shift, column = divmod(index, _SPARE_COLUMNS)
        return self._runs.spare[..., column, None, :].roll(shift, -1) * self._runs.scale

    def _prepare(self, pending: Tensor | None) -> None:
        runs, response, floor = self._runs, self._response, self._runs.floor[..., None]
        first, new = runs.controls.shape[-2], runs.controls[..., :0, :]
        new = new if pending is None else spread(pending, self._current.batch_shape)
        known, count = response.project_sample(torch.cat([runs.controls, new], -2)), new.shape[-2]
        whiten = torch.nn.functional.pad(runs.whiten, (0, 0, 0, count))
        draws, best = runs.draws, runs.best
        cross = response.covariance(response.project_sample(new), known) if count else new
        for j, row in enumerate(range(first, first + count)):
            # One Gram-Schmidt step makes the pending L(c) one more independent draw.
            loadings, spare = cross[..., j, None, :] @ whiten, self._spare(j)
            left = known.variance[..., row, None, None] - loadings @ loadings.mT
            weight = left.clamp_min(floor).rsqrt() * (left > floor)
            drawn = known.mean[..., row, None, None] + loadings @ draws + left * weight * spare
            column = -(whiten @ loadings.mT)
            column[..., row, :] += 1
            whiten, draws = torch.cat([whiten, column * weight], -1), torch.cat([draws, spare], -2)
            best = best.maximum(self.sign * drawn)
        self._known, self._pending_count = response.fixed_set(known), count
        self._drawn = Constants(whiten=whiten, draws=draws, best=best)

    def _row_cost(self, q: int) -> float:
        known = self._drawn.whiten.shape[-2] + q
        return q * (1.5 * self.num_samples + known * self._response.pair_cost + _with_runs(self))

    def _evaluate(self, X: Tensor) -> Tensor:
        response, drawn, floor = self._response, self._drawn, self._runs.floor
        (points, covariance), q = response.project_beside(X, self._known), X.shape[-2]
        loadings = times(covariance, drawn.whiten)
        mean, best = points.mean.unsqueeze(-1) + times(loadings, drawn.draws), drawn.best
        if q == 1:
            left = points.variance - (loadings * loadings).sum(-1)
        else:
            within = response.covariance(points, points) - loadings @ loadings.mT
            effects, left = sequential_cholesky(within, torch.zeros_like(floor), floor)
            spare = torch.cat([self._spare(self._pending_count + j) for j in range(q)], -2)
            mean = mean + times(effects.triu(1).mT, spare)
            own = effects.diagonal(dim1=-2, dim2=-1)[..., None] * spare
            reached = (self.sign * (mean + own))[..., :-1, :]
            best = torch.cat([best.expand(*X.shape[:-2], 1, -1), reached], -2).cummax(-2).values
        sd = left.clamp_min(floor).sqrt().unsqueeze(-1) * self._runs.scale
        return log_mean(log_expected_improvement(self.sign * mean - best, sd).flatten(-2))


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
        posterior_transform: PosteriorTransform | None = None,
        X_pending: Tensor | None = None,
    ) -> None:
        super().__init__(model, output, posterior_transform)
        require_plain(self._scale)
        dim = self._current.dim or self._current.runs.X.shape[-1]
        self._dims, points, weights = support_of(environment, dim)
        like = self._current.X
        self._support = Constants(points=points.to(like), weights=weights.to(like))
        self.set_X_pending(X_pending)

    def _prepare(self, pending: Tensor | None) -> None:
        super()._prepare(pending)
        support = self._support
        self._response = averaged(self._ahead, self._dims, support.points, support.weights)

    def _row_cost(self, q: int) -> float:
        response = self._response
        return q * (response.pair_cost + _with_runs(self) + q * len(response.points))

    def _evaluate(self, X: Tensor) -> Tensor:
        moments, response, q = self._ahead, self._response, X.shape[-2]
        points, means = moments.project(X), response.project(X[..., response.controls])
        cross = response.covariance_with_points(means, points).mT
        within = points.variance[..., None] if q == 1 else moments.covariance(points, points)
        joint = torch.cat([within, cross], -1)
        loadings, _ = sequential_cholesky(joint, moments.noise_at(X), moments.floor)
        error = (means.variance - loadings[..., q:].triu().square().sum(-2)).clamp_min(0).mean(-1)
        return -error if moments.dof is None else -error * (moments.dof / (moments.dof - 2))


class LogIntegratedPredictionError(IntegratedPredictionError):
    """Minus the logarithm of that error, which is the form to optimise."""

    _log = True

    def _evaluate(self, X: Tensor) -> Tensor:
        return -(self._current.floor.squeeze(-1) - super()._evaluate(X)).log()

    def _mean_of(self, values: Tensor) -> Tensor:
        return -super()._mean_of(-values)
