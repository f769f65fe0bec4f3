"""Runs that give no output."""

import math
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from math_support import unit_points
from study_support import (
    SEED,
    assert_same,
    instant_advisor,  # noqa: F401
    on_most_seeds,
    open_study,
    records,
    wave,
)

from seqdesign_torch import Emulate, Environment, Limit, Maximize, Minimize, Quantile, Study
from seqdesign_torch.capacity import MAX_CAUSE_CHARACTERS
from seqdesign_torch.errors import StudyError
from seqdesign_torch.simulators.base import RunFailed, Simulator

SQUARE = {"a": (0, 1), "b": (0, 1)}


def throw(error):
    raise error


def unlicensed(X):
    raise OSError("no licence")


@pytest.mark.usefixtures("instant_advisor")
class TestBookkeeping:
    @pytest.mark.parametrize(
        ("failure", "cause"),
        [
            (lambda: [math.nan], "the output was nan"),
            (lambda: [-math.inf], "the output was -inf"),
            (lambda: 1 / 0, "ZeroDivisionError: division by zero"),
            (lambda: sys.exit(3), "SystemExit: 3"),
            (lambda: throw(RunFailed("mesh é \udcff\nfolded")), "mesh é \udcff\nfolded"),
            (lambda: None, "f must return its outputs; it returned None."),
        ],
    )
    def test_a_failure_is_kept_with_its_cause(self, tmp_path, failure, cause):
        calls = []

        def f(X):
            calls.append(tuple(X[0].tolist()))
            return failure() if len(calls) == 3 else wave(X)

        result = open_study(tmp_path / "j").run(f, 6)
        assert (result.runs, len(result.X), len(calls)) == (6, 5, 6)
        assert open_study(tmp_path / "j").failures == [(calls[2], cause)]

    def test_told_failures_take_their_causes(self):
        study = open_study()
        causes = ["unused", "timeout", None, "start" + "x" * 10**5 + "end"]
        study.tell(study.ask(4), [1.0, math.nan, math.inf, math.nan], causes=causes)
        first, second, long = (failure.cause for failure in study.failures)
        assert (first, second, len(study.pending)) == ("timeout", "the output was inf", 0)
        assert len(long) <= MAX_CAUSE_CHARACTERS
        assert (long[:5], long[-3:]) == ("start", "end")

    def test_one_bad_row_does_not_fail_its_batch(self):
        def f(X):
            return throw(ValueError("too hot")) if (X[:, 0] > 0.7).any() else wave(X)

        result = open_study().run(f, 16, batch_size=4)
        assert result.failures
        assert all(failure.x[0] > 0.7 for failure in result.failures)
        assert torch.allclose(result.Y[:, 0], wave(result.X))

    @pytest.mark.parametrize(("budget", "batch_size"), [(30, 1), (3, 1), (30, 5)])
    def test_first_runs_that_all_fail_stop_the_study_and_are_dismissed(
        self, tmp_path, budget, batch_size
    ):
        path, count = tmp_path / "j", min(budget, 5)
        with pytest.raises(StudyError, match=f"first {count} runs all failed") as caught:
            open_study(path).run(unlicensed, budget, batch_size=batch_size)
        assert f"OSError: no licence ({count} runs)" in str(caught.value)
        assert "in unlicensed" in str(caught.value)
        assert records(path)[-1]["event"] == "dismiss"
        assert_same(open_study(path).run(wave, 7), open_study().run(wave, 7))
        assert records(path)[-1]["runs"][0]["number"] == count + 6

    def test_the_inputs_may_be_corrected_after_a_dismissal(self, tmp_path):
        with pytest.raises(StudyError):
            open_study(tmp_path / "j").run(unlicensed, 9)
        box = {"a": (0, 1), "b": (0, 1), "c": (0, 1)}
        result = Study(Minimize(), box, path=tmp_path / "j").run(wave, 5)
        assert_same(Study(Minimize(), box, path=tmp_path / "j").result(), result)

    def test_a_broken_simulator_is_stopped_within_its_batch(self):
        numbers = []

        class Broken(Simulator):
            def run(self, number, row):
                numbers.append(number)
                raise RunFailed("exit status 2")

        with pytest.raises(StudyError, match=r"exit status 2 \(5 runs\)"):
            open_study().run(Broken(), 30, batch_size=20)
        assert numbers == [0, 1, 2, 3, 4]

    def test_a_broken_function_is_stopped_on_an_executor(self):
        with ThreadPoolExecutor(2) as pool, pytest.raises(StudyError, match=r"first [56] runs"):
            open_study().run(unlicensed, 30, batch_size=2, executor=pool)

    def test_four_first_failures_do_not_stop_it(self):
        outputs = iter([math.nan] * 4 + [1.0] + [math.nan] * 6)
        assert open_study().run(lambda X: [next(outputs)], 11).failed == 10

    def test_told_failures_do_not_stop_a_working_function(self):
        study = open_study()
        study.tell(study.ask(6), [math.nan] * 6)
        assert study.run(wave, 9).failed == 6


@pytest.mark.parametrize(
    "goal", [Quantile(0.9), Minimize(), Maximize(), Emulate()], ids=lambda goal: type(goal).__name__
)
def test_the_budget_is_not_spent_on_a_failing_region(goal):
    # Each optimum, and the upper tail, lies in the region that fails.
    sign = -1 if isinstance(goal, Minimize) else 1

    def f(X):
        y = sign * (3 * X[:, 0] + (5 * X[:, 1]).sin())
        return torch.where(X[:, 0] > 0.8, math.nan, y)

    study = Study(goal, {"a": (0, 1), "b": (0, 1)}, n_init=10, seed=0)
    result = study.run(f, 19, batch_size=3, progress=False)
    assert result.runs == 19
    assert 2 <= result.failed <= 2 + 4  # two of the design, and under half of the proposals
    assert len({failure.x for failure in result.failures}) == result.failed
    assert math.isfinite(result.estimate)
    assert f"{result.failed} failed" in str(result)
    if isinstance(goal, Quantile):
        assert any("bias" in warning for warning in result.warnings)


@on_most_seeds
def test_an_optimum_on_the_edge_of_a_failing_region_is_reached():
    """The output that the model extrapolates at a failed run is no bar for the next."""

    def f(X):
        return (3 * X[:, 0] + (5 * X[:, 1]).sin()).masked_fill(X[:, 0] > 0.8, math.nan)

    result = Study(Maximize(), SQUARE, seed=SEED.get()).run(f, 22, progress=False)
    assert result.estimate == pytest.approx(3.4, abs=0.02)


WEATHER = Environment(["b"], [0.2, 0.5, 0.8])


@pytest.mark.parametrize("value", [math.nan, 1e10])
@pytest.mark.parametrize(
    "goal",
    [
        Minimize(),
        Minimize(subject_to=Limit(high=9)),
        Minimize(WEATHER),
        Minimize(WEATHER, risk="cvar", alpha=0.7),
        Minimize(Environment.tolerances({"a": (-0.02, 0.02)})),
    ],
    ids=["plain", "constrained", "mean", "cvar", "tolerances"],
)
def test_no_optimum_lies_in_a_region_that_gives_no_output(goal, value):
    X = unit_points(40, 2)
    y = ((X[:, 0] - 0.5) ** 2 + 0.1 * X[:, 1] + 1).masked_fill((X[:, 0] - 0.5).abs() < 0.2, value)
    study = Study(goal, SQUARE, seed=0)
    study.tell(X, y)
    result = study.result()
    assert 0.19 < abs(result.best_x[0] - 0.5) < 0.3
    assert "At the best controls" not in str(result)


@pytest.mark.parametrize("value", [math.nan, 1e10])
@pytest.mark.parametrize("options", [{}, {"risk": "cvar", "alpha": 0.7}], ids=["mean", "cvar"])
def test_controls_that_cannot_keep_out_of_such_a_region_are_warned_of(options, value):
    X, study = unit_points(40, 2), Study(Minimize(WEATHER, **options), SQUARE, seed=0)
    study.tell(X, (X[:, 0] - X[:, 1]).square().masked_fill(X[:, 1] > 0.7, value))
    assert "At the best controls, some conditions" in study.result().warnings[-1]


@pytest.mark.parametrize("order", [1, -1])
def test_a_sentinel_is_set_apart_if_any_limit_on_its_output_says_so(order):
    X, limits = unit_points(30, 2), [Limit("g", high=2), Limit("g", low=0.1)][::order]
    study = Study(Minimize(output="f", subject_to=limits), SQUARE, outputs=["f", "g"], seed=0)
    study.tell(X, {"f": X[:, 1], "g": X.sum(1).masked_fill(X[:, 0] > 0.8, -9999)})
    assert study.result().models["g"].train_Y.min() > 0


@pytest.mark.parametrize("seed", range(3))
def test_runs_that_fail_at_random_do_not_move_the_best_controls(seed):
    X = unit_points(40, 2, seed)
    lost = torch.randperm(40, generator=torch.Generator().manual_seed(seed))[:6]
    study = Study(Minimize(WEATHER), SQUARE, seed=0)
    study.tell(X, ((X[:, 0] - 0.5) ** 2 + 0.1 * X[:, 1]).index_fill(0, lost, math.nan))
    assert float(study.result().best_x) == pytest.approx(0.5, abs=1e-3)


def test_a_function_of_scalars_is_told_what_it_gets():
    with pytest.raises(StudyError, match="f gets one argument: an n x d tensor"):
        open_study().run(lambda a, b: a + b, 6, progress=False)


def test_a_bare_number_as_an_input_is_told_how_to_be_fixed():
    with pytest.raises(ValueError, match=r'write \{"value": 0.5\}'):
        Study(Minimize(), {"a": (0, 1), "b": 0.5})
