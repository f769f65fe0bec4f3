"""Every criterion on any Gaussian model, against brute force on the model's own posterior."""

import copy

import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models import SingleTaskGP, SingleTaskVariationalGP
from botorch.models.transforms.outcome import StratifiedStandardize
from botorch.posteriors import GPyTorchPosterior
from criteria_support import ENVIRONMENT, RUNS, SAMPLE, each, value_and_gradient
from foreign_support import (
    FOREIGN,
    STANDARD,
    Dense,
    Foreign,
    Sparse,
    Textbook,
    foreign,
    informed,
    named_tasks,
    on_a_grid,
    sparse_kernel,
    stock,
)
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import BernoulliLikelihood, FixedNoiseGaussianLikelihood
from math_support import BOUNDS, assert_close, points

import seqdesign_torch as sd
from seqdesign_torch.errors import StudyWarning
from seqdesign_torch.models import joint

pytestmark = pytest.mark.filterwarnings("ignore:Data .* is not (standardized|contained)")
NEW, PENDING = points(1, seed=2), points(1, seed=3)
Z = torch.linspace(-6, 6, 2401, dtype=torch.float64)
MASS = (-(Z**2) / 2).softmax(0)
cdf = torch.special.ndtr


def lookahead(found, targets, noise=None):
    """Means, variances after the pending run, and slopes and variances after the new one too."""
    X = torch.cat([PENDING, NEW, targets])
    mean, covariance = found.joint(X)
    if noise is None:
        noise = (found.joint(X[:2], noisy=True)[1] - covariance[:2, :2]).diagonal()
    after = []
    for i in range(2):
        slopes = covariance[i] / (covariance[i, i] + noise[i]).sqrt()
        after.append(covariance := covariance - slopes.outer(slopes))
    return mean[2:], after[0][2:, 2:], slopes[2:], after[1][2:, 2:]


def quantile_variance(mean, slopes):
    level = (mean + Z[:, None] * slopes).sort(1).values[:, 32]
    return MASS @ (level - MASS @ level) ** 2


@pytest.mark.parametrize("name", FOREIGN)
def test_the_criteria_of_a_lookahead_equal_brute_force(name):
    found = foreign(name)
    mean, _, slopes, after = lookahead(found, SAMPLE)

    def value(kind, *arguments, **options):
        criterion = kind(found.model, *arguments, X_pending=PENDING, **options, **found.options)
        return criterion(NEW)[0]

    assert_close(value(sd.QuantileVariance, SAMPLE, 0.8), quantile_variance(mean, slopes), 1e-3)
    lines, sd_after = mean + Z[:, None] * slopes, after.diagonal().sqrt()
    share = MASS @ cdf((lines - lines.sort(1).values[:, 32, None]) / sd_after).mean(1)
    assert_close(value(sd.QuantileProbability, SAMPLE, 0.8), -(share - 0.2).abs(), 0, 1e-4)
    ones = torch.ones(len(SAMPLE))
    assert_close(
        value(sd.WeightedIntegratedVariance, SAMPLE, weights=ones), (slopes**2).mean(), 1e-5
    )
    assert_close(value(sd.LogPosteriorVariance).exp(), lookahead(found, NEW)[1][0, 0], 1e-5)

    # The fall is the variance, over both runs, of each point's probability.
    now = found.joint(SAMPLE)[1].diagonal()
    lines = mean + Z[:, None] * (now - after.diagonal()).sqrt()
    p = cdf((mean.median() - lines) / sd_after)
    fall = (MASS @ (p - MASS @ p) ** 2).mean()
    assert_close(value(sd.ExcursionVariance, SAMPLE, mean.median()), fall, 1e-4)

    rows, w = torch.cat([NEW[:, :1].expand(3, 1), ENVIRONMENT.points], 1), ENVIRONMENT.weights
    error = w @ lookahead(found, rows)[3] @ w
    assert_close(-value(sd.IntegratedPredictionError, ENVIRONMENT), error, 1e-5)
    both = found.joint(torch.cat([NEW, PENDING]))
    improvement = sd.multipoint_expected_improvement(*both, mean.median())
    assert_close(value(sd.qAnalyticExpectedImprovement, mean.median()), improvement, 1e-5)


@pytest.mark.parametrize("name", ["deep kernel", "variational", "tasks", "list, summed"])
def test_integrated_ei_equals_a_simulation(name):
    found = foreign(name)
    runs = points(16, seed=7)[1::2] if name == "tasks" else RUNS
    controls = torch.cat([BOUNDS[:1, 0] - 0.5, runs[:, 0]])
    mean, covariance = found.joint(torch.cartesian_prod(controls, ENVIRONMENT.points[:, 0]))
    average = torch.kron(torch.eye(len(controls)).double(), ENVIRONMENT.weights[None])
    values, vectors = torch.linalg.eigh(average @ covariance @ average.T)
    normal = torch.randn(10**5, len(values), generator=torch.Generator().manual_seed(0)).double()
    draws = average @ mean + (normal * values.clamp_min(0).sqrt()) @ vectors.T
    gain = (draws[:, 0] - draws[:, 1:].amax(1)).clamp_min(0)
    criterion = sd.IntegratedExpectedImprovement(
        found.model, ENVIRONMENT, num_samples=4096, **found.options
    )
    assert gain.mean() > 0
    assert abs(criterion(controls[:1, None]) - gain.mean()) < 0.015 * gain.std()


class _Renamed(Textbook):
    """The same model, but for the names by which its kernel and mean would be found."""

    def __init__(self):
        super().__init__()
        self.kernel, self.trend = self.covar_module, self.mean_module
        del self.covar_module, self.mean_module

    def forward(self, x):
        return MultivariateNormal(self.trend(x), self.kernel(x))


@pytest.mark.parametrize("case", each(lambda case: case.optimised), ids=str)
def test_a_forward_that_is_not_taken_apart_gives_the_same_values(case):
    X, pending = case.points(2, 2), case.points(1, seed=3)
    plain, whole = (case.build(m.double(), X_pending=pending) for m in (Textbook(), _Renamed()))
    for actual, wanted in zip(*(value_and_gradient(c, X) for c in (whole, plain)), strict=True):
        assert_close(actual, wanted, 1e-5)


@pytest.mark.parametrize("name", ["variational", "plain variational", "tasks", "outputs, summed"])
@pytest.mark.parametrize("case", each(lambda case: case.optimised), ids=str)
def test_a_criterion_has_the_right_gradient_or_names_what_the_model_lacks(case, name):
    found, X = foreign(name), case.points(1, 2)
    needs = "leave-one-out" * ("Pseudo" in case.name or "WeightedIntegrated" in case.name)
    needs = needs or "its runs" * (
        "IntegratedExpected" in case.name or "Global" in case.name or "repulsion" in case.options
    )
    if needs in found.lacks:
        with pytest.raises(
            sd.UnsupportedModelError, match=f"{type(found.model).__name__}.*{needs}"
        ):
            case.build(found.model, **found.options)
        return
    criterion = case.build(found.model, **found.options)
    value, gradient = value_and_gradient(criterion, X)
    step = 1e-4 * case.points(1, 2, seed=4) / 4
    change = criterion(X + step) - criterion(X - step)
    assert_close(2 * (gradient * step).sum(), change.detach()[0], 2e-3)
    if "Analytic" not in case.name:  # which calls the user's model, with GPyTorch's own caches
        assert_close(value_and_gradient(copy.deepcopy(criterion), X)[0], value, 1e-9)


@pytest.mark.parametrize("name", ["deep kernel", "variational"])
def test_no_call_of_the_model_has_more_points_than_a_block(name, monkeypatch):
    def build():
        return sd.LogQuantileVariance(foreign(name).model, SAMPLE, 0.8, X_pending=PENDING)

    X, sizes = points(12, seed=2).view(6, 2, 2), []
    criterion = build()
    whole, kind = value_and_gradient(criterion, X), type(criterion._current.prior.kernel)
    forward = kind.forward
    monkeypatch.setattr(joint, "_BLOCK", 10)
    monkeypatch.setattr(
        kind, "forward", lambda self, Z, **k: sizes.append(len(Z)) or forward(self, Z, **k)
    )
    for actual, wanted in zip(value_and_gradient(build(), X), whole, strict=True):
        assert_close(actual, wanted, 1e-7)
    assert max(sizes) == 10


@pytest.mark.parametrize("summed", [False, True])
def test_learnt_additional_noise_counts_once(summed):
    """As in the model's own runs. BoTorch's `observation_noise=True` counts it twice."""

    def build(X, y):
        known = torch.full_like(y, 0.01)
        likelihood = FixedNoiseGaussianLikelihood(known, learn_additional_noise=True)
        likelihood.second_noise = 0.3
        return SingleTaskGP(X / 4, y[:, None], likelihood=likelihood, outcome_transform=None).eval()

    model = build(RUNS, STANDARD)
    same = ScalarizedPosteriorTransform(torch.ones(1).double())
    options = {"posterior_transform": same} if summed else {}
    # The next mean is linear in the new output, so two models with one more run give its lines.
    one, zero = (
        Foreign(build(torch.cat([RUNS, NEW]), torch.cat([STANDARD, STANDARD.new_full((1,), y)])))
        for y in (1, 0)
    )
    spread = (Foreign(model).joint(NEW / 4)[1][0] + 0.31).sqrt()
    slopes = (one.joint(SAMPLE / 4)[0] - zero.joint(SAMPLE / 4)[0]) * spread
    wanted = quantile_variance(Foreign(model).joint(SAMPLE / 4)[0], slopes)
    assert_close(sd.QuantileVariance(model, SAMPLE / 4, 0.8, **options)(NEW / 4)[0], wanted, 1e-3)


def test_leave_one_out_of_a_task_keeps_the_other_tasks_runs():
    model = copy.deepcopy(foreign("tasks").model)
    model._output_tasks, model._num_outputs = [1], 1
    mean, variance = sd.leave_one_out(model)
    Z, y = model.train_inputs[0], model.train_targets
    model.set_train_data(Z[:-1], y[:-1], strict=False)
    wanted = model.posterior(points(16, seed=7)[-1:], observation_noise=True)
    assert len(mean) == 8
    assert_close(mean[-1], wanted.mean[0, 0].detach(), 1e-6)
    assert_close(variance[-1], wanted.variance[0, 0].detach(), 1e-6)


@pytest.mark.parametrize("name", ["deep kernel", "variational"])
def test_the_proposal_functions_take_them(name):
    model = foreign(name).model
    criterion = sd.qLogAnalyticExpectedImprovement(model, 1.0)
    X = sd.kriging_believer(model, BOUNDS, 1, best_f=1.0)
    assert criterion(X) >= criterion(SAMPLE[:, None]).max()


@pytest.mark.parametrize("weights", [[0.0, 1.0], [2.0, -1.0]])
def test_tasks_that_are_standardised_apart_keep_their_own_units(weights):
    """BoTorch's posterior has them right only if it is given the column of tasks."""
    model = named_tasks(outcome_transform=StratifiedStandardize(-1, torch.tensor([2, 5])))
    X, weights = torch.cat([NEW, PENDING]) / 4, torch.tensor(weights).double()
    rows = torch.cat([torch.cat([X, X.new_full((2, 1), task)], 1) for task in (2, 5)])
    mean, covariance = Foreign(model).joint(rows)
    mix = torch.kron(weights[None], torch.eye(2).double())
    mean, covariance = mix @ mean, mix @ covariance @ mix.T
    summed = {"posterior_transform": ScalarizedPosteriorTransform(weights)}
    options = summed if weights[0] else {"output": 1}
    found = sd.qAnalyticExpectedImprovement(model, mean[0], **options)(X)[0]
    assert_close(found, sd.multipoint_expected_improvement(mean, covariance, mean[0]), 1e-6)
    assert_close(sd.LogPosteriorVariance(model, **options)(X[:1])[0], covariance[0, 0].log(), 1e-6)


def test_a_posterior_that_changes_nothing_keeps_leave_one_out():
    class Passing(sd.Kriging):
        def posterior(self, X, **options):
            return super().posterior(X, **options)

    model = Passing(RUNS, STANDARD)
    assert_close(sd.leave_one_out(model)[1], sd.leave_one_out(sd.Kriging(RUNS, STANDARD))[1])
    assert model.moments.scatter is None


def test_a_sparse_model_can_be_copied_and_still_be_trained():
    model = sparse_kernel().float()
    criterion = sd.LogPosteriorVariance(model)
    assert_close(copy.deepcopy(criterion)(NEW), criterion(NEW), 1e-5)
    assert all(x.requires_grad and x.dtype == torch.float32 for x in model.parameters())


def test_a_missing_likelihood_is_said():
    model = informed(Sparse())
    del model.likelihood
    with pytest.warns(StudyWarning, match="holds no likelihood.*model.likelihood = "):
        sd.QuantileVariance(model, SAMPLE, 0.8)(NEW)


class _Marginals(SingleTaskGP):
    def posterior(self, X, **options):
        normal = super().posterior(X, **options).distribution
        return GPyTorchPosterior(MultivariateNormal(normal.mean, normal.variance.diag_embed()))


class _ByOwnRange(torch.nn.Module):
    def forward(self, x):
        return x / x.amax(-2, keepdim=True)


@pytest.mark.parametrize(
    ("reason", "build"),
    [
        ("a new run's output is not Gaussian", lambda: SingleTaskVariationalGP(
            RUNS / 4, likelihood=BernoulliLikelihood())),
        ("depends on the points asked with it", lambda: Textbook(features=_ByOwnRange())),
        ("no covariances", lambda: _Marginals(RUNS, STANDARD[:, None])),
        ("singular. Give .*to_linear_operator", lambda: stock(Dense)),
        ("grid moves .* grid_bounds=", on_a_grid),
        ("takes several tensors", lambda: Textbook((RUNS, RUNS[:, :1]))),
    ],
)  # fmt: skip
def test_what_is_no_gaussian_process_is_refused(reason, build):
    with pytest.raises(sd.UnsupportedModelError, match=reason):
        sd.QuantileVariance(build().double(), SAMPLE, 0.8)
