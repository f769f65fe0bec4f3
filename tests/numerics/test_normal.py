"""Normal distribution functions, the Matérn correlation and the factorisations."""

import math

import mpmath
import numpy as np
import pytest
import torch
from math_support import assert_close, dense_correlation, double, points, reference
from scipy import stats
from scipy.special import gamma, kv

from seqdesign_torch import bivariate_normal_cdf
from seqdesign_torch.numerics.linalg import low_rank_factor, nugget_cholesky, sequential_cholesky
from seqdesign_torch.numerics.matern import matern_correlation
from seqdesign_torch.numerics.normal import log_expected_improvement

H, K = double([-1.3, 0.4, 2.0, 0.0, -0.2]), double([0.5, -0.9, 1.1, 0.7, -2.0])
cdf, pdf = stats.norm.cdf, stats.norm.pdf


def with_gradients(h, k, rho):
    arguments = [x.clone().requires_grad_() for x in (h, k, torch.full_like(h, rho))]
    value = bivariate_normal_cdf(*arguments)
    return value, *torch.autograd.grad(value.sum(), arguments)


def test_bivariate_values_match_the_reference():
    cases = reference("bivariate_normal")
    h, k, rho, truth = (double([c[key] for c in cases]) for key in ("h", "k", "rho", "truth"))
    assert_close(bivariate_normal_cdf(h, k, rho), truth, 0, 1e-14)


@pytest.mark.parametrize(
    ("rho", "expected"),
    [
        (0.0, (cdf(H) * cdf(K), pdf(H) * cdf(K), cdf(H) * pdf(K), pdf(H) * pdf(K))),
        (1.0, (cdf(H.minimum(K)), pdf(H) * (H < K).numpy(), pdf(K) * (K < H).numpy(), 0.0)),
        (-1.0, ((cdf(H) - cdf(-K)).clip(0), *(pdf(x) * (H > -K).numpy() for x in (H, K)), 0.0)),
    ],
)
def test_bivariate_closed_forms_and_their_gradients(rho, expected):
    for actual, wanted in zip(with_gradients(H, K, rho), expected, strict=True):
        assert_close(actual, wanted, 0, 1e-14)


@pytest.mark.parametrize("rho", [-1.0, 1.0])
def test_on_the_degenerate_line_the_slope_along_it_is_true(rho):
    _, by_h, by_k, by_rho = with_gradients(H, rho * H, rho)
    assert_close(by_h + rho * by_k, pdf(H) * (rho > 0), 0, 1e-14)
    assert by_rho.isfinite().all()


@pytest.mark.parametrize("rho", [-0.999, -0.925, -0.3, 0.0, 0.6, 0.925, 0.999])
def test_bivariate_gradcheck(rho):
    arguments = [x.clone().requires_grad_() for x in (H, K, double(rho))]
    assert torch.autograd.gradcheck(bivariate_normal_cdf, arguments, atol=1e-8)


@pytest.mark.parametrize("rho", [-1.0, -0.95, 0.3, 0.95, 1.0])
def test_bivariate_infinite_limits(rho):
    far = torch.full_like(H, math.inf)
    for limit, expected in ((far, (cdf(H), pdf(H), 0.0, 0.0)), (-far, (0.0,) * 4)):
        for actual, wanted in zip(with_gradients(H, limit, rho), expected, strict=True):
            assert_close(actual, wanted, 0, 1e-14)


def test_bivariate_arguments():
    assert_close(bivariate_normal_cdf(0, 0, 0.1), 0.25 + math.asin(0.1) / (2 * math.pi), 1e-15)
    value = bivariate_normal_cdf(H.float()[:, None], K.float(), 0.3)
    assert (value.shape, value.dtype) == ((5, 5), torch.float32)
    with pytest.raises(ValueError, match="rho is a correlation"):
        bivariate_normal_cdf(H, K, 1.01)


@pytest.mark.parametrize("u", [30, 2, 0, -0.999, -1, -1.001, -8, -99.9, -100, -100.1, -1e4, -1e8])
def test_log_improvement_and_its_slope_in_every_branch(u):
    with mpmath.workdps(60):
        exact = mpmath.npdf(u) + u * mpmath.ncdf(u)
        expected, slope = float(mpmath.log(exact)), float(mpmath.ncdf(u) / exact)
        by_sd = float(mpmath.npdf(u) / exact)
    point, sd = double(float(u)).requires_grad_(), double(1.0).requires_grad_()
    value = log_expected_improvement(point, sd)
    assert_close(value, expected, 1e-13)
    for found, truth in zip(torch.autograd.grad(value, [point, sd]), [slope, by_sd], strict=True):
        assert_close(found, truth, 1e-9)


@pytest.mark.parametrize("nu", [0.5, 0.8, 1.0, 1.5, 2.5, 7.3, 20.0])
def test_matern_matches_scipy(nu):
    def exact(nu):
        return 2 ** (1 - nu) / gamma(nu) * r**nu * kv(nu, r)

    r = np.geomspace(1e-4, 40, 60)
    value, slope, by_nu = matern_correlation(double(r), nu)
    assert_close(value, exact(nu), 1e-10)
    assert_close(slope * double(r), 2 ** (1 - nu) / gamma(nu) * r**nu * kv(nu - 1, r), 1e-8)
    assert_close(by_nu, (exact(nu + 1e-5) - exact(nu - 1e-5)) / 2e-5, 1e-6)
    assert_close(matern_correlation(double([0.0]), nu)[0], 1.0, 1e-15)


def test_the_nugget_is_tiny_and_a_wrong_matrix_is_refused():
    singular = torch.ones(5, 5, dtype=torch.float64)
    factor, _ = nugget_cholesky(singular)
    assert_close(factor @ factor.T, singular, 1e-12)
    with pytest.raises(torch.linalg.LinAlgError, match="not positive definite"):
        nugget_cholesky(double([[1.0, 2.0], [2.0, 1.0]]))


def test_sequential_cholesky_skips_a_repeated_variable():
    X = points(3)
    covariance = double(dense_correlation(X, X, 2.0))
    order = [0, 1, 0, 2]
    loadings, left = sequential_cholesky(covariance[order][:, order], double(0.0), double(1e-14))
    assert_close(loadings[[0, 1, 3]][:, [0, 1, 3]], torch.linalg.cholesky(covariance).T)
    assert left[2] < 1e-14
    assert not loadings[2].any()


def test_a_low_rank_factor_and_what_it_leaves_make_the_covariance():
    X = points(200)
    covariance = double(dense_correlation(X, X, 1.5))
    factor, left = low_rank_factor(covariance.diagonal(), covariance.__getitem__, 64, double(1e-14))
    assert factor.shape[1] < 100
    assert_close(factor.square().sum(1) + left, 1.0)
    assert_close(factor @ factor.T + left.diag(), covariance, 0.01)
