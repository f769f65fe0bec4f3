"""Shapley effects of linear outputs, whose conditional variances have closed forms."""

from itertools import permutations

import numpy as np
import pytest
import torch
from scipy import stats

from seqdesign_torch import Emulate, GaussianCopula, KrigingFitter, Study


def shapley(explained, dim):
    """By the definition, from the variance that each set of inputs explains."""
    effects, orders = np.zeros(dim), list(permutations(range(dim)))
    for order in orders:
        effects[list(order)] += np.diff([0, *(explained(list(order[: i + 1])) for i in range(dim))])
    return effects / effects.sum()


def of_linear(slopes, covariance):
    """Exact wherever conditional means are linear: for normal and for Dirichlet inputs."""

    def explained(kept):
        shared = covariance[kept] @ slopes
        return shared @ np.linalg.pinv(covariance[np.ix_(kept, kept)], 1e-9) @ shared

    return shapley(explained, len(slopes))


def found(inputs, f, runs=14, **options):
    study = Study(Emulate(), inputs, n_init=runs, seed=0, **options)
    return study.run(f, runs, progress=False).sensitivity()


def assert_near(sensitivity, truth, error):
    low, high = sensitivity.shapley_interval.numpy().T
    assert sensitivity.shapley.numpy() == pytest.approx(truth, abs=error)
    assert ((low <= truth) & (truth <= high)).all()
    assert (high - low).max() < 6 * error


def correlated(dim, seed):
    factor = np.random.default_rng(seed).normal(size=(dim, dim + 1))
    return factor @ factor.T


@pytest.mark.parametrize(("dim", "seed"), [(2, 0), (3, 1), (6, 2)])
def test_linear_gaussian_cases(dim, seed):
    covariance, slopes = correlated(dim, seed), np.arange(dim) * (-1.0) ** np.arange(dim)
    inputs = stats.multivariate_normal(np.arange(dim), covariance)
    effects = found(inputs, lambda X: X @ torch.from_numpy(slopes), 2 * dim + 10)
    assert_near(effects, of_linear(slopes, covariance), 0.015)
    assert effects.first is effects.total is None
    assert "Shapley effect" in repr(effects)


def test_a_copula_gives_what_its_normal_scores_do():
    correlation = np.array([[1, -0.8, 0], [-0.8, 1, 0], [0, 0, 1]])
    inputs = GaussianCopula(dict.fromkeys("abc", stats.lognorm(1)), correlation)
    model = KrigingFitter(input_scale="log", output_scale="plain")
    effects = found(inputs, lambda X: X.log() @ X.new_tensor([2, 1, 1]), model=model)
    assert_near(effects, of_linear(np.array([2, 1, 1]), correlation), 0.015)


def test_a_mixture_beside_an_idle_input():
    mixture, slopes = stats.dirichlet([1, 2, 3, 1]), np.array([3.0, 0, 1, -1])
    inputs = {("a", "b", "c", "d"): mixture, "idle": (0, 1)}
    effects = found(inputs, lambda X: X[:, :4] @ torch.from_numpy(slopes), 18)
    covariance = np.diag(mixture.mean()) - np.outer(mixture.mean(), mixture.mean())
    assert_near(effects, np.append(of_linear(slopes, covariance), 0), 0.02)
    assert effects.shapley[4] < 1e-4


def test_inputs_in_order():
    ranks = np.arange(1, 4)
    covariance = np.minimum.outer(ranks, ranks) * (4 - np.maximum.outer(ranks, ranks))
    effects = found(dict.fromkeys("abc", (0, 1)), lambda X: X[:, 0], constraints=["a <= b <= c"])
    assert_near(effects, of_linear(np.array([1.0, 0, 0]), covariance), 0.02)


def test_a_table_stands_for_its_population():
    covariance, slopes = correlated(3, 1), np.array([1.0, 2, 0])
    rows = np.random.default_rng(0).multivariate_normal(np.zeros(3), covariance, 3000)
    effects = found(rows, lambda X: X @ torch.from_numpy(slopes))
    assert_near(effects, of_linear(slopes, covariance), 0.03)
