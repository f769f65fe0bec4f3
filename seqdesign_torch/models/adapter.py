"""The one place that reads a model's insides."""

import copy
from typing import Any, NoReturn

import torch
from botorch.exceptions.errors import UnsupportedError
from botorch.models import MultiTaskGP
from botorch.models.model import Model
from botorch.models.transforms import Standardize
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.likelihoods.noise_models import FixedGaussianNoise, HomoskedasticNoise
from gpytorch.models import ExactGP
from torch import nn

from .kriging import Kriging
from .moments import Moments, Prior, kernel_matrix


class UnsupportedModelError(UnsupportedError, ValueError):
    """The criterion cannot work with this model."""


def _refuse(model: Any, reason: str) -> NoReturn:
    raise UnsupportedModelError(
        f"model is a {type(model).__name__}, which is not supported: {reason}. Use Kriging, or an "
        "exact single-output GP such as SingleTaskGP with input transforms and Standardize."
    )


def _check_stock(model: Any) -> None:
    if not (isinstance(model, Model) and isinstance(model, ExactGP)):
        _refuse(model, "it is not one exact Gaussian process")
    if model.num_outputs != 1 or isinstance(model, MultiTaskGP):
        _refuse(model, "it has several outputs or tasks")
    if model.train_targets.ndim != 1 or getattr(model, "_is_ensemble", False):
        _refuse(model, "it is a batch or an ensemble of models")
    if not (hasattr(model, "covar_module") and hasattr(model, "mean_module")):
        _refuse(model, "it has no covar_module or no mean_module")
    gaussian = isinstance(model.likelihood, GaussianLikelihood | FixedNoiseGaussianLikelihood)
    noise = getattr(model.likelihood, "noise_covar", None)
    if not (gaussian and isinstance(noise, HomoskedasticNoise | FixedGaussianNoise)):
        _refuse(model, f"its likelihood has {type(noise or model.likelihood).__name__} noise")
    outcome = getattr(model, "outcome_transform", None)
    if outcome is not None and type(outcome) is not Standardize:
        _refuse(model, f"its outcome transform is {type(outcome).__name__}")
    warp = getattr(model, "input_transform", None)
    if getattr(warp, "is_one_to_many", False):
        _refuse(model, f"its input transform {type(warp).__name__} maps a point to many")


@torch.no_grad()
def _stock_moments(model: Any) -> Moments:
    _check_stock(model)
    # Only in eval mode are the stored inputs transformed, and the transform fixed.
    model.eval()
    Z = model.train_inputs[0]
    probe = model.forward(Z[:4])
    if not (
        torch.allclose(probe.covariance_matrix, kernel_matrix(model.covar_module, Z[:4], Z[:4]))
        and torch.allclose(probe.mean, model.mean_module(Z[:4]))
    ):
        _refuse(model, "its forward does more than apply mean_module and covar_module")
    # A plain attribute, which `.to(device)` leaves behind.
    X = model._original_train_inputs.to(Z.device) if model._has_transformed_inputs else Z
    warp, kernel, mean = (
        copy.deepcopy(part).double()
        for part in (
            getattr(model, "input_transform", nn.Identity()),
            model.covar_module,
            model.mean_module,
        )
    )
    X, Z, y = X.double(), Z.double(), model.train_targets.double()
    offset, scale = y.new_zeros(()), y.new_ones(())
    if (outcome := getattr(model, "outcome_transform", None)) is not None:
        offset, scale = outcome.means.double().reshape(()), outcome.stdvs.double().reshape(())
    noise = scale**2 * model.likelihood.noise.double().expand_as(y)
    prior = Prior(warp, kernel, scale**2, offset, mean_module=mean)
    return Moments(prior, X, offset + scale * y, noise, noise.mean(), Z=Z)


def moments_of(model: Model) -> Moments:
    """A snapshot of a supported model: later changes to the model do not reach it."""
    if not isinstance(model, Kriging):
        return _stock_moments(model)
    if model.batch_shape:
        _refuse(model, "it is a batch of fantasy models")
    return model.moments


def empty_like_model(model: Model) -> torch.Tensor:
    """An empty tensor with the dtype and device of the model."""
    if not isinstance(model, Model):
        _refuse(model, "it is not a BoTorch model")
    for tensor in (*model.parameters(), *model.buffers()):
        if tensor.is_floating_point():
            return tensor.detach().new_empty(0)
    return torch.empty(0, dtype=torch.float64, device="cpu")
