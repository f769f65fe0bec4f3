"""The model of an output that is a curve, and its surrogate."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior, TransformedPosterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from torch import Tensor

from ..inputs.distributions import Inputs
from ..numerics.chunks import by_rows
from .fitting import KrigingFitter
from .in_step import Fitting
from .moments import DoubleModule, Projection
from .needs import FitOptions
from .output_scale import PLAIN, Logarithm, OutputScale, has_one_sign, logarithm_for
from .shared import SharedKriging, SharedMoments, components
from .surrogate import Surrogate

# The logarithm must cut the leave-one-out error to this share.
_LOG_MARGIN = 0.9


class _Curves(TransformedPosterior):
    """With its moments given, since GPyTorch would raise every variance to 1e-10."""

    mean: Any = None
    variance: Any = None


class CurveModel(DoubleModule, Model):
    """A BoTorch model with an output for each value of a curve, in the user's units.

    It takes the kernel of a `SharedKriging`, and any `n x m` outputs of the runs that it was given.
    """

    train_Y: Tensor
    _centre: Tensor
    _loadings: Tensor
    _root: Tensor  # `n x m`, whose square is S over its trace
    _errors: Tensor  # `n x m`, of each run when it is left out

    def __init__(self, shared: SharedKriging, Y: Tensor, scale: OutputScale = PLAIN) -> None:
        super().__init__()
        self._shared, self._scale = shared, scale
        Z = scale(Y := Y[shared.rows])
        loadings, residuals, errors = self._moments.solved(Z - Z.mean(0))
        dof = 2 * len(Y) - len(loadings)
        self._hold(train_Y=Y, _centre=Z.mean(0), _loadings=loadings, _errors=errors)
        self._hold(_root=residuals / dof**0.5)

    @property
    def _moments(self) -> SharedMoments:
        moments = self._shared.own_moments
        assert isinstance(moments, SharedMoments)
        return moments

    @property
    def num_outputs(self) -> int:
        return len(self._centre)

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size()

    def _mean(self, points: Projection) -> Tensor:
        """`... x m`, on its own scale."""
        return self._centre + points.solves @ self._loadings

    def _left_out(self) -> Tensor:
        """Each run's curve as predicted from the others."""
        return self._scale.inverse(self._scale(self.train_Y) - self._errors)

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool = False,
        posterior_transform: Any = None,
    ) -> TransformedPosterior:
        """At `batch x q x d` points: means, variances and samples of `batch x q x m`."""
        if posterior_transform is not None:
            raise ValueError("A curve's model takes no posterior_transform; give an objective.")
        own = self._shared.posterior(X, observation_noise=observation_noise).distribution
        columns = slice(None) if output_indices is None else output_indices
        mean, root = self._mean(self._moments.project(X.double()))[..., columns], self._root
        root, slope = root[:, columns], self._scale.slope(mean)
        # Each of the runs' residuals is a direction in which the curve varies independently.
        centred = MultivariateNormal(torch.zeros_like(own.mean), own.lazy_covariance_matrix)
        draws = GPyTorchPosterior(MultitaskMultivariateNormal.from_repeated_mvn(centred, len(root)))
        posterior = _Curves(draws, lambda z: self._scale.inverse(mean + z @ root))
        posterior.mean = self._scale.inverse(mean)
        posterior.variance = own.variance[..., None] * root.square().sum(0) * slope.square()
        return posterior


def fitting_curves(
    fitter: KrigingFitter,
    X: Tensor,
    Y: Tensor,
    sample: Tensor,
    last: Mapping[str, Any] | None,
    thorough: bool,
    options: FitOptions,
) -> Fitting[tuple[CurveModel, dict[str, Any]]]:
    """The model of `n x m` curves, and plain data from which its next fit starts as `last`."""
    scales = {} if fitter.output_scale == "log" else {"plain": PLAIN}
    if fitter.output_scale == "log" or (fitter.output_scale == "auto" and has_one_sign(Y)):
        scales["log"] = Logarithm(*logarithm_for(Y.flatten()))
    noise = 0.0 if fitter.interpolates else None
    fitter = replace(fitter, output_scale="plain", noise_variance=noise)
    if options.noise_shape is None:
        options = options._replace(noise_shape=torch.ones_like(Y[:, 0]))
    models, memory = [], {}
    for name, scale in scales.items():
        start, scores = (last or {}).get(name), components(scale(Y))
        shared, memory[name] = yield from fitter._refitting(
            X, scores, sample, start, thorough, options
        )
        assert isinstance(shared, SharedKriging)
        models.append(CurveModel(shared, Y, scale))
    return min(models, key=_handicapped_error), memory


def _handicapped_error(model: CurveModel) -> float:
    error = float((model._left_out() - model.train_Y).norm())
    return error if model._scale.is_plain else error / _LOG_MARGIN


@dataclass(frozen=True, eq=False, kw_only=True)
class CurveSurrogate(Surrogate):
    """Its `model` is that of the shared kernel, and in `y` one number stands for each curve.

    `values`, `n x m`, are the curves of all the runs `X`.
    """

    values: Tensor

    @classmethod
    def of_curves(cls, fitted: CurveModel, inputs: Inputs, **known: Any) -> Self:
        return replace(cls.of(fitted._shared, inputs, **known), fitted=fitted)

    def _only(self, rows: Tensor) -> Self:
        return replace(super()._only(rows), values=self.values[rows])

    @property
    def all_equal(self) -> bool:
        return not (self.values[0] != self.values).any()

    def steepness(self, points: Projection) -> Tensor:
        """A typical value's standard deviation over the whole curve's, by the first component."""
        model, first = self.fitted, self.moments.y
        if model._scale.is_plain:
            return torch.full_like(points.mean, model.num_outputs**-0.5)
        direction = first @ model._scale(model.train_Y) / first.square().sum().clamp_min(1e-300)
        shares = model._root.square().sum(0) / model.num_outputs

        def typical(z: Tensor) -> Tensor:
            slopes = model._scale.slope(model._centre + z[:, None] * direction)
            return (slopes.square() @ shares).sqrt()

        return by_rows(typical, model.num_outputs, points.mean)
