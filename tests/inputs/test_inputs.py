"""Every form of `inputs`, and the starting designs."""

import json
import pickle

import numpy as np
import pytest
import torch
from math_support import assert_close, double
from scipy import stats
from scipy.spatial.distance import pdist
from torch import distributions as td

from seqdesign_torch.inputs.marginals import truncated
from seqdesign_torch.inputs.parsing import as_inputs
from seqdesign_torch.inputs.space_filling import farthest_rows, maximin_latin_hypercube

COVARIANCE = [[4.0, -1.2], [-1.2, 1.0]]
TABLE = np.random.default_rng(0).multivariate_normal([1, 5], COVARIANCE, 600)
GAPPED = stats.rv_histogram(([1, 0, 1], [0.0, 1.0, 2.0, 3.0]), density=False)


def rng(seed=0):
    return np.random.default_rng(seed)


def two_ranges(*event):
    low = double([0.0, 2.0]).view(2, *[1] * len(event)).expand(2, *event)
    parts = td.Independent(td.Uniform(low, low + 1, validate_args=False), len(event))
    return td.MixtureSameFamily(td.Categorical(double([1.0, 1.0])), parts)


class Frame:
    """What the package asks of a data frame."""

    columns = ("flow", "height")

    def to_numpy(self):
        return TABLE


# Each with the same distribution as SciPy gives it, and a value outside its support.
MARGINALS = {
    "range": ((2, 5), stats.uniform(2, 3), 5.01),
    "scipy": (stats.lognorm(0.8, scale=1e-9), stats.lognorm(0.8, scale=1e-9), -1e-12),
    "scipy triangle": (stats.triang(0.5, 49, 2), stats.triang(0.5, 49, 2), 48.9),
    "scipy discrete": (stats.poisson(4), stats.poisson(4), 2.5),
    "histogram": (GAPPED, GAPPED, 1.5),
    "truncated": (truncated(stats.norm(30, 8), 15, None), stats.truncnorm(-15 / 8, 99, 30, 8), 14),
    "far tail": (truncated(stats.norm(), 9, 10), stats.truncnorm(9, 10), 10.1),
    "torch": (td.Normal(3.0, 2.0), stats.norm(3, 2), np.nan),
    "torch bounded": (td.Uniform(double([1.0]), double([4.0])), stats.uniform(1, 3), 0.9),
    "torch positive": (td.LogNormal(0.0, 0.5), stats.lognorm(0.5), -0.1),
    "torch transformed": (
        td.TransformedDistribution(td.Uniform(0.0, 1.0), td.AffineTransform(2.0, 3.0)),
        stats.uniform(2, 3),
        5.01,
    ),
    "torch sampled": (td.Beta(2.0, 5.0), stats.beta(2, 5), 1.1),
    "torch discrete": (td.Poisson(4.0), stats.poisson(4), 2.5),
    "torch mixture": (two_ranges(), GAPPED, 1.5),
}
if hasattr(stats, "Binomial"):  # SciPy's newer classes
    MARGINALS["scipy class"] = (stats.Normal(mu=3, sigma=2), stats.norm(3, 2), np.nan)
    MARGINALS["scipy discrete class"] = (stats.Binomial(n=9, p=0.4), stats.binom(9, 0.4), 2.5)


@pytest.mark.parametrize("name", MARGINALS)
def test_one_input_follows_its_distribution_and_knows_its_support(name):
    spec, truth, outside = MARGINALS[name]
    inputs = as_inputs({"a": (0, 1), "b": spec})
    sample, design = inputs.sample(1024, rng()), inputs.design(10, rng())
    assert (sample.dtype, inputs.names) == (torch.float64, ["a", "b"])
    probes = truth.ppf([0.03, 0.2, 0.45, 0.7, 0.97])
    assert_close((sample[:, 1:].numpy() <= probes).mean(0), truth.cdf(probes), 0, 0.015)
    assert inputs.contains(torch.cat([sample, design])).all()
    assert not inputs.contains(double([[0.5, outside], [1.5, float(sample[0, 1])]])).any()
    low, high = inputs.bounds[:, 1].tolist()
    assert truth.support()[0] <= low <= probes[0]
    assert probes[-1] <= high <= truth.support()[1]
    assert np.isfinite([low, high]).all()
    assert inputs.fixed[1] or "discrete" not in name


JOINT = {
    "scipy normal": stats.multivariate_normal([1, 5], COVARIANCE),
    "torch normal": td.MultivariateNormal(double([1, 5]).float(), double(COVARIANCE).float()),
    "sampled": td.LowRankMultivariateNormal(
        double([1, 5]), double([[1.6], [-0.75]]), double([1.44, 0.4375])
    ),
    "table": TABLE,
    "frame": Frame(),
}


@pytest.mark.parametrize("name", JOINT)
def test_joint_distributions_keep_their_correlation(name):
    inputs = as_inputs(JOINT[name])
    sample, design = inputs.sample(2**13, rng()), inputs.design(30, rng())
    assert_close(sample.mean(0), [1, 5], 0, 0.15)
    assert_close(sample.T.cov(), COVARIANCE, 0.1)
    assert design.shape == design.unique(dim=0).shape == (30, 2)
    assert -0.75 < design.T.corrcoef()[0, 1] < -0.45
    assert inputs.contains(design.view(5, 6, 2)).all()


FORMS = {
    **JOINT,
    "bounds": double([[0, -10], [1, 30]]).float(),
    "lists": [[0, -10], [1, 30]],
    "dict": {"a": (0, 1), "b": stats.norm(), "c": td.Gamma(2.0, 1.0)},
    "one distribution": stats.norm(),
    "batch": td.Normal(double([0, 10]), 2.0),
    "independent": td.Independent(td.Uniform(double([0, -10]), double([1, 30])), 1),
    "simplex": td.Dirichlet(double([2, 3, 4]).float()),
    "mixture": two_ranges(2),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_is_seeded_and_leaves_global_states_alone(name):
    states = torch.get_rng_state(), np.random.get_state()[1].copy()
    inputs = as_inputs(FORMS[name])
    twin = pickle.loads(pickle.dumps(inputs))
    assert torch.equal(inputs.sample(9, rng()), twin.sample(9, rng()))
    assert torch.equal(inputs.design(5, rng()), twin.design(5, rng()))
    assert not torch.equal(inputs.sample(9, rng()), inputs.sample(9, rng(1)))
    assert inputs.contains(inputs.sample(99, rng())).all()
    assert json.loads(json.dumps(inputs.describe())) == as_inputs(FORMS[name]).describe()
    assert torch.equal(torch.get_rng_state(), states[0])
    assert np.array_equal(np.random.get_state()[1], states[1])


def test_different_distributions_are_described_differently():
    described = {json.dumps(as_inputs(spec).describe()) for spec in FORMS.values()}
    # The two normals are one distribution, and so are the box's three forms.
    assert len(described) == len(FORMS) - 3


def test_a_table_allows_its_rows_only():
    inputs = as_inputs(Frame())
    assert inputs.names == ["flow", "height"]
    assert inputs.fixed.all()
    assert inputs.contains(double([TABLE[7].tolist(), [1, 5]])).tolist() == [True, False]
    assert len(inputs.sample(10**6, rng())) == len(TABLE)


def test_a_design_is_a_latin_hypercube_through_the_distribution():
    distributions = {"a": stats.expon(), "b": stats.norm(3, 2)}
    design = as_inputs(distributions).design(20, rng())
    for column, marginal in zip(design.T, distributions.values(), strict=True):
        assert sorted((20 * marginal.cdf(column)).astype(int)) == list(range(20))


@pytest.mark.parametrize(("n", "dim"), [(1, 3), (2, 2), (7, 1), (20, 2), (40, 6)])
def test_maximin_designs_beat_the_best_of_many_plain_ones(n, dim):
    design = maximin_latin_hypercube(n, dim, rng())
    assert (np.sort((n * design).astype(int), 0) == np.arange(n)[:, None]).all()
    if n >= 20:
        plain = stats.qmc.LatinHypercube(dim, seed=0)
        assert pdist(design).min() > max(pdist(plain.random(n)).min() for _ in range(200))


def test_farthest_rows_fill_gaps():
    candidates = double([[0, 0.4], [1, 0], [0.9, 0], [0.1, 0.01]])
    chosen = farthest_rows(candidates, double([[0, 0]]), 2)
    assert chosen.tolist() == [1, 0]


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ({}, "between 1 and 100 inputs"),
        ({1: (0, 1)}, "each a string"),
        *(({"a": x}, r"inputs\['a'\] must be") for x in [(1, 0), (0, np.inf), (0, 1, 2), 3, "up"]),
        ({"a": stats.norm(0, -1)}, "valid parameters"),
        ({"a": stats.gamma}, "valid parameters"),
        ({"a": td.Normal(double([0, 1]), 1.0)}, "a distribution of several numbers"),
        ([0, 1], "inputs must be 2 x d bounds"),
        ([[0, 1], [1, 1]], "each lower bound"),
        ([[0, 0], [1, np.nan]], "inputs has NaN"),
        ([[0, 1]], "at least 3 rows"),
        ([(0, 1), (0, 5), (2, 3)], "transpose"),
        ("normal", "inputs must be a tensor"),
        (stats.multivariate_normal([0, 0], np.ones((2, 2)), allow_singular=True), "definite"),
    ],
)
def test_bad_inputs_are_named(spec, message):
    with pytest.raises(ValueError, match=message):
        as_inputs(spec)


@pytest.mark.parametrize(("low", "high"), [(2, 1), (-3, -1), (1e4, None)])
def test_a_truncation_must_leave_some_mass(low, high):
    with pytest.raises(ValueError, match="no mass between"):
        truncated(stats.expon(), low, high)


# SciPy's newer class, and the same distribution by its older ones.
TWINS = {
    "truncate": lambda: (stats.truncate(stats.Normal(), lb=0, ub=2), stats.truncnorm(0, 2)),
    "exp": lambda: (stats.exp(stats.Normal()), stats.lognorm(1)),
    "log": lambda: (-stats.log(stats.Uniform(a=0, b=1)), stats.expon()),
    "abs": lambda: (stats.abs(stats.Normal()), stats.halfnorm()),
    "square": lambda: (stats.Normal() ** 2, stats.chi2(1)),
    "shift": lambda: (2 * stats.truncate(stats.Normal(), lb=0) + 1, stats.halfnorm(1, 2)),
    "order": lambda: (stats.order_statistic(stats.Uniform(a=0, b=1), r=2, n=5), stats.beta(2, 4)),
    "mixture": lambda: (
        stats.Mixture([stats.truncate(stats.Normal(), ub=0), stats.abs(stats.Normal())]),
        stats.norm(),
    ),
    "binomial": lambda: (stats.Binomial(n=10, p=0.3), stats.binom(10, 0.3)),
}


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="these classes came with SciPy 1.16")
@pytest.mark.parametrize("name", TWINS)
def test_scipys_transformed_distributions_are_their_classical_twins(name):
    new, old = (as_inputs({"x": distribution}) for distribution in TWINS[name]())
    assert new.is_discrete == old.is_discrete == (name == "binomial")
    for draw in ("sample", "wide_design"):
        assert_close(getattr(new, draw)(16, rng()), getattr(old, draw)(16, rng()), 1e-6)
