"""`Kriging` against DiceKriging, and against dense algebra."""

import numpy as np
import pytest
import torch
from botorch.models.transforms.input import Log10
from gpytorch import kernels
from math_support import (
    assert_close,
    case_name,
    dense_correlation,
    dense_kriging,
    distribution,
    double,
    points,
    reference,
    reference_model,
    response,
    restricted_loss,
    unit_points,
)

from seqdesign_torch import Kriging

X, NEW = points(14), points(5, seed=1)
Y = response(X)
FIXED = {"lengthscale": [1.3, 0.9], "variance": 6.0}


def drawn_process(n, lengthscale, noise=0.0, **kernel):
    runs = unit_points(n, len(lengthscale))
    covariance = 4 * dense_correlation(runs, runs, lengthscale, **kernel) + noise * np.eye(n)
    draw = np.linalg.cholesky(covariance) @ np.random.default_rng(0).standard_normal(n)
    return runs, double(10 + draw)


@pytest.mark.parametrize("case", reference("kriging"), ids=case_name)
def test_matches_dicekriging(case):
    model = reference_model(case)
    mean, covariance = distribution(model, case["X_test"])
    assert_close(mean, case["mean"], 1e-6)
    assert_close(covariance, case["cov"], 1e-6)
    assert_close(model.trend_coefficients, case["beta"], 1e-6)


@pytest.mark.parametrize("trend", ["constant", "linear"])
@pytest.mark.parametrize("noise", [0.2, np.linspace(0, 0.5, 14)], ids=["equal", "varying"])
def test_known_noise_matches_dense_algebra(trend, noise):
    model = Kriging(X, Y, trend=trend, noise_variance=noise, **FIXED)
    mean, covariance = dense_kriging(X, Y, NEW, noise=noise, trend=trend, **FIXED)
    assert_close(distribution(model, NEW)[0], mean)
    assert_close(distribution(model, NEW)[1], covariance)
    observed = model.posterior(NEW, observation_noise=True).variance[:, 0]
    assert_close(observed, covariance.diagonal() + np.mean(noise))


@pytest.mark.parametrize("kernel", ["matern32", "matern52", "rbf", "matern", "anova_matern52"])
def test_interpolates_and_is_differentiable(kernel):
    model = Kriging(X, Y, kernel=kernel)
    posterior = model.posterior(X)
    assert_close(posterior.mean[:, 0], Y, 1e-8)
    assert 0 < posterior.variance.min() <= posterior.variance.max() < 1e-10 * model.variance

    def moments(X):
        normal = model.posterior(X).distribution
        return normal.mean, normal.covariance_matrix

    assert torch.autograd.gradcheck(moments, NEW[:4].view(2, 2, 2).clone().requires_grad_())


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"kernel": "matern32", "trend": "linear"},
        {"kernel": "rbf", "noise_variance": None},
        {"noise_variance": 0.1},
        {"noise_variance": None, "variance": 3.0},
        {"noise_variance": None, "lengthscale": [0.3, 0.5]},
        {"kernel": "matern"},
    ],
    ids=str,
)
def test_the_fit_is_a_maximum_of_the_restricted_likelihood(options):
    noisy = options.get("noise_variance", 0.0) != 0
    runs, y = drawn_process(50, [0.3, 0.5], 0.1 * noisy, kernel="matern32")
    model = Kriging(runs, y, **options).fit()
    kernel = options.get("kernel", "matern52")
    fitted = [*model.lengthscale, model.variance, model.noise_variance, model.smoothness]
    fitted = np.array([float(x) for x in fitted])

    def loss(x):
        trend = options.get("trend", "constant")
        return restricted_loss(runs, y, x[:2], x[2], x[3], trend, kernel=kernel, nu=x[4])

    free = ["lengthscale" not in options] * 2 + ["variance" not in options]
    free += [options.get("noise_variance", 0.0) is None, kernel == "matern"]
    for step in np.eye(5)[free]:
        assert loss(fitted) < min(loss(fitted * 1.03**step), loss(fitted / 1.03**step))
    for name in {"lengthscale", "variance", "noise_variance"} & options.keys():
        if options[name] is not None:
            assert_close(getattr(model, name), options[name], 1e-12)


@pytest.mark.parametrize("kernel", ["anova_matern52", "anova_rbf"])
def test_an_anova_kernel_is_its_formula_at_the_likeliest_shares(kernel):
    runs, y = drawn_process(40, [0.15, 0.2], kernel=kernel, shares=[0.4, 0.6])
    model, new = Kriging(runs, y, kernel=kernel), unit_points(4, 2, seed=1)
    fit, variance = model.hyperparameters(), float(model.variance)
    expected = dense_kriging(
        runs, y, new, fit["lengthscale"], variance, kernel=kernel, shares=fit["shares"]
    )
    for actual, wanted in zip(distribution(model, new), expected, strict=True):
        assert_close(actual, wanted, 1e-6)
    assert torch.autograd.gradcheck(lambda X: model.posterior(X).mean, new.requires_grad_())

    def loss(x):
        return restricted_loss(runs, y, x[:2], variance, kernel=kernel, shares=x[2:])

    fitted = np.array(fit["lengthscale"] + fit["shares"])
    for step in np.eye(4):
        assert loss(fitted) < min(loss(fitted * 1.03**step), loss(fitted / 1.03**step))


def test_the_estimated_smoothness_follows_the_process_and_bessels_function():
    fits = []
    for nu in (0.7, 3.0):
        runs, y = drawn_process(60, [0.15], kernel="matern", nu=nu)
        model, new = Kriging(runs, y, kernel="matern"), unit_points(5, 1, seed=1)
        fits.append(model.smoothness)
        mean, _ = dense_kriging(
            runs, y, new, model.lengthscale, model.variance, kernel="matern", nu=fits[-1]
        )
        assert_close(distribution(model, new)[0], mean, 1e-5)
    assert fits[0] < 1.5 < fits[1]


def test_several_starts_escape_a_bad_one():
    stuck = {"lengthscale": [0.021, 100.0], "noise_ratio": 0.0}
    model = Kriging(X, Y).fit(start=stuck)
    grid = np.geomspace(0.2, 10, 12)
    assert restricted_loss(X, Y, model.lengthscale, float(model.variance)) < min(
        restricted_loss(X, Y, [a, b], v) for a in grid for b in grid for v in (3, 10, 30)
    )


def test_many_runs_are_fitted_through_a_subset():
    runs, y = drawn_process(320, [0.1, 0.3], kernel="matern32")
    model = Kriging(runs, y, kernel="matern32").fit(num_starts=1)
    assert_close(model.lengthscale / double([0.1, 0.3]), 1.0, 0.3)


def test_a_few_rough_runs_do_not_collapse_to_white_noise():
    runs = double(np.linspace(0, 1, 7))[:, None]
    model = Kriging(runs, double([1, -1, 1, -1, 1, -1, 1]))
    assert dense_correlation(runs[:1], runs[1:2], model.lengthscale) >= 0.2


def test_hyperparameters_are_estimated_at_first_use():
    fitted = Kriging(X, Y, noise_variance=None).fit()
    for name in ("lengthscale", "variance", "noise_variance"):
        assert_close(getattr(Kriging(X, Y, noise_variance=None), name), getattr(fitted, name))


def test_lengthscale_bounds_hold():
    model = Kriging(X, Y, lengthscale_bounds=([5.0, 0.01], [6.0, 0.6]))
    assert 5 - 1e-9 <= model.lengthscale[0] <= 6 + 1e-9
    assert model.lengthscale[1] <= 0.6 + 1e-9


@pytest.mark.parametrize("options", [{}, {"trend": "linear", "noise_variance": None}], ids=str)
@pytest.mark.parametrize(("scale", "shift"), [(1e6, 0), (1e-9, 0), (1, 1e6)])
def test_any_units_give_the_same_model(options, scale, shift):
    unit, origin = double([1e-9, 1e5]), double([3e-8, -1e9])
    mean, covariance = distribution(Kriging(X, Y, **options), NEW)
    posterior = Kriging(origin + unit * X, scale * Y + shift, **options).posterior(
        origin + unit * NEW
    )
    assert_close((posterior.mean[:, 0] - shift) / scale, mean, 1e-5)
    assert_close(posterior.variance[:, 0] / scale**2, covariance.diagonal(), 1e-4)


def test_float32_arrays_and_lists_are_promoted():
    runs, y = X.float(), Y.float()
    expected = distribution(Kriging(runs.double(), y.double()), NEW.float().double())
    for data in ((runs, y[:, None]), (runs.numpy(), y.numpy()), (runs.tolist(), y.tolist())):
        assert all(map(torch.equal, distribution(Kriging(*data), NEW.float()), expected))
    mean, _ = distribution(Kriging(runs, y).float(), NEW.float())
    assert mean.dtype == torch.float32
    assert_close(mean, expected[0], 1e-5)


@pytest.mark.parametrize("wrap", [lambda kernel: kernel, kernels.ScaleKernel])
def test_a_gpytorch_kernel_fits_like_the_named_one_and_is_copied(wrap):
    kernel = kernels.RBFKernel(ard_num_dims=2)
    before = kernel.lengthscale.detach().clone()
    theirs, ours = Kriging(X, Y, kernel=wrap(kernel)), Kriging(X, Y, kernel="rbf")
    assert_close(theirs.lengthscale, ours.lengthscale, 1e-2)
    assert_close(distribution(theirs, NEW)[0], distribution(ours, NEW)[0], 1e-3)
    assert torch.equal(kernel.lengthscale, before)
    given = Kriging(X, Y, kernel=wrap(kernel), **FIXED)
    assert_close(distribution(given, NEW)[1], dense_kriging(X, Y, NEW, kernel="rbf", **FIXED)[1])


@pytest.mark.parametrize(
    "kernel",
    [
        kernels.MaternKernel(nu=1.5),
        kernels.RQKernel(ard_num_dims=2),
        kernels.ScaleKernel(kernels.MaternKernel()) + kernels.LinearKernel(),
        kernels.MaternKernel(active_dims=[0]) * kernels.RBFKernel(active_dims=[1]),
    ],
    ids=["radial", "rational", "sum", "product"],
)
def test_other_gpytorch_kernels_interpolate_and_predict(kernel):
    runs = points(40)
    model = Kriging(runs, response(runs), kernel=kernel).fit(num_starts=1)
    assert_close(distribution(model, runs)[0], response(runs), 1e-5)
    assert (distribution(model, NEW)[0] - response(NEW)).square().mean().sqrt() < 0.25 * Y.std()
    with pytest.raises(ValueError, match="needs a kernel given by name"):
        model.hyperparameters()


def test_an_input_transform_comes_first():
    model = Kriging(10**X, Y, trend="linear", input_transform=Log10([0, 1]), **FIXED)
    assert_close(
        distribution(model, 10**NEW)[0], dense_kriging(X, Y, NEW, trend="linear", **FIXED)[0]
    )


def test_repeated_runs():
    twice = torch.cat([X, X[3:5]])
    model = Kriging(twice, response(twice))
    assert torch.equal(distribution(model, NEW)[0], distribution(Kriging(X, Y), NEW)[0])
    different = torch.cat([Y, Y[3:5] + 0.5])
    with pytest.raises(ValueError, match=r"Rows 3 and 14 .* noise_variance=None"):
        Kriging(twice, different)
    assert Kriging(twice, different, noise_variance=None).noise_variance > 0.01


def test_nearly_repeated_runs_still_interpolate():
    runs = torch.cat([X, X[:3] + 1e-10, X[:3] + 1e-6])
    assert_close(distribution(Kriging(runs, response(runs)), runs)[0], response(runs), 1e-6)


@pytest.mark.parametrize("noise", [0.0, None, 0.1])
@pytest.mark.parametrize("trend", ["constant", "linear"])
def test_constant_outputs_give_that_constant(trend, noise):
    mean, covariance = distribution(Kriging(X, 0 * Y + 0.3, trend=trend, noise_variance=noise), NEW)
    assert (mean == 0.3).all()
    assert (covariance.diagonal() > 0).all()


def test_a_linear_trend_extrapolates_linear_data():
    model = Kriging(X, 2 + X @ double([3, -1]), trend="linear")
    assert_close(model.trend_coefficients, [2, 3, -1])
    assert_close(distribution(model, double([[100, 50]]))[0], [252])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"train_X": X[:, 0]}, "train_X must have shape n x d"),
        ({"train_X": X[None]}, "train_X must have shape n x d"),
        ({"train_X": [[1.0], [1.0, 2.0]]}, "train_X must be a tensor"),
        ({"train_Y": Y[1:]}, "train_Y must have shape 14"),
        ({"train_Y": X}, "train_Y must have shape 14"),
        ({"train_X": X.log()}, "train_X has NaN"),
        ({"train_Y": Y.where(torch.arange(14) != 6, torch.inf)}, "train_Y has NaN .* row 6"),
        ({"train_X": X[:0], "train_Y": Y[:0]}, "train_X is empty"),
        ({"train_X": X[:1], "train_Y": Y[:1]}, "at least 2 runs"),
        ({"train_X": X[:3], "train_Y": Y[:3], "trend": "linear"}, "at least 4 runs"),
        ({"train_X": X[:, [0, 0]], "trend": "linear"}, "does not determine a linear trend"),
        ({"trend": "quadratic"}, "trend must be one of"),
        ({"kernel": "gauss"}, "kernel must be one of"),
        ({"kernel": kernels.RBFKernel(batch_shape=torch.Size([2]))}, "kernel must have no batch"),
        ({"kernel": kernels.RBFKernel(ard_num_dims=3)}, "kernel has ard_num_dims=3"),
        ({"kernel": kernels.LinearKernel(), "lengthscale": 1.0}, "the kernel has none"),
        ({"lengthscale": [1.0, 2.0, 3.0]}, "lengthscale must be one number or 2"),
        ({"lengthscale": 0.0}, "lengthscale must be"),
        ({"variance": -1.0}, "variance must be a number"),
        ({"noise_variance": -1.0}, "noise_variance must be"),
        ({"lengthscale_bounds": (2.0, 1.0)}, "lengthscale_bounds must be"),
        ({"input_transform": Log10([0])}, "input_transform.* has NaN"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        Kriging(**{"train_X": X, "train_Y": Y} | changes)


def test_new_points_must_have_the_inputs_of_the_runs():
    with pytest.raises(ValueError, match="X must have shape batch x q x 2"):
        Kriging(X, Y, **FIXED).posterior(NEW[:, :1])
