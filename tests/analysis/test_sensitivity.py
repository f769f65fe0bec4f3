"""Sobol indices and main effects, against closed forms."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from sensitivity_problems import SENSITIVITY

from seqdesign_torch import Emulate, Environment, GaussianCopula, Minimize, Quantile, Study
from seqdesign_torch.analysis.sensitivity import main_effect
from seqdesign_torch.errors import InputWarning

NORMALS = {"a": stats.norm(), "b": stats.norm()}


def after_design(f, inputs, runs, goal=None):
    return Study(goal or Emulate(), inputs, n_init=runs, seed=0).run(f, runs, progress=False)


def held(found, first, total):
    low, high = torch.stack([found.first_interval, found.total_interval]).unbind(-1)
    truth = torch.tensor([first, total])
    return float(((low <= truth) & (truth <= high)).double().mean())


@pytest.mark.parametrize("name", SENSITIVITY)
def test_the_known_indices_are_those_of_the_function(name):
    f, inputs, first, total = SENSITIVITY[name]
    distributions = [stats.uniform(low, high - low) for low, high in inputs.values()]
    found = stats.sobol_indices(
        func=lambda x: f(torch.tensor(x.T)).numpy(), n=2**14, dists=distributions
    )
    assert found.first_order == pytest.approx(first, abs=0.02)
    assert found.total_order == pytest.approx(total, abs=0.02)


def test_ishigami():
    f, inputs, first, total = SENSITIVITY["ishigami"]
    found = after_design(f, inputs, 80).sensitivity()
    assert found.names == ["x1", "x2", "x3"]
    assert found.first.tolist() == pytest.approx(first, abs=0.02)
    assert found.total.tolist() == pytest.approx(total, abs=0.02)
    assert held(found, first, total) == 1
    assert found.total_interval.diff().max() < 0.15
    assert [line[:2] for line in repr(found).splitlines()[1:]] == found.names


def test_the_indices_are_in_the_users_units_though_the_model_takes_logarithms():
    inputs = {"a": stats.lognorm(0.5), "fixed": {"value": 3}, "b": stats.lognorm(0.3)}
    result = after_design(lambda X: X.prod(1), inputs, 16)
    a, b = math.expm1(0.25), math.expm1(0.09)
    first, total = (np.array([a + k, 0, b + k]) / (a + b + a * b) for k in (0, a * b))
    found = result.sensitivity()
    assert found.first.numpy() == pytest.approx(first, abs=0.01)
    assert found.total.numpy() == pytest.approx(total, abs=0.01)
    assert torch.equal(found.total_interval, result.sensitivity().total_interval)
    behind = result._behind
    x, mean, low, high = main_effect(behind.surrogate(None), behind.nominal, 0, behind.rng())
    assert mean.numpy() == pytest.approx(3 * math.exp(0.045) * x.numpy(), rel=0.01)
    assert ((low <= mean) & (mean <= high)).all()


def test_a_search_for_an_optimum_admits_that_it_knows_little_elsewhere():
    f, inputs, first, total = SENSITIVITY["ishigami"]
    found = Study(Minimize(), inputs, seed=0).run(f, 16, progress=False).sensitivity()
    assert found.total_interval.diff().min() > 0.3
    assert held(found, first, total) > 0.8


@pytest.mark.parametrize(
    "inputs",
    [
        GaussianCopula(NORMALS, [[1, 0.5], [0.5, 1]]),
        stats.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]]),
        np.random.default_rng(0).normal(size=(50, 2)),
    ],
)
def test_dependent_inputs_get_no_sobol_indices(inputs):
    found = after_design(lambda X: X.sum(1), inputs, 8).sensitivity()
    assert found.first is found.total is None
    assert ((found.shapley_interval - 0.5).prod(1) < 0).all()


def test_a_joint_distribution_without_correlation_is_independent():
    inputs = stats.multivariate_normal([0, 0], [[1, 0], [0, 3]])
    found = after_design(lambda X: X.sum(1), inputs, 12).sensitivity()
    assert found.first.tolist() == pytest.approx([0.25, 0.75], abs=0.01)


def test_tolerances_do_not_widen_the_ranges_that_the_indices_are_for():
    goal = Minimize(Environment.tolerances({"a": (-0.3, 0.3)}))
    found = after_design(lambda X: X.sum(1), {"a": (0, 1), "b": (0, 1)}, 10, goal).sensitivity()
    assert found.first.tolist() == pytest.approx([0.5, 0.5], abs=0.01)


def test_it_says_that_a_sentinel_is_left_out():
    def f(X):
        return (X[:, 0] + 2 * X[:, 1]).masked_fill(X[:, 0] > 0.8, -9999)

    result = after_design(f, {"a": (0, 1), "b": (0, 1)}, 20, Quantile(0.5))
    with pytest.warns(InputWarning, match="indices are those of the other outputs"):
        found = result.sensitivity()
    shares = [0.64 / 4.64, 4 / 4.64]
    assert found.total.tolist() == pytest.approx(shares, abs=0.02)
    assert held(found, shares, shares) == 1


def test_indices_and_main_effects_keep_out_of_a_region_where_runs_fail():
    def f(X):
        return ((3 * X[:, 0]).exp() + 4 * X[:, 1]).masked_fill(X[:, 0] > 0.6, math.nan)

    result = after_design(f, {"a": (0, 1), "b": (0, 1)}, 40)
    assert "failed runs" in result.warnings[0]
    with pytest.warns(InputWarning, match="of cases fail"):
        found = result.sensitivity()
    b = (16 / 12) / (16 / 12 + np.exp(np.linspace(0, 1.8, 10001)).var())
    assert found.first.tolist() == pytest.approx([1 - b, b], abs=0.06)
    assert held(found, [1 - b, b], [1 - b, b]) == 1
    behind = result._behind
    x, mean, *_ = main_effect(behind.surrogate(None), behind.nominal, 0, behind.rng())
    assert mean[x > 0.7].isnan().all()
    assert mean[x < 0.5].numpy() == pytest.approx((3 * x[x < 0.5]).exp().numpy() + 2, rel=0.01)


def test_most_of_the_variance_of_wide_lognormals_is_found_in_their_tails():
    widths = np.array([1.5, 1.0, 0.5])
    inputs = dict(zip("abc", map(stats.lognorm, widths), strict=True))
    found = after_design(lambda X: X[:, 0] * X[:, 1] / X[:, 2], inputs, 20).sensitivity()
    m = np.exp(widths**2)  # each factor's mean square over its squared mean
    first, total = (m - 1) / (m.prod() - 1), (1 - 1 / m) * m.prod() / (m.prod() - 1)
    assert found.first.numpy() == pytest.approx(first, abs=0.02)
    assert found.total.numpy() == pytest.approx(total, abs=0.02)
    assert held(found, first.tolist(), total.tolist()) == 1


def test_an_input_that_no_run_varied_is_unknown_and_not_idle():
    X = torch.quasirandom.SobolEngine(3, True, seed=1).draw(20).double()
    X[:, 2] = 0.5
    study = Study(Emulate(), dict.fromkeys("abc", (0, 1)), seed=0)
    study.tell(X, (3 * X[:, 0]).sin() + X[:, 1] + 3 * X[:, 2])
    result = study.result()
    assert "hardly vary c" in result.warnings[0]
    with pytest.warns(InputWarning, match="hardly vary c"):
        found = result.sensitivity()
    assert held(found, [0.09, 0.09, 0.82], [0.09, 0.09, 0.82]) == 1
