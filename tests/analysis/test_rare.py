"""Samples of rare regions, against closed forms."""

import numpy as np
import pytest
import torch
from scipy import stats

from seqdesign_torch.analysis.rare import importance_sample, particles
from seqdesign_torch.inputs.parsing import as_inputs

LIKE = torch.empty(0, dtype=torch.float64)
REGIONS = {
    "a plane in 40 inputs": (40, lambda U: U.sum(1) / 40**0.5 - 6, stats.norm.sf(6)),
    "two opposite planes": (3, lambda U: abs(U[:, 0]) - 5, 2 * stats.norm.sf(5)),
    "a shell": (4, lambda U: (U**2).sum(1) - 36, stats.chi2.sf(36, 4)),
    "a corner": (2, lambda U: U.min(1) - 3, stats.norm.sf(3) ** 2),
    "most of the space": (2, lambda U: U[:, 0] + 2, stats.norm.cdf(2)),
}


@pytest.mark.parametrize(("dim", "margin", "truth"), REGIONS.values(), ids=REGIONS)
def test_the_weight_of_a_region_is_its_probability(dim, margin, truth):
    rng, inputs = np.random.default_rng(0), as_inputs({f"u{i}": stats.norm() for i in range(dim)})
    cloud = particles(lambda U: (margin(U), np.full(len(U), 1e-9)), dim, 512, rng)
    sample = importance_sample(inputs, [cloud], 2**16, rng, LIKE)
    mass, error = sample.mass(torch.from_numpy(margin(sample.X.numpy()) > 0))
    assert error < 0.04 * truth
    assert abs(mass - truth) < 4 * error


@pytest.mark.parametrize(
    "distribution", [stats.gumbel_r(3, 2), stats.lognorm(1), stats.weibull_min(2)]
)
def test_a_far_tail_keeps_its_digits(distribution):
    z = np.array([-7.5, -1, 0.3, 7.5])
    x = as_inputs({"x": distribution}).normal_space(z[:, None])[:, 0].numpy()
    assert np.allclose(
        np.where(z < 0, stats.norm.ppf(distribution.cdf(x)), stats.norm.isf(distribution.sf(x))),
        z,
        atol=1e-5,
    )


def test_listed_values_stay_listed():
    distribution = as_inputs({"x": stats.poisson(3), "y": {"low": 0, "high": 1, "step": 0.25}})
    X = distribution.normal_space(
        stats.norm.ppf((np.arange(10_000) + 0.5) / 10_000).repeat(2).reshape(-1, 2)
    )
    assert X[:, 1].unique().tolist() == [0, 0.25, 0.5, 0.75, 1]
    assert float((X[:, 0] == 2).double().mean()) == pytest.approx(stats.poisson(3).pmf(2), abs=1e-3)
