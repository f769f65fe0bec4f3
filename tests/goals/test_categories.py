"""Categories have no order, and the model learns how alike they are."""

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.optim import optimize_acqf_mixed
from mixed import grades
from scipy import optimize, stats
from study_support import SEED, on_most_seeds

from seqdesign_torch import (
    Emulate,
    Environment,
    FailureProbability,
    Kriging,
    KrigingFitter,
    Limit,
    LogPosteriorVariance,
    Minimize,
    Quantile,
    Study,
)
from seqdesign_torch.models.fitting import fit_single_task_gp

SHIFTS = {"steel": 0.0, "zinc": 2.0, "brass": -0.5, "tin": 1.0}


def shifts(X, order=tuple(SHIFTS)):
    return X.new_tensor([SHIFTS[name] for name in order])[X[:, -1].long()]


def run(goal, x, f, budget, order=tuple(SHIFTS), weights=None, **options):
    inputs = {"x": x, "metal": {"values": order, "weights": weights}}
    return Study(goal, inputs, seed=SEED.get(), **options).run(f, budget, progress=False)


def graded(n, seed):
    X = torch.from_numpy(np.random.default_rng(seed).uniform(size=(n, 3)))
    X[:, 2] = torch.arange(n) % 8
    return X, grades(*X.T)


def test_a_model_is_the_same_whatever_the_order():
    (X, y), (new, _), order = graded(40, 0), graded(50, 1), torch.tensor([5, 2, 0, 7, 3, 6, 4, 1.0])
    scales = torch.linspace(0.5, 3, 10, dtype=torch.float64)

    def means(order):
        rows, at = (torch.cat([x[:, :2], order[x[:, 2].long(), None]], 1) for x in (X, new))
        own = torch.cat([scales[:2], scales[2:][order.argsort()]])
        return Kriging(rows, y, categories={2: 8}, lengthscale=own).posterior(at).mean

    assert torch.allclose(means(order), means(torch.arange(8.0)), atol=1e-8)


@on_most_seeds
def test_families_of_categories_are_learnt():
    (X, y), (new, truth) = graded(64, SEED.get()), graded(400, 99)
    learnt, apart = KrigingFitter()(X, y, categories={2: 8}), Kriging(X, y, categories={2: 8})
    errors = [(x.posterior(new[:, None]).mean.flatten() - truth).std() for x in (learnt, apart)]
    assert errors[0] < min(0.05, errors[1] / 3)


def test_a_botorch_loop_can_search_them():
    X, y = graded(24, 0)
    criterion = LogPosteriorVariance(Kriging(X[X[:, 2] != 3], y[X[:, 2] != 3], categories={2: 8}))
    bounds, each = X.new_tensor([[0, 0, 0], [1, 1, 7]]), [{2: k} for k in (2, 3)]
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        best, _ = optimize_acqf_mixed(criterion, bounds, 1, 1, each, raw_samples=16)
    assert best[0, 2] == 3
    with pytest.raises(ValueError, match="whole numbers from 0 to 4"):
        Kriging(X, y, categories={2: 5})


@pytest.mark.parametrize("order", [tuple(SHIFTS), ("brass", "tin", "steel", "zinc")])
@on_most_seeds
def test_the_best_category_is_found_in_any_order(order):
    def f(X):
        return (X[:, 0] - 0.5 - 0.2 * shifts(X, order)) ** 2 + 0.1 * shifts(X, order)

    result = run(Minimize(), (0, 1), f, 20, order)
    assert result.best == {"x": pytest.approx(0.4, abs=0.01), "metal": "brass"}
    assert "metal = brass" in result.sentence


def tail(level, weights):
    return np.average(stats.norm.sf(level - np.array([*SHIFTS.values()])), weights=weights)


@on_most_seeds
def test_a_quantile_weighs_them():
    weights = [5, 1, 2, 2]
    result = run(Quantile(0.9), stats.norm(), lambda X: X[:, 0] + shifts(X), 16, weights=weights)
    assert result.estimate == pytest.approx(
        optimize.brentq(lambda y: tail(y, weights) - 0.1, 0, 9), abs=0.02
    )


@on_most_seeds
def test_a_rare_failure_in_one_of_them():
    result = run(FailureProbability(Limit(high=6)), stats.norm(), lambda X: X[:, 0] + shifts(X), 24)
    assert result.estimate == pytest.approx(tail(6, None), rel=0.05)
    assert "metal = zinc" in str(result)


@pytest.mark.parametrize("values", [["x", "z", "y"], [0, 1, 2]])
def test_a_rare_value_in_the_middle_of_a_list_has_its_own_weight(values):
    inputs = {"a": stats.norm(), "m": {"values": values, "weights": [3, 1e-5, 1]}}
    study = Study(FailureProbability(Limit(high=5)), inputs, seed=0)
    result = study.run(lambda X: X[:, 0] + 5 * (X[:, 1] == 1), 18, progress=False)
    assert result.estimate == pytest.approx(stats.norm.sf(5) + 0.5e-5 / 4, rel=0.05)


def test_a_table_with_text_is_refused_by_name():
    with pytest.raises(ValueError, match="a table, which holds numbers only, but m has text"):
        Study(Emulate(), pd.DataFrame({"a": range(9), "m": list("xyz") * 3}))


def test_an_environment_may_have_categories_in_an_order_of_its_own():
    def f(X):
        return (X[:, 0] - shifts(X)) ** 2

    for environment in (
        Environment.independent({"metal": (["tin", "steel"], [3, 1])}),
        Environment(["metal"], ["tin", "steel"], [3, 1]),
    ):
        assert run(Minimize(environment), (0, 2), f, 16).best["x"] == pytest.approx(0.75, abs=0.02)
    with pytest.raises(ValueError, match=r"metal has no value 'stell'\. Did you mean 'steel'"):
        run(Minimize(Environment(["metal"], ["tin", "stell"])), (0, 2), f, 16)


def test_a_study_of_categories_alone_runs_each_once():
    inputs = {"size": {"values": [3, 6, 4], "ordered": False}, "metal": {"values": [*SHIFTS]}}
    result = Study(Minimize(), inputs, seed=0).run(
        lambda X: shifts(X) - X[:, 0], 20, progress=False
    )
    assert (result.runs, result.best) == (12, {"size": 4, "metal": "brass"})


def test_one_that_told_runs_lack_is_flagged_and_run_next():
    study = Study(Emulate(), {"x": (0, 1), "metal": {"values": [*SHIFTS]}}, seed=0)
    X = torch.cartesian_prod(torch.linspace(0, 1, 4).double(), torch.tensor([0, 2, 3.0]).double())
    study.tell(X, X[:, 0].exp() + shifts(X))
    result = study.result()
    assert "No run with an output has metal = zinc" in " ".join(result.warnings)
    assert result.predict({"x": 0.5, "metal": ["tin", "zinc"]}).outside.tolist() == [False, True]
    assert study.ask()[0, 1] == 1


def test_one_with_no_weight_is_never_run():
    result = run(Minimize(), (0, 1), lambda X: X[:, 0] ** 2 + shifts(X), 14, weights=[1, 1, 0, 1])
    assert 2 not in result.X[:, 1]


def test_what_would_put_them_in_order_is_refused():
    with pytest.raises(ValueError, match="would put the categories of metal in order"):
        run(Minimize(), (0, 1), shifts, 9, model=fit_single_task_gp)
    with pytest.raises(ValueError, match="error to metal, which is a category"):
        run(Minimize(Environment.tolerances({"metal": (-1, 1)})), (0, 1), shifts, 9)
