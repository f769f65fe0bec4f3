"""Every goal under known constraints: no run breaks one, and answers are about what they allow."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, stats
from study_support import SEED, on_most_seeds

from seqdesign_torch import (
    Emulate,
    Environment,
    FailureProbability,
    Limit,
    Maximize,
    Minimize,
    Quantile,
    Study,
)
from seqdesign_torch.errors import InputWarning, StudyWarning
from seqdesign_torch.inputs.conditioned import conditioned
from seqdesign_torch.inputs.parsing import as_inputs
from seqdesign_torch.inputs.sample import Sample

SQUARE = dict.fromkeys("ab", (0, 1))
MIXED = {
    "a": (0, 1),
    "b": (0, 1),
    "c": {"low": 0, "high": 1, "step": 0.05},
    "n": {"low": 1, "high": 6, "step": 1},
    "kind": {"values": ["x", "y", "z"]},
    "wind": (0, 1),
}
RULES = ["a + b + c == 1", "n * a <= 1.5", lambda X: 0.1 * X[:, 4] - X[:, 1]]
WIND = Environment(["wind"], [0.2, 0.7])


def hilly(X):
    a, b, c, n, kind, wind = X.T
    return (3 * a).sin() + b * (kind - 0.7) ** 2 - c**2 + 0.1 * n * wind


def assert_allowed(X):
    a, b, c, n, kind, _ = X.T
    assert ((a + b + c - 1).abs() < 1e-11).all()
    assert ((n * a <= 1.5) & (0.1 * kind <= b) & (a >= 0) & (b <= 1)).all()
    assert all(torch.allclose(x, x.round(), rtol=0, atol=1e-12) for x in (20 * c, n, kind))


def run(goal, inputs, constraints, f, budget, **options):
    study = Study(goal, inputs, constraints=constraints, seed=SEED.get(), **options)
    return study.run(f, budget, progress=False)


GOALS = {
    "quantile": Quantile(0.9, sample_size=100, num_candidates=30),
    "two stages": Quantile(0.9, criterion="two_stage"),
    "far quantile": Quantile(1e-4, sample_size=100, num_candidates=30),
    "failure": FailureProbability(Limit(high=2)),
    "minimum": Minimize(),
    "q-EI": Maximize(criterion="joint"),
    "random": Maximize(criterion="random"),
    "limited": Maximize(subject_to=Limit(high=1)),
    "mean response": Minimize(WIND),
    "risk": Minimize(WIND, risk="cvar", alpha=0.6),
    "emulator": Emulate(),
    "es_loo": Emulate(criterion="es_loo"),
    "eigf": Emulate(criterion="eigf_repulsion"),
}


@pytest.mark.parametrize("name", GOALS)
def test_no_run_breaks_a_constraint(name):
    study = Study(GOALS[name], MIXED, constraints=RULES, n_init=16, seed=0)
    X = study.ask(16)
    study.tell(X, hilly(X))
    assert_allowed(torch.cat([X, study.ask(3)]))


@pytest.mark.parametrize("f", [lambda X: 0 * X[:, 0], lambda X: hilly(X) / (X[:, 0] < 0.3)])
def test_nor_while_outputs_are_flat_or_runs_fail(f):
    study = Study(GOALS["failure"], MIXED, constraints=RULES, n_init=12, seed=0)
    for q in (12, 4):
        assert_allowed(X := study.ask(q))
        study.tell(X, f(X))


def test_nor_when_the_model_fails():
    study = Study(Minimize(), MIXED, constraints=RULES, seed=0, model=lambda X, Y: 1 / 0)
    X = study.ask(study.n_init)
    study.tell(X, hilly(X))
    with pytest.warns(StudyWarning, match="space-filling"):
        assert_allowed(study.ask(5))


@pytest.mark.parametrize("criterion", ["auto", "joint"])
def test_an_optimum_on_a_curved_constraint_is_reached(criterion):
    goal = Maximize(criterion=criterion)
    result = run(goal, SQUARE, ["a**2 + b**2 <= 1"], lambda X: 3 * X[:, 0] + 4 * X[:, 1], 14)
    assert result.estimate == pytest.approx(5, abs=1e-4)
    assert (result.X.square().sum(1) <= 1).all()
    assert result.interval[1] < 5.01


@on_most_seeds
def test_an_optimum_on_a_face_of_a_simplex():
    def f(X):
        return (
            (X[:, 0] - 0.6) ** 2 + (X[:, 1] - 0.4) ** 2 + X[:, 2].expm1() + X[:, 3] * (1 + X[:, 0])
        )

    result = run(Minimize(), dict.fromkeys("abcd", (0, 1)), ["a + b + c + d == 1"], f, 22)
    assert result.estimate < 1e-4


def test_an_optimum_where_a_constraint_meets_a_limit():
    goal, f = (
        Maximize(output="y", subject_to=Limit("g", high=0.5)),
        lambda X: (X.sum(1), X[:, 1] ** 2),
    )
    result = run(goal, SQUARE, ["a <= b / 2"], f, 12, outputs=["y", "g"])
    assert result.estimate == pytest.approx(1.5 * 0.5**0.5, abs=1e-3)
    assert result.binding == [True]


@on_most_seeds
def test_a_quantile_is_of_the_allowed_cases():
    result = run(Quantile(0.9), SQUARE, ["a <= b"], lambda X: X[:, 0].exp() + 0 * X[:, 1], 10)
    truth = math.exp(stats.beta(1, 2).ppf(0.9))
    assert result.estimate == pytest.approx(truth, rel=1e-3)
    assert result.interval[0] < truth < result.interval[1]


@on_most_seeds
def test_a_rare_failure_is_of_the_allowed_cases():
    inputs, goal = dict.fromkeys("ab", stats.norm()), FailureProbability(Limit(high=3))
    result = run(goal, inputs, ["b >= 0.9 * a"], lambda X: X[:, 0] + 0 * X[:, 1], 12)
    truth = 2 * integrate.quad(lambda a: stats.norm.pdf(a) * stats.norm.sf(0.9 * a), 3, 9)[0]
    assert result.estimate == pytest.approx(truth, rel=0.03)
    assert result.interval[0] < truth < result.interval[1]
    assert (result.X[:, 1] >= 0.9 * result.X[:, 0]).all()
    assert result.likeliest_failure[1] >= 0.9 * result.likeliest_failure[0]


def test_with_tolerances_they_bind_the_nominal_values():
    goal = Maximize(Environment.tolerances({"a": (-0.05, 0.05)}))
    result = run(goal, SQUARE, ["a + b <= 1"], lambda X: X[:, 0] * X[:, 1], 14)
    assert result.best_x.sum() <= 1
    assert result.best_x.tolist() == pytest.approx([0.5, 0.5], abs=0.02)
    assert (result.X.sum(1) <= 1.05).all()


def test_a_constraint_may_not_bend_the_environment_and_a_stock_search_knows_none():
    with pytest.raises(ValueError, match=r"'a <= b', but b belongs to the environment"):
        Study(Minimize(Environment(["b"], [0.2, 0.7])), SQUARE, constraints=["a <= b"])
    with pytest.raises(ValueError, match=r"monte_carlo.*no constraints"):
        Study(Minimize(criterion="monte_carlo"), SQUARE, constraints=["a <= b"])


def test_a_told_run_outside_informs_the_model_but_is_not_the_answer():
    study = Study(Maximize(), SQUARE, constraints=["a + b <= 1"], seed=0)
    X = torch.from_numpy(np.random.default_rng(0).uniform(size=(12, 2)))
    with pytest.warns(InputWarning, match=r"break a \+ b <= 1"):
        study.tell(X, X.prod(1))
    result = study.result()
    assert result.estimate == X.prod(1)[X.sum(1) <= 1].max()
    assert "better runs outside" in " ".join(result.warnings)
    assert len(result.model.train_X) == 12
    assert result.predict([[0.4, 0.5], [0.5, 0.6]]).outside.tolist() == [False, True]


def test_nor_is_one_between_the_steps_even_if_there_is_no_other():
    def bar(X):
        return X[:, 0] * X[:, 1], 1.3e6 / (X[:, 0] * X[:, 1] ** 2)

    inputs = {"w": {"low": 2, "high": 10, "step": 2}, "d": {"low": 10, "high": 50, "step": 10}}
    goal = Minimize(output="mass", subject_to=Limit("stress", high=250))
    study = Study(goal, inputs, outputs=["mass", "stress"], seed=0)
    old = np.random.default_rng(0).uniform([2, 10], [10, 50], (60, 2))
    study.tell(old, bar(old))
    predicted = study.result()
    assert predicted.best == {"w": 4, "d": 40}
    assert "the model's prediction" in " ".join(predicted.warnings)
    result = study.run(bar, 61, progress=False)
    assert (result.estimate, result.best) == (160, {"w": 4, "d": 40})


def test_whether_a_limit_binds_is_judged_with_the_steps_held():
    def f(X):
        n, x = X.T
        return 1 + (n - 2.4) ** 2 + (x - 0.5) ** 2, 10 * n + x

    inputs = {"n": {"low": 0, "high": 5, "step": 1}, "x": (0, 1)}
    for high, binds in ((23, False), (20.3, True)):
        goal = Minimize(output="cost", subject_to=Limit("load", high=high))
        assert run(goal, inputs, [], f, 16, outputs=["cost", "load"]).binding == [binds]


def test_the_interval_allows_for_how_hard_a_thin_ring_is_to_sample():
    ring = ["0.8999 <= sqrt(a^2 + b^2) <= 0.9001"]
    inputs = conditioned(as_inputs(dict.fromkeys("ab", (-1, 1))), ring)
    sample = Sample.of(inputs, 2**14, np.random.default_rng(0))
    angles = torch.atan2(*sample.X.T)
    for start in np.linspace(-math.pi, math.pi, 5, endpoint=False):
        mass, error = sample.mass((start < angles) & (angles < start + 0.2 * math.pi))
        assert abs(mass - 0.1) < min(sample.student * error, 0.015)
