"""The batch strategies, against grids searched on models rebuilt from scratch."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.kernels import ScaleKernel
from scipy import stats
from torch.quasirandom import SobolEngine

from seqdesign_torch import Kriging, qAnalyticExpectedImprovement
from seqdesign_torch.inputs.parsing import as_inputs
from seqdesign_torch.inputs.space import Space
from seqdesign_torch.search.batches import STRATEGIES

each_strategy = pytest.mark.parametrize("name", STRATEGIES)
BOX = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
RUNS = SobolEngine(2, scramble=True, seed=0).draw(8, dtype=torch.float64)
Y = (5 * RUNS).sin().sum(1)
LINE = BOX.new_tensor([[0], [10]])
LINE_RUNS = BOX.new_tensor([[1.5], [3], [6.5], [9]])
GRID = torch.linspace(0, 10, 2001, dtype=torch.float64)[:, None, None]


def plane(y=Y, **options):
    return Kriging(RUNS.to(y), y, lengthscale=0.3, variance=2.0, **options)


def line_kriging(X, y):
    return Kriging(X, y, lengthscale=1.5, variance=300.0**2)


def line_stock(X, y):
    """A GP with transforms whose hyperparameters, in the user's units, ignore the data."""
    model = SingleTaskGP(X, y, input_transform=Normalize(1, bounds=LINE))
    offset, scale = model.outcome_transform.means.item(), model.outcome_transform.stdvs.item()
    model.covar_module.lengthscale = 0.1
    model.covar_module = ScaleKernel(model.covar_module).double()
    model.covar_module.outputscale = y.new_tensor((300 / scale) ** 2)
    model.mean_module.constant = y.new_tensor((-500 - offset) / scale)
    model.likelihood.noise = y.new_tensor((10 / scale) ** 2)
    return model.eval()


def exact(model, X, best=None, **options):
    best = model.train_Y.max() if best is None else best
    with torch.no_grad():
        return qAnalyticExpectedImprovement(model, best, **options)(X)


def least_gap(points):
    return torch.pdist(points).min()


@pytest.mark.parametrize("maximize", [True, False])
@pytest.mark.parametrize("build", [line_kriging, line_stock])
@pytest.mark.parametrize("name", ["cl_min", "cl_max", "believer"])
@torch.no_grad()
def test_a_lie_equals_a_rebuilt_model(name, build, maximize):
    X, y, sign = LINE_RUNS, -100 * LINE_RUNS, 1 if maximize else -1
    model, pending = build(X, y), BOX.new_tensor([[5]])
    batch = STRATEGIES[name](model, LINE, 3, maximize=maximize, X_pending=pending)
    best = (sign * model.posterior(X).mean).max()
    told = torch.cat([pending, batch]).split(1)
    for earlier, point in pairwise(told):
        lies = {"cl_min": y.min(), "cl_max": y.max(), "believer": model.posterior(earlier).mean}
        X, y = torch.cat([X, earlier]), torch.cat([y, lies[name].view(1, 1)])
        model = build(X, y)
        best = best.maximum(sign * model.posterior(earlier).mean[0, 0])
        log_ei = LogExpectedImprovement(model, sign * best, maximize=maximize)
        # With noise, the maximum may lie on an earlier point, which is not allowed.
        fresh = (GRID - X[len(LINE_RUNS) :]).abs().amin((1, 2)) > 0.02
        assert log_ei(point) > log_ei(GRID[fresh]).max() - 1e-3


@pytest.mark.parametrize("maximize", [True, False])
def test_each_stepwise_point_maximises_qei(maximize):
    model = line_kriging(LINE_RUNS, 100 * LINE_RUNS.sin())
    batch = STRATEGIES["stepwise"](model, LINE, 3, best_f=50.0, maximize=maximize)
    for k in range(3):
        options = {"best": 50.0, "maximize": maximize, "X_pending": batch[:k]}
        on_grid = exact(model, GRID[::4], **options).max()
        assert exact(model, batch[k : k + 1], **options) > on_grid * (1 - 1e-4)


def test_joint_finds_the_best_pair():
    model = line_kriging(LINE_RUNS, 100 * LINE_RUNS.sin())
    pairs = torch.combinations(GRID[::20, 0, 0])[..., None]
    assert exact(model, STRATEGIES["joint"](model, LINE, 2)) >= exact(model, pairs).max() - 1e-6


@pytest.mark.parametrize("maximize", [True, False])
def test_mix_is_the_better_liar_and_joint_beats_all(maximize):
    model, best = plane(), Y.max() if maximize else Y.min()
    value = {
        name: exact(model, choose(model, BOX, 4, maximize=maximize), best, maximize=maximize)
        for name, choose in STRATEGIES.items()
    }
    assert value["cl_mix"] == max(value["cl_min"], value["cl_max"])
    assert value.pop("joint") > max(value.values())


@each_strategy
def test_seeded_and_free_of_the_global_random_state(name):
    state = torch.get_rng_state()
    first, second = (STRATEGIES[name](plane(), BOX, 2, seed=3) for _ in range(2))
    assert torch.equal(first, second)
    assert torch.equal(state, torch.get_rng_state())


@each_strategy
@pytest.mark.parametrize("case", ["flat", "noisy corner", "hopeless", "float32"])
def test_points_are_distinct_and_in_the_box(name, case):
    model, options = {
        "flat": lambda: (plane(0 * Y), {}),
        "noisy corner": lambda: (plane(50 * RUNS.sum(1), trend="linear", noise_variance=4.0), {}),
        "hopeless": lambda: (plane(), {"best_f": 1e4}),
        "float32": lambda: (plane(Y.float()), {}),
    }[case]()
    pending = torch.stack([BOX[1], RUNS[0]])
    batch = STRATEGIES[name](model, BOX, 3, X_pending=pending, **options)
    assert (batch.shape, batch.dtype) == ((3, 2), model.train_X.dtype)
    assert ((batch >= 0) & (batch <= 1)).all()
    assert least_gap(torch.cat([batch, BOX[1:], RUNS])) > 1e-6


@torch.no_grad()
def test_with_noise_the_threshold_is_a_posterior_mean():
    model = plane(noise_variance=1.0)
    log_ei = LogExpectedImprovement(model, model.posterior(RUNS).mean.max())
    point = STRATEGIES["joint"](model, BOX, 1)
    grid = torch.cartesian_prod(*[torch.linspace(0, 1, 101).double()] * 2)[:, None]
    assert log_ei(point) > log_ei(grid).max() - 1e-5
    assert (point - STRATEGIES["joint"](model, BOX, 1, best_f=Y.max())).norm() > 1e-3


@each_strategy
def test_a_space_is_honoured(name):
    # The runs lie off the listed values, as imported ones may.
    listed = stats.rv_discrete(values=([0.25, 0.75], [0.5, 0.5]))()
    space = replace(
        Space.of(as_inputs({"a": (0, 1), "b": listed}), 0),
        contains=lambda X: X[..., 0] >= 0.2,
        log_weight=lambda X: -1e4 * (X[..., 0] - 0.5).clamp_min(0) ** 2,
    )
    batch = STRATEGIES[name](plane(), space, 3)
    assert ((batch[:, 0] >= 0.2) & (batch[:, 0] < 0.52)).all()
    assert set(batch[:, 1].tolist()) <= {0.25, 0.75}


def test_too_few_listed_points_is_an_error():
    space = Space.of(as_inputs(BOX.repeat(2, 1)), 0)
    assert least_gap(STRATEGIES["joint"](plane(), space, 2)) > 1
    with pytest.raises(ValueError, match="only 2 points"):
        STRATEGIES["joint"](plane(), space, 3)


def test_past_twenty_points():
    model, pending = plane(), SobolEngine(2, scramble=True, seed=1).draw(19, dtype=torch.float64)
    batches = {name: f(model, BOX, 3, X_pending=pending) for name, f in STRATEGIES.items()}
    draws = torch.from_numpy(np.random.default_rng(0).normal(size=(100_000, 22)))
    value = {}
    for name, batch in batches.items():
        normal = model.posterior(torch.cat([pending, batch])).distribution
        outputs = normal.mean + draws @ torch.linalg.cholesky(normal.covariance_matrix).T
        value[name] = (outputs.amax(1) - Y.max()).clamp_min(0).mean()
    assert value["cl_mix"] == max(value["cl_min"], value["cl_max"])
    assert min(value["joint"], value["stepwise"]) > value["cl_mix"]


@pytest.mark.parametrize(
    "change",
    [{"q": 0}, {"bounds": LINE}, {"best_f": float("nan")}, {"X_pending": LINE}, {"seed": -1}],
)
def test_bad_arguments_are_named(change):
    with pytest.raises(ValueError, match=f"^{next(iter(change))} must"):
        STRATEGIES["joint"](plane(), **{"bounds": BOX, "q": 2, **change})
