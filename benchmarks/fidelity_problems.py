"""Simulators with a coarse and a fine level, on the unit cube, and the true answers."""

import sys
from collections.abc import Callable
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from scipy.interpolate import RectBivariateSpline
from scipy.optimize import minimize
from scipy.stats import qmc

sys.path.append(str(Path(__file__).parents[1] / "configs"))
bracket = import_module("bracket")
COARSE_MESH, FINE_MESH = 3, 16


class Pair(NamedTuple):
    dim: int
    coarse: Callable
    fine: Callable
    truth: Callable | None = None  # the fine level for many points, if that is slow

    def simulator(self, X):
        """The last column is 0 for a coarse run, and 1 for a fine one."""
        return torch.cat([(self.fine if x[0, -1] else self.coarse)(x[:, :-1]) for x in X.split(1)])


def currin(U):
    a, b = U.T
    ratio = (2300 * a**3 + 1900 * a**2 + 2092 * a + 60) / (100 * a**3 + 500 * a**2 + 4 * a + 20)
    return (1 - (-0.5 / b.clamp_min(1e-9)).exp()) * ratio


def blurred_currin(U):
    shifts = U.new_tensor([[1, 1], [1, -1], [-1, 1], [-1, -1]]) / 20
    return sum(currin(U + shift) for shift in shifts) / 4


def hartman(*weights):
    rates = np.array([[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]])
    peaks = [[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]]

    def function(U):
        squares = U.new_tensor(rates) * (U[:, None] - U.new_tensor(peaks) / 1e4).square()
        return (-squares.sum(-1)).exp() @ U.new_tensor(weights)

    return function


def sizes(U):
    """h0, h1 and th of a steel bracket."""
    return U.new_tensor([40, 10, 4]) + U * U.new_tensor([50, 30, 8])


def stress(mesh):
    def function(U):
        rows = sizes(U).tolist()
        return U.new_tensor([bracket.analysed(*x, "steel", mesh)["stress"] for x in rows])

    return function


@cache
def stress_table():
    """The stress is in inverse proportion to the thickness, so two inputs are left."""
    h0, h1 = np.linspace(40, 90, 41), np.linspace(10, 40, 41)
    logs = [[np.log(bracket.analysed(a, b, 1, "steel")["stress"]) for b in h1] for a in h0]
    return RectBivariateSpline(h0, h1, logs)


def tabulated_stress(U):
    h0, h1, th = sizes(U).numpy().T
    return torch.from_numpy(np.exp(stress_table().ev(h0, h1)) / th)


def waves(mean, size):
    """A coarse level of the right size that has nothing to do with the fine one."""
    return lambda U: mean + size * (5 * U[:, 0] + 1).cos() * (4 * U[:, 1]).sin()


HARTMAN = hartman(1, 1.2, 3, 3.2)
USEFUL = {
    "currin": Pair(2, blurred_currin, currin),
    "hartman3": Pair(3, hartman(1.2, 1, 2.6, 3.5), HARTMAN),
    "bracket": Pair(3, stress(COARSE_MESH), stress(FINE_MESH), tabulated_stress),
}
UNRELATED = {
    f"{name}, unrelated": USEFUL[name]._replace(coarse=waves(*sized))
    for name, sized in {"currin": (7, 5), "hartman3": (1, 2), "bracket": (0.6, 0.5)}.items()
}
PAIRS = USEFUL | UNRELATED


@cache
def sample(name):
    """Even points, and the fine outputs there."""
    pair = PAIRS[name]
    U = torch.from_numpy(qmc.Sobol(pair.dim, seed=0).random(2**18))
    return U, (pair.truth or pair.fine)(U)


@cache
def greatest(name):
    pair, (U, y) = PAIRS[name], sample(name)
    end = minimize(
        lambda u: -float(pair.fine(torch.from_numpy(u)[None])),
        U[y.argmax()].numpy(),
        bounds=[(0, 1)] * pair.dim,
        tol=1e-14,
    )
    return -end.fun
