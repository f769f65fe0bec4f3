"""The ANOVA kernels."""

import numpy as np
import pytest
import torch

from seqdesign_torch import Kriging, KrigingFitter
from seqdesign_torch.models.anova import ANOVA_NAMES, AnovaKernel

CORRELATIONS = {
    "anova_rbf": lambda h: np.exp(-(h**2) / 2),
    "anova_matern52": lambda h: (1 + 5**0.5 * h + 5 * h**2 / 3) * np.exp(-(5**0.5) * h),
}


def points(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).random(shape))


@pytest.mark.parametrize("name", ANOVA_NAMES)
def test_the_kernel_matches_its_formula_and_has_true_gradients(name):
    kernel, scales, shares = AnovaKernel(name, 3).double(), points(3) + 0.2, points(3, seed=1)
    kernel.lengthscale, kernel.shares = scales, shares
    first, second = points(2, 4, 3, seed=2), points(2, 5, 3, seed=3)
    h = ((first[:, :, None] - second[:, None]).abs() / scales).numpy()
    expected = (1 + shares.numpy() * (CORRELATIONS[name](h) - 1)).prod(-1)
    np.testing.assert_allclose(kernel(first, second).to_dense().detach(), expected, rtol=1e-12)
    np.testing.assert_allclose(kernel(first, diag=True).detach(), 1)
    assert torch.autograd.gradcheck(
        kernel.forward, (first.requires_grad_(), second.requires_grad_())
    )


@pytest.mark.parametrize("name", ANOVA_NAMES)
def test_the_likelihood_gradient_matches_differences(name):
    X = points(12, 3)
    likelihood = Kriging(X, X.sum(1).sin(), kernel=name)._likelihood(slice(None), 1.0)
    at = np.array([-1, -0.5, -0.8, 0.3, -1, 1])
    loss = lambda step: likelihood.estimate(at + step).loss  # noqa: E731
    differences = [(loss(step) - loss(-step)) / 2e-5 for step in 1e-5 * np.eye(6)]
    np.testing.assert_allclose(likelihood.loss_and_gradient(at)[1], differences, atol=1e-6)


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
