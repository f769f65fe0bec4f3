import numpy as np
import pytest
import torch
from math_support import assert_close, double
from scipy import stats

from seqdesign_torch import Environment
from seqdesign_torch.inputs.marginals import truncated


def moments(environment, powers):
    return [float(environment.weights @ environment.points[:, 0] ** k) for k in powers]


def test_weights_are_normalised_and_equal_by_default():
    assert Environment([0], [1, 2, 3], [2, 0, 6]).weights.tolist() == [0.25, 0, 0.75]
    assert Environment([0, 2], np.eye(2)).weights.tolist() == [0.5, 0.5]


def test_columns_by_index_or_by_name():
    environment = Environment(["wind", 0, -1], torch.eye(3))
    assert environment.columns(5, ["a", "b", "wind", "c", "d"]) == [2, 0, 4]
    assert Environment("wind", [1.0]).dims == ["wind"]
    assert Environment(np.int64(1), [1.0]).dims == Environment(torch.tensor([1]), [1.0]).dims == [1]
    with pytest.raises(ValueError, match=r"'wind'; use one of \['a', 'b'\]"):
        environment.columns(2, ["a", "b"])


def test_independent_tables_and_distributions_multiply():
    environment = Environment.independent(
        {"load": (0, 1), 3: ([1, 2], [3, 1]), "wind": (np.array([5, 6, 10]), None)}, num_nodes=2
    )
    column = dict(zip(environment.dims, environment.points.T, strict=True))
    assert len(environment.points) == 12
    mean = environment.weights @ (column["load"] ** 3 * column[3] * column["wind"])
    assert_close(mean, 0.25 * 1.25 * 7)


@pytest.mark.parametrize("count", [1, 2, 8, 20])
def test_a_range_gives_gauss_legendre(count):
    nodes, weights = np.polynomial.legendre.leggauss(count)
    environment = Environment.independent({0: (1e6 - 1, 1e6 + 1)}, num_nodes=count)
    assert_close(environment.points[:, 0] - 1e6, nodes, 0, 1e-8)
    assert_close(environment.weights, weights / 2, 1e-7)


@pytest.mark.parametrize(
    ("spec", "truth", "tolerance"),
    [
        (stats.norm(3, 2), stats.norm(3, 2), 1e-9),
        (torch.distributions.Normal(3.0, 2.0), stats.norm(3, 2), 1e-9),
        (stats.beta(2, 5), stats.beta(2, 5), 1e-7),
        (stats.triang(0.3, 1, 2), stats.triang(0.3, 1, 2), 1e-7),
        (truncated(stats.norm(), 0.5, 2), stats.truncnorm(0.5, 2), 1e-7),
        (truncated(stats.norm(), 0.5, None), stats.truncnorm(0.5, np.inf), 1e-4),
        (stats.lognorm(0.3), stats.lognorm(0.3), 1e-6),
        (stats.binom(6, 0.3), stats.binom(6, 0.3), 1e-12),
        (torch.distributions.Beta(2.0, 5.0), stats.beta(2, 5), 0.03),
    ],
)
def test_a_distribution_becomes_a_rule_with_its_moments(spec, truth, tolerance):
    environment = Environment.independent({0: spec})
    assert len(environment.points) <= 8
    expected = double([truth.moment(k) for k in (1, 2, 3)])
    assert_close(double(moments(environment, (1, 2, 3))) / expected, 1.0, tolerance)


def test_many_distributions_give_sobol_points_instead_of_a_grid():
    environment = Environment.independent({i: (0, i + 1) for i in range(5)} | {7: ([0, 4], None)})
    assert len(environment.points) == 2 * 1024
    means = dict(zip(environment.dims, environment.weights @ environment.points, strict=True))
    assert_close([float(means[i]) for i in (0, 1, 2, 3, 4, 7)], [0.5, 1, 1.5, 2, 2.5, 2], 1e-3)


def test_a_joint_distribution_is_sampled():
    covariance = [[1.0, 0.7], [0.7, 2.0]]
    environment = Environment.sampled([1, 2], stats.multivariate_normal([0, 0], covariance))
    assert_close(environment.points.T.cov(), covariance, 0.05)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Environment([0], [1, 2], [1, -1]), "weights must be finite, not negative"),
        (lambda: Environment([0], [1, 2], [0, 0]), "not all zero"),
        (lambda: Environment([0], [1, 2], [1, np.nan]), "weights must be finite"),
        (lambda: Environment([0], [1, 2], [1, 2, 3]), "one entry for each of the 2 points"),
        (lambda: Environment([0, 1], [1, 2]), "points must have shape n x 2"),
        (lambda: Environment([0], [1, np.nan]), "points has NaN"),
        (lambda: Environment([0], []), "number of points"),
        (lambda: Environment([], [1]), "dims must list one or more"),
        (lambda: Environment([1, 1], np.eye(2)), "each once"),
        (lambda: Environment([0.5], [1]), "dims must be a whole number"),
        (lambda: Environment.independent({}), "marginals is empty"),
        (lambda: Environment.independent({0: (1, 0)}), r"marginals\[0\] must be"),
        (lambda: Environment.independent({0: (0, 1)}, num_nodes=0), "num_nodes"),
        (lambda: Environment.independent(dict.fromkeys(range(9), (range(9), None))), "100,000"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
