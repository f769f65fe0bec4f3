"""Functions from runs to a fitted model, for `Study(model=...)`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from ..numerics.checks import require_choice
from .kernels import KERNEL_NAMES
from .kriging import TRENDS, Kriging
from .training_data import as_positive
from .warps import Unskew

# Added to -2 log likelihood. The Gaussian kernel is overconfident when it is wrong, so it needs
# clear evidence; a handful of runs can tell no kernel from another.
_HANDICAP = {"matern52": 0.0, "matern32": 2.0, "rbf": 4.0}
_TREND_HANDICAP = 6.0
# The choice is made again when the runs have grown by this factor.
_GROWTH = 1.2
# In between, each fit takes a few steps from the last one, and so follows the optimum.
WARM_STEPS = 5


class _Choice(NamedTuple):
    kernel: str
    trend: str
    unskew: bool


def _predictive_loss(model: Kriging) -> float:
    """-2 log leave-one-out density. Unlike the restricted likelihood, it can compare trends."""
    mean, variance = model.moments.leave_one_out()
    return float(((model.moments.y - mean).square() / variance + variance.log()).sum())


@dataclass(frozen=True, kw_only=True)
class KrigingFitter:
    """Fits `Kriging`, choosing from the runs whatever is "auto". The default model of a `Study`.

    Args:
        kernel: a name that `Kriging` takes, or "auto": the likeliest of "matern52", "matern32"
            and "rbf".
        trend: "constant", "linear", or "auto": linear if it clearly cross-validates better.
        noise_variance: of a run; None estimates it.
        unskew: in a study, try skewed inputs on a logarithmic scale, and keep it if likelier.
    """

    kernel: str = "auto"
    trend: str = "auto"
    noise_variance: float | None = 0.0
    unskew: bool = True

    def __post_init__(self) -> None:
        require_choice(self.kernel, "kernel", ("auto", *KERNEL_NAMES))
        require_choice(self.trend, "trend", ("auto", *TRENDS))
        if self.noise_variance is not None:
            as_positive(self.noise_variance, "noise_variance", 1, torch.empty(0), zero=True)

    def __call__(self, X: Tensor, Y: Tensor) -> Kriging:
        return self.refit(X, Y, None, None)[0]

    def least_runs(self, dim: int) -> int:
        return dim + 3 if self.trend == "linear" else 3

    def refit(
        self,
        X: Tensor,
        Y: Tensor,
        quantiles: Tensor | None,
        last: Mapping[str, Any] | None,
        *,
        thorough: bool = False,
    ) -> tuple[Kriging, dict[str, Any]]:
        """The model, and plain data from which the next fit starts as `last`.

        `quantiles`, `3 x d`, are the inputs' 5%, 50% and 95% points.
        """
        warp = Unskew(quantiles.to(X)) if self.unskew and quantiles is not None else None
        can_unskew = warp is not None and warp.changes_anything
        kernels = list(_HANDICAP) if self.kernel == "auto" else [self.kernel]
        trend = "constant" if self.trend == "auto" else self.trend

        def fit(choice: _Choice, start: Mapping[str, Any] | None, num_starts: int) -> Kriging:
            return Kriging(
                X,
                Y,
                kernel=choice.kernel,
                trend=choice.trend,
                noise_variance=self.noise_variance,
                input_transform=warp if choice.unskew else None,
            ).fit(start=start, num_starts=num_starts, maxiter=60 if num_starts else WARM_STEPS)

        def record(choice: _Choice, model: Kriging, chosen_at: int) -> dict[str, Any]:
            return {**choice._asdict(), "chosen_at": chosen_at, "start": model.hyperparameters()}

        before = last and _Choice(last["kernel"], last["trend"], last["unskew"])
        # The user may have changed the model's settings since the last fit.
        if before and (
            before.kernel not in kernels
            or self.trend not in ("auto", before.trend)
            or before.unskew > can_unskew
        ):
            last = before = None
        if last and before and not thorough and len(X) < _GROWTH * last["chosen_at"]:
            model = fit(before, last["start"], 0)
            return model, record(before, model, last["chosen_at"])

        def loss(choice: _Choice) -> float:
            return (fits[choice].loss or 0.0) + _HANDICAP.get(choice.kernel, 0.0)

        best = _Choice(kernels[0], trend, before.unskew if before else can_unskew)
        fits = {best: fit(best, last and last["start"], 2)}
        if can_unskew:
            other = best._replace(unskew=not best.unskew)
            fits[other] = fit(other, None, 3)
            best = min(fits, key=loss)
        for kernel in kernels[1:]:
            other = best._replace(kernel=kernel)
            same = last and before and (before.kernel, before.unskew) == (kernel, best.unskew)
            fits[other] = fit(other, last["start"] if last and same else None, 1)
        best = min(fits, key=loss)
        model = fits[best]
        if self.trend == "auto" and len(X) >= 3 * (X.shape[1] + 1):
            try:
                linear = fit(best._replace(trend="linear"), model.hyperparameters(), 1)
            except ValueError:  # The runs do not determine a linear trend.
                linear = model
            if _predictive_loss(linear) + _TREND_HANDICAP < _predictive_loss(model):
                best, model = best._replace(trend="linear"), linear
        return model, record(best, model, len(X))


def fit_single_task_gp(X: Tensor, Y: Tensor) -> SingleTaskGP:
    """BoTorch's stock model, with normalised inputs and its default priors."""
    model = SingleTaskGP(X, Y, input_transform=Normalize(X.shape[1]))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model
