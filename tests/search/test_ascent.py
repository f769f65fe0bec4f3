"""One search for every kind of input, against enumeration."""

import numpy as np
import pytest
import torch
from math_support import double
from scipy import stats

from seqdesign_torch import Limit, Minimize, Study
from seqdesign_torch.inputs.parsing import as_inputs
from seqdesign_torch.inputs.space import Space
from seqdesign_torch.search.ascent import best_point
from seqdesign_torch.search.greedy import greedy

VALUES = [0, 0.1, 0.15, 0.3, 0.55, 0.6, 0.8, 1]
LISTED = stats.rv_discrete(values=(VALUES, [1 / 8] * 8))()
STEPPED = {"low": 0, "high": 1, "step": 0.125}


@pytest.mark.parametrize("seed", range(8))
def test_listed_stepped_and_continuous_inputs_all_climb_from_one_poor_start(seed):
    rng = np.random.default_rng(seed)
    space = Space.of(as_inputs({"a": LISTED, "b": LISTED, "c": STEPPED, "d": (0, 1)}), seed)
    centre, mixing = double(rng.uniform(0.2, 0.8, 4)), double(np.eye(4) + 0.15 * rng.random((4, 4)))

    def score(X):
        return -((X[:, 0] - centre) @ mixing).square().sum(1)

    columns = (VALUES, VALUES, np.linspace(0, 1, 9), np.linspace(0, 1, 201))
    every = torch.cartesian_prod(*map(double, columns))
    point, value = best_point(score, space, torch.zeros_like(centre)[None])
    assert torch.equal(space.snapped(point), point)
    assert value >= score(every[:, None]).max() - 1e-3


@pytest.mark.parametrize("column", [(0, 1), STEPPED, LISTED], ids=["range", "steps", "list"])
def test_a_batch_repeats_no_point_even_if_the_score_wants_it(column):
    space = Space.of(as_inputs({"a": column}), 0).excluding(double([[1]]))

    def choose(space, held):
        return best_point(lambda X: X[:, 0, 0], space, space.candidates(64))[0]

    batch = greedy(choose, space, 3, double([[0.8]]))
    assert torch.pdist(torch.cat([batch, double([[1], [0.8]])])).min() > 1e-3
    assert batch.min() > 0.29


def test_a_constrained_optimum_over_more_listed_values_than_there_are_candidates():
    sizes = stats.randint(1, 40)
    inputs = {"a": sizes, "b": sizes, "c": sizes, "d": sizes}
    goal = Minimize(output="f", subject_to=Limit("g", low=61.5))

    def f(X):
        return {"f": (X - 10).square().sum(1), "g": X.sum(1)}

    result = Study(goal, inputs, outputs=["f", "g"], seed=0).run(f, 30, progress=False)
    assert (result.X % 1 == 0).all()
    assert sorted(result.best_x.tolist()) == [15, 15, 16, 16]
