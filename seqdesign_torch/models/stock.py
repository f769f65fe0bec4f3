"""Exact GPs of BoTorch and GPyTorch, taken apart so that the solves with their runs are cached."""

import copy
from typing import Any

import torch
from botorch.models import MultiTaskGP
from botorch.models.gpytorch import BatchedMultiOutputGPyTorchModel
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import GridKernel, InducingPointKernel, Kernel, RFFKernel
from gpytorch.likelihoods import _GaussianLikelihoodBase, _MultitaskGaussianLikelihoodBase
from gpytorch.likelihoods.noise_models import FixedGaussianNoise, _HomoskedasticNoiseBase
from gpytorch.models import ExactGP
from linear_operator.operators import DiagLinearOperator
from torch import Tensor, nn

from ..numerics.folding import mean_of_runs, spread
from .foreign import UnsupportedModelError as UnsupportedModelError  # where 0.2.0 pickled it
from .foreign import (
    frozen_copy,
    outcome_steps,
    output_count,
    own_scale,
    raw_inputs,
    task_rows,
    with_task,
)
from .joint import JointPrior, agree, broadcast, is_process, probe_points
from .moments import DoubleModule, Moments, Prior, kernel_matrix
from .output_scale import OutputScale


def _is_exact(model: Any) -> bool:
    """Whether it is a prior and independent Gaussian noise, conditioned on its runs."""
    if not isinstance(model, ExactGP) or not model.train_inputs:
        return False
    likelihood, y = model.likelihood, model.train_targets
    return (
        isinstance(likelihood, _GaussianLikelihoodBase)
        and not isinstance(likelihood, _MultitaskGaussianLikelihoodBase)
        and not getattr(getattr(model, "input_transform", None), "is_one_to_many", False)
        and y.shape[-1] == model.train_inputs[0].shape[-2]
        and bool(y.isfinite().all())
    )


def is_standard(model: Any) -> bool:
    """Whether its posterior is sure to be the one that its parts give, with one noise for all."""
    homes = ("gpytorch", "fully_bayesian", "map_saas", "model", "multitask")
    if hasattr(model, "posterior"):
        home = model.posterior.__module__
        ours = home.startswith("seqdesign_torch.")
        if not ours and home not in [f"botorch.models.{x}" for x in homes]:
            return False
    return not isinstance(model, ExactGP) or (
        type(model).__call__ is ExactGP.__call__
        and type(model.likelihood).__module__.startswith("gpytorch.")
        and isinstance(
            getattr(model.likelihood, "noise_covar", None),
            _HomoskedasticNoiseBase | FixedGaussianNoise,
        )
        and not any(
            isinstance(part, GridKernel | InducingPointKernel | RFFKernel)
            for part in model.modules()
        )
    )


def _of_output(module: nn.Module, index: int | None) -> Any:
    """A copy of a kernel or a mean, with one output's parameters where they end a batch shape."""
    module = frozen_copy(module)
    # A kernel inherits the batch shape of those within it, so all are read before any changes.
    shapes = [(part, getattr(part, "batch_shape", ())) for part in module.modules()]
    for part, inherited in shapes if index is not None else ():
        name = "_batch_shape" if isinstance(part, Kernel) else "batch_shape"
        own = vars(part).get(name)
        batch = own or inherited
        for parameter in part.parameters(recurse=False):
            if batch and parameter.shape[: len(batch)] == batch:
                parameter.data = _pick(parameter.data, index, len(batch) - 1)
        if own:
            setattr(part, name, own[:-1])
    return module


def _pick(value: Tensor, index: int | None, dim: int) -> Tensor:
    """One output's part, if `index` says that there is a dimension for them."""
    return value if index is None else value.select(dim, min(index, value.shape[dim] - 1))


class _Negated(nn.Module):
    def __init__(self, mean: nn.Module) -> None:
        super().__init__()
        self.mean = mean

    def forward(self, Z: Tensor) -> Tensor:
        return -self.mean(Z)


class _Forward(nn.Module):
    """The prior as a model's own `forward` gives it."""

    def __init__(self, model: Any, index: int | None) -> None:
        super().__init__()
        self.model, self.index, self.outputs = model, index, output_count(model)

    def forward(self, Z: Tensor) -> tuple[Tensor, Tensor]:
        if self.index is not None:
            Z = Z.unsqueeze(-3).expand(*Z.shape[:-2], self.outputs, *Z.shape[-2:])
        normal = self.model.forward(Z)
        mean, covariance = broadcast(normal.mean, normal.lazy_covariance_matrix.to_dense())
        return _pick(mean, self.index, -2), _pick(covariance, self.index, -3)


class _GivenOtherTasks(DoubleModule):
    """One task's prior is the process after the runs of the others."""

    def __init__(self, others: Moments) -> None:
        super().__init__()
        self.others = others

    def forward(self, Z: Tensor) -> tuple[Tensor, Tensor]:
        points = self.others.project(Z)
        return points.mean, self.others.covariance(points, points)


class _WithTask(nn.Module):
    def __init__(self, column: int, task: int) -> None:
        super().__init__()
        self.column, self.task = column, task

    def forward(self, X: Tensor) -> Tensor:
        return with_task(X, self.column, self.task)


def _parts(model: Any, index: int | None, Z: Tensor) -> tuple[Any, Any] | None:
    """The kernel and the mean, if `forward` does no more than apply them."""
    kernel, mean = (getattr(model, name, None) for name in ("covar_module", "mean_module"))
    if not isinstance(kernel, Kernel) or mean is None or isinstance(model, MultiTaskGP):
        return None
    kernel, mean = _of_output(kernel, index), _of_output(mean, index)
    probe = probe_points(Z).double()
    try:
        wanted = _Forward(model, index)(probe.to(Z))
        found = mean(probe), kernel_matrix(kernel, probe, probe)
    except (RuntimeError, IndexError, TypeError, ValueError):
        return None  # as when they take a network's features; `forward` itself is always right
    return (kernel, mean) if agree(found, wanted, 1e-9 if Z.itemsize == 8 else 1e-4) else None


def _train_noise(model: Any) -> Tensor:
    zeros = torch.zeros_like(model.train_targets)
    noisy = model.likelihood(
        MultivariateNormal(zeros, DiagLinearOperator(zeros)), list(model.train_inputs)
    )
    return noisy.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1)


def _one_task(model: Any, output: int, whole: Moments) -> Moments | None:
    """From the process of all the tasks, whose points have a column for theirs."""
    X, own = task_rows(model, output)
    if whole.batch_shape or not own.any():
        return None
    prior, runs = whole.prior, (whole.Z, whole.y, whole.train_noise)
    warp = nn.Sequential(_WithTask(model._task_feature, model._output_tasks[output]), prior.warp)
    prior.warp = nn.Identity()
    Z, y, noise = (x[~own] for x in runs)
    joint = _GivenOtherTasks(Moments(prior, Z, y, noise, whole.noise))
    one = torch.ones_like(whole.noise)
    Z, y, noise = (x[own] for x in runs)
    prior = JointPrior(warp, joint, one, 0 * one, torch.Size())
    return Moments(prior, X[own].double(), y, noise, noise.mean(), Z=Z)


def _conditioned(model: Any, output: int, offset: Tensor, factor: Tensor) -> Moments | None:
    by_output = isinstance(model, BatchedMultiOutputGPyTorchModel) and model.num_outputs > 1
    index = output if by_output else None
    X, Z = (_pick(x.detach(), index, -3) for x in (raw_inputs(model), model.train_inputs[0]))
    y, noise = (_pick(x, index, -2).double() for x in (model.train_targets, _train_noise(model)))
    means = _Forward(model, index)(Z[..., :2, :])[0]
    models = torch.broadcast_shapes(*(x.shape[:-1] for x in (y, noise, means)))
    X, Z = spread(X, models), spread(Z, models)
    y, noise = (x.expand(Z.shape[:-1]) for x in (offset + factor * y, factor.square() * noise))
    warp = copy.deepcopy(getattr(model, "input_transform", nn.Identity())).double()
    if parts := _parts(model, index, Z):
        mean = parts[1] if (factor > 0).all() else _Negated(parts[1])
        prior = Prior(warp, parts[0], factor.square(), offset, mean_module=mean)
    else:
        prior = JointPrior(warp, _Forward(frozen_copy(model), index), factor, offset, models)
        if not is_process(prior.kernel, Z.double()):
            return None
    moments = Moments(prior, X.double(), y, noise, mean_of_runs(noise), Z=Z.double())
    return _one_task(model, output, moments) if isinstance(model, MultiTaskGP) else moments


@torch.no_grad()
def read_exact(model: Any, output: int) -> tuple[Moments, OutputScale] | None:
    """One output on the model's own scale, and that scale; None if the insides are not known."""
    if not _is_exact(model) or (steps := outcome_steps(model, output)) is None:
        return None
    scale, offset, factor = own_scale(model, steps)
    moments = _conditioned(model, output, offset, factor)
    return None if moments is None else (moments, scale)
