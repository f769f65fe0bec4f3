"""Failure probabilities and far quantiles, against closed forms."""

import math
import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from scipy import stats
from study_support import SEED, assert_same, on_most_seeds
from torch import distributions as td

from seqdesign_torch import FailureProbability, KrigingFitter, Limit, Quantile, Study
from seqdesign_torch.analysis.rare import importance_sample, particles
from seqdesign_torch.goals.wording import fraction, often, percent
from seqdesign_torch.inputs.parsing import as_inputs
from seqdesign_torch.problems import PROBLEMS
from seqdesign_torch.problems.reliability import RELIABILITY

NORMALS = {"a": stats.norm(), "b": stats.norm()}
SQUARE = {"a": (0, 1), "b": (0, 1)}
sf = stats.norm.sf


def total(X):
    return X.sum(1)


def run(goal, f, budget, inputs=NORMALS, batch_size=1, **options):
    study = Study(goal, inputs, seed=SEED.get(), **options)
    return study.run(f, budget, batch_size=batch_size, progress=False)


def holds(result, truth):
    return result.interval[0] <= truth <= result.interval[1]


@on_most_seeds
def test_one_in_a_billion_with_its_index_and_its_likeliest_inputs():
    result = run(FailureProbability(Limit(high=6 * 2**0.5)), total, 11)
    assert result.estimate == pytest.approx(sf(6), rel=0.01)
    assert holds(result, sf(6))
    assert result.reliability_index == pytest.approx(6, abs=0.01)
    assert result.likeliest_failure.tolist() == pytest.approx([3 * 2**0.5] * 2, abs=0.02)
    once_in = re.search(r"1 in ([\d,]+) fails", str(result))[1]
    assert float(once_in.replace(",", "")) == pytest.approx(1 / result.estimate, rel=0.005)
    assert not result.warnings


@on_most_seeds
def test_two_sided_limits_on_several_outputs_in_batches():
    goal = FailureProbability(Limit("u", low=-3, high=2.5), Limit("v", high=math.exp(2)))
    result = run(
        goal, lambda X: {"u": X[:, 0], "v": X[:, 1].exp()}, 14, batch_size=3, outputs=["v", "u"]
    )
    each = np.array([sf(3) + sf(2.5), sf(2)])
    truth = 1 - (1 - each).prod()
    assert result.estimate == pytest.approx(truth, rel=0.01)
    assert result.shares == pytest.approx(each / truth, rel=0.02)
    assert torch.equal(result.model.train_Y[:, 0], result.Y[:, 1])
    assert f"Yield: {100 * (1 - result.estimate):.2f}%" in str(result)


@on_most_seeds
def test_a_second_region_is_found_and_until_then_the_study_does_not_stop():
    def f(X):  # the second plane shows only far out, opposite the first
        return torch.maximum(X[:, 0], -8 * X[:, 0] - 24.5)

    study = Study(FailureProbability(Limit(high=3.5), tolerance=0.2), NORMALS, seed=SEED.get())
    X = torch.tensor(stats.qmc.Halton(2, seed=0).random(10) * 6 - [2, 3])
    study.tell(X, f(X))
    early = study.result()
    assert early.estimate == pytest.approx(sf(3.5), rel=0.01)
    assert early.interval[1] > 1.3 * early.estimate
    assert study.run(f, 26, progress=False).estimate == pytest.approx(2 * sf(3.5), rel=0.2)


@on_most_seeds
def test_a_relative_tolerance_stops_the_study():
    result = run(FailureProbability(Limit(high=4), tolerance=0.05), total, 40)
    assert result.runs < 25
    assert result.interval[1] - result.interval[0] < 0.1 * result.estimate


@on_most_seeds
def test_a_kink_across_the_inputs_rotates_the_models_axes():
    problem = PROBLEMS["rp55"]
    result = run(FailureProbability(Limit(low=0)), problem, 32, problem.inputs, 4, n_init=20)
    assert result.estimate == pytest.approx(problem.probability, rel=0.02)


@on_most_seeds
def test_with_noise_it_is_that_of_the_mean_output():
    rng = np.random.default_rng(SEED.get())
    model = KrigingFitter(noise_variance=0.01)
    result = run(
        FailureProbability(Limit(high=3)),
        lambda X: total(X) + 0.1 * torch.tensor(rng.normal(size=len(X))),
        20,
        batch_size=4,
        model=model,
    )
    assert holds(result, sf(3 / 2**0.5))
    assert result.interval[1] < 2 * result.interval[0]


def test_a_resumed_study_and_one_on_an_executor_equal_an_unbroken_one(tmp_path):
    def f(X):
        return X[:, 0] + X[:, 1].sin()

    goal = FailureProbability(Limit(high=3))
    run(goal, f, 9, path=tmp_path / "j")
    with ThreadPoolExecutor(1) as pool:
        resumed = Study(goal, NORMALS, path=tmp_path / "j").run(f, 11, executor=pool)
    assert_same(resumed, run(goal, f, 11))


@pytest.mark.parametrize(
    ("level", "words", "estimate"), [(3, "below 1e-13", 0), (-1, "above 0.9999", 1)]
)
def test_when_nothing_fails_or_everything_does_it_gives_a_bound(level, words, estimate):
    result = run(FailureProbability(Limit(high=level)), total, 10, SQUARE)
    assert words in str(result)
    assert result.estimate == estimate
    assert 0 < result.interval[1] - result.interval[0] < 1e-4


@on_most_seeds
def test_a_table_and_a_general_torch_distribution_are_sampled_plainly():
    table = np.random.default_rng(0).normal(size=(2000, 2))
    result = run(FailureProbability(Limit(high=3)), total, 10, table)
    assert result.estimate == pytest.approx((table.sum(1) > 3).mean())
    assert "2,000 plain samples, which see no lower than" in str(result)
    assert "its own error is larger" in result.warnings[0]
    assert run(FailureProbability(Limit(high=30)), total, 8, table).interval == (0, 3 / 2000)
    gammas = td.Independent(td.Gamma(torch.ones(2, dtype=torch.float64), 1.0), 1)
    assert holds(run(FailureProbability(Limit(high=6)), total, 10, gammas), stats.gamma(2).sf(6))


@pytest.mark.parametrize(
    ("value", "counted", "words"),
    [
        (math.nan, True, "Crashes count"),
        (math.nan, False, "do not count"),
        (1e10, False, "left out"),
    ],
)
@on_most_seeds
def test_crashes_count_at_the_users_choice_and_a_sentinel_by_its_side(value, counted, words):
    goal = FailureProbability(Limit(high=3), count_crashes=counted)
    result = run(goal, lambda X: torch.where(X[:, 0] < -2, value, total(X)), 26, batch_size=3)
    truth = sf(3 / 2**0.5) + sf(2) * (counted or value > 0)
    assert result.estimate == pytest.approx(truth, rel=0.15)
    assert holds(result, truth)
    assert words in str(result)


@pytest.mark.parametrize("alpha", [1e-9, 1e-4, 1 - 1e-9])
@on_most_seeds
def test_a_far_quantile(alpha):
    result = run(Quantile(alpha), lambda X: total(X).exp(), 11)
    truth = math.exp(stats.norm.ppf(alpha) * 2**0.5)
    assert result.estimate == pytest.approx(truth, rel=0.01)
    assert holds(result, truth)


@pytest.mark.parametrize("name", RELIABILITY)
def test_each_problem_has_its_stated_probability(name):
    problem, rng = RELIABILITY[name], np.random.default_rng(0)
    inputs = as_inputs(problem.inputs)

    def margin(U):
        return -problem(inputs.normal_space(U)).numpy(), np.full(len(U), 1e-12)

    cloud = particles(margin, inputs.dim, 2048, rng)
    sample = importance_sample(inputs, [cloud], 2**16, rng, inputs.bounds)
    assert sample.mass(problem(sample.X) < 0)[0] == pytest.approx(problem.probability, rel=0.05)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Limit(), "needs low, high or both"),
        (lambda: Limit(250), "write Limit.high=250"),
        (lambda: Limit(2.5), "Give a bound as low="),
        (lambda: Limit(low=2, high=1), "low must be below high"),
        (lambda: Limit(high="3"), "high must be a number"),
        (lambda: Limit(high=math.nan), "high must be a number"),
        (lambda: Limit(high=1, probability=99), "at most 0.9999"),
        (lambda: FailureProbability(), "at least one"),
        (lambda: FailureProbability(3.0), "limits must be"),
        (lambda: FailureProbability(Limit(high=1, probability=0.9)), "leave it out"),
        (lambda: Study(FailureProbability(Limit("u", high=1)), SQUARE), "'u' is not one of"),
        (lambda: Quantile(1e-10), "between 1e-9"),
        (lambda: Quantile(1e-7, criterion="random"), "samples plainly"),
        (lambda: Study(Quantile(1e-7), td.Gamma(2.0, 1.0)), "can only be sampled"),
    ],
)
def test_mistakes_are_named(make, words):
    with pytest.raises(ValueError, match=words):
        make()


@on_most_seeds
def test_a_small_yield_keeps_its_digits():
    result = run(FailureProbability(Limit(low=4.25 * 2**0.5)), total, 11)
    share, once_in, *ends = (
        float(x.replace(",", ""))
        for x in re.findall(r"(?:is|case in) ([\d.,]{3,})", result.sentence)
    )
    assert [share / 100, 1 / once_in] == pytest.approx([1 - result.estimate] * 2, rel=0.05)
    assert 1 / ends[0] < sf(4.25) < 1 / ends[1]
    assert 1 - float(result.wording[0].split()[-1]) == pytest.approx(1 - result.estimate, rel=0.05)


@pytest.mark.parametrize("gap", 10.0 ** -np.arange(0.5, 12, 0.7))
def test_no_probability_is_worded_as_never_or_always(gap):
    for share in (gap, 1 - gap):
        shown = [float(fraction(share, 3)), float(percent(share)[:-1]) / 100]
        shown += [float(often(share)[:-1]) / 100] if share > 0.01 else []
        assert [min(x, 1 - x) for x in shown] == pytest.approx([gap] * len(shown), rel=0.35, abs=0)
    assert (percent(0), percent(1), often(1)) == ("0.0%", "100.0%", "100%")


@pytest.mark.parametrize(
    ("level", "text"), [(1e9 + 2, "1000000002"), (2e9, "2e+09"), (1 / 3, "0.333333")]
)
def test_a_limit_is_printed_with_the_digits_that_were_typed(level, text):
    assert Limit(high=level)._words("y", "") == f"y <= {text}"
