"""One kernel for all the values of a curve.

Their covariance is k(x, x') S, so one factorisation serves any number of them. The process variance
is the trace of S: a variance or a leave-one-out miss is that of the whole curve, as a vector.
"""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..numerics.linalg import nugget_cholesky
from .kriging import Kriging
from .moments import Moments
from .reml import LEAST_VARIANCE, Estimate, Factorised, RestrictedLikelihood

# A curve's values are far from independent. A likelihood counts them as at most so many outputs.
_WORTH = 4
# A posterior is a speck of the box, and there even a faint false effect of an input would show.
_LONGER = 100.0


def components(values: Tensor) -> Tensor:
    """`n x m` curves to `n x k` principal components, which have the same distances."""
    scores, sizes, _ = torch.linalg.svd(values - values.mean(0), full_matrices=False)
    return (scores * sizes)[:, : max(int((sizes > 1e-12 * sizes[0]).sum()), 1)]


class SharedLikelihood(RestrictedLikelihood):
    """With the squares of `n x k` outputs pooled."""

    def __init__(
        self, family: Any, basis: Tensor, Y: Tensor, noise_shape: Tensor, noise: float | None
    ) -> None:
        super().__init__(family, basis, Y[:, 0], noise_shape, None, noise)
        family.width = 1
        self.targets, self.terms = torch.cat([basis, Y], 1), basis.shape[1]
        self.worth = min(Y.shape[1], _WORTH)

    @property
    def batch_key(self) -> Hashable | None:
        return None

    def _factorise(self, parameters: np.ndarray, matrix: Tensor, targets: Tensor) -> Factorised:
        ratio = math.exp(parameters[-1]) if self.ratio_is_free else 0.0
        factor, _ = nugget_cholesky(matrix + (ratio * self.noise_shape).diag())
        whitened = torch.linalg.solve_triangular(factor, targets, upper=False)
        trend, upper = torch.linalg.qr(whitened[:, : self.terms])
        rest = whitened[:, self.terms :]
        rest = rest - trend @ (trend.T @ rest)
        variance = max(float(rest.square().sum()) / self.dof, LEAST_VARIANCE)
        logs = float(factor.diagonal().log().sum() + upper.diagonal().abs().log().sum())
        penalty, by_penalty = self.family.penalty(parameters[self.of_kernel])
        loss = self.dof * math.log(variance) + 2 * logs + penalty / self.worth
        # The residuals are scaled already, so the misfit that would scale them is given as 1.
        directions = torch.cat([trend, rest / variance**0.5], 1)
        return Factorised(
            loss, variance, ratio, np.float64(1), 0.0, by_penalty / self.worth, factor, directions
        )

    def estimate(self, parameters: np.ndarray) -> Estimate:
        found = super().estimate(parameters)
        return found._replace(loss=self.worth * found.loss)


class SharedMoments(Moments):
    """Its mean is that of the first of the `n x k` `components`."""

    components: Tensor

    def solved(self, Y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For any `n x m` outputs of its runs.

        Returns:
            `(n + p) x m` loadings, whose product with a point's `solves` is its mean; `n x m`
            independent residuals; and `n x m` errors of each run as predicted from the others.
        """
        loadings = self.loadings(Y)
        residuals = (
            loadings[: len(Y)] - torch.linalg.qr(self.whitened_basis)[0] @ loadings[len(Y) :]
        )
        weights = torch.linalg.solve_triangular(self.factor.T, residuals, upper=True)
        errors = weights * super().leave_one_out()[1][:, None]
        return loadings, residuals, errors

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        errors = self.solved(self.components)[2]
        return self.y - errors.norm(dim=1).copysign(errors[:, 0]), super().leave_one_out()[1]


class SharedKriging(Kriging):
    """Of `n x k` `components`. Any noise is estimated, as a factor on the `n` of `noise_shape`."""

    rows: Tensor  # those that it keeps of the runs that it was given
    components: Tensor
    noise_shape: Tensor

    def __init__(self, X: Tensor, Y: Tensor, *, noise_shape: Tensor, **options: Any) -> None:
        super().__init__(X, Y[:, 0], **options)
        rows = torch.arange(len(X), device=X.device)
        if len(self.train_X) < len(X):
            rows = rows.new_tensor(np.sort(np.unique(X.cpu(), return_index=True, axis=0)[1]))
        for name, x in {
            "rows": rows,
            "components": Y[rows],
            "noise_shape": noise_shape[rows],
        }.items():
            self.register_buffer(name, x, persistent=False)
        self.lengthscale_limits[1] *= _LONGER

    def _likelihood(self, rows: slice, y_scale: float) -> SharedLikelihood:
        Z, noise = self.warp(self.train_X[rows]), None if "noise" in self._estimated else 0.0
        Y, shape = self.components[rows] / y_scale, self.noise_shape[rows]
        return SharedLikelihood(self._family(Z), self._basis(Z), Y, shape, noise)

    def _factorised(self, pooling: bool) -> SharedMoments:
        noise, X = self.train_noise * self.noise_shape, self.train_X
        moments = SharedMoments(self._prior(), X, self._targets, noise, noise.min(), dof=self._dof)
        moments._hold(components=self.components)
        return moments
