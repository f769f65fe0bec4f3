"""Kriging over coarse and fine runs."""

import copy
import pickle

import numpy as np
import pytest
import torch
from scipy.optimize import approx_fprime

from seqdesign_torch import Fidelity, Kriging, KrigingFitter
from seqdesign_torch.inputs.parsing import as_inputs
from seqdesign_torch.models.agreement import helpful_levels
from seqdesign_torch.models.kernels import KERNELS

INPUTS = as_inputs({"a": (0, 1), "b": (0, 1), "level": Fidelity({0: 0.1, 1: 0.3, 2: 1})})


def fine(X):
    return (7 * X[:, 0]).sin() + 2 * (X[:, 1] - 0.4) ** 2


def runs(*counts):
    """Of each level, the first so many points of one sequence."""
    U = torch.quasirandom.SobolEngine(2, True, 0).draw(max(counts), dtype=torch.float64)
    return torch.cat(
        [torch.nn.functional.pad(U[:n], (0, 1), value=i) for i, n in enumerate(counts)]
    )


def biased(X):
    below = X[:, 2].max() - X[:, 2]
    return (1 - 0.2 * below) * fine(X) + below * (0.5 + 0.3 * X[:, 1])


@pytest.mark.parametrize("kernel", KERNELS)
def test_a_fit_has_the_kernels_matrix_and_its_gradient(kernel):
    X = runs(8, 5, 3)
    model = Kriging(X, biased(X), kernel=kernel, fidelity=2)
    likelihood = model._likelihood(slice(None), 1.0)
    point = likelihood.starts()[0] + np.random.default_rng(0).normal(0, 0.2, len(likelihood.bounds))
    point[-2:] = -4  # jitters that are large enough to matter
    differences = approx_fprime(point, lambda x: likelihood.loss_and_gradient(x)[0], 1e-6)
    np.testing.assert_allclose(likelihood.loss_and_gradient(point)[1], differences, atol=2e-3)
    likelihood.family.store(point)
    Z, matrix = model.warp(X), likelihood.family.matrix(point)[0]
    torch.testing.assert_close(model.covar_module.forward(Z, Z), matrix)
    torch.testing.assert_close(model.covar_module.forward(Z, Z, diag=True), matrix.diagonal())


def test_each_level_is_a_multiple_of_the_last_plus_something_independent():
    X = runs(4, 4, 4)
    model = Kriging(X, biased(X), fidelity=2)
    kernel, Z = model.covar_module, model.warp(X)
    kernel.level_ratios = X.new_tensor([0.7, 1.6])
    kernel.level_jitters = X.new_zeros(2)
    K = kernel.forward(Z, Z).detach()
    torch.testing.assert_close(K[4:8, :4], 0.7 * K[:4, :4])
    torch.testing.assert_close(K[8:, :8], 1.6 * K[4:8, :8])
    assert torch.linalg.eigvalsh(K).min() > 0


@pytest.fixture(scope="module")
def fitted():
    X = runs(30, 5)
    return Kriging(X, biased(X), fidelity=-1).fit(num_starts=1)


def test_coarse_runs_teach_it_the_finest_level(fitted):
    X, new = fitted.train_X, runs(0, 200)[30:]
    alone = Kriging(X[30:, :2], fine(X[30:])).posterior(new[:, :2]).mean[:, 0]
    error = (fitted.posterior(new).mean[:, 0] - fine(new)).square().mean().sqrt()
    assert error < 0.35 * (alone - fine(new)).square().mean().sqrt()
    torch.testing.assert_close(fitted.posterior(X).mean[:, 0], biased(X), atol=1e-4, rtol=0)


def test_its_state_carries_over(fitted):
    X = runs(3, 3) * torch.tensor([0.9, 0.9, 1])
    loaded = Kriging(fitted.train_X, fitted.train_Y, fidelity=2)
    loaded.load_state_dict(fitted.state_dict())
    started = Kriging(fitted.train_X, fitted.train_Y, fidelity=2)
    started.fit(start=fitted.hyperparameters(), num_starts=0, maxiter=0)
    for other in (loaded, started, copy.deepcopy(fitted), pickle.loads(pickle.dumps(fitted))):
        torch.testing.assert_close(other.posterior(X).mean, fitted.posterior(X).mean)


def test_only_the_order_of_the_levels_matters(fitted):
    X, new = fitted.train_X.clone(), runs(0, 40)[30:]
    X[:, 2] = X.new_tensor([1e-9, 1e-12])[X[:, 2].long()]
    model = Kriging(X, fitted.train_Y, fidelity={2: [1e-9, 1e-12]}).fit(num_starts=1)
    mean = model.posterior(new * new.new_tensor([1, 1, 1e-12])).mean
    torch.testing.assert_close(mean, fitted.posterior(new).mean)


def test_the_fitter_chooses_a_logarithm_for_levels_that_differ_by_a_factor():
    X, new = runs(24, 4), runs(0, 60)[30:]
    model = KrigingFitter()(X, (2 * fine(X)).exp() * (3 - 2 * X[:, 2]), fidelity=2)
    assert model.output_scale == "log"
    assert (model.posterior(new).mean[:, 0].log() - 2 * fine(new)).abs().median() < 0.02


@pytest.mark.parametrize("junk", [0, 1])
def test_a_level_that_misleads_is_told_from_one_that_helps(junk):
    X = runs(12, 12, 6)
    y = biased(X).where(X[:, 2] != junk, (9 * X[:, 0] * X[:, 1]).cos())
    assert helpful_levels(INPUTS, X, y[:, None]) == [1 - junk]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"fidelity": 3}, "column of fidelity"),
        ({"fidelity": 0}, "from 2 to 5 different levels"),
        ({"fidelity": {2: [1, 2]}}, "has 0, which fidelity does not list"),
        ({"fidelity": {2: [0, 1], 1: [0, 1]}}, "one column"),
        ({"fidelity": 2, "categories": {2: 2}}, "is a category"),
        ({"fidelity": 2, "kernel": KERNELS["rbf"].make("rbf", 3)}, "kernel given by name"),
    ],
)
def test_bad_levels_are_refused(options, words):
    X = runs(8, 3)
    with pytest.raises(ValueError, match=words):
        Kriging(X, fine(X), **options)


def test_jitter_is_a_covariance_among_runs_that_all_but_repeat_each_other():
    X = runs(8, 3)
    kernel = Kriging(X, biased(X), fidelity=2).covar_module
    kernel.level_jitters = X.new_ones(1)
    Z = X.new_tensor([[0.5 + 2e-8 * i, 0.5, 0, 1, 0] for i in range(20)])
    assert torch.linalg.eigvalsh(kernel.forward(Z, Z)).min() > 0.9
