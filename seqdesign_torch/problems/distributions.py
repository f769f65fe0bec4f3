"""Distributions that several problems share."""

import math
from typing import Any

import numpy as np
from scipy import stats


def lognormal(mean: float, sd: float) -> Any:
    spread = math.log1p((sd / mean) ** 2)
    return stats.lognorm(math.sqrt(spread), scale=mean * math.exp(-spread / 2))


def gumbel(mean: float, sd: float) -> Any:
    scale = sd * math.sqrt(6) / math.pi
    return stats.gumbel_r(mean - np.euler_gamma * scale, scale)


TRUSS = {
    "E1": lognormal(2.1e11, 2.1e10),
    "E2": lognormal(2.1e11, 2.1e10),
    "A1": lognormal(2e-3, 2e-4),
    "A2": lognormal(1e-3, 1e-4),
    **{f"P{i}": gumbel(5e4, 7.5e3) for i in range(1, 7)},
}
