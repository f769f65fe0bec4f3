"""Optima under limits, over environments and tolerances, against closed forms."""

import numpy as np
import pytest
import torch
from botorch.models import ModelList, ModelListGP
from scipy import stats
from study_support import SEED, assert_same, on_most_seeds

from seqdesign_torch import (
    Environment,
    Kriging,
    KrigingFitter,
    Limit,
    Maximize,
    Minimize,
    Study,
    propose_design,
    propose_integrated,
)
from seqdesign_torch.models.fitting import fit_single_task_gp
from seqdesign_torch.search.problem import span_weights

SQUARE = {"a": (0, 1), "b": (0, 1)}
QUICK = KrigingFitter(kernel="rbf", trend="constant", output_scale="plain")
IN_DISC = Minimize(output="f", subject_to=[Limit("g", high=0.01), Limit("h", low=-5)])
# The disc holds 3% of the square.
LEAST_IN_DISC = 1.4 - 0.1 * 2**0.5


def disc(X):
    return {"f": X.sum(1), "g": (X - 0.7).square().sum(1), "h": X[:, 0] - X[:, 1]}


def run(goal, f, budget, inputs=SQUARE, batch_size=1, outputs=("f", "g"), **options):
    study = Study(goal, inputs, outputs=outputs, **{"seed": SEED.get(), "model": QUICK, **options})
    return study.run(f, budget, batch_size=batch_size, progress=False)


@pytest.mark.parametrize("batch_size", [1, 3])
@on_most_seeds
def test_from_no_feasible_run_to_the_best_one(batch_size):
    result = run(IN_DISC, disc, 18, batch_size=batch_size, outputs=list("fgh"))
    assert (result.Y[:6, 1] > 0.01).all()
    truth = {name: float(y) for name, y in disc(result.best_x[None]).items()}
    assert (result.best_x == result.X).all(1).any()
    assert truth["g"] <= 0.01
    assert result.estimate == truth["f"] == pytest.approx(LEAST_IN_DISC, rel=1e-3)
    assert result.interval[0] <= LEAST_IN_DISC <= result.interval[1]
    assert result.margins == pytest.approx([0.01 - truth["g"], truth["h"] + 5])
    assert (result.feasible, result.binding, result.warnings) == (True, [True, False], [])
    assert "; binds\nLimit h >= -5: " in str(result)


@on_most_seeds
def test_the_interval_reaches_past_the_room_that_a_search_leaves_at_a_limit():
    def beam(X):
        return {"f": X.prod(1), "g": 120 / (X[:, 0] * X[:, 1] ** 2), "h": X[:, 1] / X[:, 0]}

    goal = Minimize(output="f", subject_to=[Limit("g", high=250), Limit("h", high=2)])
    result = run(goal, beam, 18, {"a": (0.3, 1), "b": (0.5, 1.4)}, outputs=list("fgh"), model=None)
    assert result.estimate - 1e-5 < result.interval[0] < 2 * 0.12 ** (2 / 3) < result.estimate


@on_most_seeds
def test_a_two_sided_limit_on_a_maximum_with_steps():
    inputs = {"a": {"low": 0, "high": 1, "step": 0.125}, "b": (0, 1)}
    goal = Maximize(output="f", subject_to=Limit("g", low=0.5, high=0.8))
    result = run(goal, lambda X: (2 * X[:, 0] + X[:, 1], X.sum(1)), 12, inputs)
    assert result.best_x.tolist() == pytest.approx([0.75, 0.05], abs=1e-3)


@pytest.mark.parametrize("environment", [None, Environment(["b"], [0.4, 0.6])])
@pytest.mark.usefixtures("short_searches")
@on_most_seeds
def test_when_nothing_is_feasible_it_says_so_and_shows_the_nearest(environment):
    goal = Minimize(environment, output="f", subject_to=Limit("g", low=3), tolerance=1, patience=1)
    result = run(goal, lambda X: (X.sum(1), X.sum(1)), 10)
    assert (result.feasible, result.runs) == (False, 10)
    assert result.best_x[0] == pytest.approx(1, abs=0.02)
    assert result.margins[0] == pytest.approx(-1.5 if environment else -1, abs=0.03)
    assert str(result).startswith("None is feasible")
    assert "only the nearest" in result.warnings[-1]


@on_most_seeds
def test_with_noise_the_answer_gives_each_limits_probability():
    rng = np.random.default_rng(SEED.get())

    def f(X):
        return X.square().sum(1), X.sum(1) + 0.03 * torch.tensor(rng.normal(size=len(X)))

    model = {"f": QUICK, "g": KrigingFitter(kernel="rbf", noise_variance=0.03**2)}
    result = run(
        Minimize(output="f", subject_to=Limit("g", low=1)), f, 20, batch_size=2, model=model
    )
    assert 0.9 <= result.probabilities[0] < 1
    assert 1 <= result.best_x.sum() < 1.08
    assert result.interval[0] <= 0.5 <= result.interval[1]
    shown = float(str(result).split("holds with probability ")[1].split()[0])
    assert shown == pytest.approx(result.probabilities[0], abs=5e-4)


@pytest.mark.parametrize("probability", [None, 0.9, 0.9999])
@on_most_seeds
def test_a_limit_holds_with_its_probability_or_else_on_average(probability):
    distribution = stats.norm(1, 0.2)
    limit = Limit("g", low=0, probability=probability)
    goal = Minimize(Environment.independent({"e": distribution}), output="f", subject_to=limit)
    result = run(
        goal, lambda X: (X[:, 0], X[:, 0] - X[:, 1] ** 2), 14, {"c": (0, 4), "e": distribution}
    )
    (control,), (low, high) = result.best_x.tolist(), result.probability_intervals[0]
    least = distribution.ppf(probability) ** 2 if probability else 1.04
    assert least <= control <= 1.005 * least
    assert low <= distribution.cdf(control**0.5) <= high
    assert result.interval[0] <= least <= result.interval[1] + 1e-6
    assert result.limit_values[0] == pytest.approx(control - least, abs=0.01)
    assert result.binding == [True]


def test_a_span_of_the_quantile_function_takes_part_of_an_atom():
    values, weights = torch.tensor([[3.0, 1, 2]]).double(), torch.tensor([0.2, 0.5, 0.3]).double()
    assert span_weights(values, weights, (0.7, 1))[0].tolist() == pytest.approx([2 / 3, 0, 1 / 3])
    assert span_weights(values, weights, (0.6, 0.6 + 1e-9))[0].tolist() == [0, 0, 1]


@pytest.mark.parametrize(
    ("kind", "risk", "alpha", "control", "value"),
    [
        # The loss is (c - e)², with e at 0, 0.4 and 1 in 50%, 40% and 10% of cases.
        (Minimize, "quantile", 0.85, 0.2, 0.04),
        (Maximize, "quantile", 0.15, 0.2, -0.04),
        (Minimize, "cvar", 0.75, 0.4, 0.24),
        (Maximize, "cvar", 0.75, 0.4, -0.24),
    ],
)
@on_most_seeds
def test_a_quantile_or_a_cvar_on_the_bad_side(kind, risk, alpha, control, value):
    goal = kind(Environment(["b"], [0, 0.4, 1], [5, 4, 1]), risk=risk, alpha=alpha)
    result = run(goal, lambda X: -kind.SIGN * (X[:, 0] - X[:, 1]) ** 2, 16, SQUARE, 2, None)
    assert float(result.best_x) == pytest.approx(control, abs=0.01)
    assert result.estimate == pytest.approx(value, abs=1e-3)


TOLERANCED = Minimize(
    Environment.tolerances({"a": stats.norm(0, 0.03), "b": stats.norm(0, 0.04)}),
    output="f",
    subject_to=Limit("g", low=1, probability=0.999),
)


def squares_and_sum(X):
    return X.square().sum(1), X.sum(1)


@on_most_seeds
def test_tolerances_keep_the_models_inputs_and_add_to_the_mean():
    result = run(TOLERANCED, squares_and_sum, 14)
    each = (1 + 0.05 * stats.norm.ppf(0.999)) / 2
    assert result.model.train_X.shape == (14, 2)
    assert result.best_x.tolist() == pytest.approx([each, each], abs=2e-3)
    assert result.best_x.sum() >= 2 * each
    assert result.estimate == pytest.approx(2 * each**2 + 0.05**2, rel=1e-3)
    assert "in 99.9% of cases" in str(result)


@on_most_seeds
def test_tolerances_beside_conditions_and_on_a_fixed_value():
    environment = Environment.tolerances({"a": (-0.1, 0.1)}, conditions={"e": [0, 0.2]})
    limit = Limit("g", high=2, probability=0.9)
    inputs = {"a": {"value": 1}, "b": (0, 1), "e": (0, 0.2)}
    goal = Maximize(environment, output="f", subject_to=limit)
    result = run(goal, lambda X: (X[:, 1], X.sum(1)), 12, inputs)
    # Half the cases have e = 0.2, and a fifth of those an error above 0.06.
    assert result.best_x.tolist() == pytest.approx([1, 0.74], abs=2e-3)
    assert result.X[:, 0].std() > 0.02


@pytest.mark.parametrize("goal", [Minimize(output="f", subject_to=Limit("g", low=1)), TOLERANCED])
def test_a_resumed_study_equals_an_unbroken_one(goal, tmp_path):
    run(goal, squares_and_sum, 7, path=tmp_path / "j")
    assert_same(run(goal, squares_and_sum, 9, path=tmp_path / "j"), run(goal, squares_and_sum, 9))


@pytest.mark.parametrize(("join", "fit"), [(ModelList, Kriging), (ModelListGP, fit_single_task_gp)])
def test_the_step_for_a_botorch_loop(join, fit):
    X, bounds = torch.tensor(stats.qmc.Halton(2, seed=0).random(16)), torch.tensor([[0, 0], [1, 1]])
    model = join(*(fit(X, y[:, None]) for y in squares_and_sum(X)))
    options = {"output": 0, "maximize": False}
    batch = propose_design(model, bounds, 2, subject_to=Limit(1, low=1), **options)
    assert torch.cat(squares_and_sum(batch[:1])).tolist() == pytest.approx([0.5, 1], abs=0.03)
    assert not torch.equal(*batch)
    options |= {
        "environment": Environment.tolerances({0: stats.norm(0, 0.03), 1: stats.norm(0, 0.04)}),
        "subject_to": Limit(1, low=1, probability=0.999),
    }
    first = propose_design(model, bounds, **options)
    assert (first - 0.577).abs().max() < 0.25
    assert not torch.equal(propose_design(model, bounds, X_pending=first, **options), first)
    with pytest.raises(ValueError, match="by its index"):
        propose_design(model, bounds, output="f")


@pytest.mark.parametrize("rows", [slice(4, None), torch.arange(16).flip(0)], ids=["fewer", "order"])
def test_each_output_of_a_botorch_loop_may_have_runs_of_its_own(rows):
    X, bounds = torch.tensor(stats.qmc.Halton(2, seed=0).random(16)), torch.tensor([[0, 0], [1, 1]])
    f, g = squares_and_sum(X)
    model = ModelList(Kriging(X, f), Kriging(X[rows], g[rows]))
    point = propose_design(model, bounds, output=0, subject_to=Limit(1, low=1), maximize=False)
    assert torch.cat(squares_and_sum(point)).tolist() == pytest.approx([0.5, 1], abs=0.03)


ONE = Environment(["b"], [0.5])


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Minimize(subject_to=[("g", 1)]), "subject_to must be"),
        (
            lambda: Study(Minimize(subject_to=Limit(high=1, probability=0.9)), SQUARE),
            "over an environment",
        ),
        (lambda: Study(Minimize(risk="cvar", alpha=0.9), SQUARE), "over an environment"),
        (lambda: propose_design(None, [[0], [1]], risk="cvar", alpha=0.9), "over an environment"),
        (lambda: Minimize(ONE, risk="var", alpha=0.9), "risk"),
        (lambda: Minimize(ONE, risk="cvar"), "go together"),
        (lambda: Minimize(ONE, alpha=0.9), "go together"),
        (lambda: Minimize(ONE, risk="cvar", alpha=1 - 1e-6), "between 0.0001 and 0.9999"),
        (lambda: Minimize(subject_to=Limit(high=1), criterion="cl_min"), "knows no limits"),
        (lambda: Study(IN_DISC, SQUARE, outputs=["f", "g"]), "'h' is not one of"),
        (lambda: Environment.tolerances({}), "errors must be a dict"),
        (
            lambda: Environment.tolerances({"a": (0, 1)}, conditions=ONE),
            "conditions must be a dict",
        ),
        (lambda: Study(Minimize(Environment.tolerances({"c": (0, 1)})), SQUARE), "'c'; use one"),
        (
            lambda: propose_integrated(
                Kriging(torch.eye(3), torch.arange(3.0)),
                Environment.tolerances({0: (-1, 1)}),
                [[0] * 3, [1] * 3],
            ),
            "use propose_design",
        ),
    ],
)
def test_mistakes_are_named(make, words):
    with pytest.raises(ValueError, match=words):
        make()
