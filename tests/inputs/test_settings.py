"""Steps, fixed values and units."""

import numpy as np
import pytest
import torch
from scipy import stats

from seqdesign_torch import Emulate, Environment, Kriging, KrigingFitter, Minimize, Quantile, Study
from seqdesign_torch.errors import StudyWarning
from seqdesign_torch.inputs.parsing import as_inputs

LAB = {
    "a": {"low": 0.1, "high": 1.05, "step": 0.1, "unit": "mm"},
    "held": {"value": 12},
    "b": {"low": 0, "high": 500, "step": 1},
}


def bowl(X):
    assert (X[:, 1] == 12).all()
    return (X[:, 0] - 0.33) ** 2 + (X[:, 2] / 500 - 0.4004) ** 2 - 1


def test_each_step_of_a_range_is_equally_likely_and_written_plainly():
    inputs = as_inputs(LAB)
    values, counts = inputs.sample(2**12, np.random.default_rng(0))[:, 0].unique(return_counts=True)
    assert values.tolist() == [k / 10 for k in range(1, 11)]
    assert counts.max() - counts.min() <= 2
    assert inputs.whole_names() == ["held", "b"]


def test_a_distribution_is_rounded_to_multiples_of_its_step():
    x = as_inputs({"x": {"distribution": stats.norm(1, 3), "step": 2}}).sample(
        2**12, np.random.default_rng(0)
    )
    assert not (x % 2).any()
    assert float((x == 2).double().mean()) == pytest.approx(stats.norm.cdf(2 / 3) - 0.5, abs=1e-3)


def test_a_search_finds_the_best_step():
    result = Study(Minimize(), LAB, seed=0).run(bowl, 18, progress=False)
    assert result.best_x.tolist() == [0.3, 12, 200]
    assert "At: a = 0.3 mm, held = 12, b = 200" in str(result)


@pytest.mark.parametrize(
    "goal",
    [Quantile(0.9), Emulate(), Minimize(), Minimize(Environment(["b"], [100, 300]))],
    ids=repr,
)
def test_every_goal_keeps_to_the_steps(goal):
    X = Study(goal, LAB, seed=0).run(bowl, 10, batch_size=2, progress=False).X
    assert {*X[:, 0].tolist()} <= {k / 10 for k in range(1, 11)}
    assert not (X[:, 2] % 1).any()
    assert len(X.unique(dim=0)) == 10


def test_a_fixed_input_costs_no_runs_and_no_trend_and_need_not_be_told():
    model = KrigingFitter(trend="linear")
    study = Study(Emulate(), LAB, seed=0, model=model)
    assert study.n_init == Study(Emulate(), {"a": (0, 1), "b": (0, 1)}, model=model).n_init
    X = study.ask(6)
    study.tell({"a": X[:, 0], "b": X[:, 2]}, 1 + 2 * X[:, 0] - X[:, 2])
    assert not len(study.pending)
    assert torch.allclose(study.result().model.trend_coefficients, X.new_tensor([1, 2, 0, -1]))


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        ({"low": 0, "high": 1, "steps": 0.1}, "Did you mean 'step'"),
        ({"low": 0, "high": 1, "step": 2}, "fit between 0 and 1"),
        ({"low": 0, "high": 1, "step": 0}, "above zero"),
        ({"value": 1, "low": 0}, "or else a value"),
        ({"value": "12"}, "finite number"),
        ({"value": 1, "unit": 5}, "text as its unit"),
    ],
)
def test_bad_settings_are_named(spec, words):
    with pytest.raises(ValueError, match=rf"inputs\['x'\].*{words}"):
        as_inputs({"x": spec})


@pytest.mark.parametrize("goal", [Minimize(), Quantile(0.7), Emulate()], ids=repr)
@pytest.mark.parametrize("model", [None, lambda X, Y: Kriging(X, Y).fit()], ids=["ours", "own"])
@pytest.mark.filterwarnings("ignore:After 7 runs.*neither run nor pending")
def test_asking_past_the_last_point_says_so(goal, model):
    grid = {name: {"low": 1, "high": 3, "step": 1} for name in "ab"}
    study = Study(goal, grid, seed=0, model=model)
    X = study.ask(7)
    study.tell(X, X[:, 0] * X[:, 1].sin())
    with pytest.warns(StudyWarning, match=r"new runs \(4\) include 2 repeats"):
        assert len(torch.cat([X, study.ask(4)]).unique(dim=0)) == 9
    with pytest.warns(StudyWarning, match="include 1 repeat "):
        study.ask(1)
    assert not any("repeat" in warning for warning in study.result().warnings)


def test_with_noise_a_repeat_needs_no_warning():
    noisy = KrigingFitter(noise_variance=0.01)
    study = Study(Minimize(), {"a": {"low": 1, "high": 4, "step": 1}}, seed=0, model=noisy)
    assert len(study.run(lambda X: X[:, 0].sin(), 8, progress=False).X) == 8
