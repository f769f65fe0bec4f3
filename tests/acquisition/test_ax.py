"""The input constructors, alone and through a real Ax client."""

import re
from pathlib import Path

import pytest
import torch
from botorch.acquisition.input_constructors import get_acqf_input_constructor
from botorch.acquisition.objective import IdentityMCObjective, ScalarizedPosteriorTransform
from botorch.exceptions.errors import UnsupportedError
from criteria_support import CRITERIA, RUNS, each, make_model
from math_support import BOUNDS, assert_close, double, points, response, unit_points

import seqdesign_torch as sd


def constructed(case, model, weights=(1.0,), **more):
    """The criterion as Ax builds it."""
    arguments = {
        "model": model,
        "training_data": None,
        "X_baseline": RUNS,
        "posterior_transform": ScalarizedPosteriorTransform(double(weights)),
    }
    arguments |= {"bounds": BOUNDS.T.tolist()} | more
    options = {k: v for k, v in case.options.items() if k not in ("bounds", "best_f")}
    return case.kind(**get_acqf_input_constructor(case.kind)(**arguments, **options))


@pytest.mark.parametrize("case", CRITERIA, ids=str)
@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_a_constructor_builds_the_criterion_that_a_user_would(case, sign):
    model, X, pending = make_model("kriging"), points(3, seed=2)[:, None], points(1, seed=3)
    more = {"X_pending": pending}
    if sign < 0 and re.search("(Analytic|Integrated)Expected", case.name):
        more["maximize"] = False
        if "best_f" in case.options:
            more["best_f"] = float(response(RUNS).min())
    expected = case.build(model, **more)(X[..., : case.columns])
    assert_close(constructed(case, model, [sign], X_pending=pending)(X), expected, 1e-6)


@pytest.mark.parametrize("case", CRITERIA, ids=str)
def test_what_cannot_be_honoured_is_refused(case):
    model = make_model("kriging")
    with pytest.raises(UnsupportedError, match="constraints on outcomes"):
        constructed(case, model, constraints=[lambda samples: samples[..., 0]])
    with pytest.raises(UnsupportedError, match="objective is not supported"):
        constructed(case, model, objective=IdentityMCObjective())
    if case in each(lambda case: "Analytic" not in case.name):
        with pytest.raises(UnsupportedError, match="posterior_transform may only scale"):
            constructed(case, model, [1.0, 2.0])


@pytest.mark.parametrize(
    ("kind", "name"),
    [(sd.LogWeightedIntegratedVariance, "X_mc"), (sd.LogMutualInformation, "candidates")],
)
def test_default_samples_fill_the_box(kind, name):
    arguments = get_acqf_input_constructor(kind)(model=None, bounds=BOUNDS.T.tolist())
    assert_close(torch.stack(arguments[name].aminmax(dim=0)), BOUNDS, 0.01)


@pytest.fixture(scope="module")
def example():
    pytest.importorskip("ax")
    page = (Path(__file__).parents[2] / "docs" / "ax.md").read_text(encoding="utf-8")
    names = {}
    with torch.random.fork_rng():
        torch.manual_seed(0)
        exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names)
        yield names


def proposals(trials):
    return double([[x["x1"], x["x2"]] for x in trials.values()])


def test_the_documented_client_minimises_by_q_ei(example):
    X = proposals(example["trials"])
    assert (X[0] - X[1]).norm() > 0.01
    assert example["cost"](*X.T).min() < example["cost"](*unit_points(10, 2).T).min() / 2


def test_a_client_is_saved_and_loaded(example, tmp_path):
    from ax.storage.botorch_modular_registry import register_acquisition_function

    register_acquisition_function(sd.qLogAnalyticExpectedImprovement)
    example["client"].save_to_json_file(str(tmp_path / "client.json"))
    loaded = example["Client"].load_from_json_file(str(tmp_path / "client.json"))
    assert list(loaded.get_next_trials(max_trials=1)) == [12]


def test_a_client_chooses_controls_for_a_mean_response(example):
    environment = sd.Environment([1], [0.2, 0.5, 0.8])
    client = example["client_with"](sd.LogIntegratedExpectedImprovement, environment=environment)
    assert abs(proposals(client.get_next_trials(max_trials=1))[0, 0] - 0.3) < 0.1


def test_a_client_runs_where_the_quantile_is_decided(example):
    sample = 0.6 + 0.3 * unit_points(100, 2)
    client = example["client_with"](sd.LogQuantileVariance, X_mc=sample, alpha=0.9)
    X = proposals(client.get_next_trials(max_trials=2))
    assert (X[0] - X[1]).norm() > 0.01
    assert (X[0] > 0.55).all()
