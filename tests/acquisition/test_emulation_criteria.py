import itertools

import numpy as np
import pytest
import torch
from criteria_support import value_and_gradient
from math_support import (
    BOUNDS,
    REBUILDABLE,
    Rebuildable,
    assert_close,
    dense_correlation,
    dense_kriging,
    distribution,
    double,
    points,
    response,
    restricted_loss,
    unit_points,
)
from scipy.stats import norm

from seqdesign_torch import (
    Kriging,
    LogExpectedImprovementForGlobalFit,
    LogMutualInformation,
    LogPosteriorVariance,
    LogPseudoExpectedImprovement,
    WeightedIntegratedVariance,
    expected_squared_loo,
    leave_one_out,
)

X, NEW, PENDING, SAMPLE = points(10), points(4, seed=2), points(2, seed=3), points(30, seed=1)
Y, WIDTH = response(X), BOUNDS[1] - BOUNDS[0]
FIXED = {"lengthscale": [1.3, 0.9], "variance": 6.0}


def log_repulsion(new, others, lengthscale=FIXED["lengthscale"], kernel="matern52"):
    return np.log1p(-dense_correlation(new, others, lengthscale, kernel)).sum(1)


def cube(dim):
    return double([[0] * dim, [1] * dim])


def dense_log_pei(model, runs, criterion, new, repelling):
    scores, lengthscale = (
        expected_squared_loo(model).log(),
        criterion.hyperparameters["lengthscale"],
    )
    inverse = np.linalg.inv(dense_correlation(runs, runs, lengthscale, "matern32"))
    residual = scores.numpy() - inverse.sum(0) @ scores.numpy() / inverse.sum()
    variance = residual @ inverse @ residual / (len(runs) - 1)
    mean, covariance = dense_kriging(runs, scores, new, lengthscale, variance, kernel="matern32")
    sd = covariance.diagonal() ** 0.5
    u = (mean - float(scores.max())) / sd
    repulsion = log_repulsion(new, torch.cat([runs, *repelling]), lengthscale, "matern32")
    return np.log(sd * (norm.pdf(u) + u * norm.cdf(u))) + repulsion


@pytest.mark.parametrize("kind", REBUILDABLE)
def test_pei_is_the_papers_formula(kind):
    model = Rebuildable(kind).model
    criterion = LogPseudoExpectedImprovement(model, BOUNDS, X_pending=PENDING)
    expected = dense_log_pei(model, X, criterion, NEW, [criterion.pseudo_points, PENDING])
    assert_close(criterion(NEW[:, None]), expected, 1e-6)


def test_the_second_process_is_the_likeliest_above_its_floor():
    runs = points(40)
    # Outputs with no pattern give scores with none, whose likeliest length scales are short.
    model = Kriging(runs, np.random.default_rng(0).normal(size=40), lengthscale=0.05, variance=0.2)
    fitted = double(LogPseudoExpectedImprovement(model, BOUNDS).hyperparameters["lengthscale"])
    assert_close((fitted / WIDTH).min(), 0.16475, 1e-4)
    scores = expected_squared_loo(model).log()

    def loss(scales):
        variance = float(Kriging(runs, scores, kernel="matern32", lengthscale=scales).variance)
        return restricted_loss(runs, scores, scales, variance, kernel="matern32")

    others = itertools.product([0.17, 0.4, 2.0], repeat=2)
    assert loss(fitted) < min(loss(WIDTH * double(shares)) for shares in others)


def test_pseudo_points_are_corners_and_projections_of_the_first_design():
    model, first = Kriging(X, Y, **FIXED), double([[-0.5, 3.0], [1.0, 2.2], [2.5, 3.9]])
    faces = [(-1, 3.0), (3, 3.9), (1.0, 2), (2.5, 4)]
    placed = LogPseudoExpectedImprovement(model, BOUNDS, X_initial=first).pseudo_points
    assert sorted(map(tuple, placed.tolist())) == sorted(
        [*faces, *itertools.product([-1, 3], [2, 4])]
    )
    for own in (PENDING, PENDING[:0]):
        criterion = LogPseudoExpectedImprovement(model, BOUNDS, pseudo_points=own)
        assert_close(criterion(NEW[:, None]), dense_log_pei(model, X, criterion, NEW, [own]), 1e-6)


def test_pei_with_30_inputs_is_repelled_by_the_nearest_corner():
    runs, new = unit_points(60, 30), unit_points(2, 30, seed=1)
    new[0] = 0.97 * new[0].round() + 0.01
    model = Kriging(runs, (3 * runs).sin().sum(1), lengthscale=2.0)
    criterion = LogPseudoExpectedImprovement(model, cube(30))
    assert len(criterion.pseudo_points) == 60
    value, gradient = value_and_gradient(criterion, new[:, None])
    for x, actual in zip(new[:, None], value, strict=True):
        expected = dense_log_pei(model, runs, criterion, x, [criterion.pseudo_points, x.round()])
        assert_close(actual, expected[0], 1e-6)
    assert gradient.isfinite().all()
    assert gradient.abs().amax((1, 2)).min() > 1e-2


def test_pei_with_1000_runs_ranks_points_though_the_product_underflows():
    runs = unit_points(1000, 1)
    model = Kriging(runs, (40 * runs).sin(), kernel="matern32", lengthscale=0.05, variance=1.0)
    start = {"lengthscale": [0.2], "noise_ratio": 0.0}
    criterion = LogPseudoExpectedImprovement(model, cube(1), start=start)
    value, gradient = value_and_gradient(criterion, unit_points(20, 1, seed=1)[:, None] * 0.999)
    assert value.isfinite().all()
    assert gradient.isfinite().all()
    assert not value.exp().any()
    assert len(value.unique()) == 20


def test_equal_scores_send_pei_to_the_gap():
    runs = double([0.05, 0.15, 0.25, 0.35, 0.85, 0.95])[:, None]
    model, grid = Kriging(runs, torch.ones(6)), double(np.linspace(0, 1, 101))
    assert len(expected_squared_loo(model).unique()) == 1
    value = LogPseudoExpectedImprovement(model, cube(1))(grid[:, None, None])
    assert 0.5 < grid[value.argmax()] < 0.8


def test_pei_takes_a_noisy_model_with_repeated_runs():
    model = Kriging(X.repeat(2, 1), torch.cat([Y, Y + 0.3]), noise_variance=0.1, **FIXED)
    assert LogPseudoExpectedImprovement(model, BOUNDS)(NEW[:, None]).isfinite().all()


@pytest.mark.parametrize("kind", REBUILDABLE)
def test_variances_match_rebuilding_the_model(kind):
    setting, weights = Rebuildable(kind), unit_points(30, 1)[:, 0]
    ahead = setting.with_runs(PENDING, Y[:2])
    variance = LogPosteriorVariance(setting.model, X_pending=PENDING)
    assert_close(variance(NEW[:, None]).exp(), distribution(ahead, NEW)[1].diagonal())
    fall = WeightedIntegratedVariance(setting.model, SAMPLE, weights=weights, X_pending=PENDING)
    after = setting.with_runs(torch.cat([PENDING, NEW[:1]]), Y[:3])
    change = (distribution(ahead, SAMPLE)[1] - distribution(after, SAMPLE)[1]).diagonal()
    assert_close(fall(NEW[:1])[0], (weights * change).mean())


def test_default_weights_follow_the_nearest_leave_one_out_errors():
    model = Kriging(X, Y, **FIXED)
    mean, variance = leave_one_out(model)
    nearest = dense_correlation(SAMPLE, X, FIXED["lengthscale"]).argsort(1)[:, -3:]
    weights = 0.3 + ((Y - mean) ** 2 / variance).numpy()[nearest].mean(1)
    assert_close(
        WeightedIntegratedVariance(model, SAMPLE)(NEW[:, None]),
        WeightedIntegratedVariance(model, SAMPLE, weights=weights)(NEW[:, None]),
    )


def test_variance_with_repulsion():
    criterion = LogPosteriorVariance(Kriging(X, Y, **FIXED), repulsion=True, X_pending=PENDING)
    runs = torch.cat([X, PENDING])
    variance = dense_kriging(runs, response(runs), NEW, **FIXED)[1].diagonal()
    assert_close(criterion(NEW[:, None]), np.log(variance) + log_repulsion(NEW, runs))


@pytest.mark.parametrize("repulsion", [False, True])
def test_eigf_is_its_formula(repulsion):
    model = Kriging(X, Y, **FIXED)
    criterion = LogExpectedImprovementForGlobalFit(model, repulsion=repulsion, X_pending=PENDING)
    mean, covariance = dense_kriging(X, Y, SAMPLE, **FIXED)
    nearest = ((SAMPLE[:, None] - X) / (X.amax(0) - X.amin(0))).norm(dim=2).argmin(1)
    expected = np.log((mean - Y[nearest].numpy()) ** 2 + covariance.diagonal())
    expected += log_repulsion(SAMPLE, torch.cat([PENDING, X]) if repulsion else PENDING)
    assert_close(criterion(SAMPLE[:, None]), expected)


@pytest.mark.parametrize("nugget", [1.0, 0.1])
def test_mice_is_its_formula_on_and_off_the_candidates(nugget):
    criterion = LogMutualInformation(Kriging(X, Y, **FIXED), SAMPLE, nugget=nugget)
    for x in (SAMPLE[:1], SAMPLE[7:8], NEW[:1]):
        others, noise = SAMPLE[(x != SAMPLE).any(1)], nugget * FIXED["variance"]
        given_others = dense_kriging(others, others[:, 0], x, noise=noise, **FIXED)[1] + noise
        assert_close(criterion(x).exp(), (dense_kriging(X, Y, x, **FIXED)[1] / given_others)[0])


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        (LogPseudoExpectedImprovement, {"bounds": BOUNDS.flip(0)}, "bounds must have shape 2 x d"),
        (LogPseudoExpectedImprovement, {"bounds": cube(3)}, "bounds must have shape"),
        (LogPseudoExpectedImprovement, {"bounds": BOUNDS, "X_initial": X[:0]}, "X_initial"),
        (LogPseudoExpectedImprovement, {"bounds": BOUNDS, "pseudo_points": Y}, "pseudo_points"),
        (LogMutualInformation, {"candidates": X[:1]}, "distinct candidates"),
        (LogMutualInformation, {"candidates": X, "nugget": 0.0}, "nugget must be above zero"),
        (WeightedIntegratedVariance, {"X_mc": X[:0]}, "X_mc"),
        (WeightedIntegratedVariance, {"X_mc": X, "weights": Y[1:]}, "weights must have shape"),
        (WeightedIntegratedVariance, {"X_mc": X, "weights": -Y}, "weights must be finite"),
    ],
)
def test_bad_arguments_are_named(kind, options, message):
    with pytest.raises(ValueError, match=message):
        kind(Kriging(X, Y, **FIXED), **options)
