import pytest
import torch
from math_support import (
    assert_close,
    dense_kriging,
    distribution,
    double,
    points,
    response,
    unit_points,
)

from seqdesign_torch import Kriging, KrigingFitter, leave_one_out
from seqdesign_torch.models.adapter import moments_of
from seqdesign_torch.models.output_scale import Affine, Bilog, Chain, Logarithm, Power

X, NEW = points(12), points(5, seed=4)
SCALES = [
    Logarithm(),
    Logarithm(1.0, (0.0, 1.0)),
    Power(0.5),
    Power(-1.0),
    Bilog(),
    Chain(Affine(-2.0, 3.0), Logarithm()),
]


@pytest.mark.parametrize("scale", SCALES, ids=lambda scale: scale.name)
def test_a_scale_rises_and_has_its_inverse_and_slope(scale):
    y = double([0.01, 0.5, 1.5, 2.0, 40.0])
    z = scale(y).requires_grad_()
    assert (z.diff() > 0).all()
    assert_close(scale.inverse(z), y)
    assert_close(scale.slope(z), torch.autograd.grad(scale.inverse(z).sum(), z)[0])


@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_the_posterior_is_the_tangent_of_the_exponential(sign):
    y, fixed = response(X) / 3, {"lengthscale": [1.3, 0.9], "variance": 0.5}
    model = Kriging(X, sign * y.exp(), output_scale="log", **fixed)
    mean, covariance = map(double, dense_kriging(X, y, NEW, **fixed))
    expected = sign * mean.exp(), covariance * mean.exp() * mean.exp()[:, None]
    moments = moments_of(model)
    seen = moments.project(NEW)
    for actual in (distribution(model, NEW), (seen.mean, moments.covariance(seen, seen))):
        assert_close(actual[0], expected[0], 1e-6)
        assert_close(actual[1], expected[1], 1e-6)
    others = dense_kriging(X[1:], y[1:], X[:1], **fixed)[0]
    assert_close(leave_one_out(model)[0].flatten()[:1], sign * double(others).exp(), 1e-6)


def test_a_power_law_is_fitted_on_logarithms_of_both_sides():
    def power_law(X):
        return X[:, 0] ** 2 * X[:, 1] ** -3 * X[:, 2].sqrt()

    runs, new = 0.5 + 3 * unit_points(16, 3), 0.5 + 3 * unit_points(50, 3, seed=1)
    model = KrigingFitter()(runs, power_law(runs))
    assert model.output_scale == "log"
    assert_close(distribution(model, new)[0] / power_law(new), 1.0, 1e-3)
    assert KrigingFitter(output_scale="plain")(runs, power_law(runs)).output_scale == "plain"


def test_a_sum_keeps_the_plain_scale():
    runs = 1 + unit_points(16, 3)
    assert KrigingFitter()(runs, 0.01 + (runs - 1.5).square().sum(1)).output_scale == "plain"


def test_a_logarithm_of_mixed_signs_is_refused():
    with pytest.raises(ValueError, match="output_scale='log' needs outputs of one sign"):
        KrigingFitter(output_scale="log")(X, response(X) - 5)
