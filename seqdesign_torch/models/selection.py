"""The scores of fitted models, and the search among the candidates for the lowest."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import differential_entropy
from torch import Tensor, nn

from ..inputs.categories import Counts, Embedding, embedded
from ..inputs.levels import Levels
from .candidates import Candidates, Choice, Memory
from .in_step import Fitting
from .kernels import KERNELS
from .kriging import Kriging
from .needs import FitOptions
from .propagation import log_densities
from .shared import SharedKriging
from .warps import Rotate

# Cross-validation is noisy: a change of trend or input scale must win by this much.
_MARGIN = 4.0
# And the logarithm of the output, at any time, by this much.
_LOG_HANDICAP = 6.0
_LEAST_FOR_A_SHAPE = 30


class Fit(NamedTuple):
    choice: Choice
    model: Kriging

    @property
    def loss(self) -> float:
        """-2 log restricted likelihood, which compares fits with one trend and output scale."""
        return self.model.loss or 0.0


class Trials(NamedTuple):
    """Fits any candidate to one set of runs."""

    X: Tensor  # `n x d`
    Y: Tensor
    columns: list[int]  # the inputs that vary
    noise_variance: float | None
    candidates: Candidates
    last: Memory | None
    bounds: Tensor | None  # `n x 2`
    sloped: list[int]  # the inputs of a linear trend
    categories: Counts
    noise_shape: Tensor | None = None  # if Y holds a curve's components
    levels: Levels | None = None

    @property
    def dim(self) -> int:
        """Of the kernel's columns that vary."""
        return len(self.columns) + sum(k - 1 for k in self.categories.values() if k > 2)

    def fit(
        self, choice: Choice, *, num_starts: int = 1, near: Fit | None = None, maxiter: int = 60
    ) -> Fitting[Fit]:
        """From fresh starts, and from the last fit of a like model, or else from `near`."""
        start = near.model.hyperparameters() if near else None
        if self.last and self.last.choice.is_like(choice):
            start = self.last.start
        if start is None:
            num_starts = max(num_starts, 1)
        return Fit(choice, (yield from self._model(choice)._fitting(start, num_starts, maxiter)))

    def extended(self, part: Fit) -> Fitting[Fit]:
        """To all the levels, from the fit of one level's runs."""
        start = part.model.hyperparameters()
        return Fit(part.choice, (yield from self._model(part.choice)._fitting(start, 0, 40)))

    def _model(self, choice: Choice) -> Kriging:
        warp: nn.Module | None = self.candidates.input_scales[choice.input_scale]
        if choice.rotation is not None:
            warp = nn.Sequential(warp or nn.Identity(), Rotate(self.X.new_tensor(choice.rotation)))
        if choice.places is None:
            warp = embedded(warp, self.categories)
        else:
            tables = map(self.X.new_tensor, choice.places)
            warp = Embedding(dict(zip(self.categories, tables, strict=True)), warp)
        shape = self.noise_shape
        kind: Any = Kriging if shape is None else partial(SharedKriging, noise_shape=shape)
        return kind(
            self.X,
            self.Y,
            kernel=choice.kernel,
            trend=choice.trend,
            noise_variance=self.noise_variance,
            input_transform=warp,
            output_scale="plain" if choice.output_scale == "plain" else "log",
            output_origin=self.candidates.output_scales[choice.output_scale],
            trend_columns=self.sloped if len(self.sloped) < self.X.shape[1] else None,
            train_bounds=self.bounds,
            fidelity=self.levels and self.levels.argument,
        )


def _kernel_score(fit: Fit, dim: int) -> float:
    spec = KERNELS[fit.choice.kernel]
    return fit.loss + (spec.handicap + 2 * dim * spec.weights_per_input)


def _log_fit(model: Kriging, bounds: Tensor) -> float:
    """The log probability of each run's bounds given the other runs, summed."""
    moments = model.own_moments
    mean, variance = moments.leave_one_out()
    variance = (variance - moments.train_noise + model.train_noise).maximum(moments.floor)
    return float(log_densities(mean, variance, model.scale(bounds)).sum())


def density_score(model: Kriging) -> float:
    """-2 log leave-one-out density of the outputs. Unlike REML, it compares trends and scales."""
    y, mean, variance = model.own_moments.run_by_run()
    sizes = (model.train_targets - model.output_origin).abs()
    if (bounds := model.train_bounds) is None:
        score = float(((y - mean).square() / variance + variance.log()).sum())
    else:
        score, sizes = -2 * _log_fit(model, bounds), sizes[bounds[:, 0] == bounds[:, 1]]
    if model.output_scale == "plain":
        return score
    log_jacobian = float(sizes.log().sum())
    return score + 2 * log_jacobian + _LOG_HANDICAP


def _shape_score(model: Kriging) -> float:
    """The same if the errors may have any one shape. Else their skew alone would pick a scale."""
    y, mean, variance = model.own_moments.run_by_run()
    if model.train_bounds is not None or len(y) < _LEAST_FOR_A_SHAPE:
        return density_score(model)
    errors = ((y - mean) * variance.rsqrt()).cpu().numpy()
    # A little noise parts the equal errors of repeated counts.
    blurred = errors + np.random.default_rng(0).normal(0, 0.1, len(errors))
    entropy = 2 * len(errors) * float(differential_entropy(blurred, method="vasicek"))
    return density_score(model) - float(errors @ errors) + entropy


def _rmse_score(model: Kriging) -> float:
    """The same if all errors, in the user's units, had one variance.

    The density rewards a logarithm for being exact on tiny outputs, which an RMSE does not notice.
    """
    if model.train_bounds is not None:  # whose errors may all be 0
        return density_score(model)
    errors = model.scale.inverse(model.own_moments.run_by_run()[1]) - model.train_targets
    score = len(errors) * float(errors.square().mean().log())
    return score if model.output_scale == "plain" else score + _LOG_HANDICAP


def select(trials: Trials, options: FitOptions) -> Fitting[Fit]:
    """The likeliest kernel; then other scales or another trend, if they cross-validate better."""
    base = Choice(*trials.last.choice[:4]) if trials.last else trials.candidates.favourite
    first = yield from _best_kernel(trials, base)
    score = _rmse_score if options.by_rmse else density_score
    best = yield from _best_scales(trials, first, _shape_score if options.any_shape else score)
    if best.choice.output_scale != first.choice.output_scale:
        best = yield from _best_kernel(trials, best.choice)
    return (yield from _best_trend(trials, best))


def _best_kernel(trials: Trials, base: Choice) -> Fitting[Fit]:
    favourite, *others = trials.candidates.kernels
    first = yield from trials.fit(base._replace(kernel=favourite), num_starts=2 if others else 3)
    fits = {favourite: first}
    scores = {favourite: _kernel_score(fits[favourite], trials.dim)}
    for name in others:
        spec = KERNELS[name]
        if spec.is_promising(scores):
            near = fits[spec.starts_from] if spec.starts_from else None
            fits[name] = yield from trials.fit(base._replace(kernel=name), near=near)
            scores[name] = _kernel_score(fits[name], trials.dim)
    return fits[min(scores, key=scores.__getitem__)]


def _best_scales(
    trials: Trials, first: Fit, output_score: Callable[[Kriging], float]
) -> Fitting[Fit]:
    best, candidates = first, trials.candidates
    for output_scale in candidates.output_scales:
        for input_scale in candidates.input_scales:
            choice = first.choice._replace(input_scale=input_scale, output_scale=output_scale)
            # Logarithms of the inputs serve power laws, so they are tried with that of the output.
            lone_log = input_scale == "log" and output_scale == "plain"
            if choice == first.choice or (lone_log and len(candidates.input_scales) > 1):
                continue
            rival = yield from trials.fit(choice)
            if output_scale == best.choice.output_scale:
                best = _clearly_better(rival, best)
            elif output_score(rival.model) < output_score(best.model):
                best = rival
    return best


def _best_trend(trials: Trials, first: Fit) -> Fitting[Fit]:
    best = first
    for trend in trials.candidates.trends:
        if trend != first.choice.trend:
            rival = yield from trials.fit(best.choice._replace(trend=trend), near=best)
            best = _clearly_better(rival, best)
    return best


def _clearly_better(rival: Fit, best: Fit) -> Fit:
    return rival if density_score(rival.model) + _MARGIN < density_score(best.model) else best
