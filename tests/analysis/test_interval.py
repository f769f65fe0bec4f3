"""The one rule for intervals, and what each kind of answer gives it."""

import numpy as np
import pytest
import torch
from math_support import double, unit_points
from scipy import stats

from seqdesign_torch import FailureProbability, Kriging, Limit, Minimize, Quantile, Study
from seqdesign_torch.analysis.interval import interval
from seqdesign_torch.models.inflation import widening

NORMAL = double(stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000))


def test_paths_and_sampling_error_join_as_independent_normals_do():
    ends = interval(10.0, 3 * NORMAL, 1.96 * 4)
    assert ends.tolist() == pytest.approx([10 - 1.96 * 5, 10 + 1.96 * 5], abs=0.01)


@pytest.mark.parametrize("bias", [-5.0, 0.5, 5.0])
def test_it_holds_the_paths_both_where_they_lie_and_about_the_estimate(bias):
    ends = interval(0.0, torch.stack([NORMAL + bias, NORMAL], 1))
    assert ends[:, 0].tolist() == pytest.approx([min(bias, 0) - 1.96, max(bias, 0) + 1.96], 0.01)
    assert ends[:, 1].tolist() == pytest.approx([-1.96, 1.96], 0.01)


@pytest.mark.parametrize(
    ("goal", "read"),
    [
        (Quantile(0.8), lambda paths: paths.sort().values[..., 480]),
        (FailureProbability(Limit(high=1)), lambda paths: (paths > 1).double().mean(-1)),
        (Minimize(), lambda paths: paths.amin(-1)),
    ],
    ids=["quantile", "probability", "optimum"],
)
def test_every_goal_gives_that_rule_on_whole_widened_paths(goal, read):
    table = unit_points(600, 2)
    model = lambda X, Y: Kriging(X, Y, lengthscale=0.6, variance=9.0)  # noqa: E731
    study = Study(goal, table, seed=0, model=model)
    study.tell(table[:20], (5 * table[:20, 0]).sin() + table[:20, 1] ** 2)
    result = study.result()
    posterior = result.model.posterior(table)
    mean, (values, vectors) = posterior.mean[:, 0], torch.linalg.eigh(posterior.covariance_matrix)
    draws = double(np.random.default_rng(1).normal(size=(4000, 600)))
    errors = draws @ (vectors * values.clamp_min(0).sqrt()).T
    paths = mean + errors * widening(result.model.moments, table)
    low, high = interval(result.estimate, read(paths) - result.estimate).tolist()
    high = result.estimate if isinstance(goal, Minimize) else high
    assert result.interval == pytest.approx((low, high), abs=0.12 * (high - low))
