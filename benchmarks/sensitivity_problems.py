"""Functions with known Sobol indices."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from seqdesign_torch.problems.functions import borehole


class Known(NamedTuple):
    f: Callable[[Tensor], Tensor]
    inputs: dict[str, tuple[float, float]]
    first: list[float]
    total: list[float]


def ishigami(X: Tensor) -> Tensor:
    """Ishigami and Homma, 1990."""
    return X[:, 0].sin() * (1 + 0.1 * X[:, 2] ** 4) + 7 * X[:, 1].sin() ** 2


_DAMPING = np.array([0, 1, 4.5, 9, 99, 99, 99, 99])
_PARTS = 1 / (3 * (1 + _DAMPING) ** 2)
_WHOLE = (1 + _PARTS).prod()


def g_function(X: Tensor) -> Tensor:
    """Saltelli and Sobol, 1995."""
    damping = X.new_tensor(_DAMPING)
    return (((4 * X - 2).abs() + damping) / (1 + damping)).prod(1)


SENSITIVITY = {
    "ishigami": Known(
        ishigami,
        dict.fromkeys(["x1", "x2", "x3"], (-math.pi, math.pi)),
        [0.313905, 0.442411, 0.0],
        [0.557589, 0.442411, 0.243684],
    ),
    "g_function": Known(
        g_function,
        {f"x{i + 1}": (0, 1) for i in range(8)},
        (_PARTS / (_WHOLE - 1)).tolist(),
        (_PARTS * _WHOLE / (1 + _PARTS) / (_WHOLE - 1)).tolist(),
    ),
    # By quasi-Monte Carlo, to 2e-6.
    "borehole": Known(
        borehole,
        {
            "rw": (0.05, 0.15),
            "r": (100, 50_000),
            "Tu": (63_070, 115_600),
            "Hu": (990, 1110),
            "Tl": (63.1, 116),
            "Hl": (700, 820),
            "L": (1120, 1680),
            "Kw": (9855, 12_045),
        },
        [0.82892, 1e-6, 0.0, 0.041384, 6e-6, 0.041385, 0.039343, 0.00952],
        [0.866834, 2e-6, 0.0, 0.05411, 1.1e-5, 0.054109, 0.052077, 0.012731],
    ),
}
