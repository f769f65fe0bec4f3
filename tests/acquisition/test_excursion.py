"""The excursion criteria, against KrigInv, quadrature and simulation."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import ChainedOutcomeTransform, Log, Normalize, Standardize
from criteria_support import RUNS, SAMPLE, make_model
from math_support import BOUNDS, assert_close, double, points, response
from scipy import integrate

from seqdesign_torch import ExcursionVariance, Kriging, Limit, LogExcursionVariance
from seqdesign_torch.inputs.parsing import as_inputs
from seqdesign_torch.models.limits import LimitState
from seqdesign_torch.models.surrogate import Surrogate
from seqdesign_torch.numerics.excursion import log_fall
from seqdesign_torch.numerics.normal import cdf, sobol_normal
from seqdesign_torch.search.limits_variance import log_limits_variance

CASES = json.loads((Path(__file__).parents[1] / "data" / "excursion.json").read_text())
LEVEL = float(response(RUNS).mean())


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{len(case['X'])} runs")
def test_it_matches_kriginv(case):
    fixed = {key: case[key] for key in ("kernel", "trend", "lengthscale", "variance")}
    model, X = Kriging(double(case["X"]), double(case["y"]), **fixed), double(case["candidates"])
    criterion = ExcursionVariance(model, case["X_mc"], case["threshold"], weights=case["weights"])
    assert_close(criterion.doubt, case["doubt"], 1e-6)
    assert_close(criterion(X[:, None]), case["reduction"], 1e-6)
    assert_close(criterion(X.view(2, 3, -1)), case["reduction_in_threes"], 1e-6)
    criterion.set_X_pending(X[:2])
    assert_close(criterion(X[2:3])[0], case["reduction_in_threes"][0], 1e-6)


@pytest.mark.parametrize("h", [0.0, 1.0, 3.0, 6.0, 40.0, 300.0])
@pytest.mark.parametrize("share", [1e-12, 0.01, 0.5, 0.999])
def test_the_logarithm_keeps_its_digits_however_far_the_threshold(h, share):
    def relative(angle):
        return math.exp(h**2 / (1 + share) - h**2 / (1 + math.sin(angle)))

    top = math.asin(share)
    near = [top * (1 - 10.0**-k) for k in range(1, 6)]
    integral = integrate.quad(relative, 0, top, points=near, epsabs=0, epsrel=1e-9)[0]
    expected = math.log(integral / (2 * math.pi)) - h**2 / (1 + share)
    assert float(log_fall(double(h), double(share))) == pytest.approx(
        expected, abs=5e-5 if h > 3 else 1e-6
    )


@pytest.mark.parametrize("h", [0.0, 1.0, 3.0, 6.0, 40.0])
def test_the_logarithms_slope_is_that_of_its_values(h):
    share = double([1e-6, 0.01, 0.5, 0.999]).requires_grad_()
    (slope,) = torch.autograd.grad(log_fall(double(h), share).sum(), share)
    step = 1e-5 * share.minimum(1 - share)
    rise = log_fall(double(h), share + step) - log_fall(double(h), share - step)
    assert_close(slope, (rise / (2 * step)).tolist(), 1e-4 if h > 3 else 1e-5)


def chances_after(model, X, low, high, z):
    """Of lying in [low, high] at each sample point, after runs at X whose surprises are z."""
    joint = model.posterior(torch.cat([X, SAMPLE])).distribution
    q, covariance = len(X), joint.covariance_matrix
    noisy = covariance[:q, :q] + model.noise_variance * torch.eye(q)
    slopes = torch.linalg.solve_triangular(
        torch.linalg.cholesky(noisy), covariance[:q, q:], upper=False
    )
    mean, sd = joint.mean[q:] + z @ slopes, (joint.variance[q:] - slopes.square().sum(0)).sqrt()
    return cdf((high - mean) / sd) - cdf((low - mean) / sd)


@pytest.mark.parametrize("noise", [0.0, 0.05])
def test_a_batch_matches_simulation(noise):
    model = Kriging(RUNS, response(RUNS), lengthscale=[0.6, 0.5], noise_variance=noise).fit()
    X, z = points(2, seed=4), double(sobol_normal(2**14, 2, np.random.default_rng(0)))
    expected = chances_after(model, X, -math.inf, LEVEL, z).var(0).mean()
    assert_close(ExcursionVariance(model, SAMPLE, LEVEL)(X)[0], expected, 2e-3)


def test_two_sided_limits_on_two_outputs_match_simulation():
    outputs, ends = (
        (response(RUNS), (3 * RUNS).cos().sum(1)),
        [(LEVEL - 0.5, LEVEL + 0.4), (0, math.inf)],
    )
    models = [Kriging(RUNS, y, lengthscale=[0.6, 0.5]).fit() for y in outputs]
    X, z = (
        points(2, seed=4),
        double(sobol_normal(2**15, 4, np.random.default_rng(0))).view(-1, 2, 2),
    )

    def fall(q):
        first, second = (chances_after(models[k], X[:q], *ends[k], z[:, k, :q]) for k in (0, 1))
        return (first * second).var(0).sum()

    limits = [
        LimitState.of(Surrogate.of(model, as_inputs(BOUNDS)), Limit(low=low, high=high)._sides)
        for model, (low, high) in zip(models, ends, strict=True)
    ]
    alone, after = (log_limits_variance(limits, SAMPLE, 0 * SAMPLE[:, 0], X[:m], 1) for m in (0, 1))
    assert_close(alone(X[:1, None]).exp()[0], fall(1), 5e-3)
    assert_close(after(X[1:, None]).exp()[0], fall(2) - fall(1), 1e-2)


def test_the_log_form_has_a_slope_where_the_plain_one_is_zero():
    model, X = make_model("kriging"), points(3, seed=4)[:, None].requires_grad_()
    assert not ExcursionVariance(model, SAMPLE, 1e3)(X).any()
    value = LogExcursionVariance(model, SAMPLE, 1e3)(X)
    slope = torch.autograd.grad(value.sum(), X)[0]
    assert (value.isfinite() & slope.isfinite().all() & slope.flatten(1).any(1)).all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"threshold": math.nan}, "threshold must be one finite number"),
        ({"threshold": [1, 2]}, "threshold must be one finite number"),
        ({"threshold": 0, "weights": [0] * 40}, "not all zero"),
        ({"threshold": 0, "weights": [1]}, "weights must have shape 40"),
    ],
)
def test_bad_arguments_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        ExcursionVariance(make_model("kriging"), SAMPLE, **options)


def test_a_threshold_that_the_output_cannot_take_is_refused():
    X, steps = points(8), ChainedOutcomeTransform(log=Log(), unit=Standardize(1))
    model = SingleTaskGP(X, X[:, :1].exp(), outcome_transform=steps, input_transform=Normalize(2))
    with pytest.raises(ValueError, match="threshold=-1 is outside the domain of the model's Log"):
        ExcursionVariance(model, SAMPLE, -1)
