"""A criterion in the user's own `GeneratorSpec`, with options in the units of Ax's model."""

import pytest
import torch
from ax_support import KIND, RUNS, SMALL, UNIT, WIDTH, Client, bowl, client_with, proposed
from botorch.exceptions.errors import UnsupportedError
from math_support import unit_points

import seqdesign_torch as sd
from seqdesign_torch.errors import InputWarning


def own_strategy(criterion, surrogate=sd.Kriging, **options):
    from ax.adapter.registry import Generators
    from ax.generation_strategy.generation_node import GenerationNode
    from ax.generation_strategy.generation_strategy import GenerationStrategy
    from ax.generation_strategy.generator_spec import GeneratorSpec
    from ax.generators.torch.botorch_modular.surrogate import ModelConfig, SurrogateSpec

    settings = {"botorch_acqf_class": criterion, "botorch_acqf_options": options}
    settings["surrogate_spec"] = SurrogateSpec(model_configs=[ModelConfig(surrogate)])
    search = {"model_gen_options": {"optimizer_kwargs": SMALL}}
    spec = GeneratorSpec(Generators.BOTORCH_MODULAR, settings, search)
    return GenerationStrategy(nodes=[GenerationNode("design", [spec])])


def test_q_ei_minimises_on_axs_own_model():
    (point,) = proposed(client_with(own_strategy(sd.qLogAnalyticExpectedImprovement, None)))
    assert bowl(**point) - 5 < (min(bowl(**run) for run in RUNS) - 5) / 2


def test_a_client_runs_where_the_quantile_is_decided():
    design = own_strategy(sd.LogQuantileVariance, X_mc=0.6 + 0.3 * unit_points(30, 2), alpha=0.9)
    assert min(proposed(client_with(design, runs=RUNS[:6]))[0].values()) > 0.55


def test_a_client_with_an_environment_is_saved_and_loaded(tmp_path):
    environment = sd.Environment([1], [0.2, 0.5, 0.8], [1, 2, 4])
    design = own_strategy(sd.LogIntegratedExpectedImprovement, environment=environment)
    client_with(design).save_to_json_file(str(tmp_path / "client.json"))
    client = Client.load_from_json_file(str(tmp_path / "client.json"))
    settings = client._generation_strategy.current_node.generator_spec.generator_kwargs
    assert settings["botorch_acqf_options"]["environment"].describe() == environment.describe()
    client._random_seed = 0
    assert proposed(client)[0]["a"] == pytest.approx(0.3, abs=0.1)


def test_a_sample_in_the_units_of_a_choice_that_ax_logs_is_refused():
    runs = [{"w": 2.0 ** (i % 5), "b": run["b"]} for i, run in enumerate(RUNS[:5])]
    X_mc = torch.tensor([list(run.values()) for run in runs])
    design = own_strategy(sd.LogQuantileVariance, X_mc=X_mc, alpha=0.5)
    with pytest.raises(ValueError, match="X_mc runs from 1 to 16 in column 0, outside Ax's box"):
        proposed(client_with(design, lambda w, b: w + b, [WIDTH, UNIT[1]], runs))


def test_an_environment_on_a_one_hot_column_is_refused():
    design = own_strategy(sd.LogIntegratedExpectedImprovement, environment=sd.Environment([2], [1]))
    runs = [{"k": "xyz"[i % 3], **run} for i, run in enumerate(RUNS[:3])]
    with pytest.raises(ValueError, match="only a part of the choice 'k'"):
        proposed(client_with(design, bowl, [KIND, *UNIT], runs))


def test_a_threshold_on_a_standardised_output_is_refused_or_warned_of():
    def propose(threshold):
        design = own_strategy(sd.LogExcursionVariance, X_mc=unit_points(20, 2), threshold=threshold)
        return proposed(client_with(design, runs=RUNS[:3]))

    with pytest.raises(ValueError, match="threshold is compared with an output that Ax standard"):
        propose(30.0)
    with pytest.warns(InputWarning, match="not in your units"):
        propose(0.5)


def test_two_objectives_are_not_added_up():
    design = own_strategy(sd.qLogAnalyticExpectedImprovement, None)
    client = client_with(design, lambda a, b: {"cost": a, "mass": b - a}, objective="-cost, -mass")
    with pytest.raises(UnsupportedError, match="objective lists several metrics"):
        proposed(client)
