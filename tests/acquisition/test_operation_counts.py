"""What would slow a GPU, counted on the CPU: operations and host synchronisations in a call."""

import runpy
from pathlib import Path

import pytest
import torch
from criteria_support import CRITERIA, make_model, value_and_gradient

import seqdesign_torch as sd

METERS = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "meters.py"))
# Operations and synchronisations for single points with gradient, with some room to spare.
CEILINGS = {
    "QuantileProbability": (1250, 13),
    "QuantileVariance": (560, 6),
    "KnowledgeGradient": (560, 6),
    "Analytic": (500, 8),
}
OTHERS = (420, 0)


def counts(criterion, X):
    return METERS["cuda_counts"](lambda: value_and_gradient(criterion, X))


def assert_flat_and_low(criterion, X, tenth):
    few, many = counts(criterion, X[:tenth]), counts(criterion, X[: 10 * tenth])
    assert many.operations <= 1.5 * few.operations
    assert many.waits <= 1.5 * few.waits
    if X.shape[1] == 1:
        name = type(criterion).__name__
        operations, waits = next((c for key, c in CEILINGS.items() if key in name), OTHERS)
        assert many.operations <= operations
        assert many.waits <= waits


@pytest.mark.parametrize(
    "read",
    [float, torch.Tensor.nonzero, lambda x: x.tolist(), lambda x: x.numpy(), lambda x: x[x > 0]],
)
def test_the_meter_sees_each_kind_of_wait(read):
    x = torch.ones(1)
    assert METERS["cuda_counts"](lambda: read(x)).waits == 1


def test_the_meter_counts_the_backward_pass_and_no_views():
    x = torch.ones(4, requires_grad=True)
    assert METERS["cuda_counts"](lambda: x.view(2, 2).T.sin()) == (1, 0)
    assert METERS["cuda_counts"](lambda: x.sin().sum().backward()).operations >= 4


@pytest.mark.parametrize("q", [1, 3])
@pytest.mark.parametrize("case", CRITERIA, ids=str)
def test_ten_times_the_candidates_cost_hardly_more_calls(case, q):
    criterion = case.build(make_model("kriging"), X_pending=case.points(1, seed=3))
    assert_flat_and_low(criterion, case.points(100, q), 10)


@pytest.mark.parametrize("kind", [sd.QuantileVariance, sd.QuantileProbability])
def test_so_too_with_a_sample_of_the_usual_size(kind):
    torch.manual_seed(0)
    runs, X_mc, X = (torch.rand(n, 4, dtype=torch.float64) for n in (60, 3000, 100))
    model = sd.Kriging(runs, (6 * runs).sin().sum(1), lengthscale=0.6, variance=2.0)
    assert_flat_and_low(kind(model, X_mc, 0.9), X[:, None], 10)


@pytest.mark.parametrize("kind", [sd.QuantileVariance, sd.LogWeightedIntegratedVariance])
def test_memory_does_not_grow_with_the_candidates(kind, monkeypatch):
    monkeypatch.setitem(METERS["CHUNK_ELEMENTS"], "cpu", 2**12)
    torch.manual_seed(0)
    runs, X_mc, X = (torch.rand(n, 4, dtype=torch.float64) for n in (20, 1000, 160))
    model = sd.Kriging(runs, runs.sum(1).sin(), lengthscale=0.6, variance=2.0)
    criterion = kind(model, X_mc, 0.9) if kind is sd.QuantileVariance else kind(model, X_mc)
    few, many = (
        METERS["peak_megabytes"](METERS["gradient"](criterion, part[:, None]), X.device)
        for part in (X[:32], X)
    )
    assert 0 < many < 1.5 * few
