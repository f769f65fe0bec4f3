"""The closed-form q-EI criteria on real models, against BoTorch's own criteria."""

import math

import pytest
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.exceptions.errors import UnsupportedError
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.deterministic import GenericDeterministicModel
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from botorch.models.transforms import Log
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.test_functions import Hartmann
from botorch.utils.transforms import standardize
from torch.quasirandom import SobolEngine

from seqdesign_torch import (
    Kriging,
    constant_liar_mix,
    qAnalyticExpectedImprovement,
    qLogAnalyticExpectedImprovement,
)


def points(n, seed, dim=2):
    return SobolEngine(dim, scramble=True, seed=seed).draw(n, dtype=torch.float64)


RUNS = points(8, 0)
Y = (5 * RUNS).sin().sum(1, keepdim=True)
BEST = Y.max()


def kriging(dtype=torch.float64):
    return Kriging(RUNS.to(dtype), Y.to(dtype), lengthscale=0.3, variance=2.0)


def simulated(model, X, best, sign=1, transform=None):
    with torch.no_grad():
        posterior = model.posterior(X[None], posterior_transform=transform)
        draws = SobolQMCNormalSampler(torch.Size([2**16]), seed=0)(posterior)[..., 0]
    return (sign * (draws - best)).amax(-1).clamp_min(0).mean().item()


def with_slope(criterion, X):
    X = X.clone().requires_grad_()
    value = criterion(X)
    return value.detach(), torch.autograd.grad(value.sum(), X)[0]


def ensemble():
    with torch.random.fork_rng():
        model = EnsembleMapSaasSingleTaskGP(RUNS, Y, num_taus=3, taus=Y.new_tensor([0.1, 1, 10]))
    model.covar_module.base_kernel.lengthscale = 0.1 + points(3, 1)[:, None]
    model.covar_module.outputscale = Y.new_tensor([0.5, 1, 3])
    return model.eval()


@pytest.mark.parametrize("maximize", [True, False])
@pytest.mark.parametrize("build", [kriging, lambda: SingleTaskGP(RUNS, Y), ensemble])
def test_values_match_simulation(build, maximize):
    model, X, sign = build(), points(5, 2), 1 if maximize else -1
    options = {"maximize": maximize, "X_pending": X[3:]}
    value = qAnalyticExpectedImprovement(model, 0.5, **options)(X[:3]).item()
    assert value == pytest.approx(simulated(model, X, 0.5, sign), rel=1e-3)
    log = qLogAnalyticExpectedImprovement(model, 0.5, **options)(X[:3]).item()
    assert log == pytest.approx(math.log(value))


@pytest.mark.parametrize("listed", [False, True])
def test_a_posterior_transform_joins_several_outputs(listed):
    both = torch.cat([Y, RUNS[:, :1]], 1)
    parts = [SingleTaskGP(RUNS, y) for y in both.split(1, 1)]
    model, X = ModelListGP(*parts) if listed else SingleTaskGP(RUNS, both), points(3, 2)
    transform = ScalarizedPosteriorTransform(Y.new_tensor([1, -2]))
    value = qAnalyticExpectedImprovement(model, 0.0, posterior_transform=transform)(X).item()
    assert value == pytest.approx(simulated(model, X, 0.0, transform=transform), rel=1e-3)
    with pytest.raises(UnsupportedError, match="posterior_transform"):
        qAnalyticExpectedImprovement(model, 0.0)


def test_one_point_is_botorch_log_ei():
    model, X = kriging(), points(20, 3)[:, None]
    ours = with_slope(qLogAnalyticExpectedImprovement(model, BEST), X)
    torch.testing.assert_close(ours, with_slope(LogExpectedImprovement(model, BEST), X))


@pytest.mark.parametrize("q", [2, 3, 4])
@pytest.mark.parametrize("kind", [qAnalyticExpectedImprovement, qLogAnalyticExpectedImprovement])
def test_gradcheck(kind, q):
    assert torch.autograd.gradcheck(kind(kriging(), BEST), points(q, 4).requires_grad_())


@pytest.mark.parametrize(("dtype", "rel"), [(torch.float64, 1e-6), (torch.float32, 2e-3)])
@pytest.mark.parametrize("q", [1, 2, 3])
def test_a_point_that_adds_nothing_gives_the_smaller_batch(q, dtype, rel):
    criterion, X = qAnalyticExpectedImprovement(kriging(dtype), BEST), points(q, 5).to(dtype)
    extras = torch.stack([X[0], X[0] + 1e-9, RUNS[Y.argmax()], RUNS[Y.argmin()]]).to(dtype)
    value, slope = with_slope(criterion, torch.cat([X.expand(4, -1, -1), extras[:, None]], 1))
    # Kriging's nugget leaves the best run an EI of its own, which the batch inherits.
    own = criterion(extras[2:3]).item()
    assert own < 1e-6
    smaller = criterion(X).item()
    assert value[[0, 1, 3]].tolist() == pytest.approx([smaller] * 3, rel=rel)
    assert smaller * (1 - rel) < value[2] < smaller * (1 + rel) + own
    assert slope.isfinite().all()


@pytest.mark.parametrize(("dtype", "rel"), [(torch.float64, 1e-4), (torch.float32, 3e-3)])
def test_points_closing_in_never_leave_the_true_value(dtype, rel):
    X, gaps = points(2, 5), torch.logspace(-10, -4, 25, dtype=torch.float64)[:, None, None]
    cluster = X[0] + gaps * Y.new_tensor([[1, 1], [2, 2], [-1, 0.5]])
    batches = torch.cat([X.expand(25, -1, -1), cluster], 1).to(dtype)
    value, slope = with_slope(qAnalyticExpectedImprovement(kriging(dtype), BEST), batches)
    smaller = qAnalyticExpectedImprovement(kriging(), BEST)(X)
    # The cluster can add no more than the spread of its outputs, which is under 20 gaps.
    assert ((value - smaller).abs() < rel * smaller + 20 * gaps[:, 0, 0]).all()
    assert slope.isfinite().all()


def test_the_log_can_be_climbed_40_deviations_below():
    model, X = kriging(), points(4, 6)
    posterior = model.posterior(X)
    best = (posterior.mean + 40 * posterior.variance.sqrt()).max()
    criterion = qLogAnalyticExpectedImprovement(model, best)
    value, slope = with_slope(criterion, X)
    assert -815 < value < -800
    step = 1e-6 * slope / slope.norm()
    rise = (criterion(X + step) - criterion(X - step)) / 2e-6
    assert rise.item() == pytest.approx(slope.norm().item(), rel=1e-3)
    assert rise > 10


def test_a_criterion_follows_to():
    criterion, X = (
        qAnalyticExpectedImprovement(kriging(), BEST, X_pending=RUNS[:1] / 2),
        points(3, 2),
    )
    double = criterion(X)
    torch.testing.assert_close(criterion.to(torch.float32)(X.float()), double.float())


def test_joint_optimize_acqf_beats_constant_liar():
    X, bounds = points(50, 0, 6), Y.new_tensor([[0] * 6, [1] * 6])
    model = Kriging(X, Hartmann(6, negate=True)(X).log()).fit()
    criterion = qLogAnalyticExpectedImprovement(model, model.train_Y.max())
    with torch.random.fork_rng():
        torch.manual_seed(0)
        _, value = optimize_acqf(criterion, bounds, 6, num_restarts=8, raw_samples=256)
    assert value > criterion(constant_liar_mix(model, bounds, 6))


def test_twenty_points_is_the_limit():
    model, X = kriging(), points(21, 7)
    criterion = qAnalyticExpectedImprovement(model, BEST, X_pending=X[:15])
    assert criterion(X[15:20]).item() == pytest.approx(simulated(model, X[:20], BEST), rel=2e-3)
    with pytest.raises(ValueError, match="qLogExpectedImprovement"):
        criterion(X[15:])
    with pytest.raises(ValueError, match="qLogExpectedImprovement"):
        criterion.set_X_pending(X[:20])


def test_other_models_are_refused():
    model = GenericDeterministicModel(lambda X: X[..., :1])
    with pytest.raises(UnsupportedError, match="Gaussian posterior"):
        qAnalyticExpectedImprovement(model, 0.0)(points(2, 1))


@pytest.mark.parametrize("best_f", [math.nan, torch.zeros(2)])
def test_best_f_is_one_finite_number(best_f):
    with pytest.raises(ValueError, match="best_f"):
        qAnalyticExpectedImprovement(kriging(), best_f)


def test_best_f_lies_in_the_domain_of_the_outcome_transform():
    model = SingleTaskGP(RUNS, standardize(Y).exp(), outcome_transform=Log())
    with pytest.raises(ValueError, match="outside the domain of the model's Log"):
        qAnalyticExpectedImprovement(model, 0.0)
