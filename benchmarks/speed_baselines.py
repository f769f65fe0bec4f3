"""The direct ways to compute the criteria, which `speed.py` times beside the library's."""

import numpy as np
import torch
from botorch.utils.probability.bvn import bvnu
from scipy.special import ndtr
from torch import Tensor

from seqdesign_torch import Environment, Kriging
from seqdesign_torch.numerics.normal import cdf, pdf, sobol_normal

BVNU_VALUES = 1_500_000


def algorithm_1(b: np.ndarray, a: np.ndarray, rank: int, reach: float = 4.0) -> float:
    """J^Var by the paper's walk over ±reach, which scans every line at every crossing."""
    z, line = -reach, int(np.argpartition(b - reach * a, rank)[rank])
    lines, ends = [line], [-40.0]
    with np.errstate(divide="ignore", invalid="ignore"):
        while True:
            crossings = (b - b[line]) / (a[line] - a)
            crossings = np.where(crossings > z, crossings, np.inf)
            line = int(crossings.argmin())
            z = crossings[line]
            if z >= reach:
                break
            lines.append(line)
            ends.append(z)
    b, a, edges = b[lines] - b[lines].mean(), a[lines], np.array([*ends, 40.0])
    density = np.exp(-0.5 * edges**2) / np.sqrt(2 * np.pi)
    mass, first = np.diff(ndtr(edges)), -np.diff(density)
    second = mass - np.diff(edges * density)
    return (b * b) @ mass + 2 * (a * b) @ first + (a * a) @ second - (b @ mass + a @ first) ** 2


def bvnu_arguments(b: Tensor, a: Tensor, variances: Tensor, index: Tensor, ends: Tensor) -> Tensor:
    """`3 x N`: an even selection of the arguments in one candidate's closed form of J^prob."""
    pairs = torch.linspace(0, (len(index) - 1) * len(b) - 1, BVNU_VALUES // 10).long().to(b.device)
    segment, point = pairs // len(b), pairs % len(b)
    turn = a[index[segment]] - a[point]
    scale = ((variances - a.square()).clamp_min(1e-20)[point] + turn.square()).rsqrt()
    gap = b[point] - b[index[segment]]
    return torch.stack([(turn * scale).clamp(-1, 1), -gap * scale, -ends[segment + 1]])


def bvnu_in_chunks(arguments: Tensor) -> None:
    """On a CPU, chunks that stay in the cache are faster than one call."""
    for part in arguments.split(2**20 if arguments.is_cuda else 2**13, dim=1):
        bvnu(*part)


def joint_integrated_ei(model: Kriging, environment: Environment, C: Tensor) -> Tensor:
    """Integrated EI at the controls `C`, from one posterior over all controls and the support."""
    runs, support, w = model.train_X, environment.points.to(C), environment.weights.to(C)
    free = [i for i in range(runs.shape[1]) if i not in environment.dims]
    controls, n, m = torch.cat([runs[:, free], C]), len(runs), len(w)
    rows = C.new_empty(len(controls), m, runs.shape[1])
    rows[..., free], rows[..., environment.dims] = controls[:, None], support
    posterior = model.posterior(rows.flatten(0, 1))
    mean = posterior.mean.view(-1, m) @ w
    covariance = w @ (posterior.covariance_matrix.view(len(controls), m, -1, m) @ w)
    values, vectors = (x.flip(-1) for x in torch.linalg.eigh(covariance[:n, :n]))
    sd = values.clamp_min(1e-10 * values[0]).sqrt()
    draws = C.new_tensor(sobol_normal(128, n, np.random.default_rng(0)).T)
    best = (mean[:n, None] + (vectors * sd) @ draws).amin(0)
    loadings = covariance[n:, :n] @ vectors / sd
    left = (covariance.diagonal()[n:] - loadings.square().sum(1)).sqrt()[:, None]
    u = (best - mean[n:, None] - loadings @ draws) / left
    return (left * (pdf(u) + u * cdf(u))).mean(1)


def rebuilt_es_loo(X: Tensor, y: Tensor, **hyperparameters: float) -> Tensor:
    """ES-LOO from a model without each run, at the same hyperparameters."""
    ratios = []
    for i in range(len(X)):
        others = torch.arange(len(X), device=X.device) != i
        posterior = Kriging(X[others], y[others], **hyperparameters).posterior(X[i : i + 1])
        ratios.append((y[i] - posterior.mean[0, 0]).square() / posterior.variance[0, 0])
    ratio = torch.stack(ratios)
    return (1 + ratio) / (2 + 4 * ratio).sqrt()
