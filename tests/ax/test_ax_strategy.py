"""`generation_strategy` through a real client, against truths in the user's units."""

import math
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from ax_support import (
    KIND,
    RUNS,
    SMALL,
    UNIT,
    WIDTH,
    Choice,
    Range,
    bowl,
    client_with,
    last_search,
    proposed,
    sources,
    strategy,
)
from botorch.models.transforms import Log, Standardize
from scipy.stats import qmc

import seqdesign_torch as sd
from seqdesign_torch.acquisition.ax_inputs import CRITERIA
from seqdesign_torch.models.adapter import moments_of

SAMPLE = dict(zip("ab", qmc.Halton(2, seed=1).random(100).T, strict=True))
KINDS = [{"k": "xyz"[i % 3], **run} for i, run in enumerate(RUNS)]
EI = sd.qLogAnalyticExpectedImprovement
# The plain twins of `Log` forms share their code, and these have tests of their own below.
ELSEWHERE = "^(?!Log|QuantileProb)|QuantileVar|Excursion|Improvement|Posterior|Mutual"
OTHERS = [kind for kind in CRITERIA if not re.search(ELSEWHERE, kind.__name__)]


def test_the_manual_finds_its_quantile():
    page, names = (Path(__file__).parents[2] / "docs" / "ax.md").read_text("utf-8"), {}
    for code in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(code, names)
    truth = np.quantile([names["sag"](**point) for point in names["points"]], 0.9)
    assert names["quantile"] == pytest.approx(truth, rel=0.05)
    assert sources(names["client"]) == 6 * ["Sobol"] + 4 * ["BoTorch"]


@pytest.mark.parametrize("criterion", OTHERS, ids=lambda kind: kind.__name__)
def test_the_other_criteria_propose(criterion):
    needs = {
        "Quantile": {"X_mc": SAMPLE, "alpha": 0.8},
        "Prediction": {"environment": {"b": [0.2, 0.8]}},
    }
    options = next((x for word, x in needs.items() if word in criterion.__name__), {})
    client = client_with(strategy(criterion, n_init=4, **options), runs=RUNS[:4])
    controls = {"a": 0.5} if "environment" in options else {}
    assert proposed(client, **controls)[0] not in RUNS
    assert sources(client)[-1] == "BoTorch"
    assert type(last_search(client)[0]) is criterion


def test_a_sample_goes_by_name_and_in_the_users_units():
    def cost(k, w, r, **_):
        return 10 * "xyz".index(k) + 3 * math.log2(w) + 2 * math.log(r)

    rng = np.random.default_rng(0)
    parameters = [KIND, Choice("f", [3], "int"), WIDTH, Range("r", (1, 100), "float", None, "log")]
    runs = [
        {"k": run["k"], "f": 3, "w": 2.0 ** (i % 5), "r": 100 ** run["a"]}
        for i, run in enumerate(KINDS)
    ]
    columns = {"r": rng.uniform(1, 30, 60), "w": rng.choice([2, 16], 60)}
    X_mc = pd.DataFrame(columns | {"k": rng.choice(["x", "z"], 60)})
    design = strategy(sd.LogQuantileVariance, X_mc=X_mc, alpha=0.8)
    client = client_with(design, cost, parameters, runs)
    proposed(client, w=2.0)
    criterion, options, names = last_search(client)
    assert 10 ** options["X_mc"][:, names.index("w")].numpy() == pytest.approx(columns["w"])
    truth = np.quantile([cost(**row) for row in X_mc.to_dict("records")], 0.8)
    assert float(criterion.estimate) == pytest.approx(truth, rel=0.03)


@pytest.mark.parametrize(
    ("objective", "surrogate", "unit"), [("-cost", None, 1e-9), ("2 * cost", sd.Kriging, 100)]
)
# Of Ax's own predictions, which GPyTorch keeps above a variance of 1e-10.
@pytest.mark.filterwarnings("ignore:Negative variance values")
def test_a_threshold_is_in_the_metrics_units(objective, surrogate, unit):
    design = strategy(
        sd.LogExcursionVariance, X_mc=SAMPLE, threshold=1.5 * unit, surrogate=surrogate
    )
    client = client_with(design, lambda a, b: unit * (a + b), objective=objective)
    (point,) = proposed(client)
    criterion, options, _ = last_search(client)
    mean = moments_of(criterion.model).mean(options["X_mc"])
    truth = np.mean(SAMPLE["a"] + SAMPLE["b"] > 1.5)
    assert float((mean > options["threshold"]).double().mean()) == pytest.approx(truth, abs=0.02)
    assert point["a"] + point["b"] > 1.2


def test_an_outlier_is_not_clipped_and_other_metrics_are_predicted():
    def metrics(a, b):
        return {"cost": 1e4 if a == RUNS[0]["a"] else a + b, "area": 3 * b}

    client = client_with(strategy(sd.LogPosteriorVariance), metrics)
    proposed(client)
    (prediction,) = client.predict(RUNS[:1])
    assert prediction["cost"][0] == pytest.approx(1e4, rel=1e-3)
    assert prediction["area"][0] == pytest.approx(3 * RUNS[0]["b"], rel=1e-3)
    assert float(last_search(client)[0].model.train_Y.max()) == 1e4


@pytest.mark.filterwarnings("ignore:best_f is .* but cost has run from")
@pytest.mark.parametrize("objective", ["-3 * cost", "-cost - 2 * mass", "log"])
def test_best_f_is_in_the_users_units(objective):
    from ax.generators.torch.botorch_modular.utils import ModelConfig

    # Far worse than any run, so that the improvement at a run is its distance from best_f.
    y, a = bowl(**RUNS[0]), RUNS[0]["a"]
    best_f, gain = {
        "-3 * cost": (500, 3 * (500 - y)),
        "-cost - 2 * mass": (-500, 500 - y - 2 * a),
        "log": (1e6, math.log(1e6 / y)),
    }[objective]
    logged = objective == "log"
    surrogate = ModelConfig(outcome_transform_classes=[Log, Standardize]) if logged else None
    client = client_with(
        strategy(sd.qAnalyticExpectedImprovement, best_f=best_f, surrogate=surrogate),
        lambda a, b: {"cost": (bowl(a, b), 0.1), "mass": (a, 0.01)} if not logged else bowl(a, b),
        objective="-cost" if logged else objective,
    )
    proposed(client)
    X = torch.tensor([[list(RUNS[0].values())]], dtype=torch.float64)
    assert float(last_search(client)[0](X).detach()) == pytest.approx(gain, rel=0.01)


def test_q_ei_minimises_in_batches_and_kriging_names_the_best_trial():
    client = client_with(strategy(EI, optimizer_options=SMALL | {"raw_samples": 256}))
    trials = client.get_next_trials(2)
    first, second = trials.values()
    assert math.dist(first.values(), second.values()) > 0.01
    for trial, point in trials.items():
        client.complete_trial(trial, {"cost": bowl(**point)})
    proposed(client)
    best = client.get_best_parameterization()[0]
    assert best in (first, second)
    assert bowl(**best) - 5 < (min(bowl(**run) for run in RUNS) - 5) / 2


def test_kriging_takes_its_options_and_the_trials_errors():
    from ax.generators.torch.botorch_modular.utils import ModelConfig

    surrogate = ModelConfig(sd.Kriging, {"lengthscale": 0.7, "noise_variance": None})
    design = strategy(sd.LogPosteriorVariance, surrogate=surrogate)
    client = client_with(design, lambda a, b: (bowl(a, b), 3.0))
    proposed(client)
    model = last_search(client)[0].model
    assert model.lengthscale.tolist() == pytest.approx([0.7, 0.7])
    assert float(model.noise_variance) == pytest.approx(9)


def test_predictions_take_in_the_latest_results():
    client = client_with(strategy(sd.LogPosteriorVariance))
    ((trial, point),) = client.get_next_trials(1).items()
    client.complete_trial(trial, {"cost": 123.0})
    assert client.predict([point])[0]["cost"][0] == pytest.approx(123, abs=0.01)
    loaded = type(client)._from_json_snapshot(client._to_json_snapshot())
    assert loaded.predict([point])[0]["cost"][0] == pytest.approx(123, abs=0.01)


@pytest.mark.parametrize(
    ("result", "message", "cure"),
    [
        ((float("inf"), 1.0), "cost is infinite in trial 8", (float("nan"), 1.0)),
        (7.0, "cost has no standard error, .* in trial 8", (7.0, 0.0)),
    ],
)
def test_a_result_that_no_model_takes_is_named_and_can_be_saved_and_mended(result, message, cure):
    client = client_with(strategy(sd.LogPosteriorVariance), lambda a, b: (bowl(a, b), 1.0))
    (trial,) = client.get_next_trials(1)
    client.complete_trial(trial, {"cost": result})
    with pytest.raises(ValueError, match=message):
        proposed(client)
    with pytest.warns(UserWarning, match=message):
        client._to_json_snapshot()
    client.attach_data(trial, {"cost": cure})
    assert len(proposed(client)) == 1


def test_a_level_far_from_every_result_gets_a_warning():
    client = client_with(strategy(sd.qLogAnalyticExpectedImprovement, best_f=-5000))
    with pytest.warns(UserWarning, match="best_f is -5000, but cost has run from"):
        proposed(client)


def test_the_prediction_error_needs_its_controls():
    client = client_with(strategy(sd.LogIntegratedPredictionError, environment={"b": [0.9]}))
    with pytest.raises(ValueError, match="fixed_parameters has no a, but"):
        proposed(client)
    assert proposed(client, a=0.2) == [pytest.approx({"a": 0.2, "b": 0.9}, abs=0.02)]


def test_the_integrated_ei_averages_by_name_and_chooses_the_environment():
    def cost(k, a, b):
        return (a - b) ** 2 + 0.5 * (k != "y")

    rows = qmc.Halton(2, seed=0).random(25).tolist()
    runs = [{"k": "xyzyx"[i % 5], "a": a, "b": b} for i, (a, b) in enumerate(rows)]
    weather = sd.Environment(["b"], [0.2, 0.5, 0.8], [1, 1, 4])
    design = strategy(sd.LogIntegratedExpectedImprovement, environment=weather)
    client = client_with(design, cost, [KIND, *UNIT], runs)
    (point,) = proposed(client)
    criterion, options, names = last_search(client)
    environment = options["environment"]
    assert [names[i] for i in environment.dims] == ["b"]
    assert environment.weights.tolist() == pytest.approx([1 / 6, 1 / 6, 2 / 3])
    assert point["k"] == "y"
    assert point["a"] == pytest.approx(0.65, abs=0.2)
    rows = [[0, 1, 0, point["a"], b] for b in [point["b"], *np.linspace(0, 1, 41)]]
    error = sd.LogIntegratedPredictionError(criterion.model, environment)
    values = error(torch.tensor(rows, dtype=torch.float64)[:, None])
    assert values[0] > values[1:].max() - 1e-3


def test_the_environment_is_chosen_within_the_constraints():
    search = SMALL | {"options": {"maxiter": 12, "n_burnin": 20, "n_thinning": 2}}
    design = strategy(
        sd.LogIntegratedExpectedImprovement, environment={"b": [0.9]}, optimizer_options=search
    )
    runs = [{"a": run["a"] / 2, "b": run["b"] / 2} for run in RUNS[:6]]
    client = client_with(design, lambda a, b: b - a, runs=runs, linear=["a <= 0.6", "a + b <= 1"])
    assert proposed(client) == [pytest.approx({"a": 0.6, "b": 0.4}, abs=0.01)]


def test_an_environment_may_be_a_choice_of_text():
    def cost(k, a):
        return (a - {"x": 0.1, "y": 0.5, "z": 0.9}[k]) ** 2

    design = strategy(
        sd.LogIntegratedExpectedImprovement, environment=[{"k": "z"}, {"k": "x"}], weights=[3, 1]
    )
    runs = [{"k": run["k"], "a": run["a"]} for run in KINDS]
    (point,) = proposed(client_with(design, cost, [KIND, UNIT[0]], runs))
    assert point["a"] == pytest.approx(0.7, abs=0.1)
    assert point["k"] != "y"


def test_the_default_sample_and_the_trials_meet_linear_constraints():
    search = SMALL | {"options": {"maxiter": 12, "n_burnin": 20, "n_thinning": 2}}
    design = strategy(sd.LogQuantileVariance, alpha=0.5, optimizer_options=search)
    client = client_with(design, lambda a, b: a + b, linear=["a + b <= 1"], runs=[])
    for trial, point in client.get_next_trials(6).items():
        client.complete_trial(trial, {"cost": sum(point.values())})
    assert sum(proposed(client)[0].values()) <= 1 + 1e-6
    assert float(last_search(client)[0].estimate) == pytest.approx(0.5**0.5, abs=0.02)


def test_candidates_are_what_gets_run():
    from ax.exceptions.core import SearchSpaceExhausted

    candidates = [{"a": 0.5, "b": 0.1}, {"a": 0.5, "b": 0.9}, {"a": 0.1, "b": 0.1}, RUNS[0]]
    client = client_with(strategy(sd.LogMutualInformation, candidates=candidates))
    assert proposed(client, a=0.1) == [candidates[2]]
    assert sorted(point["b"] for point in proposed(client, 2)) == [0.1, 0.9]
    with pytest.raises(SearchSpaceExhausted):
        proposed(client)


def test_pseudo_points_are_in_the_users_units():
    parameters = [Range("a", (1e-3, 1.0), "float", None, "log"), UNIT[1]]
    design = strategy(sd.LogPseudoExpectedImprovement, pseudo_points={"b": [0, 1], "a": 0.01})
    client = client_with(design, parameters=parameters, runs=RUNS[:6])
    proposed(client)
    assert last_search(client)[0].pseudo_points.tolist() == [[-2, 0], [-2, 1]]


def test_a_discrete_space_is_run_without_repeats():
    grid = [{"k": k, "n": n} for n in (1, 2) for k in "xyz"]
    design = strategy(sd.LogPosteriorVariance, n_init=3, optimizer_options=None)
    parameters = [KIND, Range("n", (1, 2), "int")]
    client = client_with(design, lambda k, n: ord(k) * n, parameters, grid[1:4])
    assert sorted(map(grid.index, proposed(client, 3))) == [0, 4, 5]
    assert sources(client)[3:] == 3 * ["BoTorch"]


def test_attached_trials_count_and_running_ones_are_pending():
    client = client_with(strategy(sd.LogPosteriorVariance), runs=RUNS[:3])
    client.mark_trial_failed(client.attach_trial(RUNS[3]))
    client.attach_data(client.attach_trial(RUNS[4]), {"cost": -1e6}, progression=1)
    batch = proposed(client, 4)
    assert sources(client)[5:] == ["Sobol", "Sobol", "BoTorch", "BoTorch"]
    criterion = last_search(client)[0]
    running = sorted([point["a"], point["b"]] for point in [RUNS[4], *batch[:3]])
    assert sorted(criterion.X_pending.tolist()) == running
    assert len(criterion.model.train_X) == 3


def test_a_trial_on_a_constraint_is_pending_whatever_is_fixed():
    design = strategy(sd.LogExpectedImprovementForGlobalFit)
    client = client_with(design, runs=RUNS[:6], linear=["a - b <= 0.75"])
    client.attach_trial({"a": 1.0, "b": 0.25 - 1e-12})
    assert proposed(client, a=0.5)[0]["a"] == 0.5
    assert len(last_search(client)[0].X_pending) == 1


def test_q_ei_takes_a_sum_of_krigings_beside_a_running_trial():
    design = strategy(EI, optimizer_options=SMALL | {"raw_samples": 64})
    client = client_with(
        design,
        lambda a, b: {"cost": a * a + (b - 0.5) ** 2, "gain": a},
        objective="1.4*gain - cost",
    )
    client.attach_trial({"a": 0.0, "b": 0.0})
    assert proposed(client) == [pytest.approx({"a": 0.7, "b": 0.5}, abs=0.1)]


def test_sobol_trials_go_on_until_there_are_results():
    client = client_with(strategy(EI, n_init=2), runs=RUNS[:2])
    proposed(client, 2)
    assert sources(client)[2:] == ["Sobol", "Sobol"]


def test_one_trial_of_several_arms_is_spread_out():
    client = client_with(strategy(sd.LogPosteriorVariance))
    run = client._generation_strategy.gen_single_trial(client._experiment, n=2)
    assert math.dist(*(arm.parameters.values() for arm in run.arms)) > 0.1
