"""A fidelity as an input: what is refused, the budget, told runs and the journal."""

import math
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import seqdesign_torch as sd
from seqdesign_torch import Fidelity, Study
from seqdesign_torch.config.build import Builder
from seqdesign_torch.config.loading import load
from seqdesign_torch.errors import UserError
from seqdesign_torch.models.fitting import fit_single_task_gp
from seqdesign_torch.study.typos import typo_warnings

pytestmark = pytest.mark.usefixtures("short_searches")
INPUTS = {"x": (0, 1), "mesh": Fidelity({3: 10, 10: 40})}


def f(X):
    return (5 * X[:, 0]).sin() + 0.3 * (X[:, 1] == 3)


def opened(inputs=INPUTS, goal=None, **options):
    return Study(goal or sd.Maximize(), inputs, **{"seed": 0, **options})


@pytest.mark.parametrize(
    ("costs", "words"),
    [
        *(({3: cost, 10: 1}, "above zero") for cost in (0, -1, math.nan, math.inf, "1", True)),
        ({3: 1, 10: 1}, "tie for the dearest"),
        ({3: 1}, "from 2 to 5"),
        ({i: i + 1 for i in range(6)}, "from 2 to 5"),
        ({1: 1, 1 + 1e-9: 2}, "differ clearly"),
        ({None: 1, 2: 2}, "text or finite numbers"),
        ([3, 10], "must be a dict"),
    ],
)
def test_bad_costs_are_refused(costs, words):
    with pytest.raises(ValueError, match=words):
        Fidelity(costs)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"inputs": INPUTS | {"dt": Fidelity({1: 1, 2: 2})}}, "one Fidelity"),
        ({"inputs": {"mesh": INPUTS["mesh"]}}, "only the Fidelity"),
        ({"inputs": INPUTS | {"mesh": {"values": [3, 10], "costs": [1]}}}, "as many costs"),
        ({"outputs": {"y": sd.Output(stochastic=True)}}, "does not go with a Fidelity"),
        ({"model": fit_single_task_gp}, "a Fidelity needs the default model"),
        ({"goal": sd.Emulate(criterion="eigf")}, "knows no Fidelity"),
        ({"constraints": ["x * mesh <= 4"]}, "which is the Fidelity"),
        ({"goal": sd.Maximize(sd.Environment(["mesh"], [3, 10]))}, "which is the Fidelity"),
    ],
)
def test_what_does_not_go_with_it_is_refused_by_name(options, words):
    with pytest.raises(ValueError, match=words):
        opened(**options)


@pytest.mark.parametrize(
    ("budget", "words"),
    [(169, "at least 170"), (0, "above 0"), (math.inf, "at most"), ("9", "number")],
)
def test_a_budget_that_cannot_start_is_refused_before_any_run(budget, words):
    study = opened()
    with pytest.raises(ValueError, match=words):
        study.run(f, budget)
    assert not len(study.X) + len(study.pending)


@pytest.mark.parametrize(("budget", "workers"), [(170, 0), (209.5, 0), (235, 3)])
def test_a_budget_is_never_overspent(budget, workers, capsys):
    made = []

    def counted(X):
        made.extend(X[:, 1].tolist())
        return f(X)

    with ThreadPoolExecutor(3) as pool:
        result = opened().run(counted, budget, batch_size=3, executor=pool if workers else None)
    cost = 10 * made.count(3) + 40 * made.count(10)
    assert budget - 40 < cost == result.cost <= budget
    assert [(x.value, x.runs) for x in result.levels] == [(3, made.count(3)), (10, made.count(10))]
    assert f"cost {cost}/{budget}" in capsys.readouterr().err


def test_pending_runs_that_the_budget_cannot_pay_for_stay_pending():
    study = opened()
    study.tell(X := study.ask(8), f(X))
    study.ask(4)
    result = study.run(f, 195, progress=False)
    assert result.cost <= 195
    assert len(study.pending)


def test_a_resumed_study_equals_an_unbroken_one_and_may_change_its_costs(tmp_path):
    def interrupted(X):
        if len(study.X) == 9:
            raise KeyboardInterrupt
        return f(X)

    study = opened(path=tmp_path / "j")
    with pytest.raises(KeyboardInterrupt):
        study.run(interrupted, 230, progress=False)
    resumed = opened(path=tmp_path / "j").run(f, 230, progress=False)
    unbroken = opened().run(f, 230, progress=False)
    assert torch.equal(resumed.X, unbroken.X)
    assert resumed.interval == unbroken.interval
    assert len(opened(INPUTS | {"mesh": Fidelity({10: 5, 3: 1})}, path=tmp_path / "j").X) > 9
    with pytest.raises(ValueError, match="which is the dearest"):
        opened(INPUTS | {"mesh": Fidelity({10: 1, 3: 5})}, path=tmp_path / "j")


def test_a_study_that_has_begun_can_take_a_coarse_level(tmp_path):
    opened({"x": (0, 1)}, path=tmp_path / "j").tell([[0.1], [0.5], [0.9]], [1, 2, 3])
    for earlier, words in ((None, "needs the value"), (7, "mesh is 7, but its levels are 3, 10")):
        with pytest.raises(ValueError, match=words):
            opened(
                INPUTS | {"mesh": Fidelity({3: 1, 10: 4}, earlier=earlier)},
                path=tmp_path / "j",
                amend=True,
            )
    with pytest.warns(UserWarning, match="amended"):
        study = opened(
            INPUTS | {"mesh": Fidelity({3: 1, 10: 4}, earlier=10)}, path=tmp_path / "j", amend=True
        )
    assert study.X[:, 1].tolist() == [10] * 3
    assert study.ask(5)[:, 1].tolist() == [3] * 5


def test_a_told_run_must_say_its_level(tmp_path):
    study, file = opened(), tmp_path / "runs.csv"
    with pytest.raises(ValueError, match="has no mesh"):
        study.tell({"x": [0.5]}, [1])
    with pytest.raises(ValueError, match="mesh is 4, but its levels are 3, 10"):
        study.tell([[0.5, 4]], [1])
    for text in ("x,y\n0.5,1\n", "x,mesh,y\n0.5,,1\n", "x,mesh,y\n0.5,4,1\n"):
        file.write_text(text)
        with pytest.raises(UserError, match="mesh"):
            study.tell_csv(file)
    assert not len(study.X)


@pytest.mark.parametrize("costs", [{1e-9: 1, 1e-12: 9}, {0.6: 1, 1: 9}, {"fine": 9, "coarse": 1}])
def test_runs_at_one_place_are_told_apart_by_their_levels(costs, tmp_path):
    study, file = opened({"x": (0, 1), "tol": Fidelity(costs)}), tmp_path / "runs.csv"
    coarse, fine = study.ask(2).tolist()
    assert coarse[0] == fine[0]
    file.write_text(f"x,tol,y\n{fine[0]:.4f},{max(costs, key=costs.get)},1\n")
    study.tell_csv(file)
    assert (study.X.tolist(), study.pending.tolist()) == ([fine], [coarse])


def test_a_fine_run_among_coarse_ones_is_no_typo():
    study = opened()
    study.tell([[i / 9, 3] for i in range(8)] + [[0.5, 10]], [1 + i / 99 for i in range(8)] + [5])
    assert not list(typo_warnings(study._known.runs, study._inputs, ["y"]))


def test_a_config_has_levels_and_a_budget_in_cost(tmp_path):
    text = '[goal]\nkind = "emulate"\n[inputs]\nx = { low = 0, high = 1 }\n'
    (path := tmp_path / "a.toml").write_text(
        f'budget = 4.5\nn_init = 6\n{text}mesh = {{ values = ["a", "b"], costs = [1, 0.1] }}\n'
    )
    assert Builder(load(path), tmp_path).study(None).ask(3)[:, 1].tolist() == [1, 0, 1]
    path.write_text(f"budget = 4.5\n{text}mesh = {{ values = [1, 2], costs = [1] }}")
    with pytest.raises(UserError, match="costs: should have 2, one for each"):
        load(path)
    path.write_text(f"budget = 4.5\n{text}")
    with pytest.raises(UserError, match="budget: should be a whole number"):
        load(path)


def test_a_study_whose_fine_runs_all_fail_stops_with_their_cause():
    def unlicensed(X):
        if X[0, 1] == 10:
            raise RuntimeError("no licence")
        return f(X)

    study = opened()
    with pytest.raises(
        sd.StudyError, match=r"5 runs at the dearest level all failed:\n.*no licence"
    ):
        study.run(unlicensed, 4000, progress=False)
    assert len(study.failures) == 5
