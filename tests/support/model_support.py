"""The BoTorch models that users have, each with the plain models that it is made of."""

from collections.abc import Callable
from typing import NamedTuple
from unittest import mock

import torch
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.fully_bayesian import SaasFullyBayesianSingleTaskGP
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from botorch.models.transforms import Normalize, Standardize
from botorch.models.transforms.outcome import Bilog, ChainedOutcomeTransform, Log, Power
from gpytorch.kernels import MaternKernel, ScaleKernel
from math_support import double, stock_model

LENGTHSCALES = double([[0.25, 0.35], [0.5, 0.2], [0.3, 0.6]])
OUTPUTSCALES, MEANS, NOISES = double([[1.0, 0.6, 1.7], [0.2, -0.1, 0.0], [1e-3, 4e-3, 2e-3]])


class Composite(NamedTuple):
    model: object
    parts: list
    options: dict
    own: Callable = lambda y: y  # from the user's units to the parts'


def in_a_list(X, y):
    parts = [stock_model(X, X.sum(1)), stock_model(X, y)]
    return Composite(ModelListGP(*parts), parts[1:], {"output": 1})


def of_two_outputs(X, y):
    model = SingleTaskGP(X, torch.stack([X.sum(1), y], 1), input_transform=Normalize(2))
    model.covar_module.lengthscale = LENGTHSCALES[[1, 0], None].to(X)
    model.likelihood.noise = X.new_tensor([[0.1], [1e-3]])
    model.mean_module.constant = X.new_tensor([-1, 0.2])
    return Composite(model.eval(), [stock_model(X, y)], {"output": 1})


def _members(X, y):
    members = []
    for i in range(3):
        kernel = ScaleKernel(MaternKernel(ard_num_dims=2)).to(X)
        kernel.base_kernel.lengthscale, kernel.outputscale = LENGTHSCALES[i], OUTPUTSCALES[i]
        members.append(stock_model(X, y, NOISES[i], covar_module=kernel))
        members[-1].mean_module.constant = MEANS[i]
    return members


def fully_bayesian(X, y):
    # Only drawing the samples needs JAX.
    with mock.patch.multiple(
        "botorch.models.fully_bayesian",
        _check_jax_available=mock.Mock(),
        jnp=mock.Mock(),
        create=True,
    ):
        model = SaasFullyBayesianSingleTaskGP(
            X, y[:, None], input_transform=Normalize(2), outcome_transform=Standardize(1)
        )
    samples = {"lengthscale": LENGTHSCALES[:, None], "outputscale": OUTPUTSCALES, "mean": MEANS}
    model.load_mcmc_samples({**samples, "noise": NOISES[:, None]})
    return Composite(model.eval(), _members(X, y), {})


def map_ensemble(X, y):
    model = EnsembleMapSaasSingleTaskGP(X, y[:, None], num_taus=3, input_transform=Normalize(2))
    model.covar_module.base_kernel.lengthscale = LENGTHSCALES[:, None]
    model.covar_module.outputscale, model.mean_module.constant = OUTPUTSCALES, MEANS
    model.likelihood.noise = NOISES[:, None]
    return Composite(model.eval(), _members(X, y), {})


def _transformed(make, own, standardised):
    def build(X, y):
        transform = make()
        if standardised:
            transform = ChainedOutcomeTransform(first=transform, second=Standardize(1))
        last = Standardize(1) if standardised else None
        part = stock_model(X, own(y), outcome_transform=last)
        return Composite(stock_model(X, y, outcome_transform=transform), [part], {}, own)

    return build


SEVERAL_OUTPUTS = {"list": in_a_list, "two outputs": of_two_outputs}
ENSEMBLES = {"fully Bayesian": fully_bayesian, "MAP ensemble": map_ensemble}
TRANSFORMED = {
    "Log": _transformed(Log, torch.log, False),
    "Log, standardised": _transformed(Log, torch.log, True),
    "Power": _transformed(lambda: Power(0.5), torch.sqrt, True),
    "Bilog": _transformed(Bilog, torch.log1p, True),
}
COMPOSITES = SEVERAL_OUTPUTS | ENSEMBLES | TRANSFORMED
