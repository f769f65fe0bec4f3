"""Posteriors against closed forms and grids, and what is said when a model does not fit."""

import math
import pickle

import numpy as np
import pytest
import torch
from calibration_problems import PROBLEMS, exact_moments
from scipy import stats
from scipy.special import softmax

from seqdesign_torch import Calibrate, GaussianCopula, KrigingFitter, Output, Study
from seqdesign_torch.models.fitting import fit_single_task_gp

T = np.linspace(0, 3, 40)
BOX = {"size": (1, 3), "rate": (0.3, 2)}
NOISE = np.random.default_rng(0).normal(size=40)


def decay(X):
    X = np.asarray(X)
    return X[:, :1] * np.exp(-X[:, 1:2] * T)


MEASURED = decay([[2, 1]])[0] + 0.05 * NOISE


def studied(goal, inputs, f, budget=16, batch_size=2, **options):
    study = Study(goal, inputs, seed=0, **options)
    return study.run(f, budget, batch_size=batch_size, progress=False)


def on_a_grid(log_density, box=BOX):
    X = np.stack(np.meshgrid(*(np.linspace(*ends, 400) for ends in box.values())), -1).reshape(
        -1, 2
    )
    weights = softmax(log_density(X))
    return weights @ X, np.sqrt(weights @ np.square(X - weights @ X))


def log_likelihood(X, measured=MEASURED):
    return -np.square((decay(X) - measured) / 0.05).sum(1) / 2


def assert_posterior(result, mean, sd, shift=0.15, stretch=0.1):
    X = result.samples.numpy()
    assert (np.abs(X.mean(0) - mean) / sd).max() < shift
    assert X.std(0) == pytest.approx(sd, rel=stretch)


def test_a_linear_model_under_a_correlated_normal_prior_with_gaps_and_uneven_errors():
    A, errors = np.column_stack([np.ones(40), T, np.sin(3 * T)]), 0.5 + T
    y, prior = A @ [1, -1, 2] + errors * NOISE, np.array([[1, 0.6, 0], [0.6, 1, 0], [0, 0, 1]])
    y[5:15] = math.nan
    goal = Calibrate({"v": y[:-1], "last": y[-1]}, {"v": errors[:-1], "last": errors[-1]})
    inputs = GaussianCopula(dict.fromkeys("abc", stats.norm()), prior)
    result = studied(goal, inputs, lambda X: X.numpy() @ A.T)
    B, z = (A / errors[:, None])[~np.isnan(y)], (y / errors)[~np.isnan(y)]
    covariance = np.linalg.inv(B.T @ B + np.linalg.inv(prior))
    mean, sd = covariance @ B.T @ z, np.sqrt(covariance.diagonal())
    assert_posterior(result, mean, sd)
    ends = (result.parameter_intervals.numpy().T - mean) / sd
    assert ends == pytest.approx(np.array([[-1.96] * 3, [1.96] * 3]), abs=0.25)
    assert result.chi2 == pytest.approx(np.square(B @ result.best_x.numpy() - z).sum())
    assert (result.dof, result.fits, result.warnings) == (27, True, [])
    low, high = result.fitted_intervals["v"].numpy()[10]  # which was not measured
    assert (high - low) / 3.92 == pytest.approx(np.sqrt(A[10] @ covariance @ A[10]), rel=0.2)


def test_a_tolerance_stops_at_the_posterior_and_a_resumed_study_does_the_same(tmp_path):
    goal, path = Calibrate(MEASURED, 0.05, tolerance=0.1), tmp_path / "journal.jsonl"
    result = studied(goal, BOX, decay, 40)
    assert result.runs < 25
    assert_posterior(result, *on_a_grid(log_likelihood), shift=0.25)
    studied(goal, BOX, decay, 8, path=path)
    again = pickle.loads(pickle.dumps(studied(goal, BOX, decay, 40, path=path)))
    assert torch.equal(again.samples, result.samples)


def test_an_unknown_error_is_estimated():
    result = studied(Calibrate({"v": MEASURED}), BOX, decay)
    assert_posterior(result, *on_a_grid(lambda X: -20 * np.log(-log_likelihood(X))))
    assert result.estimate == result.estimated_sd["v"] == pytest.approx(0.05 * NOISE.std(), 0.1)
    assert result.interval[0] < 0.05 < 1.1 * result.interval[1]
    assert result.warnings == []


def test_a_very_narrow_posterior_is_found():
    measured = decay([[2, 1]])[0] + 1e-4 * NOISE
    J = np.column_stack([np.exp(-T), -2 * T * np.exp(-T)])
    mean, sd = (
        [2, 1] + 1e-4 * np.linalg.pinv(J) @ NOISE,
        1e-4 * np.linalg.inv(J.T @ J).diagonal() ** 0.5,
    )
    assert_posterior(studied(Calibrate(measured, 1e-4), BOX, decay, 22), mean, sd, 0.3, 0.25)


def test_runs_that_explode_do_not_spoil_the_others():
    result = studied(Calibrate(MEASURED, 0.05), BOX | {"rate": (-2, 3)}, decay, 26)
    assert_posterior(result, *on_a_grid(log_likelihood), 0.3, 0.25)


def test_two_modes_are_kept_and_named():
    problem = PROBLEMS["dose"]
    goal = Calibrate(problem.observed(0), problem.sd)
    result = studied(goal, problem.priors, lambda X: [problem.model(*x) for x in X.tolist()], 39, 3)
    assert_posterior(result, *exact_moments("dose", 0), 0.3, 0.25)
    assert sorted(float(mode.median[0]) for mode in result.modes) == pytest.approx([0.3, 1.2], 0.15)
    assert "2 separate solutions" in result.sentence
    assert "Solution 2, with" in str(result)
    assert result.undetermined == result.combinations == []


def test_what_the_measurements_leave_open_is_said():
    def f(X):
        return decay(torch.stack([X[:, 0], X[:, 1] * X[:, 2]], 1))

    inputs = {"size": (1, 3), "p": (0.5, 2), "q": (0.5, 2), "idle": (0, 1), "held": {"value": 3}}
    result = studied(Calibrate(MEASURED, 0.05), inputs, f, 30, 3)
    assert (result.undetermined, result.combinations) == (["idle"], [["p", "q"]])
    assert "do not determine idle" in result.sentence
    assert "determine p and q only in combination" in result.sentence
    assert len(result.modes) == 1


def test_constraints_and_categories_are_part_of_the_prior():
    def f(X):
        return decay(X) + 0.3 * (X[:, 2:].numpy() == 1) * np.sin(4 * T)

    inputs, rule = BOX | {"kind": {"values": ["plain", "ringing"]}}, ["size >= 2 * rate"]
    result = studied(Calibrate(MEASURED, 0.05), inputs, f, 24, constraints=rule)
    for X in (result.X, result.samples):
        assert (X[:, 0] >= 2 * X[:, 1] - 1e-9).all()
    mean, sd = on_a_grid(lambda X: np.where(X[:, 0] >= 2 * X[:, 1], log_likelihood(X), -np.inf))
    assert (np.abs(result.samples.mean(0)[:2].numpy() - mean) < 0.3 * sd).all()
    assert "kind = plain; chances: plain 100%" in str(result)


def test_a_table_of_inputs_is_weighted_row_by_row():
    rows = np.random.default_rng(0).normal([2, 1], 0.1, (500, 2))
    weights = softmax(log_likelihood(rows))
    result = studied(Calibrate(MEASURED, 0.05), rows, decay, 12)
    assert_posterior(
        result, weights @ rows, np.sqrt(np.cov(rows.T, aweights=weights, ddof=0).diagonal())
    )


def test_failed_runs_leave_a_distant_posterior_alone():
    def f(X):
        return np.where(X[:, :1].numpy() > 2.5, math.nan, decay(X))

    result = studied(Calibrate(MEASURED, 0.05), BOX, f, 18)
    assert 0 < result.failed < 5
    assert_posterior(result, *on_a_grid(log_likelihood))


def test_a_noisy_simulator_is_fitted_by_its_mean():
    rng, model = np.random.default_rng(1), KrigingFitter(noise_variance=None)
    goal = Calibrate(MEASURED, 0.05)
    result = studied(goal, BOX, lambda X: rng.normal(decay(X), 0.02), 24, 3, model=model)
    assert_posterior(result, *on_a_grid(log_likelihood), 0.5, 0.3)


@pytest.mark.parametrize("sd", [0.05, None])
def test_a_model_that_lacks_a_term_says_so_and_widens(sd):
    result = studied(Calibrate(MEASURED + 0.3 * np.sin(2 * T), sd), BOX, decay)
    assert result.sentence.startswith("The model does not fit")
    assert result.warnings[0].startswith("The model does not fit the output:")
    low, high = result.parameter_intervals.T
    assert (low < torch.tensor([2, 1])).all()
    assert (torch.tensor([2, 1]) < high).all()


def test_errors_that_are_understated_are_widened_to_their_size():
    result = studied(Calibrate(MEASURED, 0.01), BOX, decay)
    assert not result.fits
    assert_posterior(result, *on_a_grid(log_likelihood), stretch=0.25)


def test_one_number_that_does_not_fit_is_not_lost_among_a_curves_values():
    goal = Calibrate({"v": MEASURED, "sum": 3.3}, 0.05)
    result = studied(goal, BOX, lambda X: {"v": decay(X), "sum": X.sum(1)})
    assert result.chi2 < stats.chi2.isf(1e-3, 41)
    assert result.warnings[0].startswith("The model does not fit sum:")


def test_a_simulator_with_switches_is_not_trusted():
    problem = PROBLEMS["pumps"]
    goal = Calibrate(problem.observed(0), problem.sd)
    result = studied(goal, problem.priors, lambda X: [problem.model(*x) for x in X.tolist()], 30, 3)
    assert "do not bear out the emulator" in result.warnings[0]
    for (low, high), true in zip(result.parameter_intervals, problem.true, strict=True):
        assert low < true < high


def test_a_peak_that_the_runs_have_not_resolved_is_not_blamed_on_the_measurements():
    def f(X):
        return X[:, 1:].numpy() * np.exp(-(((T - X[:, :1].numpy()) / 0.03) ** 2))

    measured = f(torch.tensor([[T[25], 1.0]]))[0] + 0.2 * NOISE
    result = studied(Calibrate(measured, 0.2), {"place": (0, 3), "height": (0, 2)}, f)
    assert "do not bear out the emulator" in result.warnings[0]
    assert (result.fits, result.undetermined) == (False, [])
    assert result.parameter_intervals[1, 1] > 1


@pytest.mark.parametrize("sd", [0.05, None])
def test_an_accurate_emulator_needs_no_run_at_the_best_fit(sd):
    study = Study(Calibrate(MEASURED, sd), BOX, n_init=25, seed=0)
    study.tell(X := study.ask(25), decay(X))
    result = study.result()
    assert (result.warnings, result.best_is_a_run) == ([], False)
    assert_posterior(result, *on_a_grid(log_likelihood), stretch=0.2)
    assert log_likelihood(result.best_x[None]) > log_likelihood(result.samples).max() - 0.05


def test_measurements_without_noise_are_not_called_a_misfit():
    result = studied(Calibrate(decay([[2, 1]])[0]), BOX, decay, 18)
    assert result.best == pytest.approx({"size": 2, "rate": 1}, rel=1e-4)
    assert [warning[:38] for warning in result.warnings] == [
        "The measurements seem to have no noise"
    ]


def test_many_near_solutions_are_told_apart():
    study = Study(Calibrate(0.0, 0.02), {"a": (1, 26.5)}, n_init=40, seed=0)
    study.tell(X := study.ask(40), X.sin())
    places = sorted(float(mode.median) for mode in study.result().modes)
    assert places == pytest.approx(np.pi * np.arange(1, 9), abs=0.02)  # one deviation


def test_a_range_that_stops_short_of_the_truth_is_noticed():
    result = studied(Calibrate(MEASURED, 0.05), BOX | {"rate": (0.3, 0.95)}, decay)
    assert any("push rate to the end" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("observed", "sd", "options", "words"),
    [
        ({"v": MEASURED}, 0, {}, r"sd\['v'\] must be finite and above zero"),
        ({"v": MEASURED}, -NOISE, {}, "must be finite and above zero"),
        ({"v": MEASURED}, True, {}, "must be finite and above zero"),
        ({"v": MEASURED}, [1, 2], {}, "one for each of the 40 measurements"),
        ({"v": MEASURED, "w": 1}, [1, 2], {}, "one for each of the 41 measurements"),
        ({"volts": MEASURED}, {"volt": 1}, {}, "Did you mean 'volts'"),
        ({"v": MEASURED, "w": 1}, {"v": 1}, {}, "sd has no 'w'"),
        ({"v": [1, math.inf]}, 1, {}, "write a missing one as NaN"),
        ({"v": [math.nan] * 2}, 1, {}, "has no measurement"),
        ({"v": np.ones((3, 2))}, 1, {}, "must be a number, or a curve"),
        ({"v": [1, 2, 3]}, None, {}, "sd cannot be estimated for v"),
        ({"v": MEASURED}, 1, {"outputs": {"v": Output(size=39)}}, "40 values of 'v', but outputs"),
        ({"v": MEASURED}, 1, {"outputs": ["v"]}, r"Output\(size=40\)"),
        ({"volt": 1}, 1, {"outputs": ["volts"]}, "Did you mean 'volts'"),
        ({"v": 1}, 1, {"outputs": {"v": Output(stochastic=True)}}, "no stochastic output"),
        ({"v": 1}, 1, {"model": fit_single_task_gp}, "model cannot fit 'v'"),
    ],
)
def test_bad_measurements_are_refused_before_any_run(observed, sd, options, words):
    with pytest.raises(ValueError, match=words):
        Study(Calibrate(observed, sd), BOX, **options)
