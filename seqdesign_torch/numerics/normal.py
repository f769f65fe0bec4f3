"""The normal law in one dimension."""

import math

import numpy as np
import torch
from scipy.special import ndtri
from scipy.stats import qmc
from torch import Tensor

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


def log_improvement(u: Tensor) -> Tensor:
    """log E[(Z + u)+] for a standard normal Z, with a true gradient at every finite u."""
    near = u.clamp_min(-1)
    direct = (pdf(near) + near * cdf(near)).log()
    # Below -1 the two terms cancel, so the density is factored out. Below -100 what is left
    # cancels too, and its series in 1/u² takes over.
    depth = (-u).clamp_min(1)
    middle = depth.clamp_max(100)
    mills = math.sqrt(math.pi / 2) * torch.special.erfcx(SQRT_HALF * middle)
    w = depth.clamp_min(100).square().reciprocal()
    remainder = torch.where(depth < 100, 1 - middle * mills, w * (1 - w * (3 - w * (15 - 105 * w))))
    return torch.where(u >= -1, direct, log_pdf(depth) + remainder.log())


def log_expected_improvement(excess: Tensor, sd: Tensor) -> Tensor:
    """log E[Y+] for Y normal with mean `excess` and standard deviation `sd` > 0."""
    return log_improvement(excess / sd) + sd.log()


def sobol_uniform(n: int, dim: int, rng: np.random.Generator) -> np.ndarray:
    """`n x dim` scrambled Sobol points, strictly inside the unit cube."""
    engine = qmc.Sobol(dim, seed=int(rng.integers(2**63)))
    # The points are multiples of 2^-30; half a step keeps them off 0.
    return engine.random_base2(max(n - 1, 1).bit_length())[:n] + 2.0**-31


def sobol_normal(n: int, dim: int, rng: np.random.Generator) -> np.ndarray:
    return ndtri(sobol_uniform(n, dim, rng))
