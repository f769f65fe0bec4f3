"""Any model with a Gaussian posterior, read through that posterior alone."""

import copy
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NoReturn, Self

import torch
from botorch.models import KroneckerMultiTaskGP, MultiTaskGP
from botorch.models.approximate_gp import ApproximateGPyTorchModel
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import Model
from botorch.models.transforms.input import AppendFeatures
from botorch.posteriors import GPyTorchPosterior
from gpytorch import settings
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.models import ApproximateGP, ExactGP
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor, nn

from ..errors import warn
from ..numerics.folding import mean_of_runs, spread
from ..numerics.modes import outside_inference
from .foreign import (
    clear_caches,
    declared_batch,
    empty_like_model,
    frozen_copy,
    has_members,
    is_bent,
    is_stratified,
    outcome_steps,
    own_scale,
    parts_of,
    raw_inputs,
    refuse,
    task_rows,
    with_task,
)
from .joint import JointPrior, agree, at_each, broadcast, is_process, probe_points
from .kriging import Kriging
from .moments import DoubleModule, Moments, Prior, Runs
from .output_scale import OutputScale


@contextmanager
def _quietly() -> Iterator[None]:
    """A block may hold a point twice, and the jitter that a model then adds is not the user's."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NumericalWarning)
        yield


def _by_task(model: MultiTaskGP, X: Tensor, observation_noise: bool = False, **_: Any) -> Any:
    """Given no column of tasks, BoTorch would take an input for the stratum to standardise by."""
    rows = [with_task(X, model._task_feature, task) for task in model._output_tasks]
    whole = type(model).posterior(model, torch.cat(rows, -2), observation_noise=observation_noise)
    if len(rows) == 1 or not isinstance(whole, GPyTorchPosterior):
        return whole
    mean = whole.distribution.mean.unflatten(-1, (len(rows), -1)).mT
    covariance = whole.distribution.lazy_covariance_matrix
    return GPyTorchPosterior(MultitaskMultivariateNormal(mean, covariance, interleaved=False))


class Posterior(DoubleModule):
    """A copy of a model, from `models x m x d` points to one output's means and covariance.

    Args:
        bare: leave out the outcome transform.
        before: give the prior.
    """

    def __init__(
        self, model: Any, output: int, transform: Any, *, bare: bool, before: bool = False
    ) -> None:
        super().__init__()
        self.name, self.output, self.before = type(model).__name__, output, before
        self.model, self._warm = frozen_copy(model), False
        if isinstance(transform, nn.Module):
            transform = frozen_copy(transform).to(empty_like_model(model).device)
        self.transform = transform
        if bare and hasattr(self.model, "outcome_transform"):
            del self.model.outcome_transform
        for part in list(self.model.modules()):
            if isinstance(part, KroneckerMultiTaskGP):  # whose own holds the variances alone
                part.posterior = partial(GPyTorchModel.posterior, part)
            if is_stratified(part):
                part.posterior = partial(_by_task, part)
            if before and isinstance(part, ApproximateGP):
                part.variational_strategy = _PriorStrategy(part.variational_strategy)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        clear_caches(self)
        self._warm = False
        return super()._apply(fn, recurse)

    def _posterior(self, X: Tensor, noisy: bool) -> Any:
        model = self.model
        if isinstance(model, Model):
            # An ensemble adds its members' dimension itself, and they all get the same points.
            X = X[..., 0, :, :] if has_members(model) else X
            return model.posterior(X, observation_noise=True) if noisy else model.posterior(X)
        normal = model(X)
        if noisy and hasattr(model, "likelihood"):
            normal = model.likelihood(normal, X)
        elif noisy:
            warn(
                f"model is a {self.name} that holds no likelihood, so a new run is taken to have "
                "no noise. Set model.likelihood = likelihood."
            )
        return GPyTorchPosterior(normal) if isinstance(normal, MultivariateNormal) else normal

    def _normal(self, X: Tensor, noisy: bool) -> MultivariateNormal:
        try:
            posterior = self._posterior(X, noisy)
        except torch.linalg.LinAlgError:
            cure = "Give MultivariateNormal linear_operator.to_linear_operator(covariance)"
            refuse(self.name, "its posterior factorises a covariance that may be singular", cure)
        if self.transform is not None and isinstance(posterior, GPyTorchPosterior):
            posterior = self.transform(posterior=posterior, X=X)
        if not isinstance(posterior, GPyTorchPosterior):
            what = "a new run's output" if noisy else "its posterior"
            refuse(self.name, f"{what} is not Gaussian, but a {type(posterior).__name__}")
        return posterior.distribution

    @outside_inference
    @_quietly()
    def forward(self, X: Tensor, noisy: bool = False) -> tuple[Tensor, Tensor]:
        if not self._warm:  # or a variational model would cache a factor that holds X's graph
            self._warm = True
            self(X.detach()[..., :1, :])
        with (
            settings.debug(False),
            settings.fast_pred_var(),
            settings.prior_mode(self.before),
            # A lazy prior of several outputs is indexed wrongly in a batch of models.
            settings.lazily_evaluate_kernels(not self.before),
        ):
            normal = self._normal(X, noisy)
            mean, covariance = normal.mean, normal.lazy_covariance_matrix.to_dense()
        count = X.shape[-2]
        if isinstance(normal, MultitaskMultivariateNormal):
            outputs, i = mean.shape[-1], self.output
            if outputs > 1 and self.transform is not None:
                refuse(self.name, f"posterior_transform leaves {outputs} outputs", "Leave one")
            size = mean.shape[-2]
            own = (
                slice(i, None, outputs) if normal._interleaved else slice(i * size, (i + 1) * size)
            )
            mean, covariance = mean[..., i], covariance[..., own, own]
        if mean.shape[-1] != count:
            cure = "Give a posterior_transform that leaves one value for each point"
            refuse(self.name, "its input transform maps a point to many", cure)
        return broadcast(mean.double(), covariance.double())


class _PriorStrategy(nn.Module):
    """Variational models take no notice of `prior_mode`."""

    def __init__(self, strategy: nn.Module) -> None:
        super().__init__()
        self.strategy = strategy

    def forward(self, x: Tensor, **options: Any) -> Any:
        return self.strategy(x, **options | {"prior": True})


class Scatter(DoubleModule):
    """The noise variance of new runs, as what observing them adds to the posterior's."""

    amplitude: Tensor

    def __init__(self, posterior: Posterior, amplitude: Tensor, models: torch.Size) -> None:
        super().__init__()
        self.posterior, self.models = posterior, models
        self._hold(amplitude=amplitude)

    def forward(self, X: Tensor) -> Tensor:
        def noise(X: Tensor) -> Tensor:
            added = self.posterior(X, noisy=True)[1] - self.posterior(X)[1]
            return added.diagonal(dim1=-2, dim2=-1).clamp_min(0)

        return self.amplitude * at_each(noise, X, self.models)


class Opaque(Moments):
    """A posterior, as a process that no further run has conditioned yet.

    Args:
        points: `models x k x d`, at which it can be asked; none if not even d is known.
        are_runs: whether those are the model's runs.
        before: the prior, if the model has one to give.
    """

    told_X: Tensor | None
    told_y: Tensor

    def __init__(
        self, prior: JointPrior, points: Tensor, are_runs: bool, before: Prior | None
    ) -> None:
        scatter = Scatter(prior.kernel, prior.amplitude, prior.models)
        mean, variance = prior.mean(points), prior.variance(points)
        noise = mean_of_runs(scatter(points) if are_runs else 0 * mean).nan_to_num()
        # Without noise, the variance left at the runs is the model's own nugget; unless some
        # were another output's runs, where it is no smaller than between them.
        exact = (noise == 0) & are_runs
        if exact.any():
            between = mean_of_runs(prior.variance(points.lerp(points.roll(1, -2), 0.4)))
            exact = exact & (mean_of_runs((variance > between / 100).double()) == 0)
        nugget = 4 * mean_of_runs(variance) * exact
        size = mean_of_runs(variance + (mean - mean_of_runs(mean)).square())
        floor = (nugget + 1e-13 * size).nan_to_num().clamp_min(1e-100)
        none = points[..., :0, :], mean[..., :0], mean[..., :0]
        super().__init__(prior, *none, noise, scatter=scatter, floor=floor)
        self.before = before
        self._hold(told_X=points if are_runs else None, told_y=mean)

    def _lacks(self, what: str, cure: str) -> NoReturn:
        reason = f"only its posterior can be read, and this needs {what}"
        refuse(self.prior.kernel.name, reason, f"{cure}, or use Kriging or an exact GP")

    @property
    def runs(self) -> Runs:
        """Their outputs are the posterior's means."""
        if self.told_X is None:
            self._lacks("its runs, which it does not keep", "Choose another criterion")
        return Runs(self.told_X, self.told_X, self.told_y)

    @property
    def origin(self) -> Prior:
        if self.before is None:
            self._lacks("its prior", "Choose a criterion without repulsion or mutual information")
        return self.before

    def require_leave_one_out(self) -> NoReturn:
        cure = "Choose another criterion, such as WeightedIntegratedVariance with weights="
        self._lacks("leave-one-out predictions", cure)


def _runs_of(model: Any, output: int | None) -> Tensor | None:
    """`[models x] n x d` in the user's units, if the model keeps them."""
    if parts := parts_of(model):
        each = [_runs_of(part, None) for part in parts]
        if any(X is None for X in each):
            return None
        runs: Any = each
        # An ensemble's members, and the outputs of a batch of models, share their runs.
        flat = not declared_batch(model) or has_members(model)
        return torch.cat([X.flatten(0, -2) for X in runs]).unique(dim=0) if flat else runs[0]
    if isinstance(model, MultiTaskGP):
        X, own = task_rows(model, output or 0)
        return X[own] if X.ndim == 2 and output is not None and own.any() else X
    if isinstance(model, ApproximateGPyTorchModel):
        Z = getattr(model.model, "train_inputs", [None])[0]
        warp = getattr(model, "input_transform", None)
        try:
            Z = None if Z is None else Z.to(empty_like_model(model))
            return Z if Z is None or warp is None else warp.untransform(Z)
        except NotImplementedError:
            return None
    if not isinstance(model, ExactGP | Kriging) or not model.train_inputs:
        return None
    X = raw_inputs(model)
    for part in model.modules():  # the runs may have columns that a candidate is given later
        if isinstance(part, AppendFeatures) and not part.transform_on_train:
            if not hasattr(part, "feature_set"):
                return None
            X = X[..., : -part.feature_set.shape[-1]]
    by_output = isinstance(model, Model) and X.ndim - 2 > len(declared_batch(model))
    return X[..., 0, :, :] if by_output else X


def _inducing_points(model: Any, posterior: Posterior) -> Tensor | None:
    """A few, if they are inputs and not a deep kernel's features."""
    for part in model.modules():
        if isinstance(Z := getattr(part, "inducing_points", None), Tensor):
            points = Z.detach().flatten(0, -2)[:8].double()
            try:
                posterior(points)
            except (RuntimeError, IndexError):
                return None
            return points
    return None


def _has_prior(model: Any) -> bool:
    if parts := parts_of(model):
        return all(map(_has_prior, parts))
    return isinstance(model, ExactGP | ApproximateGP | ApproximateGPyTorchModel)


def _require_process(posterior: Posterior, points: Tensor) -> None:
    if not is_process(posterior, points):
        cure = "Scale its inputs and features by fixed bounds"
        refuse(posterior.name, "its posterior at a point depends on the points asked with it", cure)
    # One point many times, since rounding often lets a singular pair be factorised.
    same = posterior(probe_points(points)[..., [-3] * 8, :])[1]
    if ((same[..., 0, 1] == 0) & (same[..., 0, 0] > 0)).all():
        refuse(posterior.name, "its posterior holds variances, but no covariances")


def _gaussian_scale(steps: Any, model: Any) -> tuple[bool, OutputScale, Tensor, Tensor]:
    """Whether the outcome transform must be left out, and `own_scale` of what then remains."""
    bare = is_bent(steps)
    return bare, *own_scale(model, steps if bare else [])


@torch.no_grad()
def confirmed(model: Any, output: int, moments: Moments) -> Moments | None:
    """`moments` with the noise that the model's own posterior adds, if that agrees with them."""
    if not moments.y.shape[-1]:
        return None
    bare, _, offset, factor = _gaussian_scale(outcome_steps(model, output), model)
    posterior, X = Posterior(model, output, None, bare=bare), probe_points(moments.X)[..., :-2, :]
    (mean, covariance), points = posterior(X), moments.project(X)
    wanted = offset + factor * mean, factor.square().unsqueeze(-1) * covariance
    if not agree((points.mean, moments.covariance(points, points)), wanted, 1e-4):
        return None
    moments = copy.deepcopy(moments)  # which may be a Kriging's own
    moments.scatter = Scatter(posterior, factor.square(), moments.batch_shape)
    return moments


@torch.no_grad()
def read_posterior(model: Any, output: int, transform: Any) -> tuple[Moments, OutputScale]:
    """One output, or what a linear `transform` makes of all; and the scale that it is on."""
    steps = outcome_steps(model, output) if transform is None else None
    bare, scale, offset, factor = _gaussian_scale(steps, model)
    posterior = Posterior(model, output, transform, bare=bare)
    runs = _runs_of(model, output if transform is None else None)
    points = _inducing_points(model, posterior) if runs is None else runs.detach().double()
    models = declared_batch(model)
    if points is None:
        points = offset.new_zeros(0, 0)
    else:
        models = posterior(spread(points[..., :1, :], models))[0].shape[:-1]
        _require_process(posterior, spread(points, models))

    def process(joint: Posterior) -> JointPrior:
        return JointPrior(nn.Identity(), joint, factor, offset, models)

    before = None
    if _has_prior(model):
        before = process(Posterior(model, output, transform, bare=bare, before=True))
    return Opaque(process(posterior), spread(points, models), runs is not None, before), scale
