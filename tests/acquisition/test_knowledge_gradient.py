"""The knowledge gradient, against quadrature and against refitting on simulated runs."""

import numpy as np
import pytest
import torch
from math_support import points, response
from scipy import integrate, stats

from seqdesign_torch import KnowledgeGradient, Kriging, LogKnowledgeGradient
from seqdesign_torch.acquisition.knowledge_gradient import log_rise


@pytest.mark.parametrize("size", [2, 7, 300])
def test_the_rise_of_the_highest_line_is_its_integral(size):
    rng, z = np.random.default_rng(size), np.linspace(-9, 9, 40001)
    intercepts, slopes = -rng.exponential(size=size).round(1), rng.normal(size=(4, size)).round(1)
    intercepts[0] = 0
    highest = [(intercepts + row * z[:, None]).max(1) for row in slopes]
    expected = integrate.simpson(highest * stats.norm.pdf(z), x=z)
    actual = log_rise(torch.from_numpy(intercepts), torch.from_numpy(slopes)).exp()
    assert actual.tolist() == pytest.approx(expected, rel=1e-5, abs=1e-9)


def test_a_crossing_far_out_keeps_its_logarithm_and_its_slope():
    slopes = torch.tensor([[0.0, 1.0, 0.5]], dtype=torch.float64, requires_grad=True)
    value = log_rise(slopes.new_tensor([0, -30, -40]), slopes)
    tail = integrate.quad(lambda t: t * np.exp(-30 * t - t * t / 2), 0, 3)[0]
    assert value.item() == pytest.approx(stats.norm.logpdf(30) + np.log(tail), abs=1e-6)
    assert torch.autograd.grad(value, slopes)[0][0, 1] > 900


@pytest.mark.parametrize("maximize", [True, False])
def test_it_is_the_mean_gain_of_the_model_after_a_simulated_run(maximize):
    X, sample, sign = points(8), points(30, seed=1), 1 if maximize else -1
    model = Kriging(X, response(X), noise_variance=0.3, lengthscale=0.8, variance=2.0)
    normals = torch.from_numpy(stats.norm.ppf((np.arange(4000) + 0.5) / 4000))
    for x in (points(1, seed=5), X[(sign * response(X)).argmax()][None]):
        run = model.posterior(x, observation_noise=True)
        after = model.condition_on_observations(
            x, run.mean + run.variance.sqrt() * normals[:, None, None]
        )
        best, before = ((sign * m.posterior(sample).mean).amax(-2).mean() for m in (after, model))
        value = KnowledgeGradient(model, sample, maximize=maximize)(x).item()
        assert value == pytest.approx(float(best - before), abs=2e-4)
        logarithm = LogKnowledgeGradient(model, sample, maximize=maximize)(x)
        assert logarithm.exp().item() == pytest.approx(value)
