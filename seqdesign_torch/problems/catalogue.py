"""The problems, by name."""

import math
from typing import Any

import numpy as np
from scipy import stats

from ..inputs.environment import Environment
from ..inputs.joint import MultivariateNormal
from ..inputs.marginals import truncated
from . import functions
from .problem import Problem
from .reliability import RELIABILITY, TRUSS, gumbel, lognormal


def _cube(dim: int, side: float = 1.0) -> dict[str, Any]:
    return {f"x{i + 1}": (0.0, side) for i in range(dim)}


def _correlated(dim: int) -> MultivariateNormal:
    return MultivariateNormal(np.full(dim, 0.5), 0.05 * (1 + np.eye(dim)))


def _triangular(low: float, high: float) -> Any:
    return stats.triang(0.5, low, high - low)


_EIGHTHS = ([k / 8 for k in range(1, 8)], [9, 16, 24, 30, 24, 16, 9])

PROBLEMS: dict[str, Problem] = {
    "branin": Problem(functions.branin, _cube(2), minimum=5 / (4 * math.pi)),
    "hartman4": Problem(functions.hartman4, _correlated(4)),
    "ackley6": Problem(functions.ackley, _correlated(6)),
    "flood": Problem(
        functions.flood,
        {
            "Q": truncated(stats.gumbel_r(1013, 558), 500, 3000),
            "Ks": truncated(stats.norm(30, 8), 15, None),
            "Zv": _triangular(49, 51),
            "Zm": _triangular(54, 56),
            "Hd": (7, 9),
            "Cb": _triangular(55, 56),
            "L": _triangular(4990, 5010),
            "B": _triangular(295, 305),
        },
    ),
    "oscillator": Problem(
        functions.oscillator,
        {
            "m": lognormal(1, 0.15),
            "c1": lognormal(1, 0.3),
            "c2": lognormal(0.1, 0.03),
            "r": lognormal(0.5, 0.05),
            "F": gumbel(1, 0.3),
            "t": lognormal(1, 0.2),
        },
    ),
    "borehole": Problem(
        functions.borehole,
        {
            "rw": truncated(stats.norm(0.1, 0.0161812), 0.01, None),
            "r": stats.lognorm(1.0056, scale=math.exp(7.71)),
            "Tu": (63070, 115600),
            "Hu": (990, 1110),
            "Tl": (63.1, 116),
            "Hl": (700, 820),
            "L": (1120, 1680),
            "Kw": (9855, 12045),
        },
    ),
    "steel_column": Problem(
        functions.steel_column,
        {
            "Fs": lognormal(400, 35),
            "P1": stats.norm(5e5, 5e4),
            "P2": gumbel(6e5, 9e4),
            "P3": gumbel(6e5, 9e4),
            "B": lognormal(300, 3),
            "D": lognormal(20, 2),
            "H": lognormal(300, 5),
            "F0": stats.norm(30, 10),
            "E": gumbel(210_000, 4200),
        },
    ),
    "truss": Problem(functions.truss, TRUSS),
    "log_hartman6": Problem(functions.log_hartman6, _cube(6), minimum=-math.log(3.32236801141551)),
    "rastrigin": Problem(functions.rastrigin, _cube(2, 2.5), minimum=0.0),
    "branin_product": Problem(
        functions.branin_product,
        _cube(4),
        Environment.independent(
            {"x2": ([0.25, 0.5, 0.75], [1, 2, 1]), "x3": ([0.2, 0.4, 0.6, 0.8], [3, 7, 7, 3])}
        ),
        minimum=323.01174,
        maximum=16261.37,
    ),
    "integrated_hartman6": Problem(
        functions.log_hartman6,
        _cube(6),
        Environment.independent({"x3": _EIGHTHS, "x5": _EIGHTHS}),
        minimum=-1.13630,
    ),
    "franke": Problem(functions.franke, _cube(2)),
    "hartman3": Problem(functions.hartman3, _cube(3)),
    "friedman": Problem(functions.friedman, _cube(5)),
    "gramacy_lee": Problem(functions.gramacy_lee, _cube(6)),
    "otl_circuit": Problem(
        functions.otl_circuit,
        {
            "Rb1": (50, 150),
            "Rb2": (25, 70),
            "Rf": (0.5, 3),
            "Rc1": (1.2, 2.5),
            "Rc2": (0.25, 1.2),
            "beta": (50, 300),
        },
    ),
    "piston": Problem(
        functions.piston,
        {
            "M": (30, 60),
            "S": (0.005, 0.02),
            "V0": (0.002, 0.01),
            "k": (1000, 5000),
            "P0": (9e4, 1.1e5),
            "Ta": (290, 296),
            "T0": (340, 360),
        },
    ),
    "two_spikes": Problem(functions.two_spikes, _cube(2)),
    **RELIABILITY,
}
