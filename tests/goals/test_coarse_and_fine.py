"""Every goal answers about the dearest level, however the coarse one errs."""

import json
import math

import pytest
import torch
from study_support import SEED, on_most_seeds

import seqdesign_torch as sd
from seqdesign_torch.report.answer_json import study_json
from seqdesign_torch.study.spending import Guide

pytestmark = pytest.mark.usefixtures("short_searches")
INPUTS = {"x": (0, 1), "mesh": sd.Fidelity({3: 0.25, 10: 1})}
GRID = torch.stack([(torch.arange(4000) + 0.5) / 4000, torch.full((4000,), 10)], 1).double()


def f(X):
    """The coarse level is too high, and its peak lies further right."""
    x, is_coarse = X[:, 0], X[:, 1] == 3
    return (5 * x).sin() * (1 - 0.1 * is_coarse) + is_coarse * (0.3 + 0.5 * x)


def studied(goal, simulator=f, budget=7, inputs=INPUTS, batch_size=4, **options):
    study = sd.Study(goal, inputs, seed=SEED.get(), **options)
    return study.run(simulator, budget, batch_size=batch_size, progress=False)


def assert_holds(result, truth, within):
    assert result.interval[0] - 1e-6 <= truth <= result.interval[1] + 1e-6
    assert result.estimate == pytest.approx(truth, abs=within)
    assert result.levels[0].is_used


@on_most_seeds
def test_a_quantile():
    assert_holds(studied(sd.Quantile(0.7)), math.cos(0.75), 0.02)


@on_most_seeds
def test_a_failure_probability_of_a_clipped_output():
    goal, outputs = sd.FailureProbability(sd.Limit(high=0.8)), {"y": sd.Output(floor=-0.3)}
    result = studied(goal, lambda X: f(X).clamp_min(-0.3), outputs=outputs)
    assert_holds(result, float((f(GRID) > 0.8).double().mean()), 0.02)


@on_most_seeds
def test_an_optimum_is_a_fine_run_that_met_its_limit_there():
    def simulator(X):
        return {"y": f(X), "load": X[:, 0] - 0.1 * (X[:, 1] == 3)}

    goal = sd.Maximize(output="y", subject_to=sd.Limit("load", high=0.2))
    result = studied(goal, simulator, 7, batch_size=2, outputs=["y", "load"])
    assert result.best_x.tolist() in result.X.tolist()
    assert result.best["mesh"] == 10
    assert result.best["x"] <= 0.2
    assert_holds(result, math.sin(1), 0.02)


@on_most_seeds
def test_a_mean_response():
    goal = sd.Maximize(sd.Environment(["wind"], [0.0, 0.2]))
    result = studied(goal, lambda X: f(X) + X[:, 2], 8, INPUTS | {"wind": (0, 0.2)})
    assert result.best["mesh"] == 10
    assert_holds(result, 1.1, 0.03)


@on_most_seeds
def test_a_calibration():
    times = torch.linspace(0.2, 2, 10, dtype=torch.float64)

    def decay(X):
        return (-times * (0.5 + X[:, :1]) * (1 + 0.2 * (X[:, 1:] == 3))).exp()

    measured = decay(GRID[1600:1601])[0] + 0.01 * (17 * times).sin()
    weights = (-((decay(GRID) - measured) / 0.01).square().sum(1) / 2).softmax(0)
    mean = weights @ GRID[:, 0]
    sd_of_x = (weights @ (GRID[:, 0] - mean).square()).sqrt()
    result = studied(sd.Calibrate(measured, sd=0.01), decay)
    assert result.levels[0].is_used
    assert (result.samples[:, 1] == 10).all()
    assert abs(result.samples[:, 0].mean() - mean) < 0.3 * sd_of_x
    assert result.samples[:, 0].std() == pytest.approx(sd_of_x, rel=0.25)


def test_predictions_and_the_report_are_about_the_dearest_level(tmp_path):
    result = studied(sd.Emulate(), budget=6)
    found = result.predict({"x": GRID[:, 0]})
    rmse = (found.mean - f(GRID)).square().mean().sqrt()
    assert rmse < min(0.03, result.interval[1])
    own, X = result.levels[0].agreement["y"], result.X[result.X[:, 1] == 10]
    X[:, 1] = 3
    torch.testing.assert_close(own.coarse, f(X), atol=0.02, rtol=0)
    assert own.correlation == pytest.approx(
        float(torch.stack([own.coarse, own.fine]).corrcoef()[0, 1])
    )
    assert torch.equal(result.predict(X).mean, result.predict({"x": X[:, 0]}).mean)
    assert "How well the levels agree" in sd.write_report(result, tmp_path / "r.html").read_text()
    assert json.loads(json.dumps(study_json(result)))["details"]["cost"] == 6


@on_most_seeds
def test_a_level_that_misleads_is_dropped():
    result = studied(
        sd.Maximize(),
        lambda X: f(X).where(X[:, 1] == 10, 3 * (23 * X[:, 0]).cos()),
        10,
        batch_size=1,
    )
    coarse, fine = result.levels
    assert not coarse.is_used
    assert "dropped" in str(result)
    assert len(result.model.train_X) == fine.runs >= 8
    assert result.estimate == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("lost", [torch.nan, -1e30])
def test_the_optimum_may_lie_where_only_coarse_runs_are_lost(lost):
    def simulator(X):
        return f(X).masked_fill((X[:, 1] == 3) & ((X[:, 0] - 0.3).abs() < 0.12), lost)

    result = studied(sd.Maximize(), simulator, 8, batch_size=1, n_init=8)
    assert result.estimate == pytest.approx(1, abs=0.01)
    assert not result.warnings


def test_lost_coarse_runs_are_warned_of_until_a_fine_run_goes_there():
    X = torch.cat([GRID[::400] * torch.tensor([1, 0]) + torch.tensor([0, 3]), GRID[:2000:400]])
    study = sd.Study(sd.Quantile(0.5), INPUTS, seed=0)
    study.tell(X, f(X).masked_fill(X[:, 0] > 0.75, torch.nan))
    assert any("where the dearest level has no run" in x for x in study.result().warnings)
    ((x, mesh),) = study.ask().tolist()
    assert (x > 0.75, mesh) == (True, 10)


def told(goal, coarse, fine, simulator=f):
    """A study of runs at those places."""
    X = torch.tensor([(x, 3) for x in coarse] + [(x, 10) for x in fine], dtype=torch.float64)
    study = sd.Study(goal, INPUTS, seed=0)
    study.tell(X, simulator(X))
    return study


EVEN = GRID[37::250, 0].mul(0.99371).tolist()


@pytest.mark.parametrize("ceiling", [9, 0.9])
def test_a_coarse_levels_clip_counts_only_if_a_fine_run_shows_it_too(ceiling):
    def simulator(X):
        return (5 * X[:, 0]).sin().clamp_max(X.new_tensor([0.9, ceiling])[(X[:, 1] == 10).long()])

    result = told(sd.Emulate(), EVEN, EVEN[1::4], simulator).result()
    assert result.levels[0].is_used
    assert result.kinds == {"y": "exact" if ceiling > 1 else "clipped above at 0.9"}
    peak = float(result.predict({"x": [math.pi / 10]}).mean[0])
    assert peak == pytest.approx(min(ceiling, 1), abs=0.02)


@pytest.mark.parametrize(("factor", "shift"), [(1e-3, 0), (3, 0), (1, -300)])
def test_a_coarse_level_may_be_of_another_size(factor, shift):
    def simulator(X):
        y = f(X).where(X[:, 1] == 10, factor * f(X) + shift)
        return y.masked_fill(X[:, 0] > 0.92, 1e10)

    study = told(sd.FailureProbability(sd.Limit(low=0.5)), EVEN, EVEN[::3], simulator)
    result = study.result()
    assert_holds(result, float((simulator(GRID) < 0.5).double().mean()), 0.08)
    assert (result.predict(GRID[:3000]).mean - f(GRID[:3000])).abs().max() < 0.02
    assert not any("sentinel" in x for x in result.warnings)
    own = result.levels[0].agreement["y"]
    assert own.coarse.tolist() == result.Y[:15:3, 0].tolist()


def test_one_of_three_fine_runs_may_be_a_sentinel_value():
    def simulator(X):
        return f(X).masked_fill((X[:, 1] == 10) & (X[:, 0] == EVEN[12]), 1e10)

    result = told(sd.Minimize(), EVEN, EVEN[::6], simulator).result()
    assert "1e+10, far above" in result.kinds["y"]


def test_a_category_needs_a_fine_run():
    X = torch.tensor([(x, 3, i % 4) for i, x in enumerate(EVEN)], dtype=torch.float64)
    X = torch.cat([X, X[[0, 5, 10, 13]].index_fill(1, torch.tensor(1), 10)])
    study = sd.Study(sd.Maximize(), INPUTS | {"kind": {"values": list("abcd")}}, seed=0)
    study.tell(X, f(X) + 0.1 * X[:, 2])
    assert any("kind = d at the dearest level" in x for x in study.result().warnings)
    assert study.ask()[0, 1:].tolist() == [10, 3]


def test_the_start_compares_the_levels_in_every_category():
    study = sd.Study(sd.Maximize(), INPUTS | {"kind": {"values": list("abcde")}}, seed=0)
    X = torch.cat([study.ask(study.n_init + 3), study.ask(2)])
    coarse, fine = (X[X[:, 1] == mesh][:, ::2].tolist() for mesh in (3, 10))
    assert sorted(kind for _, kind in fine) == [0, 1, 2, 3, 4]
    assert all(x in coarse for x in fine)


def test_a_few_fine_runs_do_not_rule_out_crashes():
    study = told(sd.FailureProbability(sd.Limit(high=0.8), count_crashes=True), EVEN, EVEN[::3])
    assert any("takes that level never to crash" in x for x in study.result().warnings)


def test_a_wild_coarse_run_is_warned_of_and_then_checked():
    study = told(sd.Emulate(), EVEN, EVEN[::5], lambda X: f(X) + 9 * (X[:, 0] == EVEN[13]))
    assert any("far from what the others predict" in x for x in study.result().warnings)
    assert study.ask().tolist() == [[EVEN[13], 10]]


def test_three_fine_runs_draw_a_warning_and_meet_no_tolerance():
    study = told(sd.Emulate(tolerance=10), EVEN, EVEN[::6])
    assert any("Only 3 runs are at the dearest level" in x for x in study.result().warnings)
    assert study.run(f, 30, batch_size=5, progress=False).levels[1].runs >= 5


def test_a_fine_run_that_is_aside_from_the_answer_moves_to_it():
    study = told(sd.Quantile(0.5), EVEN, EVEN[:3])
    advisor, runs = study._question.advisor, study._question.runs()
    guide = Guide([study.result().model.own_moments], GRID[3600:3700:10], exact=0)
    ((x, mesh),) = advisor.spender.allotted(GRID[300:301], runs, guide, {}, math.inf).tolist()
    assert (x > 0.89, mesh) == (True, 10)
