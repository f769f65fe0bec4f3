"""Second derivatives and state dicts."""

import copy

import pytest
import torch
from criteria_support import CRITERIA, RUNS, SAMPLE, each, make_model
from math_support import assert_close, double, points, response, stock_model
from model_support import map_ensemble
from torch.autograd.functional import hessian

import seqdesign_torch as sd
from seqdesign_torch.models.kernels import KERNELS
from seqdesign_torch.numerics import chunks

Y = response(RUNS)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("scale", ["plain", "log"])
def test_second_derivatives_of_krigings_posterior_are_right(kernel, scale, monkeypatch):
    options = {"lengthscale": [1.3, 0.9], "variance": 1.0, "noise_variance": 0.01}
    model = sd.Kriging(RUNS, Y + 3, kernel=kernel, trend="linear", output_scale=scale, **options)
    model.fit(maxiter=1, num_starts=1)
    if kernel == "matern":  # below 1, it has no second derivative on a run
        model.covar_module.smoothness = double(2.2)
    if scale == "log":  # where the kernel works in blocks
        monkeypatch.setitem(chunks.CHUNK_ELEMENTS, "cpu", 32)

    def total(X):
        normal = model.posterior(X).distribution
        return normal.mean.sum() + (normal.covariance_matrix * double([[1, 2], [3, 4]])).sum()

    def slope(X):
        return torch.autograd.grad(total(X.requires_grad_()), X)[0]

    # On a run, a kernel's formula has a kink that the kernel has not.
    X, step = torch.cat([RUNS[:1], points(1, seed=2)]), 1e-6
    moves = step * torch.eye(4).double().view(4, 2, 2)
    wanted = torch.stack([slope(X + move) - slope(X - move) for move in moves]) / (2 * step)
    assert_close(hessian(total, X).view_as(wanted), wanted, 1e-3)


@pytest.mark.parametrize("case", CRITERIA, ids=str)
def test_second_derivatives_of_a_criterion_are_refused(case):
    criterion, X = case.build(make_model("kriging")), case.points(1).requires_grad_()
    with pytest.raises(NotImplementedError, match="Second derivatives"):
        hessian(criterion, X)
    kept, plain = (torch.autograd.grad(criterion(X), X, create_graph=x)[0] for x in (True, False))
    assert_close(kept.detach(), plain)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: sd.bivariate_normal_cdf(*x, 0.3),
        lambda x: sd.multipoint_expected_improvement(x, torch.eye(2).double(), 0.0),
    ],
)
def test_so_are_those_of_the_formulas(function):
    with pytest.raises(NotImplementedError, match="Second derivatives"):
        hessian(function, double([0.1, 0.2]))


def other_model(kind):
    if kind == "kriging":
        return sd.Kriging(RUNS, Y, lengthscale=0.3).fit()
    model = stock_model(RUNS, Y, 0.1)
    model.covar_module.lengthscale = 1.0
    return model


@pytest.mark.parametrize("kind", ["kriging", "stock"])
@pytest.mark.parametrize("case", each(lambda case: case.optimised), ids=str)
def test_a_loaded_state_takes_effect(case, kind):
    X, options = case.points(3, 1), {"X_pending": case.points(1, seed=3), "output": 0}
    saved, loaded = (case.build(m, **options) for m in (make_model(kind), other_model(kind)))
    assert not torch.allclose(loaded(X), saved(X))
    assert all(key.startswith("model.") for key in saved.state_dict())
    loaded.load_state_dict(saved.state_dict())
    assert_close(loaded(X), saved(X))


def test_it_does_inside_another_module_and_with_a_released_states_caches():
    models = [map_ensemble(RUNS, Y).model for _ in range(2)]
    models[1].covar_module.outputscale = double([3.0, 3.0, 3.0])
    saved, loaded = (torch.nn.ModuleList([sd.QuantileVariance(m, SAMPLE, 0.8)]) for m in models)
    loaded = copy.deepcopy(loaded)
    loaded.load_state_dict(saved.state_dict() | {"0._twins.0._current.prior.offset": double(1.0)})
    assert_close(loaded[0](SAMPLE[:3, None]), saved[0](SAMPLE[:3, None]))
