"""Inputs over many decades, outputs on a logarithm, and sentinel values, for every goal."""

import math

import numpy as np
import pytest
import torch
from math_support import assert_close, double, unit_points
from scipy import stats

from seqdesign_torch import Emulate, Environment, KrigingFitter, Maximize, Minimize, Quantile, Study
from seqdesign_torch.inputs.parsing import as_inputs
from seqdesign_torch.problems import PROBLEMS

DECADES = stats.loguniform(1e-6, 1e6)
SQUARE = {"a": (0, 1), "b": (0, 1)}


def run(goal, inputs, f, budget, **options):
    return Study(goal, inputs, seed=0, **options).run(f, budget, progress=False)


def holds(result, truth):
    return result.interval[0] <= truth <= result.interval[1]


@pytest.mark.parametrize(
    "distribution",
    [DECADES, stats.lognorm(4.0), stats.gumbel_r(5, 2), stats.expon(), stats.gumbel_l()],
)
def test_a_distribution_is_symmetric_on_its_own_scale_and_comes_back(distribution):
    scale, x = (
        as_inputs({"x": distribution}).scale,
        double(distribution.ppf([0.05, 0.5, 0.95]))[:, None],
    )
    down, up = scale(x).flatten().diff()
    assert_close(up, down, 0.05)
    far = torch.cat([x, -100 * x.abs(), 100 * x.abs()])
    assert_close(scale.inverse(scale(far)) / far, 1.0, 1e-9)


@pytest.mark.parametrize(
    "distribution", [DECADES, stats.lognorm(4.0)], ids=["loguniform", "lognormal"]
)
def test_a_minimum_in_the_low_decades(distribution):
    result = run(Minimize(), {"c": distribution}, lambda X: (X[:, 0].log10() + 4) ** 2, 12)
    assert result.estimate < 1e-4
    assert result.interval[0] <= 1e-9
    assert not result.warnings


def test_a_mean_over_a_loguniform_environment():
    distribution = stats.loguniform(1e-4, 1)
    goal, inputs = (
        Minimize(Environment.independent({"k": distribution})),
        {"x": (-4, 0), "k": distribution},
    )
    result = run(goal, inputs, lambda X: (X[:, 0] - X[:, 1].log10()) ** 2, 16)
    assert abs(result.estimate - 4 / 3) < 0.01
    assert abs(float(result.best_x) + 2) < 0.03


def test_a_quantile_and_an_emulator_over_twelve_decades():
    def f(X):
        return (X[:, 0].log10() / 4).sin()

    assert abs(run(Quantile(0.25), {"c": DECADES}, f, 9).estimate - math.sin(-0.75)) < 1e-3
    X = double(np.logspace(-5.5, 5.5, 50))[:, None]
    model = run(Emulate(), {"c": DECADES}, f, 9).model
    assert_close(model.posterior(X).mean.flatten(), f(X), 2e-3)


def test_the_margin_around_failures_is_in_decades():
    def f(X):
        return torch.where(X[:, 0] < 1e-5, torch.nan, (X[:, 0].log10() + 3) ** 2)

    result = run(Minimize(), {"c": DECADES}, f, 16, n_init=10)
    assert result.estimate < 1e-3
    assert 1 <= result.failed <= 3


def test_answers_on_a_logarithmic_output_are_in_the_users_units():
    inputs, truth = {"a": stats.norm(), "b": stats.norm()}, math.exp(stats.norm.ppf(0.9) * 5**0.5)
    result = run(Quantile(0.9), inputs, lambda X: (X[:, 0] + 2 * X[:, 1]).exp(), 10)
    assert result.model.output_scale == "log"
    assert abs(result.estimate / truth - 1) < 0.005
    assert holds(result, truth)
    assert_close(result.model.posterior(result.X).mean, result.Y, 1e-5)


def test_a_tolerance_is_in_the_users_units():
    def runs(factor, tolerance):
        study = Study(
            Emulate(tolerance=tolerance), SQUARE, seed=0, model=KrigingFitter(output_scale="log")
        )
        return study.run(lambda X: factor * (2 + (3 * X.sum(1)).sin()), 14, progress=False).runs

    assert runs(1e-6, 1e-4) == 6 < runs(1e6, 1.0)


def test_every_step_of_the_history_is_as_exact_as_the_model():
    inputs = {name: stats.norm() for name in "abcd"}
    result = run(Quantile(0.99), inputs, lambda X: X.sum(1) / 2, 17)
    assert len(result.history) == 6
    assert all(abs(step.estimate - 2.326) < 0.01 for step in result.history)


@pytest.mark.parametrize(
    ("alpha", "value", "truth"), [(0.5, 1e10, 1.85 - 0.7**0.5), (0.95, -9999.0, 1.85 - 0.1**0.5)]
)
def test_a_quantile_beside_a_sentinel(alpha, value, truth):
    result = run(
        Quantile(alpha), SQUARE, lambda X: torch.where(X[:, 0] > 0.85, value, X.sum(1)), 22
    )
    assert abs(result.estimate - truth) < 0.01
    assert holds(result, truth)
    assert f"gave {value:.6g}" in result.kinds["y"]
    assert "left out of the model" in str(result)


def test_a_quantile_on_the_sentinel_is_its_value():
    result = run(Quantile(0.95), SQUARE, lambda X: torch.where(X[:, 0] > 0.8, 1e10, X.sum(1)), 14)
    assert result.estimate == pytest.approx(1e10)


@pytest.mark.parametrize(
    ("goal", "sign", "value"), [(Minimize(), 1, 1e10), (Maximize(), -1, -9999)]
)
def test_an_optimum_beside_a_sentinel(goal, sign, value):
    def f(X):
        return torch.where(X[:, 0] > 0.8, value, sign * (X - 0.4).square().sum(1))

    result = run(goal, SQUARE, f, 16)
    assert abs(result.estimate) < 1e-4
    assert "left out of the model" in result.kinds["y"]
    assert len(result.X) == 16


def test_a_sentinel_on_the_side_that_is_sought_is_kept():
    study, X = Study(Minimize(), SQUARE, seed=0), unit_points(20, 2)
    study.tell(X, torch.where(X[:, 0] > 0.85, -9999, X.sum(1)))
    result = study.result()
    assert result.estimate == -9999
    assert "taken at face value" in result.warnings[0]


def test_an_emulator_takes_no_logarithm_that_only_serves_its_tiny_outputs():
    problem, X, new = PROBLEMS["hartman3"], unit_points(90, 3), unit_points(1024, 3, seed=5)

    def rmse(scale):
        study = Study(Emulate(), problem.inputs, seed=0, model=KrigingFitter(output_scale=scale))
        study.tell(X, problem(X))
        return (study.result().predict(new).mean - problem(new)).square().mean().sqrt()

    assert rmse("auto") < 0.6 * rmse("log")


@pytest.mark.parametrize(
    ("value", "edge", "alpha", "truth"),
    [(1e10, 0.8, 0.5, 1.65), (1e10, 0.8, 0.2, 0.9), (-9999, 0.9, 0.6, 1.45 + 1 / 9)],
)
def test_a_sentinel_far_from_the_quantile_reaches_neither_its_interval_nor_its_mean(
    value, edge, alpha, truth
):
    X = unit_points(120, 2)
    study = Study(Quantile(alpha), {"a": (0, 1), "b": (0, 1)}, seed=0)
    study.tell(X, (X[:, 0] + 2 * X[:, 1]).masked_fill(X[:, 0] > edge, value))
    result = study.result()
    assert truth - 0.1 < result.interval[0] < truth < result.interval[1] < truth + 0.1
    assert result.posterior_mean == pytest.approx(truth, abs=0.02)
