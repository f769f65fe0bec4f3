"""The rules for every criterion: shapes, gradients, batches and bad input."""

import pytest
import torch
from botorch.acquisition import AcquisitionFunction
from criteria_support import CRITERIA, MODELS, RUNS, SAMPLE, each, make_model, value_and_gradient
from math_support import assert_close, response

import seqdesign_torch as sd
from seqdesign_torch.numerics import chunks

on_both_models = pytest.mark.parametrize("kind", MODELS)
for_every_criterion = pytest.mark.parametrize("case", CRITERIA, ids=str)


def test_every_exported_criterion_has_joined():
    exported = {name: getattr(sd, name) for name in sd.__all__}
    criteria = {
        name
        for name, value in exported.items()
        if isinstance(value, type) and issubclass(value, AcquisitionFunction)
    }
    assert criteria == {case.name for case in CRITERIA}


@on_both_models
@pytest.mark.parametrize("case", each(lambda case: case.smooth), ids=str)
def test_gradcheck(case, kind):
    criterion = case.build(make_model(kind))
    # Given L at a dozen values of one control, so little variance is left that the integrated EI
    # has only nine digits.
    step = 1e-4 if case.columns == 1 else 1e-6

    def check(X):
        slope = float(value_and_gradient(criterion, X)[1].abs().max())
        assert slope > 0
        assert torch.autograd.gradcheck(criterion, X.requires_grad_(), eps=step, atol=1e-5 * slope)

    check(case.points(1))
    # Above two points the gradient of q-EI is that of the true value, not of its lattice sum.
    if "best_f" not in case.options:
        criterion.set_X_pending(case.points(1, seed=3))
    check(case.points(2))


@on_both_models
@for_every_criterion
@pytest.mark.parametrize("q", [1, 2])
def test_any_batch_shape_equals_a_loop_over_rows(case, kind, q):
    criterion, X = case.build(make_model(kind)), case.points(2, 1, 2, q)
    value, gradient = value_and_gradient(criterion, X)
    rows = [value_and_gradient(criterion, row) for row in X.flatten(0, 2)]
    assert_close(value, torch.cat([row[0] for row in rows]).view(2, 1, 2))
    assert_close(gradient, torch.stack([row[1] for row in rows]).view_as(X), 1e-5)
    assert criterion(X[:0]).shape == (0, 1, 2)


@for_every_criterion
def test_chunks_change_nothing(case, monkeypatch):
    criterion, X = case.build(make_model("kriging")), case.points(3, 2)
    whole = value_and_gradient(criterion, X)
    monkeypatch.setitem(chunks.CHUNK_ELEMENTS, "cpu", 4096)
    monkeypatch.setattr(criterion, "_row_cost", lambda q: 4096)
    for actual, expected in zip(value_and_gradient(criterion, X), whole, strict=True):
        assert_close(actual, expected, 1e-5)


@on_both_models
@for_every_criterion
def test_finite_on_a_run_on_a_sample_point_and_far_away(case, kind):
    X = torch.cat([RUNS[:2], SAMPLE[:2], RUNS[:1] + 50, RUNS[:1] - 1e6])[:, None, : case.columns]
    criterion = case.build(make_model(kind))
    results = [*value_and_gradient(criterion, X), *value_and_gradient(criterion, X.repeat(1, 2, 1))]
    criterion.set_X_pending(X[[0, 2, 2], 0])
    results += value_and_gradient(criterion, X)
    assert all(result.isfinite().all() for result in results)


@on_both_models
@pytest.mark.parametrize("case", each(lambda case: case.greedy), ids=str)
def test_a_batch_is_the_mean_of_its_greedy_values(case, kind):
    X, model = case.points(4), make_model(kind)
    criterion = case.build(model, X_pending=X[:1])
    joint, greedy = criterion(X[1:]), []
    for j in range(1, 4):
        criterion.set_X_pending(X[:j])
        greedy.append(criterion(X[j : j + 1]))
    greedy = torch.cat(greedy)
    if case.name.startswith("Log"):
        sign = -1 if "Error" in case.name else 1
        joint, greedy = (sign * joint).exp(), (sign * greedy).exp()
    assert_close(joint[0], greedy.mean(), 1e-6)


@for_every_criterion
def test_pending_points_count_and_can_be_cleared(case):
    criterion, X = case.build(make_model("kriging")), case.points(3, 1)
    before = criterion(X)
    criterion.X_pending = X[0] + 0.05
    assert torch.equal(criterion.X_pending, X[0] + 0.05)
    assert criterion(X)[0] != before[0]
    criterion.set_X_pending(None)
    assert criterion.X_pending is None
    assert torch.equal(criterion(X), before)


@pytest.mark.parametrize("case", each(lambda case: "Log" in case.name), ids=str)
def test_a_log_form_is_the_logarithm_and_says_so(case):
    model, X = make_model("kriging"), case.points(4, 1)
    criterion = case.build(model)
    assert criterion._log
    for plain in each(lambda other: other.name == case.name.replace("Log", "")):
        sign = -1 if "Error" in case.name else 1
        assert_close(sign * (sign * criterion(X)).exp(), plain.build(model)(X))


@for_every_criterion
@pytest.mark.parametrize("constant", [0.0, 7.0])
def test_constant_outputs_keep_it_finite(case, constant):
    criterion = case.build(sd.Kriging(RUNS, 0 * response(RUNS) + constant), 0.0, constant)
    assert all(x.isfinite().all() for x in value_and_gradient(criterion, case.points(3, 2)))


@for_every_criterion
def test_bad_points_are_named(case):
    criterion = case.build(make_model("kriging"))
    for X in (torch.zeros(4, 1, 3), torch.zeros(2), torch.zeros(4, 0, case.columns)):
        with pytest.raises(ValueError, match="X must have shape"):
            criterion(X.double())
    with pytest.raises(ValueError, match="X_pending must have shape"):
        criterion.set_X_pending(torch.zeros(1, 3))
    with pytest.raises(ValueError, match="X_pending has NaN"):
        criterion.set_X_pending(case.points(1) * torch.nan)
    with pytest.raises(ValueError, match="model is a Linear"):
        case.build(torch.nn.Linear(2, 1))
