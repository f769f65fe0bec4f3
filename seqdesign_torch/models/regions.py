"""Where a region ends, from runs that are known to lie inside it or outside.

The region is where a latent process is positive. Its posterior, given only signs, comes from
expectation propagation, for a few kernels at once. Simulators mostly give up past a threshold in
one or two inputs, so the kernels include those of the few inputs that best part the runs.
"""

import math

import torch
from torch import Tensor

from ..numerics.chunks import chunk_slices
from ..numerics.normal import cdf, log_pdf

# The latent process has a variance of about 1. This blurs its sign just enough to be solvable.
_BLUR = 1e-9
_SWEEPS = 40
# In the unit cube, for one input. None is a plane.
_LENGTHSCALES = (None, 0.6, 0.2)

Kernel = tuple[list[int], float | None]


def _covariance(kernel: Kernel, first: Tensor, second: Tensor) -> Tensor:
    columns, length = kernel
    first, second = first[..., columns] - 0.5, second[..., columns] - 0.5
    plane = 0.5 + 4 * first @ second.mT / len(columns)
    if length is None:
        return plane
    return plane + (-0.5 / (length**2 * len(columns)) * torch.cdist(first, second).square()).exp()


def _sites(K: Tensor, sign: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For `k x n x n` priors: the mean's weights, the variance's matrix, and each fit's merit."""
    precision, shift = torch.zeros_like(K[..., 0]), torch.zeros_like(K[..., 0])
    identity = torch.eye(K.shape[-1], dtype=K.dtype, device=K.device)
    for _ in range(_SWEEPS):
        root = precision.sqrt()
        factor = torch.linalg.cholesky_ex(identity + root[..., None] * K * root[:, None])[0]
        whiten = torch.linalg.solve_triangular(factor, torch.diag_embed(root), upper=False)
        solved = whiten @ K
        weights = shift - (whiten.mT @ (solved @ shift[..., None]))[..., 0]
        mean = (K @ weights[..., None])[..., 0]
        variance = (K.diagonal(dim1=1, dim2=2) - solved.square().sum(1)).clamp_min(_BLUR**1.5)
        # The law at each run without its own sign, then its moments with it.
        without = 1 / (1 / variance - precision).clamp_min(1e-2)
        centre, spread = without * (mean / variance - shift), (without + _BLUR).sqrt()
        z = (sign * centre / spread).clamp_min(-6)
        log_chance = torch.special.log_ndtr(z)
        pull = (log_pdf(z) - log_chance).exp()
        after = without * (1 - without / spread**2 * pull * (z + pull))
        moved = centre + sign * without * pull / spread
        precision = precision.lerp((1 / after - 1 / without).clamp(0, 1 / _BLUR), 0.4)
        shift = shift.lerp(moved / after - centre / without, 0.4)
    return weights, whiten, log_chance.sum(1).nan_to_num(-math.inf)


class Boundary:
    """From runs `X` in the unit cube, `n x d`, and `n` flags of those `inside`."""

    def __init__(self, X: Tensor, inside: Tensor) -> None:
        apart = (X[inside].mean(0) - X[~inside].mean(0)).abs() / X.std(0).clamp_min(1e-12)
        order = apart.argsort(descending=True).tolist()
        groups = [[i] for i in order[:4]] + [order[:k] for k in sorted({2, 3, len(order)})]
        distinct = dict.fromkeys(tuple(sorted(group)) for group in groups)
        kernels = [(list(group), length) for group in distinct for length in _LENGTHSCALES]
        K = torch.stack([_covariance(kernel, X, X) for kernel in kernels])
        weights, whiten, merit = _sites(K, 2 * inside.to(X) - 1)
        shares, best = merit.softmax(0).topk(min(4, len(kernels)))
        self.X, self.shares = X, shares / shares.sum()
        self.fits = [(kernels[i], weights[i], whiten[i]) for i in best.tolist()]

    def _chunks(self, X: Tensor) -> list[Tensor]:
        return [X[rows] for rows in chunk_slices(len(X), len(self.X), X.device)]

    def covers(self, X: Tensor) -> Tensor:
        """Whether the likeliest region holds each of `l x d` points."""
        kernel, weights, _ = self.fits[0]
        return torch.cat([_covariance(kernel, x, self.X) @ weights > 0 for x in self._chunks(X)])

    def chance(self, X: Tensor) -> Tensor:
        """The probability that the region holds each."""
        each = (self.latent(X, i) for i in range(len(self.fits)))
        return torch.stack([cdf(mean / sd) for mean, sd in each], 1) @ self.shares

    def latent(self, X: Tensor, fit: int = 0) -> tuple[Tensor, Tensor]:
        """The mean and standard deviation of the process that is positive in the region."""
        (kernel, weights, whiten), means, variances = self.fits[fit], [], []
        for x in self._chunks(X):
            cross, own = _covariance(kernel, x, self.X), _covariance(kernel, x[:, None], x[:, None])
            means.append(cross @ weights)
            variances.append((own[:, 0, 0] - (cross @ whiten.T).square().sum(1)).clamp_min(0))
        return torch.cat(means), (torch.cat(variances) + _BLUR).sqrt()
