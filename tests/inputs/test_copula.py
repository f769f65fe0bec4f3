"""Dependent inputs with any marginals."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from seqdesign_torch import Emulate, Environment, GaussianCopula, Minimize, Quantile, Study

LAWS = {"a": stats.lognorm(0.3), "b": stats.lognorm(0.4), "c": (2, 5)}
MATRIX = [[1, 0.6, -0.3], [0.6, 1, 0], [-0.3, 0, 1]]


def test_samples_have_the_marginals_and_the_rank_correlations():
    distribution, rng = GaussianCopula(LAWS, MATRIX), np.random.default_rng(0)
    for X in (
        distribution.sample(2**14, rng),
        distribution.normal_space(rng.standard_normal((2**16, 3))),
    ):
        assert np.allclose(
            stats.spearmanr(X)[0], 6 / math.pi * np.arcsin(np.array(MATRIX) / 2), atol=0.01
        )
        assert stats.kstest(X[:, 1], LAWS["b"].cdf).statistic < 0.01
        assert stats.kstest(X[:, 2], stats.uniform(2, 3).cdf).statistic < 0.01


def test_a_frame_is_matched_by_name():
    frame = pd.DataFrame(MATRIX, index=list(LAWS), columns=list(LAWS))
    shuffled = frame.loc[["b", "c", "a"], ["c", "a", "b"]]
    assert GaussianCopula(LAWS, shuffled).correlation.tolist() == MATRIX
    assert GaussianCopula(LAWS, shuffled).describe() != GaussianCopula(LAWS, np.eye(3)).describe()


@pytest.mark.parametrize("alpha", [0.9, 1e-7])
def test_a_quantile_of_a_product_of_dependent_lognormals(alpha):
    study = Study(Quantile(alpha), GaussianCopula(LAWS, MATRIX), seed=0)
    result = study.run(lambda X: X[:, 0] * X[:, 1], 12, progress=False)
    truth = math.exp(stats.norm.ppf(alpha) * (0.09 + 0.16 + 2 * 0.6 * 0.12) ** 0.5)
    assert result.estimate == pytest.approx(truth, rel=3e-3)


@pytest.mark.parametrize(
    ("goal", "steps"),
    [(Emulate(), 3), (Minimize(), 5), (Minimize(Environment(["a"], [0.9, 1.1])), 3)],
    ids=repr,
)
def test_the_other_goals_take_it(goal, steps):
    study = Study(goal, GaussianCopula(LAWS, MATRIX), seed=0)
    result = study.run(lambda X: X.sum(1), 11, progress=False)
    assert ((result.X[:, 2] >= 2) & (result.X[:, 2] <= 5)).all()
    assert len(result.history) == steps


@pytest.mark.parametrize(
    ("matrix", "words"),
    [
        (np.eye(2), "must be 3 x 3"),
        (0.5 * np.eye(3), "1 on its diagonal; that of a and a is 0.5"),
        ([[1, 2, 0], [2, 1, 0], [0, 0, 1]], "between -1 and 1; that of a and b is 2"),
        ([[1, 0, 0.5], [0, 1, 0], [0, 0, 1]], "symmetric; that of a and c"),
        ([[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]], "positive definite"),
        (np.full((3, 3), np.nan), "between -1 and 1"),
    ],
)
def test_what_is_no_correlation_is_refused_by_name(matrix, words):
    with pytest.raises(ValueError, match=f"^correlation .*{words}"):
        GaussianCopula(LAWS, matrix)
