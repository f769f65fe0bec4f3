"""Pooled repeats give what the same runs give one by one."""

import numpy as np
import pytest
import torch

from seqdesign_torch import Kriging, expected_squared_loo, leave_one_out
from seqdesign_torch.models.repeats import Repeats


def runs():
    rng = np.random.default_rng(0)
    X = torch.from_numpy(rng.uniform(size=(12, 2))[rng.integers(12, size=60)])
    return X, ((4 * X[:, 0]).sin() + X[:, 1] + X.new_tensor(rng.normal(0, 0.2, 60))).exp()


@pytest.mark.parametrize(
    "options",
    [
        {"noise_variance": None},
        {"noise_variance": None, "trend": "linear", "output_scale": "log"},
        {"noise_variance": None, "variance": 4.0},
        {"noise_variance": torch.linspace(0.1, 2, 60).double()},
        {"noise_variance": 0.5, "variance": 4.0, "output_scale": "log"},
    ],
)
def test_the_fit_the_posterior_and_cross_validation_are_the_same(options, monkeypatch):
    X, y = runs()

    def seen(model):
        points = (X[:5] + 0.05).clone()
        more = model.condition_on_observations(points[:1], y[:1, None])
        posteriors = [x.posterior(points, observation_noise=True) for x in (model, more)]
        return [
            torch.tensor(model.loss),
            model.lengthscale,
            model.noise_variance,
            model.moments.noise,
            model.moments.mean(points),
            more.train_X,
            *leave_one_out(model),
            expected_squared_loo(model),
            *(x.mean for x in posteriors),
            *(x.distribution.covariance_matrix for x in posteriors),
        ]

    pooled = Kriging(X, y, **options).fit()
    assert len(pooled.own_moments.y) == 12
    actual = seen(pooled)
    monkeypatch.setattr(Repeats, "among", lambda *_: None)
    apart = Kriging(X, y, **options).fit()
    assert len(apart.own_moments.y) == 60
    for a, b in zip(actual, seen(apart), strict=True):
        torch.testing.assert_close(a, b, rtol=1e-5, atol=1e-7)
