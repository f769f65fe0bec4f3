"""The adapter against `model.posterior`, and leave-one-out against refits."""

import numpy as np
import pytest
import torch
from botorch.cross_validation import efficient_loo_cv
from botorch.models import (
    GenericDeterministicModel,
    MixedSingleTaskGP,
    SingleTaskGP,
)
from botorch.models.transforms import Normalize, Warp
from botorch.models.transforms.input import ChainedInputTransform, InputPerturbation, Log10
from botorch.models.transforms.outcome import Bilog
from gpytorch.kernels import LinearKernel, MaternKernel, ScaleKernel
from gpytorch.means import LinearMean
from math_support import (
    BOUNDS,
    REBUILDABLE,
    Rebuildable,
    assert_close,
    case_name,
    dense_kriging,
    distribution,
    points,
    reference,
    reference_model,
    response,
    stock_model,
    unit_points,
)

from seqdesign_torch import Kriging, QuantileVariance, expected_squared_loo, leave_one_out
from seqdesign_torch.models.adapter import UnsupportedModelError, moments_of
from seqdesign_torch.models.moments import Prior
from seqdesign_torch.models.paths import sample_errors

X, NEW = points(12), points(6, seed=1)
Y = response(X)
UNIT, COLUMN = unit_points(12, 2), Y[:, None]


def with_linear_mean():
    mean = LinearMean(2)
    mean.weights.data.fill_(0.7)
    mean.bias.data.fill_(-0.3)
    return SingleTaskGP(X, COLUMN, mean_module=mean, input_transform=Normalize(2))


class Rescaled(SingleTaskGP):
    def forward(self, x):
        return super().forward(2 * x)


SUPPORTED = {
    "own forward": lambda: Rescaled(X, COLUMN, input_transform=Normalize(2)),
    "kriging": lambda: Kriging(X, Y, trend="linear", noise_variance=0.1),
    "stock": lambda: stock_model(X, Y),
    "training mode": lambda: stock_model(X, Y).train(),
    "no transforms": lambda: stock_model(
        UNIT, (Y - Y.mean()) / Y.std(), input_transform=None, outcome_transform=None
    ),
    "fixed noise": lambda: stock_model(X, Y, train_Yvar=0.01 + UNIT[:, :1]),
    "sum of kernels": lambda: stock_model(
        X, Y, covar_module=ScaleKernel(MaternKernel()) + LinearKernel()
    ),
    "chained": lambda: stock_model(
        X, Y, input_transform=ChainedInputTransform(log=Log10([1]), unit=Normalize(2))
    ),
    "warped": lambda: stock_model(X, Y, input_transform=Warp(2, [0, 1], bounds=BOUNDS)),
    "linear mean": with_linear_mean,
    "categorical": lambda: MixedSingleTaskGP(
        X.round(), COLUMN, [1], input_transform=Normalize(2, [0])
    ),
    "conditioned": lambda: (
        (model := stock_model(X, Y), distribution(model, X))
        and model.condition_on_observations(NEW[:2] + 0.1, COLUMN[:2])
    ),
}


@pytest.mark.parametrize("name", SUPPORTED)
def test_moments_are_those_of_the_posterior(name):
    model = SUPPORTED[name]()
    moments = moments_of(model)
    mean, covariance = distribution(model, NEW)
    batches, fixed = moments.project(NEW[:4].view(2, 2, 2)), moments.project_sample(NEW)
    assert_close(moments.mean(NEW), mean)
    assert_close(fixed.mean, mean)
    assert_close(fixed.variance, covariance.diagonal(), 1e-6)
    assert_close(moments.covariance(batches, fixed).flatten(0, 1), covariance[:4], 1e-6)
    observed = model.posterior(NEW, observation_noise=True).variance[:, 0]
    assert_close(fixed.variance + moments.noise, observed, 1e-6)
    assert_close(moments.mean(moments.X), distribution(model, moments.X)[0])
    assert_close(moments.project(moments.X).Z, moments.Z)


@pytest.mark.parametrize("kind", REBUILDABLE)
def test_pending_points_keep_the_mean_and_condition_the_covariance(kind):
    setting = Rebuildable(kind)
    ahead = moments_of(setting.model).given_pending(NEW[:2])
    rest = ahead.project(NEW[2:])
    assert_close(rest.mean, distribution(setting.model, NEW[2:])[0])
    assert_close(
        ahead.covariance(rest, rest), distribution(setting.with_runs(NEW[:2], Y[:2]), NEW[2:])[1]
    )


def test_a_criterion_is_a_snapshot_of_its_model():
    model = stock_model(X, Y)
    criterion = QuantileVariance(model, points(20, seed=2), 0.5)
    before = criterion(NEW[:, None])
    model.covar_module.lengthscale = 2.0
    criterion.train()
    assert torch.equal(criterion(NEW[:, None]), before)


@pytest.mark.parametrize("name", ["kriging", "stock"])
def test_the_sample_is_never_paired_with_itself(name, monkeypatch):
    model, covariance, sizes = SUPPORTED[name](), Prior.covariance, []

    def recorded(self, first, second):
        result = covariance(self, first, second)
        sizes.append(result.numel())
        return result

    monkeypatch.setattr(Prior, "covariance", recorded)
    QuantileVariance(model, points(500, seed=2), 0.9, X_pending=NEW[:1])(NEW[1:, None])
    assert max(sizes) <= 500 * (len(X) + 1)


class Unknown(Bilog):
    pass


BENT = Bilog().untransform((COLUMN - Y.mean()) / Y.std())[0]
UNSUPPORTED = {
    "TransformedPosterior": lambda: SingleTaskGP(UNIT, BENT, outcome_transform=Unknown()),
    "maps a point to many": lambda: SingleTaskGP(
        UNIT, COLUMN, input_transform=InputPerturbation(UNIT[:2] / 9)
    ),
    "is not Gaussian": lambda: GenericDeterministicModel(lambda x: x[..., :1]),
}


@pytest.mark.parametrize("reason", UNSUPPORTED)
def test_other_models_are_refused_by_name(reason):
    model = UNSUPPORTED[reason]()
    with pytest.raises(UnsupportedModelError, match=f"{type(model).__name__}.*{reason}"):
        QuantileVariance(model, NEW, 0.5)


@pytest.mark.parametrize("case", reference("kriging"), ids=case_name)
def test_leave_one_out_matches_dicekriging(case):
    mean, variance = leave_one_out(reference_model(case))
    assert_close(mean, case["loo_mean"], 1e-6)
    assert_close(variance.sqrt(), case["loo_sd"], 1e-6)


@pytest.mark.parametrize("trend", ["constant", "linear"])
@pytest.mark.parametrize("noise", [0.0, 0.2])
def test_leave_one_out_matches_refits(trend, noise):
    model = Kriging(X, Y, trend=trend, noise_variance=noise)
    fit = (model.lengthscale, model.variance, noise, trend)
    refits = [dense_kriging(X[~out], Y[~out], X[out], *fit) for out in torch.eye(12, dtype=bool)]
    mean, variance = leave_one_out(model)
    assert_close(mean, [m[0] for m, _ in refits])
    assert_close(variance, [v[0, 0] + noise for _, v in refits])


@pytest.mark.parametrize("name", ["stock", "fixed noise"])
def test_leave_one_out_of_a_stock_model_matches_botorch(name):
    model = SUPPORTED[name]()
    mean, variance = leave_one_out(model)
    posterior = efficient_loo_cv(model).posterior
    assert_close(mean, posterior.mean.flatten())
    assert_close(variance, posterior.variance.flatten())


def test_expected_squared_loo_is_a_mean_over_a_deviation():
    model = Kriging(X, Y)
    mean, variance = (x.numpy() for x in leave_one_out(model))
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    squares, weights = (
        (mean + variance**0.5 * nodes[:, None] - Y.numpy()) ** 2,
        weights / weights.sum(),
    )
    first = weights @ squares
    assert_close(expected_squared_loo(model), first / np.sqrt(weights @ (squares - first) ** 2))


def test_leave_one_out_needs_a_spare_run():
    with pytest.raises(ValueError, match="leaving one out needs 2"):
        leave_one_out(Kriging(X[:1], Y[:1], lengthscale=1.0, variance=1.0))


@pytest.mark.parametrize(("variance", "inflation"), [(6.0, 1.0), (None, 11 / 9)])
def test_sample_paths_have_the_posterior_covariance(variance, inflation):
    model = Kriging(X, Y, lengthscale=[1.3, 0.9], variance=variance)
    moments = moments_of(model)
    errors = sample_errors(moments, moments.project(NEW), 80_000, np.random.default_rng(0))
    assert_close(errors.T.cov(), inflation * distribution(model, NEW)[1], 0.04)
