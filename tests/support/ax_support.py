"""Small Ax clients. Importing this skips the tests if Ax is not installed."""

import gc

import pytest
from scipy.stats import qmc

pytest.importorskip("ax.api")

from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig

import seqdesign_torch as sd
from seqdesign_torch.ax import generation_strategy

# Ax's modules are so many objects that looking through them for garbage takes seconds.
gc.freeze()

Choice, Range = ChoiceParameterConfig, RangeParameterConfig
UNIT = [Range("a", (0.0, 1.0), "float"), Range("b", (0.0, 1.0), "float")]
KIND = Choice("k", ["x", "y", "z"], "str", is_ordered=False)
WIDTH = Choice("w", [1.0, 2.0, 4.0, 8.0, 16.0], "float", is_ordered=True)  # which Ax logs
RUNS = [{"a": a, "b": b} for a, b in qmc.Halton(2, seed=0).random(10).tolist()]
SMALL = {"num_restarts": 1, "raw_samples": 16, "retry_on_optimization_warning": False}
SMALL["options"] = {"maxiter": 12}


def strategy(criterion, **options):
    defaults = {"n_init": 6, "surrogate": sd.Kriging, "optimizer_options": SMALL}
    return generation_strategy(criterion, **defaults | options)


def bowl(a, b, **_):
    return 5 + 100 * ((a - 0.3) ** 2 + (b - 0.6) ** 2)


def client_with(
    strategy,
    cost=bowl,
    parameters=UNIT,
    runs=RUNS[:8],
    objective="-cost",
    linear=None,
    storage=None,
):
    """`cost` gives that metric, or a dict of several."""
    client = Client(storage, random_seed=0)
    client.configure_experiment(parameters, linear, name="e")
    client.configure_optimization(objective)
    client.set_generation_strategy(strategy)
    for run in runs:
        y = cost(**run)
        client.complete_trial(client.attach_trial(run), y if isinstance(y, dict) else {"cost": y})
    return client


def proposed(client, count=1, **fixed):
    return list(client.get_next_trials(count, fixed or None).values())


def sources(client):
    """The generator of each trial, which is None for an attached one."""
    return [trial.generator_run._generator_key for trial in client._experiment.trials.values()]


def last_search(client):
    """The criterion that Ax last built, its options, and the names of its columns."""
    adapter = client._generation_strategy.adapter
    search = adapter.generator._acquisition
    return search.acqf, search.botorch_acqf_classes_with_options[0][1], adapter.parameters
