"""Problems with a known probability of failure. Each fails where its output is below zero."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from ..inputs.copula import GaussianCopula
from . import functions
from .problem import Problem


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


def four_branch(X: Tensor) -> Tensor:
    along, across = X.sum(-1) / math.sqrt(2), X[..., 0] - X[..., 1]
    return torch.minimum(3 + across**2 / 10 - along.abs(), 3 * math.sqrt(2) - across.abs())


def cantilever(X: Tensor) -> Tensor:
    """The margin of a 6 m beam's deflection to 1/325 of its span."""
    load, depth = X.unbind(-1)
    return 6 / 325 - 1.5 * 6**4 * load / (2.6e4 * depth**3)


def lognormal_sum(X: Tensor) -> Tensor:
    return X.shape[-1] + 0.6 * math.sqrt(X.shape[-1]) - X.sum(-1)


def modified_rastrigin(X: Tensor) -> Tensor:
    return 10 - (X**2 - 5 * (2 * math.pi * X).cos()).sum(-1)


def hat(X: Tensor) -> Tensor:
    return 20 - (X[..., 0] - X[..., 1]) ** 2 - 8 * (X.sum(-1) - 4) ** 3


def shaft(X: Tensor) -> Tensor:
    """The margin of strength to the stress from bending and torsion."""
    strength, diameter, force, length, torque = X.unbind(-1)
    return strength - 32 * torch.hypot(force * length / 4, torque) / (math.pi * diameter**3)


def wedge(X: Tensor) -> Tensor:
    a, b = X.unbind(-1)
    return torch.maximum(a**2 - 8 * b + 16, b - 16 * a + 32)


def two_planes(X: Tensor) -> Tensor:
    return torch.minimum(3 * math.sqrt(3) - X.sum(-1), 3 - X[..., 2])


def stripes(X: Tensor) -> Tensor:
    gap = (X[..., 0] - X[..., 1]).abs()
    return torch.minimum(0.2 + 0.6 * gap**4 - gap / math.sqrt(2), 5 / math.sqrt(2) - 2.2 - gap)


def four_corners(X: Tensor) -> Tensor:
    return 12.5 - X.prod(-1).abs()


def short_column(X: Tensor) -> Tensor:
    """The margin of an 8.668 by 25 section under a force and a moment."""
    force, moment, strength = X.unbind(-1)
    squash = 8.668 * 25 * strength
    return 1 - 4 * moment / (25 * squash) - (force / squash) ** 2


def _normals(dim: int, mean: float = 0.0) -> dict[str, Any]:
    return {f"x{i + 1}": stats.norm(mean) for i in range(dim)}


def _pulse(force: float, sd: float) -> dict[str, Any]:
    return {
        "m": stats.norm(1, 0.05),
        "c1": stats.norm(1, 0.1),
        "c2": stats.norm(0.1, 0.01),
        "r": stats.norm(0.5, 0.05),
        "F": stats.norm(force, sd),
        "t": stats.norm(1, 0.2),
    }


def _four_branch_rare(X: Tensor) -> Tensor:
    return four_branch(X) + 4


def _truss_margin(X: Tensor) -> Tensor:
    return 0.12 - functions.truss(X)


_SHAFT = {
    "strength": (70, 80),
    "diameter": stats.norm(39, 0.1),
    "force": gumbel(1500, 350),
    "length": stats.norm(400, 0.1),
    "torque": stats.norm(250_000, 35_000),
}
_COLUMN = GaussianCopula(
    {"P": stats.norm(500, 100), "M": stats.norm(2000, 400), "Y": lognormal(5, 0.5)},
    [[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]],
)
# The probabilities are by quadrature or importance sampling, to 0.2% or better.
_TABLE: dict[str, tuple[Callable[[Tensor], Tensor], Any, float]] = {
    "four_branch": (four_branch, _normals(2), 4.45733e-3),
    "four_branch_rare": (_four_branch_rare, _normals(2), 5.59652e-9),
    "oscillator_frequent": (functions.oscillator, _pulse(1, 0.2), 2.85843e-2),
    "oscillator_rare": (functions.oscillator, _pulse(0.6, 0.1), 9.13387e-6),
    "oscillator_very_rare": (functions.oscillator, _pulse(0.45, 0.075), 1.51707e-8),
    "cantilever_beam": (
        cantilever,
        {"w": stats.norm(1e-3, 2e-4), "h": stats.norm(0.3, 0.03)},
        3.93722e-6,
    ),
    "truss_23_bar": (_truss_margin, TRUSS, 1.51452e-3),
    "lognormal_sum_40": (
        lognormal_sum,
        {f"x{i + 1}": lognormal(1, 0.2) for i in range(40)},
        1.98138e-3,
    ),
    "modified_rastrigin": (modified_rastrigin, _normals(2), 7.2978e-2),
    "hat": (hat, _normals(2, 0.25), 3.8654e-4),
    "rp14": (shaft, _SHAFT, 7.72856e-4),
    "rp25": (wedge, _normals(2), 4.14857e-5),
    "rp33": (two_planes, _normals(3), 2.5756e-3),
    "rp55": (stripes, {"x1": (-1, 1), "x2": (-1, 1)}, 0.560014),
    "rp111": (four_corners, _normals(2), 8.03509e-7),
    "short_column_correlated": (short_column, _COLUMN, 5.96889e-3),
}
RELIABILITY = {name: Problem(f, inputs, probability=p) for name, (f, inputs, p) in _TABLE.items()}
