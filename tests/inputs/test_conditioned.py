"""Distributions under constraints, against closed forms; and points moved onto those."""

import numpy as np
import pytest
import torch
from scipy import integrate, stats

from seqdesign_torch import GaussianCopula, Minimize, Study
from seqdesign_torch.analysis.rare import importance_sample, particles
from seqdesign_torch.inputs.conditioned import conditioned
from seqdesign_torch.inputs.parsing import as_inputs
from seqdesign_torch.inputs.space import Space

UNIT = (0, 1)


def given(inputs, *constraints):
    return conditioned(as_inputs(inputs), list(constraints))


def draws(inputs, *constraints, n=4096):
    return given(inputs, *constraints).sample(n, np.random.default_rng(1)).numpy()


def follows(values, distribution):
    return stats.kstest(values, distribution.cdf).statistic < 1.7 / len(values) ** 0.5


@pytest.mark.parametrize("names", ["ab", "abcdefg"], ids=["by rejection", "by chains"])
def test_inputs_in_order_are_order_statistics(names):
    X = draws(dict.fromkeys(names, UNIT), " <= ".join(names))
    assert (np.diff(X) >= 0).all()
    assert all(follows(x, stats.beta(i + 1, len(names) - i)) for i, x in enumerate(X.T))


@pytest.mark.parametrize("count", [3, 14])
def test_a_mixture_is_uniform_on_its_simplex(count):
    names = [f"x{i}" for i in range(count)]
    X = draws(dict.fromkeys(names, (0, 100)), " + ".join(names) + " == 100")
    assert np.abs(X.sum(1) - 100).max() < 1e-12
    assert all(follows(x / 100, stats.beta(1, count - 1)) for x in X.T)


def test_a_mixture_with_narrow_ranges_is_uniform_on_what_they_leave():
    X = draws({"a": (0.1, 0.11), "b": (0.2, 0.21), "c": UNIT}, "a + b + c == 1")
    assert follows(X[:, 0], stats.uniform(0.1, 0.01))
    assert np.abs(X.sum(1) - 1).max() < 1e-15


def test_a_dirichlet_mixture_goes_with_other_inputs_and_with_its_own_sum():
    inputs = {"T": (300, 400), ("a", "b", "c"): stats.dirichlet([0.4, 2, 5])}
    for constraints in ([], ["c + b + a == 1"]):
        X = draws(inputs, *constraints)
        assert follows(X[:, 0], stats.uniform(300, 100))
        assert all(follows(X[:, i + 1], stats.beta(x, 7.4 - x)) for i, x in enumerate([0.4, 2, 5]))
    assert given(stats.dirichlet([1, 2])).names == ["x1", "x2"]


def test_normal_inputs_on_an_equality_are_normal():
    X = draws({"a": stats.norm(1, 1), "b": stats.norm(0, 2)}, "a + b == 6")
    assert follows(X[:, 0], stats.norm(2, 0.8**0.5))


def test_two_equalities_that_share_inputs():
    X = draws(dict.fromkeys("abcd", UNIT), "a + b + c + d == 1", "a == 2 * b")
    assert np.abs(X[:, 0] - 2 * X[:, 1]).max() < 1e-15
    assert follows(3 * X[:, 1], stats.beta(1, 2))


def test_a_mixture_in_steps_takes_each_blend_equally_often():
    X = draws({key: {"low": 0, "high": 1, "step": 0.1} for key in "abc"}, "a + b + c == 1", n=6600)
    rows, counts = np.unique(X, axis=0, return_counts=True)
    assert len(rows) == 66
    assert stats.chisquare(counts).pvalue > 0.01


def test_steps_meet_an_inequality_but_for_rounding_unless_it_is_strict():
    inputs = {key: {"low": 0, "high": 0.5, "step": 0.1} for key in "ab"}
    assert len(np.unique(draws(inputs, "a + b <= 0.3"), axis=0)) == 10
    assert len(np.unique(draws(inputs, "a + b < 0.3"), axis=0)) == 6


def test_a_far_tail_and_a_set_in_two_pieces():
    assert follows(draws({"a": stats.norm()}, "a >= 4")[:, 0], stats.truncnorm(4, np.inf))
    pieces = draws({"a": UNIT}, "min(a / 0.001, (1 - a) / 0.003) <= 1")
    assert (pieces < 0.5).mean() == pytest.approx(0.25, abs=0.03)


def test_a_function_with_several_values_and_correlated_inputs():
    inputs = GaussianCopula(dict.fromkeys("ab", stats.norm()), [[1, 0.6], [0.6, 1]])
    X = draws(inputs, lambda X: torch.stack([-X[:, 0], X[:, 0] - 9], 1))
    assert follows(X[:, 1], stats.skewnorm(0.75))


def test_where_a_formula_is_not_defined_it_is_broken():
    assert follows(draws({"a": (-1, 1)}, "sqrt(a) <= 0.5")[:, 0], stats.uniform(0, 0.25))


def test_a_table_keeps_the_rows_that_meet_them():
    rows = np.random.default_rng(0).uniform(size=(40, 2))
    assert np.array_equal(given(rows, "x1 <= x2").rows, rows[rows[:, 0] <= rows[:, 1]])


@pytest.mark.parametrize(
    ("constraints", "words"),
    [
        (["a <= 2", "a + b >= 2.5"], r"no room.* meet a \+ b >= 2.5\. "),
        (["a <= b", "b <= a"], "no room.* a <= b and b <= a.*write =="),
        (["a + b <= 1e-4"], "fewer than 1 in 1,000,000"),
        (["a + b == 3"], "no room"),
        (["a + b == 1", "a + b == 1.1"], "no room"),
        ([lambda X: 1 + 0 * X[:, 0]], r"no room.*constraints\[0\]"),
        (["a * b == 0.2"], "not linear"),
        (["1 <= 2"], "compares no input"),
        (["a <= kind"], "kind, which is a category"),
        (["a <= 1", "mass <= 3"], r"constraints\[1\].*'mass' is not an input"),
        ([lambda X: X[:, 0] <= X[:, 1]], "not True and False"),
        ([lambda x: x[0] - x[1]], "n x d tensor.*shape"),
        ([lambda a, b: a - b], "n x d tensor.*TypeError"),
        ([3], r"constraints\[0\] must be text"),
        ({"a": 1}, "constraints must be a list"),
        (["a <= 1"] * 101, "the limit is 100"),
    ],
)
def test_bad_constraints_are_refused_before_any_run(constraints, words, tmp_path):
    inputs = {"a": UNIT, "b": UNIT, "kind": {"values": ["x", "y"]}}
    with pytest.raises(ValueError, match=words):
        Study(Minimize(), inputs, constraints=constraints, path=tmp_path / "journal.jsonl")
    assert not list(tmp_path.iterdir())


def test_an_equality_of_correlated_inputs_is_refused():
    with pytest.raises(ValueError, match="no correlation"):
        given(stats.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]]), "x1 + x2 == 0")


def test_the_projection_on_a_simplex_is_the_nearest_point():
    space = Space.of(given(dict.fromkeys("abcde", UNIT), "a + b + c + d + e == 1"), 0)
    X = np.random.default_rng(0).uniform(size=(200, 5))
    shifts = ((-np.sort(-X)).cumsum(1) - 1) / np.arange(1, 6)
    nearest = (X - shifts.max(1, keepdims=True)).clip(0)
    assert np.abs(space.projected(torch.from_numpy(X)).numpy() - nearest).max() < 1e-9


def test_settled_points_are_on_their_steps_and_just_inside_a_curve():
    inputs = {"a": {"low": 0, "high": 0.9, "step": 0.3}, "b": stats.loguniform(1e-3, 10)}
    space = Space.of(given(inputs, "a**2 + b**2 <= 1"), 0)
    X = space.settled(torch.from_numpy(np.random.default_rng(0).uniform([0, 1], [0.9, 5], (99, 2))))
    assert set(X[:, 0].tolist()) <= {0, 0.3, 0.6, 0.9}
    assert (X.square().sum(1) <= 1).all()
    assert (X.square().sum(1) > 0.999).double().mean() > 0.3


def test_an_importance_sample_weighs_only_what_is_allowed():
    inputs, rng = given(dict.fromkeys("ab", stats.norm()), "b >= 0.9 * a"), np.random.default_rng(0)
    normal = inputs.normal_space
    cloud = particles(lambda U: (U[:, 0] - 3, np.full(len(U), 1e-9)), 2, 512, rng, within=normal)
    sample = importance_sample(inputs, [cloud], 2**16, rng, inputs.bounds)
    truth = 2 * integrate.quad(lambda a: stats.norm.pdf(a) * stats.norm.sf(0.9 * a), 3, 9)[0]
    assert inputs.contains(sample.X).all()
    assert sample.mass(sample.X[:, 0] > 3)[0] == pytest.approx(truth, rel=0.02)
