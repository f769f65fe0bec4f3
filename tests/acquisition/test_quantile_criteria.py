import numpy as np
import pytest
import torch
from math_support import (
    REBUILDABLE,
    Rebuildable,
    assert_close,
    case_name,
    distribution,
    double,
    points,
    reference,
    reference_model,
)
from scipy.special import ndtr

from seqdesign_torch import Kriging, LogQuantileVariance, QuantileProbability, QuantileVariance

CASES = pytest.mark.parametrize("case", reference("quantile"), ids=case_name)
SAMPLE, ALPHA, RANK = points(50, seed=1), 0.8, 40
CANDIDATES = points(3, seed=2)


@CASES
def test_j_var_matches_the_reference(case):
    criterion = QuantileVariance(reference_model(case), case["X_mc"], case["alpha"])
    assert_close(criterion.estimate, case["quantile"], 1e-6)
    assert_close(criterion(case["candidates"][:, None]), case["j_var"], 1e-6)


@CASES
@pytest.mark.parametrize(("method", "tolerance"), [("bivariate", 1e-7), ("quadrature", 1e-5)])
def test_j_prob_matches_the_reference(case, method, tolerance):
    model = reference_model(case)
    criterion = QuantileProbability(model, case["X_mc"], case["alpha"], method=method)
    assert_close(-criterion(case["candidates"][:, None]), case["j_prob"], 0, tolerance)


@pytest.mark.parametrize("kind", REBUILDABLE)
def test_values_match_rebuilding_the_model(kind):
    setting, x = Rebuildable(kind), CANDIDATES[:1]
    rebuilt = [
        distribution(setting.with_runs(x, setting.outcomes(x, z)), SAMPLE) for z in (0.0, 1.0, -2.5)
    ]
    (middle, covariance), (above, _), (below, _) = rebuilt
    # The mean is linear in the new output and the variance is free of it, so three rebuilt
    # models give every outcome.
    assert_close(below, middle - 2.5 * (above - middle))
    z = np.linspace(-7, 7, 14001)
    weights = np.exp(-(z**2) / 2) / np.exp(-(z**2) / 2).sum()
    means = middle.numpy() + z[:, None] * (above - middle).numpy()
    levels = np.sort(means)[:, RANK]
    shares = ndtr((means - levels[:, None]) / covariance.diagonal().sqrt().numpy()).mean(1)

    variance = QuantileVariance(setting.model, SAMPLE, ALPHA)
    assert_close(variance(x)[0], weights @ (levels - weights @ levels) ** 2, 1e-5)
    assert_close(variance.lines(x)[0], middle)
    assert_close(variance.lines(x)[1][0], above - middle)
    for method in ("bivariate", "quadrature"):
        probability = QuantileProbability(setting.model, SAMPLE, ALPHA, method=method)
        assert_close(-probability(x)[0], abs(weights @ shares - (1 - ALPHA)), 0, 1e-5)


@pytest.mark.parametrize("kind", REBUILDABLE)
@pytest.mark.parametrize("criterion", [QuantileVariance, QuantileProbability])
def test_pending_points_are_runs_that_returned_their_mean(kind, criterion):
    setting, pending = Rebuildable(kind), points(2, seed=3)
    believer = setting.with_runs(pending, distribution(setting.model, pending)[0])
    assert_close(
        criterion(setting.model, SAMPLE, ALPHA, X_pending=pending)(CANDIDATES[:, None]),
        criterion(believer, SAMPLE, ALPHA)(CANDIDATES[:, None]),
        1e-6,
    )


def test_segments_name_the_rows_that_sorting_finds():
    criterion = QuantileVariance(Rebuildable("kriging").model, SAMPLE, ALPHA)
    intercepts, slopes = criterion.lines(CANDIDATES)
    index, breakpoints = criterion.segments(CANDIDATES)
    assert (breakpoints[:, 0] == -torch.inf).all()
    assert (breakpoints[:, -1] == torch.inf).all()
    z = double(np.linspace(-5, 5, 501)).repeat(3, 1)
    found = index.gather(1, torch.searchsorted(breakpoints.contiguous(), z) - 1)
    assert torch.equal(found, (intercepts + z[..., None] * slopes[:, None]).argsort()[..., RANK])


@pytest.mark.parametrize("kind", ["kriging", "stock"])
def test_both_forms_of_j_prob_agree_on_awkward_samples(kind):
    setting = Rebuildable(kind)
    sample = torch.cat([points(240, seed=1), SAMPLE[:5], setting.X[:5]])
    X = torch.cat([CANDIDATES, sample[:1], setting.X[:1]])[:, None].requires_grad_()
    fast, exact = (
        QuantileProbability(setting.model, sample, 0.9, method=method)(X)
        for method in ("quadrature", "bivariate")
    )
    assert_close(fast, exact, 0, 1e-5)
    by_fast, by_exact = (torch.autograd.grad(x.sum(), X)[0][:3] for x in (fast, exact))
    assert_close(by_fast, by_exact, 1e-2)


def test_a_run_is_not_worth_repeating():
    setting = Rebuildable("kriging")
    runs, others = setting.X[:, None], points(20, seed=2)[:, None]
    assert QuantileVariance(setting.model, SAMPLE, ALPHA)(runs).max() < 1e-20
    for kind in (LogQuantileVariance, QuantileProbability):
        criterion = kind(setting.model, SAMPLE, ALPHA)
        assert criterion(runs).max() < criterion(others).min()


def test_the_rank_is_not_lost_to_rounding():
    X = double([[0.0], [40.0], [99.0]])
    model = Kriging(X, X, trend="linear", lengthscale=10.0, variance=1.0)
    sample = torch.arange(100.0).flip(0)[:, None]
    assert_close(QuantileVariance(model, sample, 0.29).estimate, 29.0)


@pytest.mark.parametrize("kind", [QuantileVariance, LogQuantileVariance, QuantileProbability])
@pytest.mark.parametrize(
    ("sample", "alpha", "message"),
    [
        *((SAMPLE, alpha, "alpha must lie") for alpha in (0, 1, 95, -0.1, torch.nan, None, "x")),
        (SAMPLE, 0.99, "X_mc has 50 points, too few.*at least 100"),
        (SAMPLE, 0.01, "too few"),
        (SAMPLE[:, :1], 0.5, "X_mc must have shape n x 2"),
        (SAMPLE.log(), 0.5, "X_mc has NaN"),
    ],
)
def test_bad_arguments_are_named(kind, sample, alpha, message):
    with pytest.raises(ValueError, match=message):
        kind(Rebuildable("kriging").model, sample, alpha)


def test_an_unknown_method_lists_the_known():
    with pytest.raises(ValueError, match="method must be one of 'quadrature', 'bivariate'"):
        QuantileProbability(Rebuildable("kriging").model, SAMPLE, ALPHA, method="exact")
