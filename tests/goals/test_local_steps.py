"""The default search for an optimum: valleys, restarts, and what it says that it cannot know."""

import itertools
import json
import math

import numpy as np
import pytest
import torch
from scipy import stats
from study_support import SEED, on_most_seeds

from seqdesign_torch import KrigingFitter, Limit, Maximize, Minimize, Output, Study
from seqdesign_torch.goals.base import Answer

SQUARE = {"a": (-2, 2), "b": (-2, 2)}


def valley(X):
    """Turned, 300 times as long as wide, and no polynomial. It is least at (0.8, 0.4)."""
    a, b = X[:, 0] - 0.8, X[:, 1] - 0.4
    return ((0.8 * a + 0.6 * b) ** 2 + (300 * (0.6 * a - 0.8 * b)) ** 2) ** 0.8 - 55


def wells(X):
    """A wide one at (-1, -1), and one of depth 1.5 at (1.1, 1.2)."""
    wide, deep = (X + 1).norm(dim=1), (X - X.new_tensor([1.1, 1.2])).norm(dim=1)
    return torch.minimum(wide**1.5 - 1, 4 * deep**1.5 - 1.5)


def run(goal, f, budget, inputs=SQUARE, batch_size=1, **options):
    study = Study(goal, inputs, seed=SEED.get(), **options)
    return study.run(f, budget, batch_size=batch_size, progress=False)


def memories(path):
    records = map(json.loads, path.read_text().splitlines())
    return [x["memory"]["goal"].get("turns") for x in records if x.get("memory")]


@pytest.mark.parametrize(("kind", "better"), [(Minimize, "lower"), (Maximize, "higher")])
@on_most_seeds
def test_a_narrow_valley_is_followed_and_the_rest_is_said_to_be_unknown(kind, better):
    result = run(kind(), lambda X: -kind.SIGN * valley(X), 36)
    low, high = result.nearby_interval
    assert abs(result.estimate - kind.SIGN * 55) < 0.01
    assert result.interval[0] <= low <= kind.SIGN * 55 <= high <= result.interval[1]
    assert high - low < 1
    assert not result.warnings
    assert not result.bounded
    for text in (str(result), result.sentence):
        assert f"cannot bound how much {better}" in text
        assert "95%" not in text


@pytest.mark.parametrize("kind", [Minimize, Maximize])
def test_a_large_gain_of_which_the_model_is_sure_is_bounded(kind):
    study = Study(kind(), {"a": (0, 1), "b": (0, 1)}, seed=0)
    X = 0.5 * torch.quasirandom.SobolEngine(2, True, 0).draw(14, dtype=torch.float64)
    study.tell(X, kind.SIGN * (X[:, 0] + 2 * X[:, 1]))
    result = study.result()
    assert result.bounded
    assert max(kind.SIGN * end for end in result.interval) == pytest.approx(3, abs=0.1)


@on_most_seeds
def test_a_smooth_bowl_is_bounded():
    result = run(Minimize(), lambda X: (X - 0.7).cosh().sum(1), 18)
    assert result.bounded
    assert "95% interval" in str(result)
    assert result.interval[0] <= 2 <= result.estimate < 2.001


@on_most_seeds
def test_batches_follow_a_valley_to_a_limit_past_failed_runs():
    def f(X):
        cost = valley(X).masked_fill(X[:, 0] < -1.2, math.nan)
        return {"cost": cost, "along": 0.8 * X[:, 0] + 0.6 * X[:, 1]}

    goal = Minimize(output="cost", subject_to=Limit("along", high=0.38))
    result = run(goal, f, 36, batch_size=2, outputs=["cost", "along"])
    assert result.feasible
    assert result.failed
    assert 0 <= result.estimate - (0.5**1.6 - 55) < 0.05


@on_most_seeds
def test_accidents_do_not_stop_a_descent():
    calls = itertools.count(1)
    result = run(Minimize(), lambda X: valley(X) * (1 if next(calls) % 4 else math.nan), 48)
    assert result.estimate < -54.99


def test_an_interval_reaches_as_far_as_a_descent_has_just_come():
    """In eight inputs, 60 runs leave the local model short of the bowl's bottom, which is 0."""
    rng = np.random.default_rng([8, 1])
    turn, centre = stats.ortho_group.rvs(8, random_state=rng), rng.uniform(-1.2, 1.2, 8)

    def bowl(X):
        return np.square((X.numpy() - centre) @ turn * np.logspace(0, 1.5, 8)).sum(1)

    study = Study(Minimize(), dict.fromkeys("abcdefgh", (-2, 2)), seed=1)
    result = study.run(bowl, 60, progress=False)
    assert result.nearby_interval[0] <= 0
    assert result.estimate < 5


@on_most_seeds
def test_a_valley_of_steps_is_left_once_its_best_is_known():
    inputs = {name: {"low": -2, "high": 2, "step": 0.1} for name in SQUARE}
    result = run(Minimize(), valley, 36, inputs)
    assert result.best_x.tolist() == pytest.approx([0.8, 0.4])
    assert len(result.X.unique(dim=0)) == 36
    assert torch.allclose(result.X * 10, (result.X * 10).round())


def test_an_exhausted_basin_is_left_for_another_and_a_resumed_study_does_the_same(tmp_path):
    def opened(name):
        return Study(Minimize(), SQUARE, n_init=3, seed=0, path=tmp_path / name)

    def go_on(study, budget):
        return study.run(wells, budget, progress=False).X

    told = torch.tensor([[-0.9, -1.1], [-1.2, -0.9], [1.7, 1.8]], dtype=torch.float64)
    for name in ("whole", "parts"):
        opened(name).tell(told, wells(told))
    whole = go_on(opened("whole"), 48)
    turns = memories(tmp_path / "whole")
    left = next(i for i, x in enumerate(turns) if x["exhausted"])
    first, place = 4 + left, 4 * torch.tensor(turns[left]["exhausted"][0]) - 2
    assert min((place - x).norm() for x in torch.tensor([[-1, -1], [1.1, 1.2]])) < 0.02
    assert first < 42
    assert (whole[first:] - place).norm(dim=1).median() > 0.5
    go_on(opened("parts"), first - 1)
    assert torch.equal(go_on(opened("parts"), first + 4), whole[: first + 4])


def test_pending_runs_are_not_asked_for_again():
    study = Study(Minimize(), SQUARE, seed=0)
    study.run(valley, 14, progress=False)
    X = torch.cat([study.ask(1), study.ask(1), study.ask(3), study.ask(1)])
    assert torch.pdist(X).min() > 1e-4


@pytest.mark.parametrize(
    ("goal", "model", "is_local"),
    [
        (Minimize(), None, True),
        (Minimize(criterion="joint"), None, False),
        (Minimize(), KrigingFitter(kernel="matern32"), False),
    ],
)
def test_a_chosen_model_or_strategy_has_the_last_word(goal, model, is_local, tmp_path):
    result = run(goal, valley, 9, model=model, path=tmp_path / "journal")
    assert any(memories(tmp_path / "journal")) == is_local
    assert (result.nearby_interval is not None) == is_local


def test_one_global_step_is_not_counted_three_times_towards_the_tolerance():
    goal, answer = Minimize(tolerance=0.01), Answer(0.0, (0.0, 0.0), torch.zeros(1, 1))
    assert not goal.is_met(answer, [1.0, 0.5, 0.004, 0.004, 0.004])
    assert goal.is_met(answer, [1.0, 0.004, 0.004, 0.003, 0.002])
    assert goal.is_met(answer, [1.0, 0.0, 0.0, 0.0])


@pytest.mark.parametrize("kind", [Minimize, Maximize])
def test_a_terrace_is_not_taken_for_a_clip_that_proves_the_optimum(kind):
    X = 4 * torch.quasirandom.SobolEngine(2, scramble=True, seed=0).draw(20).double() - 2

    def told(level, **declared):
        study = Study(kind(), SQUARE, outputs={"y": Output(**declared)}, seed=0)
        study.tell(X, -kind.SIGN * X.square().sum(1).clamp_min(level))
        return study.result()

    terrace = told(1.2345678)
    assert terrace.kinds["y"] == "exact"
    assert terrace.interval[0] < terrace.interval[1]
    end = {"floor" if kind is Minimize else "ceiling": -kind.SIGN * 1.2345678}
    for clipped in (told(1.25), told(1.2345678, **end)):
        assert clipped.interval == (clipped.estimate, clipped.estimate)
