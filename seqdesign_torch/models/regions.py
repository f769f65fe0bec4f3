"""A region that is known only by the runs inside it: where they crash, or give a sentinel value.

The region is where a latent process is positive. Its posterior, given only signs, comes from
expectation propagation, for a few kernels at once. Simulators mostly give up past a threshold in
one or two inputs, so the kernels include those of the few inputs that best part the runs.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..inputs.distributions import Inputs
from ..inputs.space_filling import distances
from ..numerics.chunks import by_rows
from ..numerics.normal import cdf, log_pdf
from ..numerics.transfer import together
from .inflation import OVERFIT

# The latent process has a variance of about 1. This blurs its sign just enough to be solvable.
_BLUR = 1e-9
_SWEEPS = 40
# In the unit cube, for one input. Infinity leaves a plane.
_LENGTHSCALES = (math.inf, 0.6, 0.2)
# Each sweep costs the cube of the number of runs.
_MOST_RUNS = 200


class _Kernels(NamedTuple):
    """k of them: a plane plus a Gaussian correlation, each in some of the inputs."""

    factors: Tensor  # `k x 1 x d`, on the centred inputs
    rates: Tensor  # `k x 1 x 1`

    def between(self, first: Tensor, second: Tensor) -> Tensor:
        """`n x d` and `m x d` to `k x n x m`."""
        first, second = (first - 0.5) * self.factors, (second - 0.5) * self.factors
        products = first @ second.mT
        squared = first.square().sum(2)[..., None] + second.square().sum(2)[:, None] - 2 * products
        return 0.5 + 4 * products + (self.rates > 0) * (-self.rates * squared).exp()

    def variance(self, X: Tensor) -> Tensor:
        """`k x n`."""
        return 0.5 + 4 * ((X - 0.5) * self.factors).square().sum(2) + (self.rates[..., 0] > 0)


class _Fits(NamedTuple):
    """The likeliest first."""

    kernels: _Kernels
    runs: Tensor  # `n x d`
    weights: Tensor  # `k x n x 1`, of the mean
    whiten: Tensor  # `k x n x n`
    shares: Tensor  # `k`
    log_odds: float  # of a region, against runs that fall inside by chance


def _kernels_for(X: Tensor, inside: Tensor) -> _Kernels:
    apart = (X[inside].mean(0) - X[~inside].mean(0)).abs() / X.std(0).clamp_min(1e-12)
    order = apart.argsort(descending=True).tolist()
    groups = [[i] for i in order[:4]] + [order[:k] for k in sorted({2, 3, len(order)})]
    factors, rates = [], []
    for group in dict.fromkeys(tuple(sorted(group)) for group in groups):
        for length in _LENGTHSCALES:
            factors.append([(i in group) / len(group) ** 0.5 for i in range(len(order))])
            rates.append(0.5 / length**2)
    return _Kernels(X.new_tensor(factors)[:, None], X.new_tensor(rates)[:, None, None])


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
        # The distribution at each run without its own sign, then its moments with it.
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


def _merit_of_chance(inside: Tensor) -> float:
    """Like a fit's, the log probability of each run's side given the others; here at one rate."""
    counts = int(inside.sum()), int((~inside).sum())
    return sum(count * math.log((count - 0.5) / len(inside)) for count in counts)


def _telling_rows(X: Tensor, inside: Tensor) -> Tensor:
    """Half of those that are kept lie nearest to a run of the other kind; the rest, anywhere."""
    gaps = distances(X, X).masked_fill(inside[:, None] == inside, math.inf).amin(1)
    order, near = gaps.argsort(stable=True), _MOST_RUNS // 2
    return torch.cat([order[:near], order[near :: math.ceil((len(X) - near) / near)]])


class Region:
    """From `n x d` runs, and `n` flags of those `inside`. It is fitted at first use."""

    def __init__(self, inputs: Inputs, X: Tensor, inside: Tensor) -> None:
        self.inputs, self.X, self.inside = inputs, X, inside

    @classmethod
    def of_crashes(
        cls, inputs: Inputs, succeeded: Tensor, failed: Tensor, device: torch.device
    ) -> "Region | None":
        """A run that failed once, and then succeeded, is no part of it."""
        good = set(map(tuple, succeeded.tolist()))
        bad = [tuple(x) not in good for x in failed.tolist()]
        if not (good and any(bad)):
            return None
        X = torch.cat([succeeded, failed[bad]]).to(device)
        return cls(inputs, X, torch.arange(len(X), device="cpu") >= len(succeeded))

    @cached_property
    @torch.no_grad()
    def _fits(self) -> _Fits:
        X, inside = self.inputs.in_box(self.X.cpu()), self.inside.cpu()
        if len(X) > _MOST_RUNS:
            rows = _telling_rows(X, inside)
            X, inside = X[rows], inside[rows]
        kernels = _kernels_for(X, inside)
        weights, whiten, merit = _sites(kernels.between(X, X), 2 * inside.to(X) - 1)
        shares, best = merit.softmax(0).topk(min(4, len(merit)))
        parts = [x[best] for x in (*kernels, weights[..., None], whiten)]
        factors, rates, weights, whiten, X, shares = together(
            [*parts, X, shares / shares.sum()], self.X.device
        )
        odds = merit.logsumexp(0) - math.log(len(merit)) - _merit_of_chance(inside)
        return _Fits(_Kernels(factors, rates), X, weights, whiten, shares, float(odds))

    @property
    def may_be_chance(self) -> bool:
        """Whether the runs inside may as well be accidents, such as a licence that was refused."""
        return self._fits.log_odds < math.log(3)

    def _latent(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """At `l x d` points, each fit's mean and standard deviation, `k x l`."""
        kernels, runs, weights, whiten, *_ = self._fits

        def at(unit: Tensor) -> tuple[Tensor, Tensor]:
            cross = kernels.between(unit, runs)
            variance = kernels.variance(unit) - (cross @ whiten.mT).square().sum(2)
            return (cross @ weights)[..., 0].T, variance.T

        mean, variance = by_rows(at, 4 * len(runs), self.inputs.in_box(X))
        return mean.T, (variance.T.clamp_min(0) + _BLUR).sqrt()

    def margin(self, X: Tensor) -> Tensor:
        """`l x d` to `l`: positive in the likeliest region."""
        kernels, runs, weights, *_ = self._fits
        first, unit = _Kernels(kernels.factors[:1], kernels.rates[:1]), self.inputs.in_box(X)
        return by_rows(lambda x: first.between(x, runs)[0] @ weights[0, :, 0], 4 * len(runs), unit)

    def chance(self, X: Tensor) -> Tensor:
        """`... x d` to `...`: the probability that the region holds each point."""
        means, sds = self._latent(X.reshape(-1, X.shape[-1]))
        return (self._fits.shares @ cdf(means / sds)).view(X.shape[:-1])

    def margin_and_sd(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The margin, and a standard deviation that is wide enough for the rival shapes too."""
        means, sds = self._latent(X)
        chance = self._fits.shares @ cdf(means / sds)
        wrong = torch.where(means[0] > 0, 1 - chance, chance).clamp(1e-12, 0.45)
        rivals = -means[0].abs() / torch.special.ndtri(wrong) * (wrong > 1e-12)
        return means[0], sds[0].maximum(rivals)

    def paths(self, X: Tensor, count: int, rng: np.random.Generator) -> Tensor:
        """`count x l` draws of the margin, in which the whole edge moves as one."""
        margin, sd = self.margin_and_sd(X)
        return margin + X.new_tensor(rng.normal(0, OVERFIT, (count, 1))) * sd
