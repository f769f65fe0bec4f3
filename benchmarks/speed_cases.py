"""The models, criteria and candidates that `speed.py` times."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
import speed_baselines as baselines
import torch
from meters import Call, sized, value
from torch import Tensor

import seqdesign_torch as sd
from seqdesign_torch.inputs.parsing import as_inputs
from seqdesign_torch.problems import PROBLEMS

ALPHA, CANDIDATES = 0.05, 300


class Baseline(NamedTuple):
    name: str
    call: Call
    candidates: float  # how many the call is worth


class Work(NamedTuple):
    name: str
    criterion: Callable[[Tensor], Tensor]
    X: Tensor
    baselines: tuple[Baseline, ...] = ()


def sample(problem: str, size: int, seed: int, device: torch.device) -> Tensor:
    """Every size of the work comes from here, and so shrinks for a tiny run."""
    distribution = as_inputs(PROBLEMS[problem].inputs)
    return distribution.sample(
        sized(size, min(size, 18 + size // 100, 400)), np.random.default_rng(seed)
    ).to(device)


@cache
def fitted(problem: str, runs: int, device: torch.device) -> sd.Kriging:
    X = sample(problem, runs, 0, device)
    return sd.Kriging(X, PROBLEMS[problem](X.cpu()).to(device)).fit()


def promising(model: sd.Kriging, pool: Tensor, count: int) -> Tensor:
    """`count x 1 x d` points of the pool, drawn with weights φ((estimate - mean) / sd)."""
    points = model.moments.project_sample(pool)
    keys = -0.5 * (points.mean - points.mean.quantile(ALPHA)).square() / points.variance
    keys += keys.new_tensor(np.random.default_rng(0).gumbel(size=len(keys)))
    return pool[keys.topk(sized(count, min(count, 24))).indices.sort().values, None]


def require_agreement(ours: Tensor, theirs: Tensor, tolerance: float) -> None:
    """A baseline that computed something else would say nothing."""
    error = float((ours - theirs.to(ours)).abs().max() / ours.abs().max())
    if not error < tolerance:
        raise RuntimeError(f"The baseline differs from the library by {error:.1e}.")


def _variance(size: int, X: Tensor, stride: int) -> Work:
    model = fitted("hartman4", 60, X.device)
    criterion = sd.QuantileVariance(model, sample("hartman4", size, 1, X.device), ALPHA)
    b, slopes = (x.cpu().numpy() for x in criterion.lines(X[::stride, 0]))

    def walk(count: int | None = None) -> list[float]:
        return [baselines.algorithm_1(b, a, criterion.rank) for a in slopes[:count]]

    def covariances() -> None:
        for part in X.split(len(X) if X.is_cuda else 2**18 // size):
            criterion._slopes(part)

    require_agreement(criterion(X[: 2 * stride : stride]), torch.tensor(walk(2)), 1e-3)
    rivals = Baseline("Algorithm 1", walk, len(slopes)), Baseline("Floor", covariances, len(X))
    return Work(f"J^Var, l = {size:,}", criterion, X, rivals)


def quantile_work(device: torch.device) -> Iterator[Work]:
    model, X_mc = fitted("hartman4", 60, device), sample("hartman4", 3000, 1, device)
    X = promising(model, sample("hartman4", 2**15, 2, device), CANDIDATES)
    yield (variance := _variance(3000, X, 1))
    yield _variance(30_000, X, 20)
    criterion = sd.QuantileProbability(model, X_mc, ALPHA)
    (b, a), (index, ends) = criterion.lines(X[0]), criterion.segments(X[0])
    variances = model.moments.project_sample(X_mc).variance
    arguments = baselines.bvnu_arguments(b, a[0], variances, index[0], ends[0])
    share = arguments.shape[1] / baselines.BVNU_VALUES
    bvnu = (Baseline("1.5 million `bvnu`", lambda: baselines.bvnu_in_chunks(arguments), share),)
    yield Work("J^prob, quadrature", criterion, X, bvnu)
    closed = sd.QuantileProbability(model, X_mc, ALPHA, method="bivariate")
    yield Work("J^prob, bivariate", closed, X[::50], bvnu)
    excursion = sd.ExcursionVariance(model, X_mc, float(criterion.estimate))
    rival = Baseline("J^Var", value(variance.criterion, X), len(X))
    yield Work("Excursion variance", excursion, X, (rival,))


def integrated_work(device: torch.device) -> Iterator[Work]:
    free, given = fitted("integrated_hartman6", 82, device), PROBLEMS["integrated_hartman6"]
    assert given.environment is not None
    environment = sd.Environment([2, 4], given.environment.points, given.environment.weights)
    # With its variance given, the model has the normal EI that the baseline computes.
    fixed = {"lengthscale": free.lengthscale, "variance": free.variance}
    model = sd.Kriging(free.train_X, free.train_Y, **fixed)
    rows = sample("integrated_hartman6", CANDIDATES, 1, device)[:, None]
    controls = rows[..., [0, 1, 3, 5]]
    criterion = sd.IntegratedExpectedImprovement(model, environment, maximize=False)
    few = controls[criterion(controls).topk(16).indices]

    def joint() -> Tensor:
        return baselines.joint_integrated_ei(model, environment, few[:, 0])

    require_agreement(criterion(few), joint(), 0.1)
    yield Work("Integrated EI", criterion, controls, (Baseline("Joint posterior", joint, 16),))
    yield Work("Prediction error", sd.IntegratedPredictionError(model, environment), rows)


def emulation_work(device: torch.device) -> Iterator[Work]:
    model, X_mc = fitted("hartman4", 60, device), sample("hartman4", 3000, 1, device)
    X = sample("hartman4", CANDIDATES, 2, device)[:, None]
    yield Work("PEI", sd.LogPseudoExpectedImprovement(model, torch.stack(X_mc.aminmax(dim=0))), X)
    yield Work("Weighted variance", sd.LogWeightedIntegratedVariance(model, X_mc), X)
    yield Work("Variance", sd.LogPosteriorVariance(model), X)
    yield Work("EIGF", sd.LogExpectedImprovementForGlobalFit(model), X)
    yield Work("MICE", sd.LogMutualInformation(model, candidates=X_mc[:300]), X)


@cache
def all_work(device: torch.device) -> list[Work]:
    return [*quantile_work(device), *integrated_work(device), *emulation_work(device)]


def leave_one_out_calls(device: torch.device) -> tuple[Call, Call]:
    """ES-LOO at 200 runs, factorisation included: by Dubrule's formula, and by rebuilding."""
    X = sample("hartman4", 200, 0, device)
    y, fixed = PROBLEMS["hartman4"](X.cpu()).to(device), {"lengthscale": 0.5, "variance": 1.0}

    def ours() -> Tensor:
        return sd.expected_squared_loo(sd.Kriging(X, y, **fixed))

    def rebuilt() -> Tensor:
        return baselines.rebuilt_es_loo(X, y, **fixed)

    require_agreement(ours(), rebuilt(), 1e-5)
    return ours, rebuilt
