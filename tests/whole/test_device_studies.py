"""Every goal's study on a second device, against the CPU."""

import math

import pytest
import torch
from math_support import assert_close
from scipy import stats

from seqdesign_torch import (
    Calibrate,
    Emulate,
    Environment,
    FailureProbability,
    Fidelity,
    Limit,
    Maximize,
    Minimize,
    Output,
    Quantile,
    Study,
)
from seqdesign_torch.errors import InputWarning
from seqdesign_torch.models.fitting import fit_single_task_gp

INPUTS = {"a": (0, 1), "b": stats.lognorm(0.4)}
CASES = {
    "quantile": (Quantile(0.8, sample_size=100, num_candidates=20), None),
    "far quantile": (Quantile(1e-6), None),
    "failure": (FailureProbability(Limit(low=0.2, high=3), count_crashes=True), None),
    "minimum": (Minimize(), None),
    "mean response": (Maximize(Environment(["b"], [0.6, 1, 1.7])), None),
    "limited": (Maximize(subject_to=Limit(high=2)), None),
    "tolerances": (
        Minimize(
            Environment.tolerances({"a": (-0.05, 0.05)}, conditions={"b": stats.lognorm(0.4)}),
            subject_to=Limit(low=0.5, probability=0.9),
            risk="cvar",
            alpha=0.8,
        ),
        None,
    ),
    "emulator": (Emulate(), None),
    "es_loo": (Emulate(criterion="es_loo"), None),
    "stock model": (Emulate(), fit_single_task_gp),
}


@pytest.fixture(autouse=True)
def _briefly(request):
    """On both devices. Further steps use the same operations, and each is slow on the stand-in."""
    if "wait" not in request.node.name:
        request.getfixturevalue("short_searches")


def wave(X):
    return (4 * X[:, 0]).sin() + X[:, 1]


@pytest.mark.parametrize("name", CASES)
def test_a_study_chooses_and_concludes_as_on_the_cpu(name, second_device):
    def run(device):
        def f(X):
            assert X.device == device
            return wave(X)

        goal, model = CASES[name]
        study = Study(goal, INPUTS, n_init=8, seed=0, device=device, model=model)
        X = study.ask(8)
        study.tell(X, torch.where(X[:, 0] == X[0, 0], math.nan, wave(X)))
        result = study.run(f, 10, batch_size=2, progress=False)
        tensors = [X, study.X, study.Y, study.pending, result.X, *result.model.parameters()]
        assert {x.device for x in tensors} == {device}
        return result

    actual, expected = run(second_device), run(torch.device("cpu"))
    assert actual.failed == 1
    if name in ("minimum", "stock model"):
        here, there = (x.predict(expected.X + 0.01).high for x in (actual, expected))
        assert_close(here, there, 1e-2)
        with pytest.warns(InputWarning, match="fail"):
            assert_close(*(x.sensitivity().total for x in (actual, expected)), 1e-2)
    assert_close(actual.X, expected.X, 1e-2)
    assert_close([actual.estimate, *actual.interval], [expected.estimate, *expected.interval], 1e-2)


@pytest.mark.parametrize("name", ["quantile", "minimum", "mean response", "emulator"])
def test_a_study_of_ten_runs_seldom_makes_the_host_wait(name, second_device):
    if second_device.type == "cuda":
        pytest.skip("only the stand-in counts waits")
    from standin import syncs

    syncs.clear()
    Study(CASES[name][0], INPUTS, n_init=8, seed=0, device=second_device).run(
        wave, 10, progress=False
    )
    assert 50 < syncs.total() <= 300


def test_the_default_device_changes_no_distribution_and_no_study(second_device):
    def chosen():
        environment = Environment.independent(
            {"b": stats.lognorm(0.4), "c": [0.2, 0.7]}, num_nodes=3
        )
        study = Study(Minimize(environment), INPUTS | {"c": (0, 1)}, n_init=6, seed=0)
        return environment.points, study.run(wave, 7, progress=False).X

    with second_device:
        found = chosen()
    assert all(map(torch.equal, found, chosen()))


@pytest.mark.parametrize("name", ["failure", "minimum", "tolerances"])
def test_categories_and_constraints_are_taken_as_on_the_cpu(name, second_device):
    def f(X):
        return wave(X) + 0.3 * X[:, 2] * X[:, 3]

    def run(device):
        inputs = INPUTS | {"kind": {"values": ["x", "y", "z"]}, "c": (0, 1), "d": (0, 1)}
        constraints = ["c + d == 1", "a * a <= c"]
        study = Study(CASES[name][0], inputs, seed=0, device=device, constraints=constraints)
        return study.run(f, study.n_init + 1, progress=False)

    actual, expected = run(second_device), run(torch.device("cpu"))
    assert actual.X.device == second_device
    assert actual.estimate == pytest.approx(expected.estimate, rel=0.02)
    if name == "minimum":
        assert_close(*(x.sensitivity().shapley for x in (actual, expected)), 2e-2)


@pytest.mark.parametrize("name", ["quantile", "risk", "emulator"])
def test_a_scatter_is_taken_as_on_the_cpu(name, second_device):
    def run(device):
        goal = CASES[name][0] if name in CASES else Minimize(risk="cvar", alpha=0.9)
        outputs = {"y": Output(stochastic=True)}
        study = Study(goal, INPUTS, outputs=outputs, seed=0, device=device)
        X = study.ask(20).repeat(2, 1)
        study.tell(X, wave(X) + 0.2 * (X.new_tensor(range(40)) ** 2).sin())
        result = study.result()
        assert study.ask(2).device == result.predict(X).run_high.device == device
        return result

    actual, expected = run(second_device), run(torch.device("cpu"))
    assert actual.estimate == pytest.approx(expected.estimate, rel=0.02)
    if name == "emulator":
        assert actual.sensitivity().scatter == pytest.approx(expected.sensitivity().scatter, 0.02)


ROUGH = {
    "clipped": lambda X: wave(X).clamp_max(1.6),
    "flag": lambda X: 3.0 * (wave(X) > 1.4),
    "rounded": lambda X: (4 * wave(X)).round() / 4,
    "regions": lambda X: wave(X).masked_fill(X[:, 0] > 0.8, 1e10).where(X[:, 0] > 0.2, math.nan),
    "told": lambda X: [">1.6" if y > 1.6 else y for y in wave(X).tolist()],
}


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("quantile", "told"),
        ("failure", "flag"),
        ("limited", "rounded"),
        ("mean response", "regions"),
        ("emulator", "clipped"),
    ],
)
def test_runs_that_give_only_bounds_are_taken_as_on_the_cpu(name, kind, second_device):
    def run(device):
        study = Study(CASES[name][0], INPUTS, n_init=14, seed=0, device=device)
        X = study.ask(14)
        study.tell(X, ROUGH[kind](X))
        result = study.result()
        assert study.ask(2).device == result.predict(X).high.device == device
        return result

    actual, expected = run(second_device), run(torch.device("cpu"))
    assert actual.kinds == expected.kinds != {"y": "exact"}
    assert actual.estimate == pytest.approx(expected.estimate, rel=0.02)


def test_coarse_runs_are_taken_as_on_the_cpu(second_device):
    def f(X):
        return wave(X) + 0.2 * X[:, 0] * X[:, 2]

    def run(device):
        inputs = INPUTS | {"level": Fidelity({1: 0.1, 0: 1})}
        study = Study(Emulate(), inputs, seed=0, device=device)
        study.tell(X := study.ask(9), f(X))
        study.tell(X := study.ask(2), f(X))
        return study.result()

    actual, expected = run(second_device), run(torch.device("cpu"))
    assert actual.levels[0].runs == expected.levels[0].runs > 6
    assert_close(actual.X, expected.X, 1e-2)
    assert actual.estimate == pytest.approx(expected.estimate, rel=0.02)


@pytest.mark.parametrize("name", ["emulator", "calibration"])
def test_a_curve_is_taken_as_on_the_cpu(name, second_device):
    def curves(X):
        return (X[:, :1] * X.new_tensor(range(6))).sin() + X[:, 1:]

    def run(device):
        measured = curves(torch.tensor([[0.4, 1.2]]))
        goal = Emulate() if name == "emulator" else Calibrate({"v": measured}, 0.2)
        study = Study(goal, INPUTS, outputs={"v": Output(size=6)}, seed=0, device=device)
        study.tell(X := study.ask(6), curves(X))
        result = study.run(curves, 9, batch_size=3, progress=False)
        assert result.predict(X).high.device == result.Y.device == device
        return result.predict(X / 2).mean if name == "emulator" else result.samples.mean(0)

    assert_close(run(second_device), run(torch.device("cpu")), 0.05)
