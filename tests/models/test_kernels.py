"""What holds for every listed kernel, and that listing one is all it takes."""

import numpy as np
import pytest
import torch
from math_support import assert_close, unit_points

from seqdesign_torch import Kriging, KrigingFitter
from seqdesign_torch.models.kernels import KERNELS, NamedKernel
from seqdesign_torch.models.kernels.base import KernelSpec, Parameter
from seqdesign_torch.numerics.chunks import CHUNK_ELEMENTS

X = unit_points(12, 3)
Y = X.sum(1).sin()


class RadialPlusLinear(NamedKernel):
    """Neither a product nor a correlation."""

    PARAMETERS = (Parameter("weight", np.log, np.exp, bounds=(-9.0, 9.0), start=0.0),)

    def __init__(self, name, dim):
        super().__init__(name, dim)
        self.register_buffer("weight", torch.ones(1))

    @staticmethod
    def formula(x1, x2, lengthscale, weight):
        squares = ((x1[..., None, :] - x2[..., None, :, :]) / lengthscale).square().sum(-1)
        return 1 / (1 + squares) + weight * (x1 @ x2.mT)

    def forward(self, x1, x2, diag=False, **_):
        matrix = self.formula(x1, x2, self.lengthscale[0], self.weight)
        return matrix.diagonal(dim1=-2, dim2=-1) if diag else matrix

    def on_runs(self, Z):
        def of_logs(*logs):
            return self.formula(Z, Z, *(x.exp() for x in logs))

        return lambda *values: torch.func.vjp(of_logs, *(x.log() for x in values))


@pytest.fixture(autouse=True)
def one_more_kernel(monkeypatch):
    monkeypatch.setitem(KERNELS, "radial", KernelSpec("radial", RadialPlusLinear))


each_kernel = pytest.mark.parametrize("name", [*KERNELS, "radial"])


@each_kernel
@pytest.mark.parametrize("chunk", [2**17, 64], ids=["whole", "in chunks"])
def test_the_likelihood_gradient_matches_differences(monkeypatch, name, chunk):
    monkeypatch.setitem(CHUNK_ELEMENTS, "cpu", chunk)
    likelihood = Kriging(X, Y, kernel=name)._likelihood(slice(None), 1.0)
    at = np.array([-1, -0.5, -0.8, 0.3, -1, 1, -2, 0.5, -1])[: len(likelihood.bounds)]
    loss = lambda step: likelihood.estimate(at + step).loss  # noqa: E731
    differences = [(loss(step) - loss(-step)) / 2e-5 for step in 1e-5 * np.eye(len(at))]
    np.testing.assert_allclose(likelihood.loss_and_gradient(at)[1], differences, atol=1e-6)


@each_kernel
def test_what_is_fitted_is_the_kernel_that_predicts(name):
    model = Kriging(X, Y, kernel=name).fit(num_starts=1)
    family = model._likelihood(slice(None), 1.0).family
    stored = model.covar_module(model.warp(X)).to_dense().detach()
    assert_close(family.matrix(family.current())[0].detach(), stored, 1e-10)


def test_a_listed_kernel_is_chosen_and_restarted_with_no_other_change(monkeypatch):
    monkeypatch.setitem(KERNELS, "radial", KERNELS["radial"]._replace(handicap=-1e3))
    last = KrigingFitter().refit(X[:11], Y[:11])[1]
    model, memory = KrigingFitter().refit(X, Y, None, last)
    assert (memory["kernel"], memory["chosen_at"]) == ("radial", 11)
    assert memory["start"]["weight"] == model.covar_module.weight.tolist()
    assert_close(model.posterior(X).mean[:, 0], Y, 1e-5)
