"""`KrigingFitter` and the warp that it tries on skewed inputs."""

import json

import numpy as np
import pytest
import torch
from math_support import assert_close, dense_correlation, distribution, double, unit_points
from scipy import stats

from seqdesign_torch import Kriging, KrigingFitter
from seqdesign_torch.inputs.scale import Scale
from seqdesign_torch.models.needs import FitOptions

X, NEW = unit_points(24, 2), unit_points(20, 2, seed=1)
SKEWED = stats.lognorm(1.2)
EVEN = np.linspace(0.0005, 0.9995, 1000)[:, None]


def smooth(X):
    return (4 * X[:, 0]).sin() + X[:, 1].square()


def test_the_kernel_follows_the_smoothness_of_the_runs():
    assert KrigingFitter()(X, smooth(X)).smoothness == np.inf
    runs = unit_points(50, 1)
    rough = np.linalg.cholesky(dense_correlation(runs, runs, 0.3, "matern", 0.9))
    assert KrigingFitter()(runs, rough @ np.random.default_rng(0).normal(size=50)).smoothness == 1.5


def test_a_linear_trend_is_chosen_where_it_helps_and_the_runs_determine_it():
    fitter = KrigingFitter(kernel="matern52")
    assert fitter(X, 50 * X.sum(1) + (25 * X[:, 0]).sin() * (9 * X[:, 1]).cos()).trend == "linear"
    assert fitter(X[:5], X[:5].sum(1)).trend == "constant"
    assert fitter(X[:, [0, 0]], X[:, 0].exp()).trend == "constant"


def test_an_additive_function_is_learnt_as_one():
    def additive(X):
        return (6 * X + torch.arange(4)).sin().sum(1)

    runs, new = unit_points(30, 4), unit_points(50, 4, seed=1)
    chosen, product = KrigingFitter()(runs, additive(runs)), Kriging(runs, additive(runs))
    errors = [(distribution(model, new)[0] - additive(new)).norm() for model in (chosen, product)]
    assert errors[0] < errors[1] / 5


def test_given_choices_are_plain_kriging():
    options = {"kernel": "matern32", "trend": "linear", "noise_variance": 0.01}
    model = KrigingFitter(**options)(X, smooth(X))
    assert_close(
        distribution(model, NEW)[0], distribution(Kriging(X, smooth(X), **options), NEW)[0]
    )


@pytest.mark.parametrize("on_log_scale", [True, False])
def test_a_skewed_input_is_warped_if_that_is_likelier(on_log_scale):
    runs, sample = double(SKEWED.ppf(unit_points(16, 1))), double(SKEWED.ppf(unit_points(4096, 1)))
    y = (2 * runs.log()).sin() if on_log_scale else runs.sin()
    expected = "own" if on_log_scale else "plain"
    assert KrigingFitter().refit(runs, y, sample, None)[1]["input_scale"] == expected
    for fixed in (KrigingFitter(unskew=False), KrigingFitter(input_scale="plain")):
        assert fixed.refit(runs, y, sample, None)[1]["input_scale"] == "plain"


def test_a_refit_starts_from_plain_data_and_chooses_again_as_runs_grow():
    fitter, y = KrigingFitter(), smooth(X)
    last = json.loads(json.dumps(fitter.refit(X[:18], y[:18], None, None)[1]))
    warm, record = fitter.refit(X[:19], y[:19], None, last)
    assert record["chosen_at"] == 18
    cold = Kriging(X[:19], y[:19], kernel=record["kernel"], trend=record["trend"]).fit()
    assert warm.loss < cold.loss + 0.5
    assert fitter.refit(X, y, None, record)[1]["chosen_at"] == 24
    assert KrigingFitter(kernel="matern32").refit(X[:19], y[:19], None, last)[0].smoothness == 1.5


def test_a_hurry_puts_off_the_choice_but_not_for_ever():
    fitter, y, hurry = KrigingFitter(), smooth(X), FitOptions(hurry=True)
    last = fitter.refit(X[:15], y[:15])[1]
    assert fitter.refit(X[:19], y[:19], None, last)[1]["chosen_at"] == 19
    assert fitter.refit(X[:19], y[:19], None, last, hints=hurry)[1]["chosen_at"] == 15
    assert fitter.refit(X, y, None, last, hints=hurry)[1]["chosen_at"] == 24


def test_a_rotation_is_kept_between_choices_while_it_is_allowed():
    fitter, options, sample = KrigingFitter(), FitOptions(may_rotate=True), unit_points(256, 2)
    y = (X.sum(1) - 1).abs()
    last = fitter.refit(X[:22], y[:22], sample, hints=options)[1]
    assert fitter.refit(X, y, sample, last, hints=options)[1]["frame"] == last["frame"]
    assert "frame" not in fitter.refit(X, y, sample, last)[1]


@pytest.mark.parametrize(
    ("runs", "y"),
    [
        (X, 0 * X[:, 0] + 2),
        (X, 2 * X[:, 0] - X[:, 1]),
        (X[:3], smooth(X[:3])),
        (X * double([1, 0]), X[:, 0].sin()),
        # On `smooth`, in either precision, the nugget alone leaves about the whole tolerance.
        (X.float(), (5 * X[:, 0] * X[:, 1]).sin().float()),
    ],
    ids=["constant", "linear", "three runs", "constant column", "float32"],
)
def test_awkward_runs_are_interpolated(runs, y):
    assert_close(distribution(KrigingFitter()(runs, y), runs)[0], y, 1e-5)


@pytest.mark.parametrize("options", [{"kernel": "x"}, {"trend": "x"}, {"noise_variance": -1}])
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
        KrigingFitter(**options)


def test_a_scale_is_the_logarithm_of_a_lognormal_and_leaves_a_normal():
    right, normal = SKEWED.ppf(EVEN), stats.norm(3, 2).ppf(EVEN)
    warp = Scale.of(double(np.hstack([right, -right[::-1], normal])))
    x = double(SKEWED.ppf(np.linspace(0.02, 0.999, 30)))
    warped = warp(torch.stack([x, -x, x], 1))
    assert_close(warped[:, 0] / warped[-1, 0], x.log() / x[-1].log(), 1e-3)
    assert_close(warped[:, 1], -warped[:, 0])
    assert torch.equal(warped[:, 2], x)
    assert not warp.is_linear
    assert Scale.of(double(normal)).is_linear


def test_a_scale_rises_smoothly_on_the_whole_line():
    warp = Scale.of(double(np.hstack([SKEWED.ppf(EVEN), 4 * (EVEN > 0.7), EVEN**0])))
    x = double(np.linspace(-3, 3, 14))[:, None].repeat(1, 3).requires_grad_()
    assert (warp(x).diff(dim=0) > 0).all()
    assert torch.autograd.gradcheck(warp, x)
