"""Functions from runs to a fitted model, for `Study(model=...)`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize, Standardize
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor, nn

from ..inputs.scale import Scale
from ..numerics.checks import as_count, as_outputs, as_points, require_choice
from ..numerics.modes import outside_inference
from ..numerics.transfer import together
from .additive import ADDITIVE_NAMES
from .anova import ANOVA_NAMES
from .fit_options import FitOptions
from .kriging import HOST_RUNS, KERNELS, OUTPUT_SCALES, TRENDS, Kriging
from .output_scale import has_one_sign
from .rotation import turned
from .training_data import as_positive
from .warps import Turn

# Added to -2 log likelihood. A Gaussian kernel is overconfident when it is wrong, so it needs
# clear evidence. A kernel also pays Akaike's 2 for each weight that it estimates.
_HANDICAP = {"matern52": 0.0, "rbf": 4.0, "matern32": 2.0, "anova_matern52": 0.0, "anova_rbf": 4.0}
_HANDICAP |= {name: _HANDICAP[anova] for name, anova in ADDITIVE_NAMES.items()}
_WEIGHTS_PER_INPUT = dict.fromkeys(ANOVA_NAMES, 1) | dict.fromkeys(ADDITIVE_NAMES, 2)
# Cross-validation is noisy: a change of trend or input scale must win by this much.
_MARGIN = 4.0
# And the logarithm of the output, at any time, by this much.
_LOG_HANDICAP = 6.0
INPUT_SCALES = ("plain", "own", "log")
# The choice is made again when the runs have grown by this factor.
_GROWTH = 1.2
# In between, each fit takes a few steps from the last one, and so follows the optimum.
WARM_STEPS = 5


class _Choice(NamedTuple):
    kernel: str
    trend: str
    input_scale: str
    output_scale: str

    @classmethod
    def recalled(cls, last: Mapping[str, Any]) -> "_Choice":
        # Journals of release 0.1.0 say `unskew`, and know no other output scale.
        older = {"input_scale": "own" if last.get("unskew") else "plain", "output_scale": "plain"}
        return cls(*({**older, **last}[name] for name in cls._fields))


_Options = tuple[list[str], ...]


def _varying(sample: Tensor) -> list[int]:
    return (sample.amax(0) > sample.amin(0)).nonzero()[:, 0].tolist()


def _predictive_loss(model: Kriging) -> float:
    """-2 log leave-one-out density of the outputs. Unlike REML, it compares trends and scales."""
    moments = model.own_moments
    mean, variance = moments.leave_one_out()
    loss = float(((moments.y - mean).square() / variance + variance.log()).sum())
    if model.output_scale == "plain":
        return loss
    return (
        loss
        + 2 * float((model.train_targets - model.output_origin).abs().log().sum())
        + _LOG_HANDICAP
    )


def _squared_loss(model: Kriging) -> float:
    """The same if all errors, in the user's units, had one variance.

    The density rewards a logarithm for being exact on tiny outputs, which an RMSE does not notice.
    """
    errors = model.scale.inverse(model.own_moments.leave_one_out()[0]) - model.train_targets
    loss = len(errors) * float(errors.square().mean().log())
    return loss + _LOG_HANDICAP * (model.output_scale != "plain")


@dataclass(frozen=True, kw_only=True)
class KrigingFitter:
    """Fits `Kriging`, choosing from the runs whatever is "auto". The default model of a `Study`.

    Args:
        kernel: a name that `Kriging` takes, or "auto": the likeliest of all but "matern".
        trend: "constant", "linear", or "auto": whichever cross-validates better.
        noise_variance: of a run; None estimates it.
        input_scale: "plain"; "own", on which each input's law is symmetric; "log", which is that
            with the logarithm of every positive input; or "auto".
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
    def __call__(self, X: Tensor, Y: Tensor) -> Kriging:
        X = as_points(X, "X")
        return self.refit(X, as_outputs(Y, "Y", len(X), X.device), None, None)[0]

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

        `sample`, `n x d`, is of the inputs' law. In its place, `quantiles` are that law's 5%, 50%
        and 95% points, `3 x d`; so is a `sample` of three rows that rise in every column.
        """
        if quantiles is not None and sample is not None:
            raise ValueError("sample and quantiles both describe the inputs' law; give only one.")
        sample = quantiles if sample is None else sample
        if sample is not None and len(sample) == 3 and (sample.diff(dim=0) >= 0).all():
            sample = sample.repeat_interleave(7, 0)  # which has just those quantiles
        # A fit is thousands of small steps, each of which would wait for a GPU.
        device, home = X.device, torch.device("cpu") if len(X) <= HOST_RUNS else X.device
        X, Y = together([X, Y], home)
        model, memory = self._refit(X, Y, sample, last, thorough, hints or FitOptions())
        return model._on(device), memory

    def _refit(
        self,
        X: Tensor,
        Y: Tensor,
        sample: Tensor | None,
        last: Mapping[str, Any] | None,
        thorough: bool,
        hints: FitOptions,
    ) -> tuple[Kriging, dict[str, Any]]:
        scales = self._input_scales(X, sample)
        origins = {f"log{-x:+g}" if x else "log": x for x in hints.origins if has_one_sign(Y - x)}
        outputs = ["plain", *origins] if self.output_scale == "auto" else [self.output_scale]
        columns = list(range(X.shape[1])) if sample is None else _varying(sample)
        options = (*self._options(X[:, columns], hints), list(scales), outputs)
        before = _Choice.recalled(last) if last else None
        # The user may have changed the model's settings since the last fit.
        if before and not all(x in each for x, each in zip(before, options, strict=True)):
            last = before = None

        def fit(choice: _Choice, num_starts: int, start: Any = None, frame: Any = None) -> Kriging:
            warp: Any = scales[choice.input_scale]
            if frame is not None:
                warp = nn.Sequential(
                    warp or nn.Identity(),
                    Turn(torch.as_tensor(frame, dtype=X.dtype, device=X.device)),
                )
            model = Kriging(
                X,
                Y,
                kernel=choice.kernel,
                trend=choice.trend,
                noise_variance=self.noise_variance,
                input_transform=warp,
                output_scale="plain" if choice.output_scale == "plain" else "log",
                output_origin=origins.get(choice.output_scale, 0.0),
                trend_columns=columns if len(columns) < X.shape[1] else None,
            )
            if last and choice == before and (frame is None) == (last.get("frame") is None):
                start = last["start"]
            return model.fit(
                start=start,
                num_starts=num_starts or int(start is None),
                maxiter=60 if num_starts else WARM_STEPS,
            )

        may_turn = (
            hints.may_rotate and self.kernel == self.input_scale == "auto" and sample is not None
        )
        frame = last.get("frame") if last and may_turn else None
        if (
            last
            and before
            and not thorough
            and len(X) < _GROWTH ** (1 + hints.hurry) * last["chosen_at"]
        ):
            best, model, chosen_at = before, fit(before, 0, None, frame), last["chosen_at"]
        else:
            scale_loss = _squared_loss if hints.by_rmse else _predictive_loss
            best, model = _choose(fit, options, before, len(columns), scale_loss)
            chosen_at = len(X)
            if may_turn and sample is not None:
                spread = (scales[best.input_scale] or nn.Identity())(sample.to(X)).std(0)
                rival = turned(
                    model,
                    lambda k, axes: fit(best._replace(kernel=k), 1, None, axes),
                    spread,
                    columns,
                    frame,
                )
                model, kernel, frame = rival or (model, best.kernel, None)
                best, frame = (
                    best._replace(kernel=kernel),
                    None if frame is None else frame.tolist(),
                )
        memory = {**best._asdict(), "chosen_at": chosen_at, "start": model.hyperparameters()}
        return model, memory | ({"frame": frame} if frame else {})

    def _input_scales(self, X: Tensor, sample: Tensor | None) -> dict[str, Scale | None]:
        """Those on offer that differ, favourite first. Runs alone do not show a law's skew."""
        law = X if sample is None else sample.to(X)
        own, log = Scale.of(law), Scale.of(law, log_if_positive=True)
        scales = {"plain": None, "own": own, "log": log}
        if self.input_scale != "auto":
            return {self.input_scale: scales[self.input_scale]}
        offered = {
            "plain": True,
            "own": self.unskew and sample is not None and not own.is_linear,
            "log": self.unskew and bool((law.amin(0) > 0).any()),
        }
        order = ("own", "plain", "log") if own.decades.any() else INPUT_SCALES
        return {name: scales[name] for name in order if offered[name]}

    def _options(self, X: Tensor, hints: FitOptions) -> _Options:
        """The kernels and trends that this many runs can tell apart, favourite first."""
        runs, dim = len(X.unique(dim=0)), X.shape[1]
        weights = (dim > 1 and runs >= 5 * dim + 5) * (1 + hints.by_rmse)
        kernels = [k for k in _HANDICAP if _WEIGHTS_PER_INPUT.get(k, 0) <= weights]
        spread = X.std(0).nan_to_num().clamp_min(1e-300)
        determined = torch.linalg.matrix_rank((X - X.mean(0)) / spread, rtol=1e-6) == dim
        trends = ["linear", "constant"] if determined and runs >= 2 * dim + 8 else ["constant"]
        return (
            kernels if self.kernel == "auto" else [self.kernel],
            trends if self.trend == "auto" else [self.trend],
        )


def _choose(
    fit: Callable[..., Kriging],
    options: _Options,
    before: _Choice | None,
    dim: int,
    scale_loss: Callable[[Kriging], float],
) -> tuple[_Choice, Kriging]:
    """The likeliest kernel; then other scales or another trend, if they cross-validate better."""
    kernels, trends, inputs, outputs = options
    base = (before or _Choice(*(each[0] for each in options)))._replace(kernel=kernels[0])
    best, model = _likeliest_kernel(fit, base, kernels, dim)
    # Logarithms of the inputs serve power laws, so they are tried with that of the output.
    pairs = [
        (i, o) for o in outputs for i in inputs if (i, o) != ("log", "plain") or len(inputs) == 1
    ]
    first = best
    for scales in pairs:
        if scales != first[2:]:
            other = _Choice(*first[:2], *scales)
            rival, alike = fit(other, 1), other.output_scale == best.output_scale
            loss = _predictive_loss if alike else scale_loss
            if loss(rival) + _MARGIN * alike < loss(model):
                best, model = other, rival
    if best.output_scale != first.output_scale:
        best, model = _likeliest_kernel(fit, best._replace(kernel=kernels[0]), kernels, dim)
    for trend in [trend for trend in trends if trend != best.trend]:
        rival = fit(best._replace(trend=trend), 1, model.hyperparameters())
        if _predictive_loss(rival) + _MARGIN < _predictive_loss(model):
            best, model = best._replace(trend=trend), rival
    return best, model


def _likeliest_kernel(
    fit: Callable[..., Kriging], base: _Choice, kernels: list[str], dim: int
) -> tuple[_Choice, Kriging]:
    fits = {base.kernel: fit(base, 3 if len(kernels) == 1 else 2)}

    def loss(kernel: str) -> float:
        handicap = _HANDICAP.get(kernel, 0.0) + 2 * dim * _WEIGHTS_PER_INPUT.get(kernel, 0)
        return (fits[kernel].loss or 0.0) + handicap

    for kernel in kernels[1:]:
        if anova := ADDITIVE_NAMES.get(kernel):
            if anova == min(ANOVA_NAMES, key=loss):
                fits[kernel] = fit(base._replace(kernel=kernel), 1, fits[anova].hyperparameters())
        # If the smoothest kernel beats the middle one, the roughest will not.
        elif kernel != "matern32" or loss("matern52") < loss("rbf"):
            fits[kernel] = fit(base._replace(kernel=kernel), 1)
    best = min(fits, key=loss)
    return base._replace(kernel=best), fits[best]


def fit_single_task_gp(X: Tensor, Y: Tensor) -> SingleTaskGP:
    """BoTorch's stock model, with normalised inputs and its default priors."""
    # Their default floors of 1e-8 would flatten inputs and outputs in small units.
    inputs, outputs = Normalize(X.shape[1], min_range=1e-30), Standardize(1, min_stdv=1e-30)
    model = SingleTaskGP(X, Y, input_transform=inputs, outcome_transform=outputs)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model
