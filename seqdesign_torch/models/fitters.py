"""What a study needs from whatever fits its model."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from ..numerics.modes import seeded_torch
from .fitting import KrigingFitter
from .in_step import Fitting
from .kernels import quadratic
from .needs import FitOptions


@runtime_checkable
class Fitter(Protocol):
    @property
    def interpolates(self) -> bool:
        """Whether a repeated run is known to tell nothing."""

    def least_runs(self, sample: Tensor) -> int:
        """The fewest runs to fit, given a sample of the inputs; or a refusal of those inputs."""

    def refit(
        self,
        X: Tensor,
        Y: Tensor,
        sample: Tensor,
        last: Any,
        *,
        thorough: bool,
        hints: FitOptions,  # the released name of the fit options
        rng: np.random.Generator,
    ) -> tuple[Model, Any]:
        """The model, and plain data from which the next fit starts as `last`."""


class FunctionFitter(NamedTuple):
    """A user's function from `(X, Y)` to a model, which starts afresh each time."""

    function: Callable[[Tensor, Tensor], Model]
    interpolates: bool = False

    def least_runs(self, sample: Tensor) -> int:
        return 3

    def refit(self, X: Tensor, Y: Tensor, sample: Tensor, last: Any, **how: Any) -> tuple[Any, Any]:
        with seeded_torch(how["rng"]), torch.enable_grad():
            return self.function(X, Y), last


def refitting(
    fitter: Fitter, X: Tensor, Y: Tensor, sample: Tensor, last: Any, **how: Any
) -> Fitting[tuple[Model, Any]]:
    """`fitter.refit`, in step with other fits unless that method is the user's own."""
    if isinstance(fitter, KrigingFitter) and type(fitter).refit is KrigingFitter.refit:
        return (yield from fitter._refitting(X, Y, sample, last, how["thorough"], how["hints"]))
    return fitter.refit(X, Y, sample, last, **how)


def as_fitter(model: Any) -> Fitter:
    if model is None:
        return KrigingFitter()
    if isinstance(model, Model) or not callable(model):
        raise ValueError(
            "model must be a function from (X, Y) to a fitted model, such as "
            f"KrigingFitter(noise_variance=None); got a {type(model).__name__}."
        )
    return model if isinstance(model, Fitter) else FunctionFitter(model)


def for_scatter(model: Any, name: str) -> KrigingFitter:
    """The fitter of a stochastic output. Noise hides much, so its kernel is the one with priors."""
    fitter = as_fitter(model)
    if not isinstance(fitter, KrigingFitter) or fitter.noise_variance:
        raise ValueError(
            f"outputs makes {name!r} stochastic, so the study learns its scatter. Use the default "
            "model, or a KrigingFitter with no noise_variance."
        )
    if fitter.kernel != "auto":
        return replace(fitter, noise_variance=None)
    trend = "constant" if fitter.trend == "auto" else fitter.trend
    return replace(fitter, noise_variance=None, kernel=quadratic.NAME, trend=trend)
