"""BoTorch's exact GPs, taken apart for the adapter into one process for each member."""

import copy
from functools import reduce
from typing import Any, NoReturn

import torch
from botorch.exceptions.errors import UnsupportedError
from botorch.models import MultiTaskGP
from botorch.models.model import Model
from botorch.models.transforms import outcome
from botorch.utils.transforms import is_ensemble
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.likelihoods.noise_models import FixedGaussianNoise, HomoskedasticNoise
from gpytorch.models import ExactGP
from torch import Tensor, nn

from .moments import Moments, Prior, kernel_matrix
from .output_scale import PLAIN, Affine, Bilog, Chain, Logarithm, OutputScale, Power


class UnsupportedModelError(UnsupportedError, ValueError):
    """The criterion cannot work with this model."""


def refuse(model: Any, reason: str) -> NoReturn:
    raise UnsupportedModelError(
        f"model is a {type(model).__name__}, which is not supported: {reason}. Use Kriging, or "
        "exact GPs such as SingleTaskGP, alone or in a ModelListGP."
    )


def _check(model: Any) -> None:
    if not (isinstance(model, Model) and isinstance(model, ExactGP)):
        refuse(model, "it is not an exact Gaussian process")
    if isinstance(model, MultiTaskGP) or "Multitask" in type(model.likelihood).__name__:
        refuse(model, "it has several tasks")
    if any(getattr(model, part, None) is None for part in ("covar_module", "mean_module")):
        refuse(model, "it is not fitted, or has no covar_module or no mean_module")
    has_members = is_ensemble(model) or model.num_outputs > 1
    if model.train_targets.ndim > (2 if has_members else 1):
        refuse(model, "it is a batch of models")
    gaussian = isinstance(model.likelihood, GaussianLikelihood | FixedNoiseGaussianLikelihood)
    noise = getattr(model.likelihood, "noise_covar", None)
    if not (gaussian and isinstance(noise, HomoskedasticNoise | FixedGaussianNoise)):
        refuse(model, f"its likelihood has {type(noise or model.likelihood).__name__} noise")
    warp = getattr(model, "input_transform", None)
    if getattr(warp, "is_one_to_many", False):
        refuse(model, f"its input transform {type(warp).__name__} maps a point to many")


def outcome_steps(model: Any, output: int) -> list[OutputScale]:
    """What the model's outcome transform does to one output, in order."""

    def steps(step: Any) -> list[OutputScale]:
        if type(step) is outcome.ChainedOutcomeTransform:
            return [each for part in step.values() for each in steps(part)]
        count, chosen = model.num_outputs, getattr(step, "_outputs", None)
        if step is None or (chosen is not None and output not in [i % count for i in chosen]):
            return []
        if type(step) is outcome.Standardize:
            return [
                Affine(*(float(x.reshape(-1, count)[0, output]) for x in (step.means, step.stdvs)))
            ]
        if type(step) is outcome.Power and step.power:
            return [Power(step.power)]
        if type(step) in (outcome.Log, outcome.Bilog):
            return [Logarithm() if type(step) is outcome.Log else Bilog()]
        refuse(model, f"its outcome transform is {type(step).__name__}")

    return steps(getattr(model, "outcome_transform", None))


def _own_scale(model: Any, output: int) -> tuple[OutputScale, float, float]:
    """The scale, and the offset and factor that take the model's targets to it."""
    steps, offset, factor = outcome_steps(model, output), 0.0, 1.0
    while steps and isinstance(last := steps[-1], Affine):
        offset, factor = last.origin + last.unit * offset, last.unit * factor
        steps.pop()
    reversing = [i for i, step in enumerate(steps) if isinstance(step, Power) and step.power < 0]
    if reversing not in ([], [len(steps) - 1]):
        refuse(
            model, "a negative Power in its outcome transform has more than Standardize after it"
        )
    sign = -1 if reversing else 1
    return reduce(Chain, steps) if steps else PLAIN, sign * offset, sign * factor


class _MemberWarp(nn.Module):
    """One member's view of an input transform that has parameters for each."""

    def __init__(self, warp: nn.Module, index: int) -> None:
        super().__init__()
        self.warp, self.index = warp, index

    def forward(self, X: Tensor) -> Tensor:
        return self.warp(X.reshape(1, -1, X.shape[-1]))[self.index].view(*X.shape[:-1], -1)


class _Negated(nn.Module):
    def __init__(self, mean: nn.Module) -> None:
        super().__init__()
        self.mean = mean

    def forward(self, Z: Tensor) -> Tensor:
        return -self.mean(Z)


def _member_of(module: nn.Module, index: int) -> Any:
    """A copy of a kernel or a mean, with that member's parameters where it has a batch of them."""
    module = copy.deepcopy(module)
    for part in module.modules():
        for name in ("batch_shape", "_batch_shape"):
            if vars(part).get(name):
                setattr(part, name, torch.Size())
                for parameter in part.parameters(recurse=False):
                    parameter.data = _row(parameter.data, index, parameter.ndim - 1)
    return module


def _row(value: Tensor, index: int, ndim: int) -> Tensor:
    """A member's part of a tensor that, without a dimension for members, has `ndim`."""
    return value[min(index, len(value) - 1)] if value.ndim > ndim else value


def _member(model: Any, index: int, offset: float, factor: float) -> Moments:
    Z = model.train_inputs[0]
    kernel, mean = _member_of(model.covar_module, index), _member_of(model.mean_module, index)
    # A plain attribute, which `.to(device)` leaves behind.
    X = model._original_train_inputs.to(Z.device) if model._has_transformed_inputs else Z
    probe, X, Z = model.forward(Z[..., :4, :]), _row(X, index, 2), _row(Z, index, 2)
    if not (
        torch.allclose(_row(probe.covariance_matrix, index, 2), kernel_matrix(kernel, Z[:4], Z[:4]))
        and torch.allclose(_row(probe.mean, index, 1), mean(Z[:4]))
    ):
        refuse(model, "its forward does more than apply mean_module and covar_module")
    warp = copy.deepcopy(getattr(model, "input_transform", nn.Identity())).double()
    X, Z, y = X.double(), Z.double(), _row(model.train_targets, index, 1).double()
    if is_ensemble(model) and len(warp(X[None])) > 1:
        warp = _MemberWarp(warp, index)
    noise = factor**2 * _row(model.likelihood.noise, index, 1).double().expand_as(y)
    mean = (mean if factor > 0 else _Negated(mean)).double()
    amplitude, origin = y.new_tensor(factor**2), y.new_tensor(offset)
    prior = Prior(warp, kernel.double(), amplitude, origin, mean_module=mean)
    return Moments(prior, X, offset + factor * y, noise, noise.mean(), Z=Z)


@torch.no_grad()
def read_stock(model: Any, output: int) -> tuple[list[Moments], OutputScale]:
    """The members of one output, on the model's own scale; and that scale."""
    _check(model)
    # Only in eval mode are the stored inputs transformed, and the transform fixed.
    model.eval()
    scale, offset, factor = _own_scale(model, output)
    indices = range(model.batch_shape[0]) if is_ensemble(model) else [output]
    return [_member(model, index, offset, factor) for index in indices], scale
