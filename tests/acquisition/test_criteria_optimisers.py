"""The rules for every criterion: BoTorch's optimisers, and the output's units."""

import pytest
import torch
from botorch.optim import optimize_acqf, optimize_acqf_discrete, optimize_acqf_mixed
from criteria_support import CRITERIA, MODELS, each, make_model
from math_support import assert_close, double

pytestmark = [
    pytest.mark.parametrize("kind", MODELS),
    # BoTorch hands its initialiser's options on to SciPy.
    pytest.mark.filterwarnings("ignore:Unknown solver options"),
]
SHORT = {"num_restarts": 1, "raw_samples": 8, "options": {"maxiter": 2, "seed": 0}}
ONCE = {"retry_on_optimization_warning": False}


@pytest.fixture(autouse=True)
def _seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


@pytest.mark.parametrize("case", CRITERIA, ids=str)
def test_runs_in_every_optimiser(case, kind):
    criterion, bounds = case.build(make_model(kind)), case.bounds

    def check(X, value):
        assert ((bounds[0] <= X) & (bounds[1] >= X)).all()
        assert criterion.X_pending is None
        assert_close(value, criterion(X)[0], 1e-6, 1e-12)
        return X

    assert check(*optimize_acqf(criterion, bounds, 2, **SHORT, **ONCE)).shape == (2, case.columns)
    X = check(*optimize_acqf(criterion, bounds, 1, fixed_features={0: 0.5}, **SHORT, **ONCE))
    assert X[0, 0] == 0.5

    below = [(torch.arange(case.columns), -torch.ones_like(bounds[0]), -2.5)]
    # BoTorch's sampler of the polytope is slow to warm up, and is not what is tested.
    quick = SHORT | {"options": SHORT["options"] | {"n_burnin": 10, "n_thinning": 1}}
    X = check(*optimize_acqf(criterion, bounds, 1, inequality_constraints=below, **quick, **ONCE))
    assert X.sum() <= 2.5 + 1e-6

    levels = [{0: 0.0}, {0: 2.0}]
    X = check(
        *optimize_acqf_mixed(criterion, bounds, 2, fixed_features_list=levels, **SHORT, **ONCE)
    )
    assert set(X[:, 0].tolist()) <= {0.0, 2.0}

    choices = case.points(12)
    X, _ = optimize_acqf_discrete(criterion, 2, choices)
    assert torch.equal(X[0], choices[criterion(choices[:, None]).argmax()])
    assert not torch.equal(X[0], X[1])


@pytest.mark.parametrize("case", CRITERIA, ids=str)
def test_four_pending_and_five_new_points_are_distinct(case, kind):
    pending = case.points(4, seed=3)
    criterion = case.build(make_model(kind), X_pending=pending)
    # Every step starts from the best of the same points, so only the pending ones can part them.
    options = SHORT | {"raw_samples": 16, "options": SHORT["options"] | {"topn": True}}
    X, _ = optimize_acqf(criterion, case.bounds, 5, sequential=True, **options, **ONCE)
    # With noise, a run very near another can be the best one.
    assert torch.pdist(torch.cat([pending, X])).min() > (1e-4 if kind == "stock" else 1e-3)
    assert torch.equal(criterion.X_pending, pending)


@pytest.mark.parametrize("case", each(lambda case: case.optimised), ids=str)
def test_the_units_of_the_output_do_not_move_the_choice(case, kind):
    def choice(scale, shift):
        criterion, raw = (
            case.build(make_model(kind, scale, shift), scale, shift),
            case.points(16, 1),
        )
        start = raw[criterion(raw).argmax()][None]
        options = {"batch_initial_conditions": start, "options": {"maxiter": 8}}
        return start[0], optimize_acqf(criterion, case.bounds, 1, 1, **options, **ONCE)[0]

    start, expected = choice(1.0, 0.0)
    assert not case.smooth or (expected - start).norm() > 2e-3
    for scale, shift in double([[1e6, 0], [1e-6, 0], [1, 1e6]]).tolist():
        assert_close(choice(scale, shift)[1], expected, 0, 1e-3)
