"""The space that every search sees: what is new, what is allowed, and how it is rounded."""

import numpy as np
import pytest
import torch
from math_support import double
from scipy import stats

from seqdesign_torch import Environment
from seqdesign_torch.inputs.parsing import as_inputs
from seqdesign_torch.inputs.sample import Sample
from seqdesign_torch.inputs.space import Space

LISTED = stats.rv_discrete(values=([3, 4, 8], [0.2, 0.3, 0.5]))()
MIXED = {"a": (0, 1), "b": {"low": 0, "high": 1, "step": 0.25}, "c": LISTED}


def space_of(inputs, **options):
    return Space.of(as_inputs(inputs), 0, **options)


def test_a_point_is_new_on_each_inputs_own_scale():
    space = space_of({"a": stats.loguniform(1e-12, 1), "b": (0, 1e9)})
    tried = space.excluding(double([[1e-11, 5e8]]))
    X = double([[1e-11, 5e8 + 1], [2e-11, 5e8], [1e-11, 6e8], [2e-11, 5e8 + 1]])
    assert tried.is_new(X).tolist() == [False, True, True, False]
    assert torch.equal(tried.fresh(X), X[1:])
    assert torch.equal(tried.fresh(X[:1]), X[:1])


def test_points_that_the_models_dtype_cannot_tell_apart_are_the_same():
    X = double([[1e4 + 0.5], [1e4 + 0.5001]])
    for dtype, new in ((torch.float64, True), (torch.float32, False)):
        assert space_of({"a": (1e4, 1e4 + 1)}, dtype=dtype).is_new(X).tolist() == [True, new]


def test_rounding_is_to_the_nearest_value_or_at_random_with_no_bias():
    space, X = space_of(MIXED), double([[0.3, 0.3, 7.0]])
    assert space.snapped(X).tolist() == [[0.3, 0.25, 8]]
    drawn = space.snapped(X.expand(4000, 3), at_random=True)
    assert [x.unique().tolist() for x in drawn.T] == [[0.3], [0.25, 0.5], [4, 8]]
    assert drawn.mean(0).tolist() == pytest.approx(X[0].tolist(), rel=0.02)
    assert torch.equal(space.snapped(drawn, at_random=True), drawn)


def test_a_rare_listed_value_is_left_as_it_is():
    X = double([[123_457], [999_999]])
    assert torch.equal(space_of({"n": stats.randint(0, 10**6)}).snapped(X), X)


def test_the_rows_of_a_table_are_never_moved():
    table = double(np.random.default_rng(0).random((9, 2)))
    near = space_of(table).around(table[:3], 30)
    assert torch.equal(near.unique(dim=0), table[:3].unique(dim=0))


def test_controls_are_allowed_where_most_conditions_are():
    space = space_of({"c": (0, 1), "e": (0, 1)})
    space = space.avoiding(lambda X: (X.sum(-1) > 1.2).double())
    conditions = Environment(["e"], [0.1, 0.5, 0.9])._conditions(space.inputs)
    C = space.controls([0], conditions).candidates(1024)
    assert float(C.max()) == pytest.approx(0.7, abs=0.002)


def test_a_samples_replicates_give_the_size_of_its_error():
    inputs, errors = as_inputs({f"x{i}": stats.norm() for i in range(6)}), []
    for seed in range(100):
        sample = Sample.of(inputs, 512, np.random.default_rng(seed))
        values = sample.X.sum(1) / 6**0.5
        (mass, first), (level, second) = sample.mass(values > 1), sample.quantile(values, 0.3)
        misses = abs(mass - stats.norm.sf(1)), abs(level - stats.norm.ppf(0.3))
        errors.append(np.array(misses) <= sample.student * np.array([first, second]))
    assert (np.mean(errors, 0) >= 0.88).all()
    assert np.mean(errors) < 0.995
