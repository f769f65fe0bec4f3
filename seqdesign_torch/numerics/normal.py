"""The normal distribution in one dimension."""

import math
from typing import Any

import numpy as np
import torch
from scipy.special import ndtri
from scipy.stats import qmc
from torch import Tensor
from torch.autograd.function import once_differentiable

SQRT_HALF = math.sqrt(0.5)
LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)


def log_pdf(z: Tensor) -> Tensor:
    return -0.5 * z.square() - LOG_SQRT_2PI


def pdf(z: Tensor) -> Tensor:
    return log_pdf(z).exp()


def cdf(z: Tensor) -> Tensor:
    """Φ(z), with full relative accuracy in the lower tail."""
    return 0.5 * torch.erfc(-SQRT_HALF * z)


def log_between(low: Tensor, high: Tensor) -> Tensor:
    """log(Φ(high) - Φ(low)), in the tail where it does not cancel. The ends may be infinite."""
    low, high = low.clamp(-1e6, 1e6), high.clamp(-1e6, 1e6)
    far, near = low.where(low + high < 0, -high), high.where(low + high < 0, -low)
    most = torch.special.log_ndtr(near)
    return most + (-(torch.special.log_ndtr(far) - most).expm1()).clamp_min(1e-300).log()


def truncated_moments(low: Tensor, high: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Of a standard normal between two ends, which may be infinite: log mass, mean and variance."""
    flip = low + high > 0
    far, near = (-high).where(flip, low), (-low).where(flip, high).clamp_max(1e3)
    # Far out or close together the variance cancels. There the density is about an exponential.
    width, rate = (near - far).clamp(1e-150, 1e6), -near
    far, log_mass = near - width, log_between(far, near)
    at_far, at_near = (log_pdf(far) - log_mass).exp(), (log_pdf(near) - log_mass).exp()
    mean = at_far - at_near
    variance = 1 + far * at_far - near * at_near - mean.square()
    if (cancels := (width < 0.01) | (rate > 50)).any():
        rate = rate + width.clamp_max(0.01) / 2
        t = (rate * width).clamp_min(0.01)
        fall = t.expm1().reciprocal()
        mean = mean.where(~cancels, near - width * (1 / t - fall))
        variance = variance.where(~cancels, width.square() * (t**-2 - fall * (1 + fall)))
        t = (rate * width).clamp_min(1e-12)
        area = width * -(-t).expm1() / t
        log_mass = log_mass.where(~cancels, log_pdf(near) + area.log())
    return log_mass, (-mean).where(flip, mean), variance


class _LogImprovement(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, excess: Tensor, sd: Tensor) -> Tensor:
        # The improvement is sd Φ(u) (u + φ(u)/Φ(u)).
        u = excess / sd
        hazard = torch.special.erfcx(u * -SQRT_HALF).reciprocal_().mul_(math.sqrt(2 / math.pi))
        # Far below zero that sum cancels, and its continued fraction takes over.
        far = (u + 2 * (u + 3 * u.reciprocal()).reciprocal_()).reciprocal_().neg_()
        gain = far.where(u < -100, u + hazard).mul_(sd)
        ctx.save_for_backward(gain, hazard)
        return torch.special.log_ndtr(u).add_(gain.log())

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor, Tensor]:
        gain, hazard = ctx.saved_tensors
        return (by_excess := outer / gain), by_excess * hazard


def log_expected_improvement(excess: Tensor, sd: Tensor) -> Tensor:
    """log E[Y+] for Y normal with mean `excess` and standard deviation `sd` > 0."""
    return _LogImprovement.apply(excess, sd)


def sobol_uniform(n: int, dim: int, rng: np.random.Generator) -> np.ndarray:
    """`n x dim` scrambled Sobol points, strictly inside the unit cube."""
    engine = qmc.Sobol(dim, seed=int(rng.integers(2**63)))
    # The points are multiples of 2^-30; half a step keeps them off 0.
    return engine.random_base2(max(n - 1, 1).bit_length())[:n] + 2.0**-31


def sobol_normal(n: int, dim: int, rng: np.random.Generator) -> np.ndarray:
    return ndtri(sobol_uniform(n, dim, rng))
