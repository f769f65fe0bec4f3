"""Studies on awkward inputs: gaps, few values, imported strays, failures, tiny units, devices."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions

from seqdesign_torch import Emulate, Environment, Kriging, Minimize, Quantile, Study
from seqdesign_torch.models.fitting import fit_single_task_gp

SQUARE = {"a": (0, 1), "b": (0, 1)}
WEATHER = Environment(["b"], [0.2, 0.5, 0.8])
GOALS = [Quantile(0.7), Minimize(), Minimize(WEATHER), Emulate()]


def bowl(X):
    return (X[:, 0] - 0.5) ** 2 + 0.1 * X[:, 1]


def run(goal, inputs, budget, f=bowl, **options):
    return Study(goal, inputs, seed=0, **options).run(f, budget, progress=False)


@pytest.mark.parametrize("goal", GOALS, ids=lambda goal: goal.label)
@pytest.mark.parametrize(
    "distribution",
    [
        stats.rv_histogram(([1, 0, 1], [0, 0.3, 0.7, 1]), density=False),
        distributions.MixtureSameFamily(
            distributions.Categorical(torch.ones(2)),
            distributions.Uniform(torch.tensor([0, 0.7]), torch.tensor([0.3, 1])),
        ),
    ],
    ids=["histogram", "mixture"],
)
def test_no_run_and_no_answer_lies_in_a_gap_of_the_distribution(goal, distribution):
    result = run(goal, {"a": distribution, "b": (0, 1)}, 9)
    values = (
        result.X[:, 0] if result.best_x is None else torch.cat([result.X[:, 0], result.best_x[:1]])
    )
    assert (values - 0.5).abs().min() > 0.2 - 1e-6


@pytest.mark.parametrize("goal", [Minimize(), Minimize(WEATHER)], ids=["plain", "environment"])
def test_an_imported_run_outside_the_distribution_is_neither_proposed_nor_the_answer(goal):
    study = Study(goal, {"a": stats.randint(0, 4), "b": (0, 1)}, seed=0)
    with pytest.warns(UserWarning, match="outside"):
        study.tell([[1.5, 0.5]], [0.5])
    result = study.run(lambda X: (X[:, 0] - 1.5) ** 2 + X[:, 1], 9, progress=False)
    assert {*result.X[1:, 0].tolist(), float(result.best_x[0])} <= {0, 1, 2, 3}


def test_a_stray_failure_does_not_move_the_best_controls():
    study = Study(Minimize(WEATHER), SQUARE, n_init=20, seed=0)
    study.run(bowl, 20, progress=False)
    study.tell([[0.52, 0.2]], [math.nan])
    assert float(study.result().best_x) == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize("goal", [Quantile(0.7), Minimize(), Emulate()], ids=lambda g: g.label)
def test_a_study_ends_when_discrete_inputs_are_used_up(goal):
    result = run(goal, {"a": stats.randint(0, 3), "b": stats.randint(0, 3)}, 12)
    assert len(result.X) == len(result.X.unique(dim=0)) == 9
    assert result.interval[0] <= result.estimate <= result.interval[1]


def test_the_interval_follows_the_level_onto_well_known_points():
    """Runs on the left alone: the right is uncertain, and the level passes along the left."""
    table = torch.linspace(0, 1, 400, dtype=torch.float64)[:, None]

    def model(X, Y):
        return Kriging(X, Y, lengthscale=0.15, variance=0.05)

    study = Study(Quantile(0.45), table, seed=0, model=model)
    study.tell(table[:280:7], table[:280:7])
    result = study.result()
    distribution = result.model.posterior(table)
    paths = np.random.default_rng(1).multivariate_normal(
        distribution.mean[:, 0].numpy(),
        distribution.covariance_matrix.numpy(),
        2000,
        "ignore",
        method="eigh",
    )
    quantiles = np.sort(paths)[:, 180]
    assert result.posterior_mean == pytest.approx(quantiles.mean(), abs=0.2 * quantiles.std())


def test_equal_outputs_are_flagged():
    with pytest.warns(UserWarning, match="All 5 runs so far gave 0 as the output"):
        result = run(Quantile(0.99), SQUARE, 7, lambda X: 0 * X[:, 0])
    assert "Every run gave the same output" in str(result)


def test_the_stock_model_works_in_tiny_units():
    inputs = {"a": (0, 1e-9), "b": (0, 1e-9)}
    result = run(Quantile(0.5), inputs, 10, lambda X: X.sum(1), n_init=10, model=fit_single_task_gp)
    assert 0.9e-9 < result.interval[0] < 1e-9 < result.interval[1] < 1.1e-9


@pytest.mark.filterwarnings("ignore:Optimization failed")  # line searches stall in float32
def test_botorchs_own_criterion_takes_a_float32_model():
    def model(X, Y):
        with pytest.warns(Warning, match="float32"):
            return fit_single_task_gp(X.float(), Y.float())

    assert len(run(Minimize(criterion="monte_carlo"), SQUARE, 7, model=model).history) == 2


def values(*listed):
    return {"a": stats.rv_discrete(values=(listed, [1 / len(listed)] * len(listed))), "b": (0, 1)}


def crossed(points):
    return Minimize(Environment([0, 1], points)), {**SQUARE, "c": (0, 1)}


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ((Emulate(), values(1, 2, 3, 8, 10, 12)), (Emulate(), values(1, 2, 3, 9, 10, 12))),
        ((Emulate(), {"a": (1e9, 1e9 + 1)}), (Emulate(), {"a": (1e9, 1e9 + 2)})),
    ],
    ids=["a listed value", "a range far from zero"],
)
def test_a_journal_notices_a_small_change_of_the_inputs(tmp_path, first, second):
    path = tmp_path / "journal.jsonl"
    Study(*first, path=path).ask()
    assert len(Study(*first, path=path).pending) == 1
    with pytest.raises(ValueError, match="different inputs"):
        Study(*second, path=path)


def test_an_environment_with_another_dependence_is_another_question():
    first, second = crossed([[0, 0], [1, 1]]), crossed([[0, 1], [1, 0]])
    assert first[0].describe() != second[0].describe()


@pytest.mark.parametrize(
    ("arguments", "model", "words"),
    [
        ((Minimize(Environment(["b"], [20, 50])), SQUARE), None, "100% of its weight"),
        ((Emulate(), {"a": stats.bernoulli(0.5)}), None, "only 2 different runs"),
    ],
)
def test_hopeless_settings_are_refused_before_any_run(arguments, model, words):
    with pytest.raises(ValueError, match=words):
        Study(*arguments, model=model)


def test_a_list_of_numbers_is_points_and_a_pair_is_a_range():
    assert Environment.independent({0: [0.2, 0.8]}).points.tolist() == [[0.2], [0.8]]
    assert len(Environment.independent({0: (0.2, 0.8)}).points) == 8


@pytest.mark.parametrize("goal", [*GOALS, Emulate(criterion="es_loo")], ids=lambda g: g.criterion)
def test_a_whole_study_stays_on_its_device(goal):
    """A tensor made without a device lands on meta, where nothing can be computed from it."""
    with torch.device("meta"):
        study = Study(goal, SQUARE, seed=0, device="cpu")
        X = study.ask(6)
        study.tell(X, torch.where(X[:, 0] == X[0, 0], math.nan, bowl(X)))
        result = study.run(bowl, 8, batch_size=2, progress=False)
    tensors = [result.X, result.Y, *result.model.parameters(), *result.model.moments.buffers()]
    assert {x.device.type for x in tensors} == {"cpu"}
    assert len(result.history) == 2
