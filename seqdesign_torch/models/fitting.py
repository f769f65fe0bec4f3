"""Functions from runs to a fitted model, for `Study(model=...)`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize, Standardize
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from ..inputs.categories import Embedding
from ..inputs.levels import at_finest
from ..numerics.checks import as_count, as_outputs, as_points, require_choice
from ..numerics.modes import outside_inference
from ..numerics.transfer import together
from . import candidates
from .candidates import INPUT_SCALES, Candidates, Memory
from .in_step import Fitting, alone
from .kernels import KERNELS
from .kriging import OUTPUT_SCALES, TRENDS, Kriging, fitting_device
from .likeness import best_places
from .needs import FitOptions
from .rotation import best_rotation
from .selection import Fit, Trials, select
from .training_data import as_bounds, as_categories, as_levels, as_positive

# The choice is made again when the runs have grown by this factor; in a hurry, by its square.
_GROWTH = 1.2
# In between, each fit takes a few steps from the last one, and so follows the optimum.
WARM_STEPS = 5


def _is_due(last: Memory, runs: int, hurry: bool) -> bool:
    return runs >= (_GROWTH**2 if hurry else _GROWTH) * last.chosen_at


def _varying(sample: Tensor) -> list[int]:
    return (sample.amax(0) > sample.amin(0)).nonzero()[:, 0].tolist()


@dataclass(frozen=True, kw_only=True)
class KrigingFitter:
    """Fits `Kriging`, choosing from the runs whatever is "auto". The default model of a `Study`.

    Args:
        kernel: a name that `Kriging` takes, or "auto": the likeliest of all but "matern".
        trend: "constant", "linear", or "auto": whichever cross-validates better.
        noise_variance: of a run; None estimates it.
        input_scale: "plain"; "own", on which each input's distribution is symmetric; "log", which
            is that with the logarithm of every positive input; or "auto".
        output_scale: "plain", "log" for outputs of one sign, or "auto".
        unskew: False keeps an automatic `input_scale` plain.
    """

    kernel: str = "auto"
    trend: str = "auto"
    noise_variance: float | None = 0.0
    input_scale: str = "auto"
    output_scale: str = "auto"
    unskew: bool = True

    def __post_init__(self) -> None:
        require_choice(self.kernel, "kernel", ("auto", *KERNELS))
        require_choice(self.trend, "trend", ("auto", *TRENDS))
        require_choice(self.input_scale, "input_scale", ("auto", *INPUT_SCALES))
        require_choice(self.output_scale, "output_scale", ("auto", *OUTPUT_SCALES))
        if self.noise_variance is not None:
            as_positive(
                self.noise_variance, "noise_variance", 1, torch.empty(0, device="cpu"), zero=True
            )

    @outside_inference
    def __call__(
        self,
        X: Tensor,
        Y: Tensor,
        *,
        train_bounds: Tensor | None = None,
        categories: Mapping[int, int] | None = None,
        fidelity: int | Mapping[int, Sequence[float]] | None = None,
    ) -> Kriging:
        """`train_bounds`, `categories` and `fidelity` are `Kriging`'s."""
        X = as_points(X, "X")
        Y = as_outputs(Y, "Y", len(X), X.device)
        bounds = None if train_bounds is None else as_bounds(train_bounds, Y)
        if bounds is not None and (bounds[:, 0] == bounds[:, 1]).all():
            bounds = None
        kinds = as_categories(categories, X)
        options = FitOptions(bounds=bounds, categories=kinds, levels=as_levels(fidelity, X, kinds))
        return self.refit(X, Y, None, None, hints=options)[0]

    @property
    def interpolates(self) -> bool:
        return self.noise_variance == 0

    def least_runs(self, sample: Tensor | int | None = None, *, dim: int | None = None) -> int:
        """Given an `n x d` sample of the inputs, or just their number."""
        given = dim if sample is None else sample
        if isinstance(given, Tensor) and given.ndim == 2:
            given = len(_varying(given))
        return as_count(given, "dim", least=0) + 3 if self.trend == "linear" else 3

    def refit(
        self,
        X: Tensor,
        Y: Tensor,
        sample: Tensor | None = None,
        last: Mapping[str, Any] | None = None,
        *,
        quantiles: Tensor | None = None,
        thorough: bool = False,
        hints: FitOptions | None = None,
        rng: Any = None,
    ) -> tuple[Kriging, dict[str, Any]]:
        """The model, and plain data from which the next fit starts as `last`.

        `sample`, `n x d`, is of the inputs' distribution. In its place, `quantiles` are its 5%, 50%
        and 95% points, `3 x d`; so is a `sample` of three rows that rise in every column. `hints`
        are the fit options, and `thorough` makes every choice again.
        """
        sample = _as_sample(sample, quantiles)
        return alone(self._refitting(X, Y, sample, last, thorough, hints or FitOptions()))

    def _refitting(
        self,
        X: Tensor,
        Y: Tensor,
        sample: Tensor | None,
        last: Mapping[str, Any] | None,
        thorough: bool,
        options: FitOptions,
    ) -> Fitting[tuple[Kriging, dict[str, Any]]]:
        device, (X, Y) = X.device, together([X, Y], fitting_device(X))
        if options.bounds is not None:
            options = options._replace(bounds=options.bounds.to(X))
        levels = options.levels.values if options.levels else ()
        known = Memory.read(last) if last else None
        trials = self._trials(
            X, Y, sample, known if known and known.levels == levels else None, options
        )
        fit, chosen_at = yield from self._scheduled_fit(trials, sample, options, thorough)
        memory = Memory(fit.choice, chosen_at, fit.model.hyperparameters(), levels)
        return fit.model._on(device), memory.written()

    def _trials(
        self,
        runs: Tensor,
        Y: Tensor,
        sample: Tensor | None,
        last: Memory | None,
        options: FitOptions,
    ) -> Trials:
        X = at_finest(levels := options.levels, runs)
        columns = list(range(X.shape[1])) if sample is None else _varying(sample)
        columns = [i for i in columns if levels is None or i != levels.column]
        keep_plain = self.input_scale == "auto" and not self.unskew
        is_pinned = candidates.pins_enough(options.bounds, len(columns))
        kinds, setting = options.categories, "plain" if keep_plain else self.input_scale
        sloped = [i for i in columns if i not in kinds]
        sloped = sloped if sample is None else candidates.sloped(sample, sloped)
        seen = torch.cat([X[:, columns], Embedding.corners(kinds).to(X)(X)[:, X.shape[1] :]], 1)
        offered = Candidates(
            candidates.kernels(self.kernel, seen, options),
            candidates.trends(self.trend, X[:, sloped]) if is_pinned else ["constant"],
            candidates.input_scales(setting, X, sample, kinds),
            candidates.output_scales(self.output_scale, Y, options),
        )
        # The user may have changed the model's settings since the last fit.
        if last and not offered.include(last.choice):
            last = None
        noise = self.noise_variance
        shape = None if options.noise_shape is None else options.noise_shape.to(X)
        rest = options.bounds, sloped, kinds, shape, levels
        return Trials(runs, Y, columns, noise, offered, last, *rest)

    def _scheduled_fit(
        self, trials: Trials, sample: Tensor | None, options: FitOptions, thorough: bool
    ) -> Fitting[tuple[Fit, int]]:
        """The fit, and the number of runs at which its model was chosen."""
        last, runs = trials.last, len(trials.X)
        is_free = self.kernel == self.input_scale == "auto" and trials.sloped == trials.columns
        is_pinned = candidates.pins_enough(options.bounds, len(trials.columns))
        may_rotate = options.may_rotate and is_free and is_pinned and sample is not None
        if last and not thorough and (options.idle or not _is_due(last, runs, options.hurry)):
            choice = last.choice if may_rotate else last.choice._replace(rotation=None)
            steps = 0 if options.idle else WARM_STEPS
            return (yield from trials.fit(choice, num_starts=0, maxiter=steps)), last.chosen_at
        if options.idle and not thorough:
            return (yield from trials.fit(trials.candidates.favourite, maxiter=WARM_STEPS)), 0
        own = self._fullest_level(trials, sample, options)
        fit = yield from select(own, options)
        if may_rotate and sample is not None:
            fit = yield from best_rotation(own, fit, sample.to(trials.X))
        fit = yield from best_places(own, fit)
        return fit if own is trials else (yield from trials.extended(fit)), runs

    def _fullest_level(self, trials: Trials, sample: Tensor | None, options: FitOptions) -> Trials:
        """The level with most runs chooses the model, at a fraction of the time that all take."""
        if trials.levels is None or trials.bounds is not None:
            return trials
        ranks, shape = trials.levels.ranks(trials.X), trials.noise_shape
        rows = ranks == trials.levels.counts(trials.X).argmax()
        X, Y = trials.X[rows], trials.Y[rows]
        if len(X.unique(dim=0)) < self.least_runs(dim=len(trials.columns)):
            return trials
        options = options._replace(noise_shape=None if shape is None else shape[rows])
        own = self._trials(X, Y, sample, trials.last, options)
        # The scales must suit every level's runs.
        offered = trials.candidates._replace(
            kernels=own.candidates.kernels, trends=own.candidates.trends
        )
        return own._replace(X=trials.levels.moved(X), levels=None, candidates=offered)


def _as_sample(sample: Tensor | None, quantiles: Tensor | None) -> Tensor | None:
    if quantiles is not None and sample is not None:
        raise ValueError(
            "sample and quantiles both describe the inputs' distribution; give only one."
        )
    sample = quantiles if sample is None else sample
    if sample is not None and len(sample) == 3 and (sample.diff(dim=0) >= 0).all():
        return sample.repeat_interleave(7, 0)  # which has just those quantiles
    return sample


def fit_single_task_gp(X: Tensor, Y: Tensor) -> SingleTaskGP:
    """BoTorch's stock model, with normalised inputs and its default priors."""
    # Their default floors of 1e-8 would flatten inputs and outputs in small units.
    inputs, outputs = Normalize(X.shape[1], min_range=1e-30), Standardize(1, min_stdv=1e-30)
    model = SingleTaskGP(X, Y, input_transform=inputs, outcome_transform=outputs)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model
