"""Every criterion on lists, several outputs, ensembles and outcome transforms."""

import copy
import math

import pytest
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.acquisition.input_constructors import get_acqf_input_constructor
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.optim import optimize_acqf
from criteria_support import CRITERIA, ENVIRONMENT, RUNS, SAMPLE, each, value_and_gradient
from math_support import BOUNDS, assert_close, double, points, response
from model_support import COMPOSITES, SEVERAL_OUTPUTS, TRANSFORMED

import seqdesign_torch as sd

pytestmark = pytest.mark.filterwarnings("ignore:Data .outcome observations. is not standardized")
Y = response(RUNS) + 2  # positive, for the transforms
BEST = Y.max()
SOME = ["two outputs", "MAP ensemble", "Log, standardised"]


def averages(case):
    return "environment" in case.options


def levels(case, own=lambda y: y):
    given = {"best_f": BEST, "threshold": Y.mean()}
    return {name: own(level) for name, level in given.items() if name in case.options}


def built(case, model, own=lambda y: y, **options):
    return case.build(model, **options | levels(case, own))


def pairs(cases, kinds):
    return [
        pytest.param(case, kind, id=f"{case}-{kind}")
        for case in cases
        for kind in kinds
        if not (averages(case) and kind in TRANSFORMED)
    ]


@pytest.mark.parametrize(("case", "kind"), pairs(CRITERIA, COMPOSITES))
def test_the_value_is_the_mean_of_that_on_the_plain_parts(case, kind):
    model, parts, options, own = COMPOSITES[kind](RUNS, Y)
    X, pending = case.points(3, 2), case.points(1, seed=5)
    plain = [built(case, part, own, X_pending=pending) for part in parts]

    def mean(X):
        values = torch.stack([criterion(X) for criterion in plain])
        if case.name == "LogIntegratedPredictionError":  # minus the logarithm of an error
            return math.log(len(parts)) - (-values).logsumexp(0)
        return (
            values.logsumexp(0) - math.log(len(parts))
            if "Log" in case.name or plain[0]._log
            else values.mean(0)
        )

    criterion = built(case, model, X_pending=pending, **options)
    for actual, expected in zip(
        value_and_gradient(criterion, X), value_and_gradient(mean, X), strict=True
    ):
        assert_close(actual, expected, 1e-5)
    assert torch.equal(copy.deepcopy(criterion)(X), criterion(X))


@pytest.mark.filterwarnings("ignore:Optimization failed")
@pytest.mark.parametrize(("case", "kind"), pairs(each(lambda c: c.optimised and c.smooth), SOME))
def test_optimize_acqf_climbs(case, kind):
    model, _, options, _ = COMPOSITES[kind](RUNS, Y)
    criterion, starts = built(case, model, **options), case.points(2, 1)
    X, value = optimize_acqf(
        criterion, case.bounds, 1, 2, batch_initial_conditions=starts, options={"maxiter": 4}
    )
    assert value > criterion(starts).max()
    assert_close(criterion(X), value[None], 1e-9, 1e-12)


@pytest.mark.parametrize(("case", "kind"), pairs(each(lambda c: c.optimised and c.in_ax), SOME))
def test_ax_builds_the_criterion_that_a_user_would(case, kind):
    model, _, options, _ = COMPOSITES[kind](RUNS, Y)
    weights = double([0.0, 1.0] if options else [1.0])
    arguments = get_acqf_input_constructor(case.kind)(
        model=model,
        training_data=None,
        posterior_transform=ScalarizedPosteriorTransform(weights),
        **case.options | {"bounds": BOUNDS.T.tolist()} | levels(case),
    )
    X = points(3, seed=2)[:, None]
    expected = built(case, model, **options)(X[..., : case.columns])
    assert_close(case.kind(**arguments)(X), expected, 1e-6)


@pytest.mark.parametrize("kind", TRANSFORMED)
def test_the_estimate_is_in_the_users_units(kind):
    model, (part,), _, own = TRANSFORMED[kind](RUNS, Y)
    estimate = sd.QuantileVariance(model, SAMPLE, 0.8).estimate
    assert_close(own(estimate), part.posterior(SAMPLE).mean.flatten().sort().values[32])


@pytest.mark.parametrize("case", each(averages), ids=str)
def test_a_mean_response_refuses_a_transform_by_name(case):
    with pytest.raises(sd.UnsupportedModelError, match="Bilog"):
        case.build(TRANSFORMED["Bilog"](RUNS, Y).model)


@pytest.mark.parametrize("kind", SEVERAL_OUTPUTS)
@pytest.mark.parametrize("case", each(lambda case: case.optimised), ids=str)
def test_several_outputs_need_a_valid_index(case, kind):
    model = SEVERAL_OUTPUTS[kind](RUNS, Y).model
    with pytest.raises(sd.UnsupportedModelError, match="say which with output="):
        case.build(model)
    with pytest.raises(ValueError, match="output must be between"):
        case.build(model, output=2)


@pytest.mark.parametrize("kind", SOME)
def test_the_proposal_functions_take_them_too(kind):
    model, _, options, _ = COMPOSITES[kind](RUNS, Y)
    X = sd.stepwise_qei(model, BOUNDS, 2, best_f=BEST, **options)
    criterion = sd.qLogAnalyticExpectedImprovement(model, BEST, **options)
    assert criterion(X) > criterion(points(64, seed=3).view(32, 2, 2)).max()
    if kind not in TRANSFORMED:
        assert sd.propose_integrated(model, ENVIRONMENT, BOUNDS, **options).shape == (1, 2)


def bowl(X):
    return 1 + (X[:, 0] - 0.3) ** 2 + X[:, 1]


@pytest.mark.parametrize("kind", ["fully Bayesian", "MAP ensemble", "Log, standardised"])
@pytest.mark.parametrize(
    ("goal", "truth", "allowed"),
    [
        (sd.Quantile(0.5, sample_size=50, num_candidates=20), 1.6233, 0.05),
        (sd.Minimize(), 1.0, 0.1),
        (sd.Minimize(sd.Environment([1], [0.2, 0.8])), 1.5, 0.1),
        (sd.Emulate(), 0.0, 0.25),
    ],
    ids=["quantile", "minimum", "mean response", "emulator"],
)
def test_a_study_takes_them_as_its_model(goal, truth, allowed, kind):
    def fit(X, Y):
        return COMPOSITES[kind](X, Y[:, 0]).model

    study = sd.Study(goal, {"a": (0, 1), "b": (0, 1)}, n_init=14, seed=0, model=fit)
    if getattr(goal, "environment", None) and kind in TRANSFORMED:
        with pytest.raises(sd.UnsupportedModelError, match="Log"):
            study.run(bowl, 16, progress=False)
        return
    result = study.run(bowl, 16, progress=False)
    assert abs(result.estimate - truth) < allowed
    assert type(result.model) is type(fit(result.X, result.Y))


@pytest.mark.parametrize("case", CRITERIA, ids=str)
def test_kriging_of_a_logarithm_is_a_gaussian_model_in_the_users_units(case):
    model, X = sd.Kriging(RUNS, Y, output_scale="log").fit(), case.points(3, 1)
    criterion = built(case, model)
    assert all(part.isfinite().all() for part in value_and_gradient(criterion, X))
    if case.name == "qLogAnalyticExpectedImprovement":
        assert_close(criterion(X), LogExpectedImprovement(model, BEST)(X), 1e-6)
    if case.name == "LogPosteriorVariance" and not case.options:
        assert_close(criterion(X), model.posterior(X).variance.log().flatten(), 1e-6)
