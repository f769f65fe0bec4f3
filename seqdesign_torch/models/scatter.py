"""How a stochastic output's runs lie about its model: z = m(x) + s(x) h(u), for a normal u.

log s is a process of its own, and h is a `Shape`. Both are read from leave-one-out residuals, and m
is fitted again with that noise, by turns.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from ..inputs.categories import embedded
from ..inputs.distributions import Inputs
from ..numerics.normal import cdf
from ..numerics.transfer import together
from .kernels import quadratic
from .kriging import Kriging, fitting_device
from .moments import DoubleModule, Moments
from .shape import Shape, score_nodes
from .surrogate import Surrogate

# The turns end when no run's log s moves by more than this.
_ROUNDS, _SETTLED = 7, 0.3
# Where a scatter starts abruptly, a run that is taken for nearly exact would bend the whole model.
# So none counts as further out than this many standard deviations, or as quieter than this share of
# the typical one; and s itself stops at a quarter of that.
_ASTRAY, _QUIETEST = 5.0, 0.06
# The prior variance of log s. The kernel's own parameters raise or lower it as the runs ask.
_SIZE_VARIANCE = 0.015
# How far log s may go beyond its values at the runs.
_BEYOND = 1.0
_WITHIN_A_CELL = 16


class Variance(DoubleModule):
    """s², as the noise of new runs at `... x m x d`."""

    def __init__(self, size: Moments) -> None:
        super().__init__()
        self.size, at_runs = size, size.mean(size.X)
        self._hold(ends=torch.stack([at_runs.min() - _BEYOND, at_runs.max() + _BEYOND]))

    def sd(self, logs: Tensor) -> Tensor:
        return logs.clamp(*self.get_buffer("ends")).exp()

    def forward(self, X: Tensor) -> Tensor:
        return self.sd(self.size.warped_mean(self.size.warped(X))).square()


class Size(Surrogate):
    """Of log s."""

    @property
    def is_checked_by_runs(self) -> bool:
        return False


@dataclass(frozen=True, eq=False)
class Scatter:
    """On the model's own scale.

    Attributes:
        size: the surrogate of log s.
        scores: `n`, each run's u, from which outputs show how they scatter together.
    """

    size: Surrogate
    shape: Shape
    variance: Variance
    scores: Tensor

    def given(self, pending: Tensor) -> Self:
        return replace(self, size=self.size.given(pending))

    def sd(self, X: Tensor) -> Tensor:
        """s at `l x d` points."""
        return self.variance.sd(self.size.moments.mean(X))

    def offsets(self, logs: Tensor, scores: Tensor, drawn: bool = False) -> Tensor:
        """s h(u), `... x l x k`, from `... x l` values of log s and `l x k` scores.

        If `drawn`, the first dimension is of paths, and each has a shape of its own.
        """
        residuals = self.shape.at(scores, len(logs) if drawn else None)
        if drawn:
            residuals = residuals.view(len(logs), *[1] * (logs.ndim - 2), *scores.shape)
        return self.variance.sd(logs)[..., None] * residuals

    def runs(self, X: Tensor, z: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """`... x l x count` values that runs give about z at `X`, and their `l x count` weights."""
        scores, weights = score_nodes(len(X), count, X)
        return z[..., None] + self.offsets(self.size.moments.mean(X), scores), weights


class _Residuals(NamedTuple):
    """Each run's, from the others' prediction and in its standard deviations. All are `n`."""

    drawn: Tensor  # within its cell
    sizes: Tensor  # the mean absolute value in that cell
    spread: Tensor  # the variance of that there
    share: Tensor  # of the variance, that is the scatter's
    variance: Tensor

    @classmethod
    def of(
        cls, model: Kriging, logs: Tensor, cells: Tensor, shape: Shape, rng: np.random.Generator
    ) -> Self:
        """With each run's log s in place of its noise, which may be raised or stand for a bound."""
        moments, noise = model.own_moments, (2 * logs).exp()
        _, mean, variance = moments.run_by_run()
        held = model.train_noise if moments.repeats is not None else moments.train_noise
        variance = (variance - held).clamp_min(0) + noise + moments.floor
        ends = (model.scale(cells) - mean[:, None]) * variance.rsqrt()[:, None]
        low, high = cdf(shape.scores(ends)).T[..., None]
        places = (np.arange(_WITHIN_A_CELL) + rng.uniform(size=(len(mean), 1))) / _WITHIN_A_CELL
        chances = low.lerp(high, mean.new_tensor(rng.permuted(places, axis=1)))
        values = shape.at(torch.special.ndtri(chances.clamp(1e-12, 1 - 1e-12)))
        values = values.clamp(*ends.T[..., None])
        return cls(
            values[:, 0], values.abs().mean(1), values.abs().var(1), noise / variance, variance
        )

    def observations(self, logs: Tensor, first: bool) -> tuple[Tensor, Tensor]:
        """Of log s, with their noise: a step of Fisher's scoring from `logs`.

        Absolute values tell nearly as much as squares do of a normal scatter, and far more of a
        skewed one. The step is poor from far away, so the `first` takes their logarithms.
        """
        unit, share = self.sizes.mean().clamp_min(1e-8), self.share.clamp_min(0.2)
        # For a normal scatter this variance is π/2 - 1.
        spread = (self.drawn.abs() / unit).var().clamp_min(0.57)
        # A run that gave only a wide cell says less of the size.
        told = (1 - self.spread / unit**2 / spread).clamp(0.05, 1) * share**2
        steps = (self.sizes / unit + 0.1).log() if first else self.sizes / unit * share / told
        steps -= steps @ told / told.sum() if first else share / told
        level = self.drawn.square().mean().clamp_min(1e-16).log() / 2
        return logs + level + steps, spread / told


def with_scatter(
    model: Kriging, cells: Tensor, inputs: Inputs, is_flag: bool, rng: np.random.Generator
) -> tuple[Kriging, Scatter]:
    """From a model with one noise, and the `n x 2` values that give each run's output."""
    device = model.train_X.device
    model = model._on(fitting_device(model.train_X))
    X, warp = model.train_X, embedded(inputs.scale, inputs.categories)
    shape, cells = Shape.normal(X), cells.to(X)
    start: Any = None
    logs = model.train_noise.log() / 2
    for turn in range(_ROUNDS):
        residuals = _Residuals.of(model, logs, cells, shape, rng)
        values, noise = residuals.observations(logs, first=not turn)
        least = _QUIETEST**2 * (residuals.sizes.square() * residuals.variance).mean()
        # Below the model's rounding error, residuals show nothing.
        values = values.maximum(model.own_moments.floor.maximum(least / 16).log() / 2)
        if is_flag:  # whose chance the model's mean alone can give
            values, noise = logs, torch.full_like(logs, 1e-4)
        size = Kriging(
            X,
            values,
            kernel=quadratic.NAME,
            variance=1e-8 if is_flag else _SIZE_VARIANCE,
            noise_variance=noise,
            input_transform=warp,
        ).fit(start=start, num_starts=int(start is None), maxiter=10)
        start, variance = size.hyperparameters(), Variance(size.own_moments)
        if is_flag:
            break
        last, logs = logs, variance(X).log() / 2
        astray = (residuals.sizes / _ASTRAY).square() * residuals.variance
        model = model._with_noise(variance(X).maximum(astray).maximum(least))
        is_last = turn == _ROUNDS - 1 or (turn > 0 and (logs - last).abs().max() < _SETTLED)
        if is_last or cells.isinf().any():
            residuals = _Residuals.of(model, logs, cells, shape, rng)
            shape = Shape.of(residuals.drawn)
        if is_last:
            break
    table, draws, scores = together([*shape, shape.scores(residuals.drawn)], device)
    model, size = model._on(device), size._on(device)
    # A new run says as much of the size as a typical one has.
    size.own_moments._hold(noise=size.train_noise.median())
    model.own_moments.scatter = variance = Variance(size.own_moments)
    return model, Scatter(Size.of(size, inputs), Shape(table, draws), variance, scores)
