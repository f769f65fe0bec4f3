"""The criteria for a mean response, against dense algebra on every (control, support) row."""

import numpy as np
import pytest
import torch
from botorch.models.transforms import Warp
from criteria_support import value_and_gradient
from gpytorch.kernels import MaternKernel
from math_support import (
    BOUNDS,
    REBUILDABLE,
    Rebuildable,
    assert_close,
    case_name,
    distribution,
    double,
    points,
    reference,
    reference_model,
    response,
    stock_model,
    unit_points,
)
from scipy import stats

from seqdesign_torch import (
    Environment,
    IntegratedExpectedImprovement,
    IntegratedPredictionError,
    Kriging,
    LogIntegratedExpectedImprovement,
    LogIntegratedPredictionError,
    propose_integrated,
)
from seqdesign_torch.inputs.scale import Scale
from seqdesign_torch.models import averaged
from seqdesign_torch.models.adapter import moments_of
from seqdesign_torch.models.moments import Prior

ENVIRONMENT = Environment([1], [2.3, 3.0, 3.8], [1, 2, 1])
X, NEW = points(10), points(4, seed=2)
Y = response(X)


def mean_response(model, controls):
    """The mean and covariance of L at `controls`."""
    mean, covariance = distribution(model, torch.cartesian_prod(controls, ENVIRONMENT.points[:, 0]))
    average = torch.block_diag(*[ENVIRONMENT.weights] * len(controls))
    return (average @ mean).numpy(), (average @ covariance @ average.T).numpy()


def simulated_improvement(model, known, controls, sign, dof=None):
    mean, covariance = mean_response(model, torch.cat([controls, known]))
    normal = stats.qmc.MultivariateNormalQMC(0 * mean, covariance, seed=1).random(2**16)
    if dof:
        normal *= np.sqrt(dof / np.random.default_rng(1).chisquare(dof, (len(normal), 1)))
    new, old = np.split(sign * (mean + normal), [len(controls)], axis=1)
    return (new - old.max(1, keepdims=True)).clip(0).mean(0)


@pytest.mark.parametrize("case", reference("integrated"), ids=case_name)
def test_values_match_the_reference(case):
    model, dims = reference_model(case, variance=None), case["env_dims"].long().tolist()
    environment = Environment(dims, case["env_points"], case["env_weights"])
    rows = case["candidates"][:, None]
    controls = rows[..., [i for i in range(rows.shape[-1]) if i not in dims]]
    assert_close(model.variance, case["variance"], 1e-6)
    error = IntegratedPredictionError(model, environment)(rows)
    assert_close(-error / case["prediction_error"], 1.0, 1e-6)
    criterion = IntegratedExpectedImprovement(model, environment, maximize=False, num_samples=2**14)
    assert_close(criterion(controls) / case["ei"], 1.0, 0.02)


@pytest.mark.parametrize("kind", [*REBUILDABLE, "student", "radial"])
@pytest.mark.parametrize(("sign", "pending"), [(1, 0), (-1, 2)])
def test_improvement_matches_simulation(kind, sign, pending):
    # With few runs an improvement is likely enough for plain simulation to measure it.
    runs, y = X[:6], Y[:6]
    if kind == "student":
        model, dof = Kriging(runs, y, lengthscale=[1.3, 0.9]), 5
    elif kind == "radial":
        model, dof = Kriging(runs, y, kernel=MaternKernel(), lengthscale=1.0, variance=6.0), None
    else:
        model, dof = Rebuildable(kind, 6).model, None
    controls, running = double(np.linspace(-1, 3, 9)), double([[-0.9], [2.8]])[:pending]
    criterion = IntegratedExpectedImprovement(
        model, ENVIRONMENT, maximize=sign > 0, num_samples=2**13, X_pending=running
    )
    known = torch.cat([runs[:, 0], running[:, 0]])
    expected = simulated_improvement(model, known, controls, sign, dof)
    assert_close(criterion(controls[:, None, None]), expected, 0.02)


@pytest.mark.parametrize("kind", REBUILDABLE)
def test_prediction_error_matches_rebuilding_the_model(kind):
    setting = Rebuildable(kind)
    criterion = IntegratedPredictionError(setting.model, ENVIRONMENT, X_pending=NEW[:1])
    for row in NEW[1:]:
        rebuilt = setting.with_runs(torch.stack([NEW[0], row]), Y[:2])
        assert_close(-criterion(row[None]), mean_response(rebuilt, row[:1])[1][0], 1e-6)


@pytest.mark.parametrize(("runs", "factor"), [(3, 1.0), (4, 3.0), (10, 9 / 7)])
def test_an_estimated_variance_inflates_the_error_once_its_distribution_has_a_mean(runs, factor):
    estimated = Kriging(X[:runs], Y[:runs], lengthscale=1.0)
    given = Kriging(X[:runs], Y[:runs], lengthscale=1.0, variance=estimated.variance)
    wide, plain = (IntegratedPredictionError(m, ENVIRONMENT)(NEW) for m in (estimated, given))
    assert_close(wide, factor * plain)


RUNS4 = unit_points(16, 4)
Y4 = (3 * RUNS4).sin() @ double([1, 2, 3, 4]) + 4 * RUNS4[:, 0] * RUNS4[:, 1]
SKEW = Scale.of(double([[0.02] * 4, [0.3] * 4, [1.0] * 4]))
PRODUCTS = {
    "linear trend": lambda: Kriging(RUNS4, Y4, trend="linear", lengthscale=[0.5, 0.6, 0.7, 0.8]),
    "warped": lambda: Kriging(RUNS4, Y4, trend="linear", lengthscale=0.6, input_transform=SKEW),
    "matern": lambda: Kriging(RUNS4, Y4, kernel="matern", lengthscale=0.6, noise_variance=0.1),
    "anova": lambda: Kriging(RUNS4, Y4, kernel="anova_matern52", lengthscale=0.6),
    "stock": lambda: stock_model(RUNS4, Y4),
}


@pytest.mark.parametrize("name", PRODUCTS)
@pytest.mark.parametrize("kind", [LogIntegratedExpectedImprovement, LogIntegratedPredictionError])
def test_the_factored_path_equals_the_general_one(name, kind, monkeypatch):
    model, rows = PRODUCTS[name](), unit_points(5, 4, seed=1)
    environment = Environment([3, 0], unit_points(4, 2, seed=2), [1, 0, 2, 3])
    new = rows[1:, 1:3] if kind is LogIntegratedExpectedImprovement else rows[1:]
    factored = kind(model, environment, X_pending=rows[:1])
    monkeypatch.setattr(averaged, "_factorises", lambda prior: False)
    general = kind(model, environment, X_pending=rows[:1])
    assert type(factored._response) is not type(general._response)
    for batches in (new[:, None], new.reshape(2, 2, -1)):
        results = (value_and_gradient(criterion, batches) for criterion in (factored, general))
        for actual, expected in zip(*results, strict=True):
            assert_close(actual, expected, 1e-6)


@pytest.mark.parametrize(
    "options",
    [{"covar_module": MaternKernel()}, {"input_transform": Warp(2, [0, 1], bounds=BOUNDS)}],
    ids=["radial kernel", "other transform"],
)
def test_any_kernel_or_transform_gives_the_true_mean_response(options):
    model = stock_model(X, Y, **options)
    process = averaged.averaged(moments_of(model), [1], ENVIRONMENT.points, ENVIRONMENT.weights)
    at, (mean, covariance) = process.project(NEW[:, :1]), mean_response(model, NEW[:, 0])
    assert_close(at.mean, mean)
    assert_close(at.variance, covariance.diagonal())
    assert_close(process.covariance(at, at), covariance)


def test_the_factored_cost_of_a_candidate_is_free_of_the_support(monkeypatch):
    model, covariance = Kriging(X, Y, lengthscale=1.0), Prior.covariance
    environments = [Environment([1], np.linspace(2, 4, size)) for size in (3, 1000)]
    criteria = [LogIntegratedExpectedImprovement(model, e) for e in environments]
    counts = []

    def counted(self, first, second):
        result = covariance(self, first, second)
        counts[-1] += result.numel()
        return result

    monkeypatch.setattr(Prior, "covariance", counted)
    for criterion in criteria:
        counts.append(0)
        criterion(NEW[:, None, :1])
    assert counts[0] == counts[1] > 0


@pytest.mark.parametrize("kernel", ["matern52", "rbf", MaternKernel()], ids=["52", "rbf", "radial"])
def test_clustered_controls_and_runs_on_the_support_stay_finite(kernel):
    controls = 1 + double([0, 1e-12, 1e-9, 1e-6, 1e-4, 1e-2])
    cluster = torch.cartesian_prod(controls, ENVIRONMENT.points[:, 0])
    runs = torch.cat([X, cluster])
    model = Kriging(runs, response(runs), kernel=kernel, lengthscale=1.0)
    rows = torch.cat([cluster[::2], NEW])
    improvement = LogIntegratedExpectedImprovement(model, ENVIRONMENT, X_pending=cluster[:4])
    error = LogIntegratedPredictionError(model, ENVIRONMENT, X_pending=cluster[:4])
    gain, slope = value_and_gradient(improvement, rows[:, None, :1])
    for result in (gain, slope, *value_and_gradient(error, rows[:, None])):
        assert result.isfinite().all()
    assert gain[:-4].max().exp() < 1e-4


def test_whole_rows_ignore_the_environment():
    model = Kriging(X, Y, lengthscale=1.0)
    plain = IntegratedExpectedImprovement(model, ENVIRONMENT, X_pending=NEW[:1, :1].tolist())
    whole = IntegratedExpectedImprovement(model, ENVIRONMENT, X_pending=NEW[:1], whole_rows=True)
    assert_close(whole(NEW[:, None]), plain(NEW[:, None, :1]))
    with pytest.raises(ValueError, match="X must have shape batch x q x 1"):
        plain(NEW[:, None])


@pytest.mark.parametrize(("kind", "maximize"), [("kriging", True), ("stock", False)])
def test_propose_integrated_takes_both_steps_as_a_grid_does(kind, maximize):
    model = Rebuildable(kind).model
    options = {"maximize": maximize, "num_samples": 1024}
    row = propose_integrated(model, ENVIRONMENT, BOUNDS, **options)
    controls, environments = (double(np.linspace(*ends, 101)) for ends in BOUNDS.T.tolist())
    improvement = IntegratedExpectedImprovement(model, ENVIRONMENT, **options)
    assert improvement(row[:, :1]) > 0.98 * improvement(controls[:, None, None]).max()
    error = IntegratedPredictionError(model, ENVIRONMENT)
    assert (
        -error(row) < -1.001 * error(torch.cartesian_prod(row[:, 0], environments)[:, None]).max()
    )


def test_propose_integrated_makes_seeded_batches():
    model = Kriging(X, Y, lengthscale=[1.3, 0.9])
    rows = propose_integrated(model, ENVIRONMENT, BOUNDS.tolist(), 2, X_pending=NEW[:1], seed=3)
    assert ((BOUNDS[0] <= rows) & (rows <= BOUNDS[1])).all()
    assert torch.pdist(torch.cat([NEW[:1], rows])).min() > 1e-2
    first = propose_integrated(model, ENVIRONMENT, BOUNDS, X_pending=NEW[:1], seed=3)
    assert torch.equal(first, rows[:1])


@pytest.mark.parametrize("kind", [IntegratedExpectedImprovement, IntegratedPredictionError])
@pytest.mark.parametrize(
    ("environment", "message"),
    [
        (Environment([0, 1], NEW), "leave at least one as a control"),
        (Environment([2], [1.0]), "column 2, but there are 2 inputs"),
        (Environment([1, -1], NEW), "a column twice"),
        (Environment(["wind"], [1.0]), "outside a Study, use its index"),
        ([1], "environment must be an Environment"),
    ],
)
def test_an_environment_must_suit_the_model(kind, environment, message):
    with pytest.raises(ValueError, match=message):
        kind(Kriging(X, Y, lengthscale=1.0), environment)
