"""Every goal on outputs that clip, round, flag, crash or soar, against closed forms."""

import math

import numpy as np
import pytest
import torch
from math_support import double, unit_points
from scipy.stats import lognorm, norm
from study_support import SEED, on_most_seeds

from seqdesign_torch import (
    Emulate,
    Environment,
    FailureProbability,
    Limit,
    Maximize,
    Minimize,
    Output,
    Quantile,
    Study,
)
from seqdesign_torch.errors import InputWarning

NORMALS = {"a": norm(), "b": norm()}
SQUARE = {"a": (0, 1), "b": (0, 1)}
WEATHER = Environment(["b"], [0.1, 0.9])


def run(goal, f, budget, inputs=NORMALS, batch_size=1, **options):
    study = Study(goal, inputs, seed=SEED.get(), **options)
    return study.run(f, budget, batch_size=batch_size, progress=False)


def told(goal, inputs, X, y, **options):
    study = Study(goal, inputs, seed=SEED.get(), **options)
    study.tell(X, y)
    return study.result()


def holds(result, truth):
    return result.interval[0] <= truth <= result.interval[1]


def standard(X):
    return X.sum(1) / 2**0.5


@pytest.mark.parametrize(
    ("f", "limit", "beyond", "words"),
    [
        (lambda s: (s - 2).clamp_min(0), Limit(high=0), 2, "clipped below at 0"),
        (lambda s: (s < 2).double(), Limit(low=1), 2, "a flag, 0 or 1"),
        (lambda s: (11 + s).floor(), Limit(low=8), 3, "rounded to steps of 1"),
    ],
)
@on_most_seeds
def test_an_output_that_equals_its_limit_meets_it(f, limit, beyond, words):
    result = run(FailureProbability(limit), lambda X: f(standard(X)), 26, batch_size=2)
    assert result.estimate == pytest.approx(norm.sf(beyond), rel=0.15)
    assert holds(result, norm.sf(beyond))
    assert f"The output is taken as {words}" in str(result)
    assert not result.warnings


@on_most_seeds
def test_while_all_outputs_are_equal_runs_go_further_out():
    goal, outputs = FailureProbability(Limit(high=0)), {"y": Output(floor=0)}
    result = run(goal, lambda X: (X[:, 0] - 4.6).clamp_min(0), 28, batch_size=2, outputs=outputs)
    assert result.estimate == pytest.approx(norm.sf(4.6), rel=0.15)


def test_equal_outputs_bound_a_probability_only_by_their_number():
    result = told(FailureProbability(Limit(high=0)), SQUARE, unit_points(12, 2), torch.zeros(12))
    assert (result.estimate, result.interval[1]) == (0, pytest.approx(3 / 12))
    assert "same output" in result.warnings[0]


@pytest.mark.parametrize(
    ("f", "alpha", "truth"),
    [(lambda s: (10 + 3 * s).floor(), 0.93, 14), (lambda s: s.clamp_min(0), 0.4, 0)],
)
def test_a_quantile_is_a_value_that_the_output_can_take(f, alpha, truth):
    result = run(Quantile(alpha), lambda X: f(standard(X)), 20, n_init=14, batch_size=3)
    assert (result.estimate, *result.interval) == (truth,) * 3


@on_most_seeds
def test_a_quantile_below_bounds_that_were_told():
    def f(X):
        return [">5" if y > 5 else y for y in standard(X).exp().tolist()]

    result = run(Quantile(0.9), f, 18, n_init=14)
    assert result.estimate == pytest.approx(math.exp(norm.ppf(0.9)), rel=0.01)
    further = told(Quantile(0.99), NORMALS, result.X, f(result.X))
    assert further.estimate == pytest.approx(math.exp(norm.ppf(0.99)), rel=0.1)
    assert any("Beyond 5 the runs gave only a bound" in x for x in further.warnings)


def test_an_optimum_on_a_clip_has_no_interval_beyond_it():
    X = unit_points(20, 2)
    result = told(Maximize(), SQUARE, X, X.sum(1).clamp_max(1.3))
    assert (result.estimate, *result.interval) == (1.3,) * 3


@on_most_seeds
def test_an_optimum_under_a_limit_that_passes_or_fails():
    def f(X):
        return {"cost": X.square().sum(1), "ok": (X.sum(1) > 0.8).double()}

    goal = Minimize(output="cost", subject_to=Limit("ok", low=1))
    result = run(goal, f, 24, SQUARE, outputs=["cost", "ok"])
    assert result.feasible
    assert 0.32 < result.estimate < 0.35
    assert holds(result, 0.32)


@pytest.mark.parametrize(
    ("c", "level"),
    [
        (lambda a: (0.4 - a).clamp_min(0), 0),
        (lambda a: (1 - 0.3 * a).masked_fill(a < 0.4, 1e10), 2),
        (lambda a: (1 - 0.3 * a).masked_fill(a < 0.4, math.nan), 2),
    ],
    ids=["clip", "sentinel", "crash"],
)
@on_most_seeds
def test_a_robust_design_keeps_just_clear_of_a_clip_a_sentinel_or_a_crash(c, level):
    def f(X):
        return {"m": 1 + X[:, 0] + (X[:, 1] - 0.5) ** 2, "c": c(X[:, 0])}

    errors, limit = {"a": norm(0, 0.03)}, Limit("c", high=level, probability=0.99)
    goal = Minimize(Environment.tolerances(errors), output="m", subject_to=limit)
    result = run(goal, f, 20, SQUARE, n_init=14, batch_size=2, outputs=["m", "c"])
    share = norm.cdf(float(result.best_x[0]), 0.4, 0.03)
    assert result.feasible
    assert share > 0.98
    assert result.best_x[0] < 0.56
    assert result.probability_intervals[0][0] - 0.002 < share


def test_a_mean_over_an_environment_is_that_of_the_clipped_output():
    X = unit_points(40, 2)
    result = told(Minimize(WEATHER), SQUARE, X, (X[:, 1] - X[:, 0]).clamp_min(0))
    assert (result.estimate, result.interval[0]) == (0, 0)
    assert result.best_x > 0.89


def test_predictions_keep_to_what_the_output_can_be():
    def f(X):
        return (10 * X.sum(1) - 7).round().clamp_min(0)

    X, new = unit_points(40, 2), unit_points(300, 2, seed=1)
    found = told(Emulate(), SQUARE, X, f(X)).predict(new)
    for values in (found.mean, found.low, found.high):
        assert torch.equal(values, values.round().clamp_min(0))
    assert (found.mean == f(new)).double().mean() > 0.85
    assert ((found.low <= f(new)) & (f(new) <= found.high)).double().mean() > 0.95


WIDE = {"a": lognorm(1), "b": lognorm(1)}
EARLIER = double(np.exp(np.random.default_rng(1).standard_normal((25, 2))))
FAR = math.exp(8**0.5 * norm.ppf(0.9999))


@pytest.mark.parametrize(
    ("goal", "truth"), [(Quantile(0.9999), FAR), (FailureProbability(Limit(high=FAR)), 1e-4)]
)
def test_a_power_law_is_followed_far_beyond_the_runs_with_a_wide_interval(goal, truth):
    result = told(goal, WIDE, EARLIER, EARLIER.prod(1) ** 2)
    assert result.estimate == pytest.approx(truth, rel=0.02)
    assert result.interval[0] < truth / 2 < 2 * truth < result.interval[1]


def test_an_output_over_decades_has_a_relative_error_and_a_band_that_reaches_beyond_the_runs():
    X, corner = 0.8 * unit_points(40, 2), double([[0.995, 0.988]])
    result = told(Emulate(), SQUARE, X, (12 * X.prod(1)).exp())
    found = result.predict(corner)
    assert found.low < (12 * corner.prod()).exp() < found.high
    assert result.relative_error < 0.01
    assert "of its value" in result.sentence


def test_a_bound_of_zero_warns_if_no_run_came_near():
    X = unit_points(12, 2)
    result = told(FailureProbability(Limit(high=30)), SQUARE, X, X.sum(1))
    assert result.estimate == 0
    assert "the bound rests on the model's trend" in result.warnings[0]


def test_the_answer_says_what_is_not_explored():
    inputs = dict.fromkeys("abcd", norm())
    result = run(Quantile(1 - 1e-5), lambda X: X[:, 0], 30, inputs, batch_size=4)
    assert 0.05 < result.unexplored < 0.7
    assert "Not explored" in str(result)


def test_five_equal_outputs_warn_unless_they_are_a_declared_end():
    goal = FailureProbability(Limit(high=0))
    with pytest.warns(InputWarning, match="further out"):
        run(goal, lambda X: 0 * X[:, 0], 6)
    declared = run(goal, lambda X: 0 * X[:, 0], 6, outputs={"y": Output(floor=0)})
    assert declared.runs == 6


def test_a_dead_band_is_not_taken_for_a_floor_without_a_run_as_far_out_as_the_quantile():
    def f(X):
        return (X[:, 0] - 0.5).clamp_min(0) + (X[:, 0] + 2.2).clamp_max(0)

    study, X = Study(Quantile(0.005), NORMALS, seed=0), 4 * unit_points(16, 2) - 2
    study.tell(X, f(X))
    assert "only assumed that the output stays at 0" in "".join(study.result().warnings)
    result = study.run(f, 28, batch_size=2, progress=False)
    assert result.estimate == pytest.approx(norm.ppf(0.005) + 2.2, abs=0.03)


@pytest.mark.parametrize(
    ("goal", "f", "truth"),
    [
        (
            FailureProbability(Limit(high=10)),
            lambda s: double([float(f"{y:.2g}") for y in 7 * (0.17 * s).exp()]),
            norm.sf(math.log(1.5) / 0.17),
        ),
        (Quantile(0.01), lambda s: 1000 / (10 + 2 * s).ceil(), 1000 / 15),
    ],
    ids=["two digits, with a limit where their step grows", "uneven steps"],
)
@on_most_seeds
def test_steps_need_not_be_even(goal, f, truth):
    result = run(goal, lambda X: f(standard(X)), 18, batch_size=2)
    assert result.estimate == pytest.approx(truth, rel=0.05)
    assert holds(result, truth)
    assert "clipped" not in result.kinds["y"]


def test_whatever_averages_over_told_bounds_says_that_it_guesses_beyond_them():
    X = unit_points(20, 2)
    y = [">30" if x > 30 else x for x in (10 / (1.03 - 0.2 * X[:, 0] - 0.8 * X[:, 1])).tolist()]
    mean, emulator = (told(x, SQUARE, X, y) for x in (Minimize(WEATHER), Emulate()))
    for result in (mean, emulator):
        assert "beyond it is the model's guess" in "".join(result.warnings)
    assert emulator.predict([[0.5, 0.3], [0.9, 0.9]]).outside.tolist() == [False, True]
    with pytest.warns(InputWarning, match="so the indices may be far off"):
        emulator.sensitivity()


def test_more_than_a_limit_breaks_it_even_if_no_run_gave_a_value():
    X, limit = unit_points(8, 2), Limit(high=4)
    assert told(FailureProbability(limit), SQUARE, X, [">4"] * 8).estimate == 1
    assert not told(Minimize(subject_to=limit), SQUARE, X, [">4"] * 8).feasible


@on_most_seeds
def test_an_emulator_learns_the_edge_of_a_sentinel_value():
    def f(X):
        return (X[:, 0] * X[:, 1]).masked_fill(X.sum(1) > 1.4, -9999)

    new = unit_points(1000, 2, seed=1)
    found = run(Emulate(), f, 28, SQUARE, n_init=14, batch_size=2).predict(new)
    wrong = (found.mean == -9999) != (f(new) == -9999)
    assert wrong.double().mean() < 0.03
    assert (wrong & ~found.outside).double().mean() < 0.005


def test_an_exact_output_of_stepped_inputs_that_equals_its_limit_meets_it():
    inputs = {name: {"low": 0, "high": 20, "step": 1} for name in "ab"}
    X = torch.cartesian_prod(*[double([0, 5, 10, 15, 20])] * 2)
    result = told(FailureProbability(Limit(high=103)), inputs, X, 3 * X.sum(1) + 7)
    assert result.kinds == {"y": "exact"}
    assert result.estimate == pytest.approx(36 / 441, rel=0.01)
