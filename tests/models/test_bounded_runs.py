"""Runs that give only bounds, against rejection sampling and finite differences."""

import math
import pickle

import numpy as np
import pytest
import torch
from math_support import assert_close, double, unit_points
from scipy import stats

from seqdesign_torch import Kriging, KrigingFitter, LogExcursionVariance
from seqdesign_torch.models import propagation
from seqdesign_torch.numerics.normal import truncated_moments

INF = math.inf
X = unit_points(24, 2)
SMOOTH = X.sum(1) + 0.3 * (4 * X[:, 0]).sin()
CLIPPED = SMOOTH.clamp_min(1)
BOUNDS = torch.stack([CLIPPED.masked_fill(CLIPPED == 1, -INF), CLIPPED], 1)


def clipped_model(**options):
    return Kriging(X, CLIPPED, kernel="quadratic_matern52", train_bounds=BOUNDS, **options)


@pytest.mark.parametrize(
    "ends",
    [(-INF, 0), (-1, 2), (3, INF), (-INF, -30), (8, 8.5), (0.2, 0.2001), (-INF, 9), (60, INF)],
)
def test_truncated_moments_are_scipys(ends):
    log_mass, mean, variance = map(float, truncated_moments(*double(ends)))
    exact = stats.truncnorm(*ends)
    inside = exact.median()
    assert log_mass == pytest.approx(stats.norm.logpdf(inside) - exact.logpdf(inside), abs=1e-3)
    assert mean == pytest.approx(exact.mean(), abs=1e-4)
    assert variance == pytest.approx(exact.var(), rel=0.02)


def test_the_posterior_is_that_of_rejection_sampling():
    runs, new = double([[0.0], [0.3], [0.5], [0.8], [1.0]]), double([[0.15], [0.4], [0.9]])
    bounds = double([[0, 0], [0.2, INF], [-0.5, 0.5], [-INF, 0], [-1, 0.3]])
    options = {"kernel": "rbf", "lengthscale": 0.25, "variance": 1.0}
    model = Kriging(runs, double([0, 0.2, 0, 0, 0]), train_bounds=bounds, **options)
    # Under a flat prior on the constant, the exact run leaves each value's difference from it.
    x = torch.cat([runs, new]).numpy()
    covariance = np.exp(-((x - x.T) ** 2) / (2 * 0.25**2))
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(8), covariance, 400_000)
    draws = double(draws - draws[:, :1])
    kept = draws[((bounds[:, 0] <= draws[:, :5]) & (draws[:, :5] <= bounds[:, 1])).all(1), 5:]
    posterior = model.posterior(new)
    assert_close(posterior.mean[:, 0], kept.mean(0), 0.02)
    assert posterior.variance[:, 0].sqrt().numpy() == pytest.approx(kept.std(0).numpy(), rel=0.1)


@pytest.mark.parametrize("noise", [0.0, None])
def test_the_likelihoods_gradient_is_that_of_finite_differences(noise, monkeypatch):
    monkeypatch.setattr(propagation, "_SWEEPS", 400)
    with torch.no_grad():
        likelihood = clipped_model(noise_variance=noise)._likelihood(slice(None), 0.5)
        start = likelihood.starts()[0]
        gradient = likelihood._at(start, 1e-6)[1]
        steps = 1e-3 * np.eye(len(start))
        up, down = ([likelihood._at(start + k * x, 1e-6)[0].loss for x in steps] for k in (1, -1))
    assert gradient == pytest.approx(np.subtract(up, down) / 2e-3, rel=0.01, abs=0.01)


def test_a_clip_is_seen_through_and_does_not_bend_the_model():
    new = unit_points(500, 2, seed=1)
    truth = new.sum(1) + 0.3 * (4 * new[:, 0]).sin()
    near = (truth - 1).abs() < 0.15

    def error(model):
        return (model.posterior(new[near, None]).mean.flatten() - truth[near]).abs().mean()

    assert error(KrigingFitter()(X, CLIPPED, train_bounds=BOUNDS)) < 0.01
    assert error(KrigingFitter()(X, CLIPPED)) > 0.03


def test_a_run_deep_within_its_bound_has_next_to_no_chance_of_lying_beyond_it():
    inside = X[:, 0] > 0.7
    bounds = torch.where(inside[:, None], double([0, INF]), double([-INF, 0]))
    model = Kriging(X, 2.0 * inside - 1, kernel="quadratic_matern52", train_bounds=bounds)
    posterior = model.posterior(X[X[:, 0] < 0.4, None])
    assert (posterior.mean / posterior.variance.sqrt()).max() < -4


def test_it_is_kept_by_a_pickle_a_state_dict_and_conditioning():
    model, new = clipped_model().fit(), unit_points(5, 2, seed=1)
    mean, loaded = model.posterior(new).mean, clipped_model()
    loaded.load_state_dict(model.state_dict())
    more = model.condition_on_observations(new[:1], mean[:1])
    for other in (pickle.loads(pickle.dumps(model)), loaded, more):
        assert_close(other.posterior(new).mean, mean, 0.01)
    assert len(more.train_bounds) == 25


def test_a_criterion_on_it_has_the_gradient_of_finite_differences():
    criterion = LogExcursionVariance(clipped_model(), unit_points(200, 2, seed=1), 1.0)
    point = double([[[0.1, 0.75]]]).requires_grad_()
    assert torch.autograd.gradcheck(criterion, point, eps=1e-4, atol=0.05, rtol=0.02)


@pytest.mark.parametrize(
    "bounds",
    [BOUNDS[:5], BOUNDS.flip(1), BOUNDS + 1, BOUNDS * math.nan, double([[-INF, INF]] * 24)],
    ids=["too few", "reversed", "without the outputs", "not numbers", "no end"],
)
def test_bad_bounds_are_refused_by_name(bounds):
    with pytest.raises(ValueError, match="train_bounds"):
        Kriging(X, CLIPPED, train_bounds=bounds)
