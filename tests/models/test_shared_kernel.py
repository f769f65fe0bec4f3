"""A curve's model, against kriging each of its values, and against new runs."""

import numpy as np
import pytest
import torch
from botorch.acquisition import qSimpleRegret
from botorch.acquisition.objective import GenericMCObjective
from math_support import assert_close
from scipy.optimize import approx_fprime

from seqdesign_torch import Emulate, Kriging, Output, Study, leave_one_out
from seqdesign_torch.models.curves import CurveModel
from seqdesign_torch.models.shared import SharedKriging, components

T = torch.linspace(0, 3, 25, dtype=torch.float64)


def swing(X):
    return torch.exp(-X[:, :1] * T) * torch.cos((1 + 2 * X[:, 1:]) * T)


def points(n, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).uniform(size=(n, 2)))


def opened():
    return Study(Emulate(), {"a": (0, 1), "b": (0, 1)}, outputs={"v": Output(size=25)}, seed=0)


def shared(X, **options):
    return SharedKriging(X, components(swing(X)), noise_shape=1 + X[:, 0], **options)


@pytest.mark.parametrize("trend", ["constant", "linear"])
def test_each_value_is_kriged_with_the_shared_length_scales(trend):
    X, new = points(14), points(5, 1)
    kernel = shared(X, trend=trend).fit()
    model = CurveModel(kernel, swing(X))
    whole = model.posterior(new)
    for j in (3, 24):
        own = Kriging(X, swing(X)[:, j], trend=trend, lengthscale=kernel.lengthscale).fit()
        assert_close(whole.mean[:, j], own.posterior(new).mean[:, 0], 1e-6)
        assert_close(whole.variance[:, j], own.posterior(new).variance[:, 0], 1e-4)
        assert_close(model._left_out()[:, j], leave_one_out(own)[0], 1e-6)
    misses = (swing(X) - model._left_out()).norm(dim=1)
    assert_close((kernel.own_moments.y - kernel.own_moments.leave_one_out()[0]).abs(), misses, 1e-6)


@pytest.mark.parametrize("kernel", ["matern52", "quadratic_matern52"])
def test_the_likelihoods_gradient(kernel):
    likelihood = shared(points(12), kernel=kernel, noise_variance=None)._likelihood(
        slice(None), 1.0
    )
    start = likelihood.starts()[0] + 0.1
    slopes = approx_fprime(start, lambda x: likelihood.loss_and_gradient(x)[0], 1e-6)
    assert likelihood.loss_and_gradient(start)[1] == pytest.approx(slopes, rel=1e-3, abs=1e-4)


def test_samples_are_whole_curves_with_the_stated_moments():
    X, new = points(8), points(2, 1)
    model = CurveModel(shared(X).fit(), swing(X))
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        draws = (posterior := model.posterior(new)).rsample(torch.Size([4000]))
        criterion = qSimpleRegret(model, objective=GenericMCObjective(lambda Y, X: Y[..., 9]))
        assert_close(criterion(new[:, None]), posterior.mean[:, 9], 1e-2)
    assert_close(draws.var(0), posterior.variance, 0.1)
    assert torch.corrcoef(draws[:, 0, 10:12].T)[0, 1] > 0.9


@pytest.mark.parametrize("f", [swing, lambda X: (4 * swing(X)).exp()], ids=["plain", "log"])
def test_an_emulator_holds_new_curves_in_its_bands_and_knows_its_error(f):
    study = opened()
    result, new = study.run(f, 18, batch_size=4, progress=False), points(300, 1)
    found, truth = result.predict(new), f(new)
    assert ((found.low - 1e-9 <= truth) & (truth <= found.high + 1e-9)).double().mean() > 0.9
    rmse = float((found.mean - truth).square().mean().sqrt())
    assert rmse < 0.03 * truth.std()
    assert result.interval[0] < rmse < result.interval[1]
    assert result.model._scale.is_plain == (f is swing)


def test_a_sentinel_value_in_part_of_a_curve_spoils_no_other_prediction():
    X, new = points(20), points(50, 1) * 0.7
    clean, study = opened(), opened()
    clean.tell(X[X[:, 0] <= 0.8], swing(X[X[:, 0] <= 0.8]))
    study.tell(X, swing(X).masked_fill((X[:, :1] > 0.8) & (T > 2.9), -50))
    result = study.result()
    assert_close(result.predict(new).mean, clean.result().predict(new).mean, 1e-6)
    assert "in part of the curve" in result.warnings[0]


def test_a_curve_of_sentinel_values_is_predicted_apart_and_a_repeat_is_kept_once():
    X = points(20)[[*range(20), 0]]
    study = opened()
    study.tell(X, swing(X).masked_fill(X[:, :1] > 0.8, -9999), repeats=True)
    new = torch.tensor([[0.3, 0.5], [0.97, 0.5]], dtype=torch.float64)
    found = study.result().predict(new).mean
    assert_close(found[0], swing(new)[0], 0.03)
    assert (found[1] == -9999).all()
