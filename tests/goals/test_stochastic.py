"""Outputs whose scatter is part of the outcome, against closed forms."""

import math
import pickle

import numpy as np
import pytest
import torch
from scipy import optimize, stats
from study_support import SEED, on_most_seeds

from seqdesign_torch import (
    Emulate,
    Environment,
    FailureProbability,
    KrigingFitter,
    Limit,
    Maximize,
    Minimize,
    Output,
    Quantile,
    Study,
    write_report,
)
from seqdesign_torch.models.fitting import fit_single_task_gp
from seqdesign_torch.models.gaps import closing
from seqdesign_torch.models.sentinels import find_sentinels
from seqdesign_torch.models.shape import Shape
from seqdesign_torch.plots import plot_sensitivity

RANDOM = Output(stochastic=True)
NORMAL = {"x": stats.norm()}


def normals(seed):
    return torch.from_numpy(np.random.default_rng(seed).normal(size=len(seed)))


def run(goal, inputs, f, budget, outputs=("y",), batch_size=30, **options):
    outputs = outputs if isinstance(outputs, dict) else dict.fromkeys(outputs, RANDOM)
    study = Study(goal, inputs, outputs=outputs, seed=SEED.get(), **options)
    return study.run(f, budget, batch_size=batch_size, progress=False)


def told(goal, X, y, inputs=NORMAL, outputs=None):
    study = Study(goal, inputs, outputs=outputs or {"y": RANDOM}, seed=0)
    study.tell(X, y)
    return study


def settings(repeats, count=30):
    """Spread over a normal input; and a generator."""
    x = np.linspace(-3, 3, count).repeat(repeats)
    return x[:, None], np.random.default_rng(SEED.get())


def holds(result, truth, factor):
    low, high = result.interval
    assert low <= truth <= high
    assert truth / factor < result.estimate < truth * factor


@pytest.mark.parametrize(
    "law", [stats.norm(), stats.expon(), stats.t(5), stats.uniform(), stats.weibull_max(1.5)]
)
def test_a_shape_follows_the_quantiles_of_its_residuals(law):
    residuals = (law.rvs(4000, random_state=0) - law.mean()) / law.std()
    shape, scores = Shape.of(torch.from_numpy(residuals)), torch.linspace(-2.5, 2.5, 11).double()
    expected = (law.ppf(stats.norm.cdf(scores)) - law.mean()) / law.std()
    assert shape.at(scores).tolist() == pytest.approx(expected, abs=0.06, rel=0.08)
    assert shape.scores(shape.at(3 * scores)).tolist() == pytest.approx(3 * scores, abs=1e-6)


def test_a_shape_follows_two_modes():
    rng = np.random.default_rng(0)
    residuals = torch.from_numpy(0.2 * rng.normal(size=300) + 2 * (np.arange(300) < 90) - 0.6)
    gap = Shape.of(residuals).scores(residuals.new_tensor([0.0, 0.8]))
    assert stats.norm.cdf(gap).tolist() == pytest.approx([0.7, 0.7], abs=0.04)


@on_most_seeds
def test_the_scatter_counts_in_a_probability_and_in_a_quantile():
    def f(X, seed):
        return X[:, 0] + normals(seed)

    result = run(FailureProbability(Limit(high=3)), NORMAL, f, 120)
    holds(result, stats.norm.sf(3 / 2**0.5), 1.6)
    assert (result.kinds, result.warnings) == ({"y": "stochastic"}, [])
    assert len(result.X.unique(dim=0)) < 120
    holds(run(Quantile(0.01), NORMAL, lambda X, seed: 9 + f(X, seed), 120), 9 - 2.326 * 2**0.5, 1.1)


def test_an_output_that_does_not_scatter_after_all_gets_its_exact_answer():
    result = run(FailureProbability(Limit(high=2)), NORMAL, lambda X: X[:, 0], 30, batch_size=5)
    assert result.estimate == pytest.approx(stats.norm.sf(2), rel=0.01)


def test_noise_is_said_to_be_left_out():
    X, rng = settings(2)
    study = Study(
        FailureProbability(Limit(high=2)), NORMAL, model=KrigingFitter(noise_variance=1.0)
    )
    study.tell(X, X[:, 0] + rng.normal(size=len(X)))
    for goal in (None, Quantile(0.9), Minimize()):
        result = study.result(goal)
        for words in (str(result), result.sentence):
            assert "about the mean output at each setting" in words
            assert "Output(stochastic=True)" in words


@pytest.fixture(scope="module")
def growing():
    """y = x + exp(x / 2) (E - 1), for an exponential E, at 30 settings."""
    x = np.linspace(-3, 3, 30).repeat(100)
    y = x + np.exp(x / 2) * (np.random.default_rng(0).exponential(size=len(x)) - 1)
    return told(Emulate(), x[:, None], y)


def test_a_growing_and_skewed_scatter_is_learnt_from_repeats(growing):
    def tail(level):
        return stats.norm.expect(
            lambda x: stats.expon.sf((level - x) / math.exp(x / 2) + 1), lb=-9, ub=9
        )

    holds(growing.result(FailureProbability(Limit(high=5))), tail(5), 1.15)
    holds(growing.result(Quantile(0.95)), optimize.brentq(lambda y: tail(y) - 0.05, 0, 9), 1.05)


def test_a_prediction_has_a_band_for_one_run_and_the_indices_a_share_for_the_scatter(growing):
    result, x = pickle.loads(pickle.dumps(growing.result())), np.array([-1.0, 2.0])
    found = result.predict({"x": x})
    assert ((found.low < x) & (x < found.high)).all()
    for end, share in ((found.run_low, 0.025), (found.run_high, 0.975)):
        assert (end - x) / np.exp(x / 2) == pytest.approx(stats.expon.ppf(share) - 1, rel=0.12)
    indices, share = result.sensitivity(), math.exp(0.5) / (1 + math.exp(0.5))
    assert indices.scatter_interval[0] < share < indices.scatter_interval[1]
    assert (indices.scatter, float(indices.first)) == pytest.approx((share, 1 - share), abs=0.04)


def test_the_mean_of_a_logarithmic_model_allows_for_its_scatter(tmp_path):
    X, rng = settings(40)
    result = told(Quantile(0.9), X, np.exp(X[:, 0] + 0.8 * rng.normal(size=len(X)))).result()
    assert result.model.output_scale == "log"
    assert result.predict([[1.0]]).mean == pytest.approx(math.exp(1.32), rel=0.08)
    assert "stochastic" in write_report(result, tmp_path / "r.html").read_text("utf-8")


def test_a_probability_beyond_all_residuals_is_said_to_rest_on_an_assumed_tail():
    X, rng = settings(3)
    y = 0.1 * X[:, 0] + rng.normal(size=len(X))
    for goal in (FailureProbability(Limit(high=4.5)), Quantile(1e-5)):
        assert "rests on an assumed tail" in " ".join(told(goal, X, y).result().warnings)


@on_most_seeds
@pytest.mark.parametrize("case", range(4), ids=["count", "flag", "clip", "sentinel"])
def test_counts_flags_and_clips(case):
    X, rng = settings(10)
    x, z = X[:, 0], X[:, 0] + rng.normal(size=len(X))
    beyond = stats.norm.expect(lambda x: stats.poisson.sf(3, math.exp(x / 2)), lb=-9, ub=9)
    y, high, truth, kind = [
        (rng.poisson(np.exp(x / 2)), 3, beyond, "steps of 1"),
        (z > 2, 0.5, stats.norm.sf(2**0.5), "a flag"),
        (z.clip(1), 2, stats.norm.sf(2**0.5), "clipped below at 1"),
        (np.where(z > 2.5, 1e10, z), 2, stats.norm.sf(2**0.5), "clipped above at 1e+10"),
    ][case]
    result = told(FailureProbability(Limit(high=high)), X, 1.0 * y).result()
    holds(result, truth, 1.4)
    assert kind in result.kinds["y"]


@on_most_seeds
def test_a_large_outbreak_keeps_its_size():
    rng = np.random.default_rng(SEED.get())
    rate = np.linspace(1.5, 2.5, 20).repeat(10)
    large = rng.uniform(size=len(rate)) > 1 / rate
    cases = np.where(large, rng.normal(800, 20, len(rate)).round(), rng.geometric(0.5, len(rate)))
    study = told(FailureProbability(Limit(high=100)), rate[:, None], cases, {"rate": (1.5, 2.5)})
    result, share = study.result(), 1 - math.log(2.5 / 1.5)
    holds(result, share, 1.2)
    assert result.interval[1] - result.interval[0] > 3 * (share * (1 - share) / 200) ** 0.5
    assert result.predict([[2.0]]).mean == pytest.approx(401, rel=0.2)
    holds(study.result(Quantile(0.9)), 800 + 20 * stats.norm.isf(0.1 / share), 1.03)


def test_a_gap_is_closed_and_opened_again_to_the_last_digit():
    y = torch.tensor([-9999, -9999, *np.linspace(1, 2, 20), 1e10, 1.1e10], dtype=torch.float64)
    scale = closing(find_sentinels(y, 4, len(y)), y)
    assert (scale(y).min(), scale(y).max()) == pytest.approx((1, 3.5), abs=0.01)
    assert scale.inverse(scale(y)).tolist() == pytest.approx(y.tolist(), rel=1e-14)
    z = torch.linspace(0.0005, 4, 1000).double().requires_grad_()
    assert torch.allclose(scale.slope(z), torch.autograd.grad(scale.inverse(z).sum(), z)[0])


def test_categories_that_lie_far_apart_are_no_modes():
    kinds = np.arange(3).repeat(30)
    y = 1 + 1e3 * (kinds == 2) + 0.1 * np.random.default_rng(0).normal(size=len(kinds))
    rows = np.random.default_rng(1).permutation(len(y))
    result = told(Emulate(), kinds[rows, None], y[rows], {"kind": {"values": list("abc")}}).result()
    assert result.predict({"kind": list("abc")}).mean == pytest.approx([1, 1, 1001], abs=0.06)
    assert not result.warnings


def test_a_quiet_category_gets_a_narrow_band_and_repeats_a_narrow_mean():
    kinds, sds = np.arange(3).repeat(300), np.array([0.1, 2, 1])
    y = kinds + sds[kinds] * np.random.default_rng(0).normal(size=len(kinds))
    result = told(Emulate(), kinds[:, None], y, {"kind": {"values": ["a", "b", "c"]}}).result()
    found = result.predict({"kind": ["a", "b", "c"]})
    assert (found.run_high - found.run_low) / 2 == pytest.approx(1.96 * sds, rel=0.2)
    assert (found.high - found.low) / 2 == pytest.approx(1.25 * 1.96 * sds / 300**0.5, rel=0.25)
    holds(result, (sds**2).mean() ** 0.5, 1.1)
    assert result.interval[1] < 1.25 * result.interval[0]
    assert result.sentence.endswith("That includes the scatter from run to run.")
    assert plot_sensitivity(result.sensitivity()).get_yticklabels()[-1].get_text() == "(scatter)"


def test_an_emulators_runs_keep_to_the_whole_range():
    result = run(Emulate(), {"x": (0, 1)}, lambda X, seed: X[:, 0] + normals(seed), 120)
    assert np.histogram(result.X[30:, 0], 3, (0, 1))[0].min() >= 10


@on_most_seeds
def test_outputs_that_scatter_together_fail_together_beside_an_exact_one():
    X, rng = settings(20)
    a, b = rng.multivariate_normal([0, 0], [[1, 0.95], [0.95, 1]], len(X)).T
    goal = FailureProbability(Limit("a", high=1), Limit("b", high=1), Limit("c", high=1.5))
    study = told(goal, X, (a, b, X[:, 0]), outputs={"a": RANDOM, "b": RANDOM, "c": None})
    meets = stats.multivariate_normal([0, 0], [[1, 0.95], [0.95, 1]]).cdf([1, 1])
    holds(study.result(), 1 - meets * stats.norm.cdf(1.5), 1.15)
    assert study.ask(3).shape == (3, 1)


def bowl(X, seed):
    """The mean is least at 0.3, and the scatter at 1."""
    return 4 * (X[:, 0] - 0.3) ** 2 + (1.05 - X[:, 0]) * normals(seed)


@on_most_seeds
@pytest.mark.parametrize(
    ("options", "factor"),
    [
        ({}, 0),
        ({"risk": "quantile", "alpha": 0.95}, 1.645),
        ({"risk": "cvar", "alpha": 0.95}, 2.063),
    ],
)
def test_a_risk_needs_no_environment(options, factor):
    def risk(x):
        return 4 * (x - 0.3) ** 2 + (1.05 - x) * factor

    result = run(Minimize(**options), {"x": (0, 1)}, bowl, 95, batch_size=20, n_init=55)
    assert result.interval[0] < risk(0.3 + factor / 8) < result.interval[1]
    assert result.best["x"] == pytest.approx(0.3 + factor / 8, abs=0.15)
    assert len(result.X[-20:].round(decimals=2).unique()) >= 8  # a batch is not all in one place
    assert str(result).startswith("Minimum mean of y") == (not options)


@on_most_seeds
@pytest.mark.parametrize("weather", [None, Environment.independent({"w": stats.norm(0, 0.4)})])
def test_a_limit_holds_as_often_as_is_asked(weather):
    inputs = {"x": (-3, 3), "w": stats.norm(0, 0.4) if weather else {"value": 0}}
    goal = Maximize(weather, output="gain", subject_to=Limit("y", high=1, probability=0.9))

    def f(X, seed):
        return X[:, 0], X.sum(1) + 0.3 * normals(seed)

    result = run(goal, inputs, f, 83, {"gain": None, "y": RANDOM}, 3, n_init=80)
    true = stats.norm.cdf((1 - result.best["x"]) / (0.5 if weather else 0.3))
    (low, high), *_ = result.probability_intervals
    assert 0.9 < true < 0.985
    assert low < true < high


@pytest.mark.parametrize(
    ("goal", "options", "words"),
    [
        (Quantile(0.9), {"model": fit_single_task_gp}, "so the study learns its scatter"),
        (Quantile(0.9), {"model": KrigingFitter(noise_variance=1.0)}, "no noise_variance"),
        (Quantile(0.9, criterion="two_stage"), {}, "knows no stochastic output"),
        (Emulate(criterion="es_loo"), {}, "knows no stochastic output"),
        (Minimize(criterion="cl_mix"), {}, "knows no stochastic output"),
        (FailureProbability(Limit(high=1), count_crashes=True), {}, "Return 1 for a crash"),
    ],
)
def test_what_cannot_take_it_is_refused_before_any_run(goal, options, words):
    with pytest.raises(ValueError, match=words):
        Study(goal, NORMAL, outputs={"y": RANDOM}, **options)
