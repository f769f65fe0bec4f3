"""The ANOVA kernels, and the additive ones that extend them."""

import numpy as np
import pytest
import torch
from sensitivity_problems import SENSITIVITY

from seqdesign_torch import Emulate, Kriging, KrigingFitter, Study
from seqdesign_torch.models.averaged import averaged
from seqdesign_torch.models.inflation import fitted_count
from seqdesign_torch.models.kernels import KERNELS

ANOVA_NAMES = ("anova_matern52", "anova_rbf")
ADDITIVE_NAMES = {"additive_matern52": "anova_matern52", "additive_rbf": "anova_rbf"}
CORRELATIONS = {
    "anova_rbf": lambda h: np.exp(-(h**2) / 2),
    "anova_matern52": lambda h: (1 + 5**0.5 * h + 5 * h**2 / 3) * np.exp(-(5**0.5) * h),
}


def points(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).random(shape))


@pytest.mark.parametrize("name", ANOVA_NAMES)
def test_the_kernel_matches_its_formula_and_has_true_gradients(name):
    kernel = KERNELS[name].make(name, 3).double()
    scales, shares = points(3) + 0.2, points(3, seed=1)
    kernel.lengthscale, kernel.shares = scales, shares
    first, second = points(2, 4, 3, seed=2), points(2, 5, 3, seed=3)
    h = ((first[:, :, None] - second[:, None]).abs() / scales).numpy()
    expected = (1 + shares.numpy() * (CORRELATIONS[name](h) - 1)).prod(-1)
    np.testing.assert_allclose(kernel(first, second).to_dense().detach(), expected, rtol=1e-12)
    np.testing.assert_allclose(kernel(first, diag=True).detach(), 1)
    assert torch.autograd.gradcheck(
        kernel.forward, (first.requires_grad_(), second.requires_grad_())
    )


@pytest.mark.parametrize(("name", "anova"), ADDITIVE_NAMES.items())
def test_an_additive_kernel_matches_its_formula_and_has_true_gradients(name, anova):
    kernel, scales = KERNELS[name].make(name, 3).double(), points(3) + 0.2
    w, m = points(3, seed=1), points(3, seed=4) / 3
    kernel.lengthscale, kernel.shares, kernel.mains = scales, w, m
    first, second = points(2, 4, 3, seed=2), points(2, 5, 3, seed=3)
    h = ((first[:, :, None] - second[:, None]).abs() / scales).numpy()
    g = torch.from_numpy(CORRELATIONS[anova](h))
    expected = (1 - m.sum()) * (1 - w + w * g).prod(-1) + g @ m
    np.testing.assert_allclose(kernel(first, second).to_dense().detach(), expected, rtol=1e-12)
    np.testing.assert_allclose(kernel(first, diag=True).detach(), 1)
    assert torch.autograd.gradcheck(
        kernel.forward, (first.requires_grad_(), second.requires_grad_())
    )


@pytest.mark.parametrize("name", ADDITIVE_NAMES)
def test_an_additive_fit_is_the_kernel_that_it_stores_and_restarts_from(name):
    X = points(25, 3)
    y = (4 * X[:, 0] * X[:, 1]).sin() + (7 * X[:, 2]).sin()
    model = Kriging(X, y, kernel=name).fit()
    family, Z = model._likelihood(slice(None), 1.0).family, model.warp(X)
    stored = model.covar_module(Z).to_dense().detach()
    np.testing.assert_allclose(family.matrix(family.current())[0], stored, rtol=1e-10)
    again = Kriging(X, y, kernel=name).fit(start=model.hyperparameters(), num_starts=0, maxiter=1)
    assert again.loss == pytest.approx(model.loss, abs=0.01)


def test_the_default_model_learns_an_additive_function_far_better_than_a_product():
    def additive(X):
        return torch.sin(9 * X).sum(1)

    X, test = points(50, 4), points(500, 4, seed=1)
    chosen, plain = KrigingFitter()(X, additive(X)), Kriging(X, additive(X), kernel="rbf")
    errors = [
        (m.posterior(test[:, None]).mean.flatten() - additive(test)).std() for m in (chosen, plain)
    ]
    assert chosen.covar_module.name in ANOVA_NAMES
    assert errors[0] < 0.1 * errors[1]


def test_an_emulator_learns_which_inputs_act_alone():
    f, inputs, *_ = SENSITIVITY["ishigami"]
    X, test = (np.pi * (2 * points(n, 3, seed=n) - 1) for n in (70, 500))
    errors = []
    for kernel in ("auto", "anova_rbf"):
        study = Study(Emulate(), inputs, model=KrigingFitter(kernel=kernel))
        study.tell(X, f(X))
        errors.append((study.result().predict(test).mean - f(test)).std())
    assert errors[0] < 0.6 * errors[1]


def test_the_mean_response_of_an_additive_kernel_is_not_factored_as_a_product():
    X, support = points(15, 2), points(3, 1, seed=1)
    model = Kriging(X, (5 * X).sin().sum(1), kernel="additive_matern52", lengthscale=0.4)
    weights, control = torch.full((3,), 1 / 3, dtype=torch.float64), points(1, 1, seed=2)
    found = averaged(model.own_moments, [1], support, weights).project(control)
    joint = model.posterior(torch.cat([control.expand(3, 1), support], 1)).distribution
    torch.testing.assert_close(found.mean[0], joint.mean.mean())
    torch.testing.assert_close(found.variance[0], joint.covariance_matrix.mean())


@pytest.mark.parametrize(("kernel", "count"), [("rbf", 3), ("anova_rbf", 6), ("additive_rbf", 9)])
def test_the_weights_count_among_what_was_fitted(kernel, count):
    X = points(12, 3)
    assert fitted_count(Kriging(X, X.sum(1).sin(), kernel=kernel).own_moments) == count
