"""Optima under limits with known optima. Each function gives the objective, then its limits."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy import stats

from seqdesign_torch import Environment, Limit, Minimize
from seqdesign_torch.inputs.parsing import as_inputs
from seqdesign_torch.problems import PROBLEMS
from seqdesign_torch.problems.reliability import lognormal


def gramacy(a, b):
    return a + b, 1.5 - a - 2 * b - (2 * math.pi * (a**2 - 2 * b)).sin() / 2, a**2 + b**2 - 1.5


def gardner(a, b):
    return a.sin() + b, 0.95 + a.sin() * b.sin()


def spring(wire, coil, turns):
    """Each limit as a ratio that is to stay below 1."""
    shear = coil * (4 * coil - wire) / (12566 * wire**3 * (coil - wire).abs()) + 1 / (
        5108 * wire**2
    )
    deflection, surge = 71785 * wire**4 / (turns * coil**3), turns * coil**2 / (140.45 * wire)
    return (turns + 2) * coil * wire**2, deflection, shear, surge, (wire + coil) / 1.5


def spring_margins(wire, coil, turns):
    """As it is published, with a pole where the wire is as thick as the coil."""
    weight, deflection, _, surge, size = spring(wire, coil, turns)
    shear = coil * (4 * coil - wire) / (12566 * wire**3 * (coil - wire)) + 1 / (5108 * wire**2)
    return weight, 1 - 1 / deflection, shear - 1, 1 - 1 / surge, size - 1


def beam(weld, length, height, width):
    radius, area = torch.hypot(length, weld + height) / 2, math.sqrt(2) * weld * length
    polar = 2 * area * (length**2 / 12 + (weld + height) ** 2 / 4)
    direct, twist = 6000 / area, 6000 * (14 + length / 2) * radius / polar
    shear = (direct**2 + direct * twist * length / radius + twist**2).sqrt()
    buckling = 4.013 * 30e6 * height * width**3 / (6 * 14**2) * (1 - height / 28 * 0.625**0.5)
    bar = 0.04811 * height * width * (14 + length)
    return (
        1.10471 * weld**2 * length + bar,
        shear / 13600,
        6 * 6000 * 14 / (width * height**2 * 30000),
        weld / width,
        (0.10471 * weld**2 + bar) / 5,
        0.125 / weld,
        16 * 6000 * 14**3 / (30e6 * width * height**3),
        6000 / buckling,
    )


def beam_margins(weld, length, height, width):
    cost, shear, bending, _, outlay, _, sag, buckling = beam(weld, length, height, width)
    return (
        cost,
        shear - 1,
        bending - 1,
        weld - width,
        outlay - 1,
        0.125 - weld,
        sag - 1,
        1 - 1 / buckling,
    )


def youn_choi(a, b):
    ellipse = (a + b - 5) ** 2 / 30 + (a - b - 12) ** 2 / 120
    return a + b, 1 - a**2 * b / 20, 1 - ellipse, 1 - 80 / (a**2 + 8 * b + 5)


def column(b, h, k, modulus, length):
    return b * h, 1 - k * math.pi**2 * modulus * b * h**3 / (12 * length**2 * 1.4622e6), h - b


def el_amri(a, b, u, v):
    objective = 5 * (a**2 + b**2) - u**2 - v**2 + (a - b) * (v - u) + 5 * a + 3 * b
    return objective, 5 * b - a**2 + v**2 - u - 1


def branin_williams(*x):
    return (PROBLEMS["branin_product"](torch.stack(x, -1)),)


class Case(NamedTuple):
    function: Callable
    inputs: dict
    budget: int
    optimum: float
    probabilities: tuple  # of each limit
    high: float = 0.0
    environment: Environment | None = None
    risk: str = "mean"

    def __call__(self, X):
        return torch.stack(self.function(*X.unbind(-1)), -1)

    @property
    def outputs(self) -> list[str]:
        return ["f", *(f"g{i + 1}" for i in range(len(self.probabilities)))]

    @property
    def goal(self) -> Minimize:
        pairs = zip(self.outputs[1:], self.probabilities, strict=True)
        limits = [Limit(name, high=self.high, probability=p) for name, p in pairs]
        alpha = None if self.risk == "mean" else 0.7
        return Minimize(
            self.environment, output="f", subject_to=limits, risk=self.risk, alpha=alpha
        )

    def judged(self, controls: torch.Tensor) -> dict:
        """The gap in % at those controls, and the worst failure rate over that allowed."""
        rows, weights = controls[None], torch.ones(1, dtype=torch.float64)
        if environment := self.environment:
            names, points, weights = list(self.inputs), environment.points, environment.weights
            if environment._law:
                points = environment._law[0].sample(2**21, np.random.default_rng(1))
                weights = weights.new_full((len(points),), 1 / len(points))
            columns = environment.columns(len(names), names)
            rows = points.new_zeros(len(points), len(names))
            rows[:, [i for i in range(len(names)) if i not in columns[environment.errors :]]] = (
                controls
            )
            rows[:, columns] += points
        Y = self(rows)
        values, order = Y[:, 0].sort()
        beyond = (weights[order].cumsum(0) - 0.7).clamp_min(0).minimum(weights[order])
        value = {
            "mean": lambda: weights @ Y[:, 0],
            "quantile": lambda: values[weights[order].cumsum(0) >= 0.7 - 1e-9][0],
            "cvar": lambda: beyond @ values / 0.3,
        }[self.risk]()
        rates = [
            float(weights @ (y > self.high).double()) / (1 - p)
            if p
            else 1e9 * float(weights @ y > self.high)
            for y, p in zip(Y.T[1:], self.probabilities, strict=True)
        ]
        return {"gap": 100 * (float(value) / self.optimum - 1), "rate": max(rates, default=0.0)}

    @property
    def bounds(self) -> torch.Tensor:
        return as_inputs(self.inputs).bounds


SPRING = {"wire": (0.05, 2), "coil": (0.25, 1.3), "turns": (2, 15)}
BEAM = {"weld": (0.1, 2), "length": (0.1, 10), "height": (0.1, 10), "width": (0.1, 2)}
TOLERANCES = Environment.tolerances({"a": stats.norm(0, 0.3), "b": stats.norm(0, 0.3)})
COLUMN = {"k": lognormal(0.6, 0.06), "E": lognormal(10_000, 500), "L": lognormal(3000, 30)}
NOISES = {"u": (-5, 5), "v": (-5, 5)}
BRANIN = PROBLEMS["branin_product"]
CASES = {
    "gramacy": Case(gramacy, {"a": (0, 1), "b": (0, 1)}, 30, 0.59978805, (None,) * 2),
    "gardner": Case(gardner, {"a": (0, 6), "b": (0, 6)}, 30, 0.2532359, (None,)),
    "spring, ratios": Case(spring, SPRING, 45, 0.012665233, (None,) * 4, 1.0),
    "beam, ratios": Case(beam, BEAM, 45, 1.7248523, (None,) * 7, 1.0),
    "spring": Case(spring_margins, SPRING, 80, 0.012665233, (None,) * 4),
    "beam": Case(beam_margins, BEAM, 80, 1.7248523, (None,) * 7),
    "youn_choi": Case(
        youn_choi, {"a": (0, 10), "b": (0, 10)}, 20, 6.7289142, (0.99865,) * 3, 0.0, TOLERANCES
    ),
    "column": Case(
        column,
        {"b": (150, 350), "h": (150, 350), **COLUMN},
        30,
        56859.587,
        (0.95, None),
        0.0,
        Environment.independent(COLUMN),
    ),
    "el_amri": Case(
        el_amri,
        {"a": (-5, 5), "b": (-5, 5), **NOISES},
        30,
        39.56101,
        (0.95,),
        0.0,
        Environment.independent(NOISES),
    ),
    "branin, quantile": Case(
        branin_williams, BRANIN.inputs, 150, 207.01674, (), 0.0, BRANIN.environment, "quantile"
    ),
    "branin, cvar": Case(
        branin_williams, BRANIN.inputs, 150, 637.98778, (), 0.0, BRANIN.environment, "cvar"
    ),
}
