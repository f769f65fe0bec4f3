"""A process on another scale, as a Gaussian process in the user's units.

With m(x) the mean of the process L and g the scale's inverse, the output is taken to be
g(m) + g'(m) (L - m). That is Gaussian, with a prior of its own: every method of `Moments` applies.
"""

import torch
from torch import Tensor

from ..numerics.folding import folded, mean_of_runs, spread
from .moments import DoubleModule, Moments, Prior
from .output_scale import OutputScale


class _Tangent(DoubleModule):
    """The process's own warp, with the slope and the intercept of g as two more columns."""

    def __init__(self, own: Moments, scale: OutputScale) -> None:
        super().__init__()
        self.own, self.scale, self.levels = own, scale, own.prior.levels

    def forward(self, X: Tensor) -> Tensor:
        models = self.own.batch_shape
        X = spread(X, models)
        mean = folded(lambda x: self.own.mean(x).unsqueeze(-1), X, len(models))
        slope = self.scale.slope(mean)
        intercept = self.scale.inverse(mean) - slope * (mean - self.own.prior.offset[..., None])
        return torch.cat([self.own.prior.warp(X), slope, intercept], -1)


class _TangentPrior(Prior):
    def __init__(self, own: Moments, scale: OutputScale) -> None:
        super().__init__(
            _Tangent(own, scale), own.prior.kernel, own.prior.amplitude, own.prior.offset
        )
        self.own = own.prior

    def position(self, Z: Tensor) -> Tensor:
        return Z[..., :-2]

    def size(self, Z: Tensor) -> Tensor:
        return Z[..., -2]

    def covariance(self, Z1: Tensor, Z2: Tensor) -> Tensor:
        own = self.own.covariance(self.position(Z1), self.position(Z2))
        return own * self.size(Z1)[..., None] * self.size(Z2)[..., None, :]

    def variance(self, Z: Tensor) -> Tensor:
        return self.own.variance(self.position(Z)) * self.size(Z).square()

    def mean(self, Z: Tensor) -> Tensor:
        return Z[..., -1] + self.size(Z) * (self.own.mean(self.position(Z)) - self.offset)

    def basis(self, Z: Tensor) -> Tensor:
        return self.own.basis(self.position(Z)) * self.size(Z)[..., None]


class Linearised(Moments):
    """`y` is in the user's units, for each run, and `own` is the process on its own scale."""

    outputs: Tensor

    def __init__(self, own: Moments, scale: OutputScale, y: Tensor) -> None:
        prior = _TangentPrior(own, scale)
        Z = prior.warp(own.X)
        squares, each, pooled = prior.size(Z).square(), own.train_noise, y
        noise = each * squares
        if (repeats := own.repeats) is not None:
            squares, each, pooled = squares[repeats.index], repeats.noise, repeats.means(y)
        # A new run has none of the noise that stands for another's bounds.
        new = mean_of_runs(each * squares) * own.noise / mean_of_runs(each).clamp_min(1e-300)
        super().__init__(prior, own.X, pooled, noise, new, Z=Z, dof=own.dof)
        self.own, self.scale = own, scale
        self._hold(outputs=y)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        # The tangent at a run was drawn with that run's help.
        return self._in_units(*self.own.leave_one_out())

    def run_by_run(self) -> tuple[Tensor, Tensor, Tensor]:
        y = self.y if self.own.repeats is None else self.outputs
        return y, *self._in_units(*self.own.run_by_run()[1:])

    def _in_units(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        return self.scale.inverse(mean), variance * self.scale.slope(mean).square()
