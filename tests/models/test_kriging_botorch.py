"""`Kriging` in BoTorch's own acquisition functions and fitting."""

import copy
import io
import pickle

import pytest
import torch
from botorch.acquisition import (
    LogExpectedImprovement,
    qKnowledgeGradient,
    qLogExpectedImprovement,
    qLogNoisyExpectedImprovement,
    qNegIntegratedPosteriorVariance,
)
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.fit import fit_gpytorch_mll
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.kernels import MaternKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from math_support import BOUNDS, assert_close, dense_kriging, distribution, double, points, response
from scipy.stats import norm

from seqdesign_torch import Kriging

X, NEW = points(10), points(6, seed=1)
Y = response(X)
FIXED = {"lengthscale": [1.3, 0.9], "variance": 6.0}


def sampler(n):
    return SobolQMCNormalSampler(torch.Size([n]), seed=0)


def dense_improvement(new, best):
    mean, covariance = dense_kriging(X, Y, new, **FIXED)
    sd = covariance.diagonal() ** 0.5
    return (mean - best) * norm.cdf((mean - best) / sd) + sd * norm.pdf((mean - best) / sd)


@pytest.mark.parametrize("scale", [1.0, 1e6, 1e-3])
def test_log_ei_and_its_monte_carlo_forms(scale):
    model = Kriging(X, scale * Y, lengthscale=[1.3, 0.9], variance=6 * scale**2)
    new, best = points(40, seed=1), scale * Y.max()
    expected = scale * dense_improvement(new, float(Y.max()))
    assert_close(LogExpectedImprovement(model, best)(new[:, None]).exp(), expected)
    # BoTorch's smoothing is in the output's units.
    options = {"sampler": sampler(2048), "tau_relu": 1e-6 * scale}
    # Without noise the runs are known, so the noisy form is the plain one.
    noisy = qLogNoisyExpectedImprovement(model, X, **options)
    assert_close(noisy(new[:, None]).exp(), expected, 0.02)
    plain = qLogExpectedImprovement(model, best, **options)
    assert_close(plain(new[:, None].repeat(1, 2, 1)).exp(), expected, 0.03)


@pytest.mark.parametrize("noise", [0.0, 0.2])
def test_fantasies_are_rebuilt_models(noise):
    model = Kriging(X, Y, noise_variance=noise, trend="linear", **FIXED)
    batches = NEW[:4].view(2, 2, 2)
    fantasy = model.fantasize(batches, sampler(3))
    assert fantasy.batch_shape == (3, 2)
    assert model.batch_shape == ()
    mean, covariance = distribution(fantasy, NEW[4:])
    for i, j in ((0, 0), (2, 1)):
        runs, y = torch.cat([X, batches[j]]), fantasy.train_targets[i, j]
        expected = dense_kriging(runs, y, NEW[4:], noise=noise, trend="linear", **FIXED)
        assert_close(mean[i, j], expected[0])
        assert_close(covariance[i, j], expected[1])


def test_knowledge_gradient_is_the_mean_of_rebuilt_means():
    model, batch = Kriging(X, Y, **FIXED), NEW[None, :4].clone().requires_grad_()
    criterion = qKnowledgeGradient(model, num_fantasies=3, sampler=sampler(3))
    outputs = model.fantasize(NEW[None, :1], sampler(3)).train_targets[:, 0]
    runs = torch.cat([X, NEW[:1]])
    means = [dense_kriging(runs, y, NEW[1:4], **FIXED)[0][i] for i, y in enumerate(outputs)]
    assert_close(criterion(batch)[0], sum(means) / 3)
    assert torch.autograd.gradcheck(criterion, batch)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(
    "build",
    [
        lambda model, X: LogExpectedImprovement(model, Y.max()),
        lambda model, X: qLogNoisyExpectedImprovement(model, X, sampler=sampler(16)),
        lambda model, X: qKnowledgeGradient(model, num_fantasies=3, sampler=sampler(3)),
        lambda model, X: qNegIntegratedPosteriorVariance(model, X + 0.3),
    ],
    ids=["LogEI", "qLogNEI", "qKG", "qNIPV"],
)
@pytest.mark.filterwarnings("ignore:Unknown solver options")
def test_botorch_criteria_are_optimised(build, dtype):
    runs, bounds = X.to(dtype), BOUNDS.to(dtype)
    options = {"maxiter": 3, "seed": 0, "num_inner_restarts": 2, "raw_inner_samples": 8}
    with torch.random.fork_rng():
        torch.manual_seed(0)
        criterion = build(Kriging(runs, Y.to(dtype), **FIXED), runs)
        if not isinstance(criterion, qKnowledgeGradient):
            options = {"maxiter": 3, "seed": 0}
        x, value = optimize_acqf(
            criterion, bounds, 1, 1, 8, options, retry_on_optimization_warning=False
        )
    assert value.isfinite()
    assert torch.cdist(x.double(), X).min() > 1e-3


@pytest.mark.parametrize("options", [{}, {"noise_variance": None}], ids=str)
def test_fit_gpytorch_mll_is_reml(options):
    model = Kriging(X, Y, **options)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    assert model.loss == Kriging(X, Y, **options).fit().loss
    assert not model.training


def test_training_mode_does_not_move_an_input_transform():
    model = Kriging(X, Y, input_transform=Normalize(2), **FIXED)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    assert_close(distribution(model, NEW)[0], dense_kriging(X, Y, NEW, **FIXED)[0])


def test_a_posterior_transform_applies():
    model, transform = Kriging(X, Y, **FIXED), ScalarizedPosteriorTransform(double([-2.0]), 1.0)
    mean = model.posterior(NEW, posterior_transform=transform).mean[:, 0]
    assert_close(mean, 1 - 2 * distribution(model, NEW)[0])


@pytest.mark.parametrize(
    "options",
    [
        {"kernel": "matern"},
        {"kernel": "anova_matern52"},
        {"kernel": "additive_matern52"},
        {"kernel": MaternKernel()},
        {"noise_variance": None, "trend": "linear"},
    ],
    ids=["matern", "anova", "additive", "gpytorch", "noisy"],
)
def test_state_dict_deepcopy_and_pickle_keep_the_fit(options, monkeypatch):
    model, file = Kriging(X, Y, **options).fit(num_starts=1), io.BytesIO()
    expected = distribution(model, NEW)
    torch.save(model.state_dict(), file)
    file.seek(0)
    loaded = Kriging(X, Y, **options)
    loaded.load_state_dict(torch.load(file, weights_only=True))
    monkeypatch.delattr(Kriging, "fit")
    for twin in (loaded, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert_close(distribution(twin, NEW)[0], expected[0], 1e-12)
        assert_close(distribution(twin, NEW)[1], expected[1], 1e-12)


def test_a_state_dict_loads_into_a_model_with_more_runs():
    old, runs = Kriging(X, Y, noise_variance=None).fit(), points(15)
    new = Kriging(runs, response(runs), noise_variance=None)
    distribution(new, NEW)
    new.load_state_dict(old.state_dict())
    fit = (old.lengthscale, old.variance, float(old.noise_variance))
    assert_close(distribution(new, NEW)[0], dense_kriging(runs, response(runs), NEW, *fit)[0])
