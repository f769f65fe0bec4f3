"""Functions from runs to a fitted model, for `Study(model=...)`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize, Standardize
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from ..numerics.checks import require_choice
from .anova import ANOVA_NAMES
from .kriging import KERNELS, TRENDS, Kriging
from .training_data import as_positive
from .warps import Unskew

# Added to -2 log likelihood. A Gaussian kernel is overconfident when it is wrong, so it needs
# clear evidence. The ANOVA kernels also pay Akaike's 2 for each input's share.
_HANDICAP = {"matern52": 0.0, "rbf": 4.0, "matern32": 2.0, "anova_matern52": 0.0, "anova_rbf": 4.0}
# Cross-validation is noisy: a change of trend or scale must win by this much.
_MARGIN = 4.0
# The choice is made again when the runs have grown by this factor.
_GROWTH = 1.2
# In between, each fit takes a few steps from the last one, and so follows the optimum.
WARM_STEPS = 5


class _Choice(NamedTuple):
    kernel: str
    trend: str
    unskew: bool


_Options = tuple[list[Any], ...]


def _predictive_loss(model: Kriging) -> float:
    """-2 log leave-one-out density. Unlike REML, it can compare trends and scales."""
    mean, variance = model.moments.leave_one_out()
    return float(((model.moments.y - mean).square() / variance + variance.log()).sum())


@dataclass(frozen=True, kw_only=True)
class KrigingFitter:
    """Fits `Kriging`, choosing from the runs whatever is "auto". The default model of a `Study`.

    Args:
        kernel: a name that `Kriging` takes, or "auto": the likeliest of all but "matern".
        trend: "constant", "linear", or "auto": whichever cross-validates better.
        noise_variance: of a run; None estimates it.
        unskew: in a study, try skewed inputs on a logarithmic scale too.
    """

    kernel: str = "auto"
    trend: str = "auto"
    noise_variance: float | None = 0.0
    unskew: bool = True

    def __post_init__(self) -> None:
        require_choice(self.kernel, "kernel", ("auto", *KERNELS))
        require_choice(self.trend, "trend", ("auto", *TRENDS))
        if self.noise_variance is not None:
            as_positive(
                self.noise_variance, "noise_variance", 1, torch.empty(0, device="cpu"), zero=True
            )

    def __call__(self, X: Tensor, Y: Tensor) -> Kriging:
        return self.refit(X, Y, None, None)[0]

    @property
    def interpolates(self) -> bool:
        return self.noise_variance == 0

    def least_runs(self, sample: Tensor) -> int:
        if self.trend == "linear" and (sample.amax(0) == sample.amin(0)).any():
            raise ValueError("trend='linear' needs every input to vary; drop the constant one.")
        return sample.shape[1] + 3 if self.trend == "linear" else 3

    def refit(
        self,
        X: Tensor,
        Y: Tensor,
        sample: Tensor | None,
        last: Mapping[str, Any] | None,
        *,
        thorough: bool = False,
        rng: Any = None,
    ) -> tuple[Kriging, dict[str, Any]]:
        """The model, and plain data from which the next fit starts as `last`."""
        warp = None
        if self.unskew and sample is not None:
            warp = Unskew(sample.quantile(sample.new_tensor([0.05, 0.5, 0.95]), dim=0).to(X))
        options = self._options(X, warp is not None and warp.changes_anything)
        before = _Choice(last["kernel"], last["trend"], last["unskew"]) if last else None
        # The user may have changed the model's settings since the last fit.
        if before and not all(x in each for x, each in zip(before, options, strict=True)):
            last = before = None

        def fit(choice: _Choice, num_starts: int, start: Any = None) -> Kriging:
            model = Kriging(
                X,
                Y,
                kernel=choice.kernel,
                trend=choice.trend,
                noise_variance=self.noise_variance,
                input_transform=warp if choice.unskew else None,
            )
            start = last["start"] if last and choice == before else start
            return model.fit(
                start=start,
                num_starts=num_starts or int(start is None),
                maxiter=60 if num_starts else WARM_STEPS,
            )

        if last and before and not thorough and len(X) < _GROWTH * last["chosen_at"]:
            best, model, chosen_at = before, fit(before, 0), last["chosen_at"]
        else:
            (best, model), chosen_at = _choose(fit, options, before, X.shape[1]), len(X)
        return model, {**best._asdict(), "chosen_at": chosen_at, "start": model.hyperparameters()}

    def _options(self, X: Tensor, skewed: bool) -> _Options:
        """The kernels, trends and scales that this many runs can tell apart, favourite first."""
        runs, dim = len(X.unique(dim=0)), X.shape[1]
        kernels = [
            k for k in _HANDICAP if k not in ANOVA_NAMES or (dim > 1 and runs >= 5 * dim + 5)
        ]
        spread = X.std(0).nan_to_num().clamp_min(1e-300)
        determined = torch.linalg.matrix_rank((X - X.mean(0)) / spread, rtol=1e-6) == dim
        trends = ["linear", "constant"] if determined and runs >= 2 * dim + 8 else ["constant"]
        return (
            kernels if self.kernel == "auto" else [self.kernel],
            trends if self.trend == "auto" else [self.trend],
            [False, True] if skewed else [False],
        )


def _choose(
    fit: Callable[..., Kriging], options: _Options, before: _Choice | None, dim: int
) -> tuple[_Choice, Kriging]:
    """The likeliest kernel; then another scale or trend, if that cross-validates better."""
    kernels, trends, scales = options
    base = _Choice(kernels[0], trends[0], bool(before and before.unskew))
    base = base._replace(trend=before.trend) if before else base
    fits = {base.kernel: fit(base, 3 if len(kernels) == 1 else 2)}

    def loss(kernel: str) -> float:
        handicap = _HANDICAP.get(kernel, 0.0) + 2 * dim * (kernel in ANOVA_NAMES)
        return (fits[kernel].loss or 0.0) + handicap

    for kernel in kernels[1:]:
        # If the smoothest kernel beats the middle one, the roughest will not.
        if kernel != "matern32" or loss("matern52") < loss("rbf"):
            fits[kernel] = fit(base._replace(kernel=kernel), 1)
    best = base._replace(kernel=min(fits, key=loss))
    model = fits[best.kernel]
    changes: list[dict[str, Any]] = [{"unskew": x} for x in scales if x != best.unskew]
    for change in changes + [{"trend": x} for x in trends if x != best.trend]:
        other = best._replace(**change)
        rival = fit(other, 1, model.hyperparameters() if "trend" in change else None)
        if _predictive_loss(rival) + _MARGIN < _predictive_loss(model):
            best, model = other, rival
    return best, model


def fit_single_task_gp(X: Tensor, Y: Tensor) -> SingleTaskGP:
    """BoTorch's stock model, with normalised inputs and its default priors."""
    # Their default floors of 1e-8 would flatten inputs and outputs in small units.
    inputs, outputs = Normalize(X.shape[1], min_range=1e-30), Standardize(1, min_stdv=1e-30)
    model = SingleTaskGP(X, Y, input_transform=inputs, outcome_transform=outputs)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model
