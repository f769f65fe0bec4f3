"""A batch of models gives the values of a loop over them, in as many operations as one."""

from functools import cache

import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.sampling import SobolQMCNormalSampler
from criteria_support import CRITERIA, RUNS, SAMPLE, each, value_and_gradient
from foreign_support import BATCHES, BOTH, STANDARD, Textbook, foreign, runs_of_each
from gpytorch.means import ZeroMean
from math_support import assert_close, points
from meters import cuda_counts

import seqdesign_torch as sd

pytestmark = pytest.mark.filterwarnings("ignore:Data .* is not (standardized|contained)")
batch_of = cache(lambda kind, count=3: BATCHES[kind](count))
LEVELS = runs_of_each(3)[1].mean(1)


def levels(case, kind, index=slice(None)):
    level = LEVELS[index] if "fantasies" not in kind else 4.0
    return {name: level for name in ("best_f", "threshold") if name in case.options}


@pytest.mark.parametrize(
    ("case", "kind"),
    [
        pytest.param(case, kind, id=f"{case}-{kind}")
        for kind in BATCHES
        for case in each(lambda case: case.optimised or kind == "stock")  # noqa: B023
        if not (kind == "Log" and "environment" in case.options)
    ],
)
def test_values_and_gradients_are_the_loops(case, kind):
    batch, models = batch_of(kind)
    X, pending = case.points(2, 3, 2), case.points(3, 1, seed=3)
    found = value_and_gradient(case.build(batch, X_pending=pending, **levels(case, kind)), X)
    for i in (1, 2):
        criterion = case.build(models[i], X_pending=pending[i], **levels(case, kind, i))
        for actual, wanted in zip(found, value_and_gradient(criterion, X[:, i]), strict=True):
            assert_close(actual[:, i], wanted, 1e-4)


def test_each_model_may_have_its_own_sample_and_has_its_own_answers():
    batch, models = batch_of("stock")
    samples, X = points(120, seed=1).view(3, 40, 2), points(2, seed=2).view(2, 1, 1, 2)
    quantile = sd.QuantileVariance(batch, samples, 0.8)
    excursion = sd.ExcursionVariance(batch, samples, LEVELS)
    for i, model in enumerate(models):
        own = sd.QuantileVariance(model, samples[i], 0.8)
        assert_close(quantile(X)[:, i], own(X[:, 0]))
        assert_close(quantile.estimate[i], own.estimate)
        assert_close(excursion.doubt[i], sd.ExcursionVariance(model, samples[i], LEVELS[i]).doubt)
        assert_close(sd.leave_one_out(batch)[1][i], sd.leave_one_out(model)[1])


@pytest.mark.parametrize("name", ["LogQuantileVariance", "qLogAnalyticExpectedImprovement"])
@pytest.mark.parametrize("fantasy_batch", [1, 2])
def test_fantasies_of_one_output_broadcast_as_in_botorch(name, fantasy_batch):
    (case,) = each(lambda case: case.name == name)
    model, new = SingleTaskGP(RUNS, BOTH).eval(), case.points(fantasy_batch, 1).requires_grad_()
    fantasies = model.fantasize(new, SobolQMCNormalSampler(torch.Size([3]), seed=0))
    criterion, X = case.build(fantasies, output=1), case.points(2, 1, seed=4)
    values = criterion(X)
    assert values.shape == (3, 2)
    drawn = model.outcome_transform.untransform(fantasies.train_targets.detach().mT)[0]
    one = model.condition_on_observations(new[-1].detach(), drawn[2, -1, -1:])
    assert_close(values[2, 1], case.build(one, output=1)(X[1])[0], 1e-6)


@pytest.mark.parametrize(
    "case",
    each(lambda case: case.name in ("QuantileVariance", "LogMutualInformation")),
    ids=str,
)
def test_a_batch_goes_through_its_posterior_too(case):
    options = foreign("outputs, summed").options
    X, y = runs_of_each(3)
    Y, new = torch.stack([y, X.sum(-1)], -1), case.points(1, 2)
    batch, one = (case.build(SingleTaskGP(*x), **options) for x in ((X, Y), (X[2], Y[2])))
    assert_close(batch(new)[2], one(new)[0])


def test_a_plain_batch_may_share_its_runs_and_its_mean():
    y = torch.stack([STANDARD, -(STANDARD**2)])
    batch = Textbook(y=y)
    batch.mean_module = ZeroMean()
    found = sd.QuantileVariance(batch.double(), SAMPLE, 0.8)(SAMPLE[:1])
    assert_close(
        found[1], sd.QuantileVariance(Textbook(y=y[1]).double(), SAMPLE, 0.8)(SAMPLE[:1])[0]
    )


@pytest.mark.parametrize("case", CRITERIA, ids=str)
def test_ten_times_the_models_cost_no_more_calls(case):
    def counts(count):
        criterion, X = case.build(batch_of("Kriging fantasies", count)[0]), case.points(1, 1)
        return cuda_counts(lambda: value_and_gradient(criterion, X))

    few, many = counts(2), counts(4 if "Pseudo" in case.name else 20)
    # The sweep ends with its slowest row, and more rows may have a slower one.
    slack = 1.5 if "Quantile" in case.name else 1
    assert many.operations <= slack * few.operations
    assert many.waits <= slack * few.waits


def test_shapes_that_do_not_fit_the_models_are_named():
    batch = batch_of("stock")[0]
    with pytest.raises(ValueError, match=r"X must .* models have shape \(3,\)"):
        sd.LogPosteriorVariance(batch)(points(4).view(4, 1, 2))
    with pytest.raises(ValueError, match="X_mc must have shape n x d, or models x n x d"):
        sd.QuantileVariance(batch, SAMPLE.expand(2, -1, -1), 0.8)
    with pytest.raises(ValueError, match=r"threshold must .* each model, of shape \(3,\)"):
        sd.ExcursionVariance(batch, SAMPLE, LEVELS[:2])
    with pytest.raises(sd.UnsupportedModelError, match="batch of models, which only the criteria"):
        sd.joint_qei(batch, torch.stack(RUNS.aminmax(dim=0)), 2)
