"""The forms of options, their refusals, and the default sample. No model is fitted here."""

import numpy as np
import pandas as pd
import pytest
import torch
from ax_support import KIND, UNIT, WIDTH, Choice, Range, client_with, proposed, strategy
from botorch.acquisition import qLogExpectedImprovement
from botorch.exceptions.errors import UnsupportedError
from scipy import stats

import seqdesign_torch as sd
from seqdesign_torch.ax.options import plain_options
from seqdesign_torch.ax.sample import uniform_sample

QUANTILE, MEAN = sd.LogQuantileVariance, sd.LogIntegratedExpectedImprovement
EXCURSION, EI = sd.LogExcursionVariance, sd.qLogAnalyticExpectedImprovement
RATE, COUNT = Range("r", (1e-3, 10), "float", None, "log"), Range("n", (1, 4), "int")
PARAMETERS = [*UNIT, KIND, WIDTH, RATE, COUNT, Choice("f", [3], "int")]
GOOD = {"a": [0.1, 0.2], "b": 0.5, "k": "x", "w": 4, "r": 1, "n": 2}


def fresh(design, parameters=PARAMETERS, linear=("a + b <= 1",), objective="-cost"):
    return client_with(design, None, parameters, [], objective, list(linear))


@pytest.mark.parametrize(
    "X_mc",
    [
        {"a": torch.tensor([0.5, 0.25]), "k": np.array(["x", "y"])},
        pd.DataFrame({"k": pd.Categorical(["x", "y"]), "a": [0.5, 0.25]}, index=[7, 3]),
        [{"a": np.float32(0.5), "k": np.str_("x")}, {"k": "y", "a": torch.tensor(0.25)}],
    ],
    ids=["columns", "frame", "rows"],
)
def test_points_in_any_form_become_plain_data(X_mc):
    options = plain_options(EXCURSION, {"X_mc": X_mc, "threshold": torch.tensor(2.0)})
    assert options == {"X_mc": {"a": [0.5, 0.25], "k": ["x", "y"]}, "threshold": 2}
    assert {type(x) for column in options["X_mc"].values() for x in column} == {float, str}


@pytest.mark.parametrize(
    ("criterion", "options", "message"),
    [
        (qLogExpectedImprovement, {}, "criterion must be the class of one"),
        (sd.CostWeighted, {}, "does not serve in Ax"),
        (QUANTILE, {"alfa": 0.9}, "alfa is no option .* Did you mean 'alpha'"),
        (QUANTILE, {}, "alpha is missing"),
        (QUANTILE, {"alpha": 90}, "alpha must lie strictly between"),
        (QUANTILE, {"alpha": 0.9, "X_mc": GOOD}, "X_mc has 2 points, too few"),
        (QUANTILE, {"alpha": 0.9, "X_mc": torch.zeros(50, 2)}, "X_mc must hold points by param"),
        (QUANTILE, {"alpha": 0.5, "X_mc": GOOD | {"b": [1, 2, 3]}}, "X_mc must have columns of"),
        (EXCURSION, {"threshold": float("nan")}, "threshold"),
        (EXCURSION, {"threshold": 1, "weights": [1, 2]}, "weights belong to the rows of X_mc"),
        (EXCURSION, {"threshold": 1, "X_mc": GOOD, "weights": [1]}, "weights must have shape"),
        (EI, {"maximize": False}, "maximize is no option in Ax: write the objective"),
        (EI, {"n_init": 2.5}, "n_init must be a whole number"),
        (EI, {"surrogate": "kriging"}, "surrogate must be a model's class"),
        (EI, {"optimizer_options": 4}, "optimizer_options must be a dict"),
        (MEAN, {"environment": {"a": (0, 1)}}, "a range or two points. Give Environment.indep"),
        (MEAN, {"environment": sd.Environment([1], [0.5])}, "environment must name its param"),
        (MEAN, {"environment": sd.Environment.tolerances({"a": (0, 1)})}, "holds tolerances"),
        (MEAN, {"environment": sd.Environment(["b"], [0.5]), "weights": [1]}, "give them to it"),
    ],
)
def test_a_bad_option_is_refused_at_once(criterion, options, message):
    with pytest.raises(ValueError, match=message):
        strategy(criterion, **options)


@pytest.mark.parametrize(
    ("argument", "points", "message"),
    [
        ("X_mc", GOOD | {"K": "x"}, "X_mc has 'K', which is no parameter. Did you mean 'k'"),
        ("X_mc", {"a": [0.1, 0.2]}, "X_mc has no b, k, w, r, n"),
        ("X_mc", GOOD | {"k": ["x", "q"]}, "has 'q' in row 1; it must be one of 'x', 'y', 'z'"),
        ("X_mc", GOOD | {"w": 3}, r"X_mc\['w'\] has 3 in row 0; it must be one of 1.0"),
        ("X_mc", GOOD | {"f": 4}, "it must be one of 3"),
        ("X_mc", GOOD | {"n": 1.5}, "a whole number"),
        ("X_mc", GOOD | {"r": -1}, "above zero"),
        ("X_mc", GOOD | {"b": [0.5, None]}, "has None in row 1; it must be a finite number"),
        ("X_mc", GOOD | {"r": [1, 50]}, "X_mc lies outside the range of r, 0.001 to 10: 50%"),
        ("X_mc", GOOD | {"b": 0.95}, "X_mc lies outside ParameterConstraint"),
        ("candidates", GOOD | {"a": np.linspace(-0.001, 0.5, 50)}, "outside the range of a"),
        ("environment", {"b": [0.5, 20]}, "environment lies outside the range of b"),
        ("environment", GOOD, "leave at least one as a control"),
        ("environment", {"f": [3]}, "environment has f, which Ax does not vary"),
    ],
)
def test_points_that_do_not_suit_the_space_are_refused_before_any_trial(argument, points, message):
    kinds = {"X_mc": sd.LogWeightedIntegratedVariance, "candidates": sd.LogMutualInformation}
    client = fresh(strategy(kinds.get(argument, MEAN), **{argument: points}))
    with pytest.raises(ValueError, match=message):
        proposed(client)
    assert not client._experiment.trials


@pytest.mark.parametrize(
    ("criterion", "objective", "limits", "message"),
    [
        (EI, "-cost, -mass", None, "objective lists several metrics"),
        (EI, "-cost", ["mass <= 3"], "constraints on outcomes"),
        (sd.LogPosteriorVariance, "cost + mass", None, "make the objective one metric"),
    ],
)
def test_what_no_criterion_serves_is_refused_before_any_trial(
    criterion, objective, limits, message
):
    client = fresh(strategy(criterion))
    client.configure_optimization(objective, limits)
    with pytest.raises(UnsupportedError, match=message):
        proposed(client)


def test_tails_and_rounded_steps_are_taken():
    weather = sd.Environment.independent({"a": stats.norm(0.5, 0.2), "s": [0.3, 0.7]})
    assert weather.points.max() > 1.3
    steps = Range("s", (0, 1), "float", step_size=0.1)
    assert proposed(fresh(strategy(MEAN, environment=weather), [*UNIT, steps]))


def sample_of(parameters, constraint, **held):
    from ax.core.parameter_constraint import ParameterConstraint

    space = fresh(strategy(EI), parameters, [])._experiment.search_space
    kind = "equality" if "==" in constraint else "inequality"
    space.set_parameter_constraints([ParameterConstraint(**{kind: constraint})])
    return pd.DataFrame(uniform_sample(space, 512, 0, held))


def test_the_default_sample_is_uniform_on_each_parameters_scale():
    X = sample_of(PARAMETERS, "a + b <= 1")
    assert X.shape == (512, 6)
    for name, count in {"k": 3, "w": 5, "n": 4}.items():
        assert X[name].value_counts(True).tolist() == pytest.approx([1 / count] * count, abs=0.03)
    assert stats.kstest(X.r, stats.loguniform(1e-3, 10).cdf).statistic < 0.04
    assert stats.kstest(X.a, stats.beta(1, 2).cdf).statistic < 0.04
    assert (X.a + X.b).max() <= 1


@pytest.mark.parametrize(
    ("constraint", "held", "size", "shape"),
    [
        ("a + b + c <= 0.05", {}, 0.05, 3),
        ("a+b+c == 1", {"c": 0.5}, 0.5, 1),
    ],
)
def test_the_default_sample_fills_a_thin_region(constraint, held, size, shape):
    X = sample_of([*UNIT, Range("c", (0, 1), "float")], constraint, **held)
    assert len(X) == 512
    assert stats.kstest(X.a / size, stats.beta(1, shape).cdf).statistic < 0.1
