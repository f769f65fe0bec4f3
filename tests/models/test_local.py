"""The model near one run, its metric, and the search in its neighbourhood."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.optimize import approx_fprime

from seqdesign_torch import Kriging
from seqdesign_torch.inputs.neighbourhood import Neighbourhood
from seqdesign_torch.inputs.parsing import as_inputs
from seqdesign_torch.inputs.space import Space
from seqdesign_torch.models.local import BowlPrior, fit_local
from seqdesign_torch.models.metric import START, MetricLikelihood, Sizes
from seqdesign_torch.models.surrogate import Surrogate
from seqdesign_torch.search.ascent import best_point

INPUTS = as_inputs({"a": (0, 1), "b": (0, 100), "c": (-1, 1)})
CENTRE, WIDTHS = torch.tensor([[0.4, 55, 0.2], [1, 100, 2]], dtype=torch.float64)
TURN = torch.from_numpy(stats.ortho_group.rvs(3, random_state=0))
TO_BALL = TURN * torch.tensor([3.0, 30, 300]) / WIDTHS[:, None]


def valley(X):
    return ((X - CENTRE) @ TO_BALL).square().sum(-1)


def ellipsoid(space, origin=CENTRE):
    return Neighbourhood(space.scale, origin, TO_BALL, TO_BALL.inverse(), 1.0)


@pytest.mark.parametrize("dim", [1, 3])
def test_the_likelihood_is_that_of_the_prior_and_has_its_gradient(dim):
    rng = np.random.default_rng(dim)
    Z, y = rng.normal(size=(12, dim)), rng.normal(size=12)
    likelihood = MetricLikelihood(Z, y)
    point = np.append(START + rng.normal(size=6), 0.4 * rng.normal(size=dim * (dim + 1) // 2))
    loss, gradient, _ = likelihood.evaluate(point)
    slopes = approx_fprime(point, lambda x: likelihood.evaluate(x)[0], 1e-6)
    assert gradient == pytest.approx(slopes, rel=2e-3, abs=2e-3)

    half = np.zeros((dim, dim))
    half[np.triu_indices(dim)] = point[6:] / 2
    S = half + half.T
    W = torch.from_numpy(Z) @ torch.from_numpy(S - S.trace() / dim * np.eye(dim)).matrix_exp()
    sizes, one = Sizes(*np.exp(point[:6])), W.new_ones(())
    prior = BowlPrior(ellipsoid(Space.of(INPUTS, 0)), sizes, one, one)
    K = prior.covariance(W, W)
    assert torch.allclose(K.diagonal(), prior.variance(W))
    density = stats.multivariate_normal(cov=K.numpy() + sizes.detail * np.eye(12)).logpdf(y)
    pull = np.square((point - likelihood.centre) / likelihood.spread).sum()
    assert loss == pytest.approx(-2 * density - 12 * np.log(2 * np.pi) + pull)


@pytest.mark.parametrize("sign", [-1.0, 1.0])
def test_fits_in_a_row_learn_the_metric_that_makes_a_valley_round(sign):
    space, rng = Space.of(INPUTS, 0), np.random.default_rng(0)
    X, fresh = INPUTS.sample(80, rng).split(40)
    y = -sign * valley(X)
    whole, memory = Surrogate.of(Kriging(X, y, lengthscale=WIDTHS), INPUTS), {}
    for _ in range(12):
        local = fit_local(whole, space, sign, valley(X).argsort().numpy(), memory)
        memory = local.memory
    assert torch.linalg.cond(local.near.from_ball @ TO_BALL) < 1.2  # from 100
    assert torch.allclose(
        local.surrogate.predict(fresh), -sign * valley(fresh), atol=1e-3 * y.std()
    )


def test_a_neighbourhood_fills_its_box_and_tells_the_same_points_apart():
    space = Space.of(INPUTS, 0).excluding(CENTRE[None])
    near = ellipsoid(space)
    inside = space.within(near, 256)
    directions = torch.from_numpy(np.random.default_rng(0).normal(size=(10**5, 3)))
    rim = CENTRE + directions / directions.norm(dim=1, keepdim=True) @ near.from_ball
    assert torch.allclose(inside.bounds, torch.stack(rim.aminmax(dim=0)), rtol=1e-3, atol=1e-4)
    assert valley(inside.candidates(256)).max() <= 1
    beside = CENTRE + WIDTHS * torch.tensor([5e-9, 2e-8], dtype=torch.float64)[:, None, None]
    assert inside.is_new(beside).tolist() == space.is_new(beside).tolist() == [[False], [True]]


def test_the_search_of_a_neighbourhood_finds_the_best_point_inside_it():
    for offset, least in ((0.5, 0.0), (2.0, 1.0)):
        space = replace(Space.of(INPUTS, 0), rng=np.random.default_rng(1))
        inside = space.within(ellipsoid(space, CENTRE + offset * TO_BALL.inverse()[1]), 256)
        X, _ = best_point(lambda X: -valley(X[:, 0]), inside, inside.candidates(256))
        assert least <= float(valley(X)) < 1.02 * least + 1e-4
