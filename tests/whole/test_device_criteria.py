"""Every criterion on a second device, against the CPU."""

import copy

import pytest
import torch
from botorch.optim import optimize_acqf
from criteria_support import CRITERIA, MODELS, each, make_model, value_and_gradient
from foreign_support import BATCHES, foreign
from math_support import assert_close


def test_the_device_keeps_the_rules_of_cuda(second_device):
    x = torch.ones(2, device=second_device)
    with pytest.raises(RuntimeError, match="device"):
        x + torch.ones(2)
    with pytest.raises(TypeError, match="cpu"):
        x.numpy()


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("case", CRITERIA, ids=str)
def test_values_gradients_and_optima_are_the_cpus(case, kind, second_device):
    X, pending = case.points(3, 2), case.points(1, seed=3)
    on_cpu = case.build(make_model(kind), X_pending=pending)
    expected = value_and_gradient(on_cpu, X)
    criteria = [
        case.build(make_model(kind, device=second_device), X_pending=pending),
        case.build(make_model(kind).to(second_device), X_pending=pending),
        copy.deepcopy(on_cpu).to(second_device),
    ]
    for criterion in criteria:
        found = value_and_gradient(criterion, X.to(second_device))
        for actual, wanted in zip(found, expected, strict=True):
            assert actual.device == second_device
            assert_close(actual, wanted, 1e-4)

    def climbed(criterion, device):
        options = {"batch_initial_conditions": X[:1].to(device), "options": {"maxiter": 3}}
        return optimize_acqf(
            criterion, case.bounds.to(device), 2, 1, **options, retry_on_optimization_warning=False
        )

    for actual, wanted in zip(
        climbed(criteria[1], second_device), climbed(on_cpu, "cpu"), strict=True
    ):
        assert actual.device == second_device
        assert_close(actual, wanted, 1e-3)


@pytest.mark.filterwarnings("ignore:Data .* is not (standardized|contained)")
@pytest.mark.parametrize(
    ("case", "name"),
    [(case, "a batch") for case in each(lambda case: case.optimised)]
    + [(CRITERIA[1], name) for name in ("deep kernel", "variational", "list, summed")],
    ids=str,
)
def test_so_are_those_of_batches_and_other_models(case, name, second_device):
    """Not of tasks, whose kernel needs sparse tensors, which the stand-in lacks."""
    model, options = (BATCHES["stock"](3)[0], {}) if name == "a batch" else foreign(name)[:2]
    X, options = case.points(2, 1, 2), options | {"X_pending": case.points(1, seed=3)}
    on_cpu = case.build(copy.deepcopy(model), **options)
    criteria = [copy.deepcopy(on_cpu).to(second_device)]
    criteria.append(case.build(criteria[0].model, **options))
    expected = value_and_gradient(on_cpu, X)
    for criterion in criteria:
        found = value_and_gradient(criterion, X.to(second_device))
        for actual, wanted in zip(found, expected, strict=True):
            assert actual.device == second_device
            assert_close(actual, wanted, 1e-4)
