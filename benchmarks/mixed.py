"""Studies with categories and constraints: the bracket, a mixture, and families of categories."""

import sys
from functools import cache
from importlib import import_module
from pathlib import Path
from statistics import median

import numpy as np
import torch
from campaign import run_campaign
from scipy.optimize import minimize

from seqdesign_torch import Emulate, Minimize, Study
from seqdesign_torch.config.build import Builder
from seqdesign_torch.config.loading import load

CONFIGS = Path(__file__).parents[1] / "configs"
sys.path.append(str(CONFIGS))
bracket = import_module("bracket")


def lightest(material: str, start: tuple) -> float:
    """The least mass that SLSQP reaches on the finite elements themselves."""
    at = cache(lambda *x: bracket.analysed(*x, material))

    def room(x):
        y = at(*x)
        return [1 - y["stress"], 1 - y["sag"] / 2, 1 - x[1] / x[0], 1 - x[0] / x[2] / 15]

    end = minimize(
        lambda x: np.log(at(*x)["mass"]),
        start,
        method="SLSQP",
        bounds=[(20, 120), (8, 120), (2, 20)],
        constraints={"type": "ineq", "fun": room},
        options={"ftol": 1e-12, "maxiter": 200, "eps": 1e-5},
    ).x
    return at(*end)["mass"] if min(room(end)) > -1e-6 else np.inf


@cache
def lightest_bracket() -> float:
    starts = (100, 50, 10), (70, 20, 6), (50, 40, 15)
    return min(lightest(name, x) for name in bracket.MATERIALS for x in starts)


def the_bracket(name: str, seed: int) -> dict:
    config = load(CONFIGS / "bracket.toml")
    result = Builder(config, CONFIGS).study(None, seed).run(bracket.bracket, 45, progress=False)
    (h0, h1, th, _), least = result.X.T, lightest_bracket()
    return {
        "error": float(result.estimate / least - 1) if result.feasible else np.inf,
        "invalid": int(((h1 > h0) | (h0 / th > 15)).sum()),
        "held": bool(result.interval[0] <= least * (1 + 1e-6)),
        "best": result.best,
    }


BEST_BLEND = torch.tensor([0.45, 0.35, 0.2, 0, 0], dtype=torch.float64)


def blend(X):
    """Its least value is 0, on the face that lacks the last two parts. Both would raise it."""
    gap = X - BEST_BLEND
    bowl = 3 * gap[:, 0] ** 2 + 2 * (gap[:, 1] - gap[:, 0]) ** 2 + 1 - (4 * gap[:, 2]).cos()
    return bowl + 0.8 * X[:, 3] * (1 + X[:, 0]) + (1.5 * X[:, 4]).expm1() * (0.5 + X[:, 1] ** 2)


def the_mixture(name: str, seed: int) -> dict:
    inputs = dict.fromkeys("abcde", (0, 1))
    study = Study(Minimize(), inputs, constraints=["a + b + c + d + e == 1"], seed=seed)
    result = study.run(blend, 40, progress=False)
    broken = ((result.X.sum(1) - 1).abs() > 1e-12) | (result.X < 0).any(1)
    return {"error": result.estimate, "invalid": int(broken.sum()), "held": result.interval[0] <= 0}


def grades(a, b, kind):
    """Eight categories in two families, whose members differ a little."""
    first, second = (6 * a).sin() + b**2, 2 * (a - 0.5) ** 2 - (4 * b).cos()
    return torch.where(kind % 2 == 0, first, second) + 0.03 * kind * (a + b)


def the_families(name: str, seed: int) -> dict:
    order = torch.arange(8) if name == "families" else torch.tensor([5, 2, 0, 7, 3, 6, 4, 1])
    inputs = {"a": (0, 1), "b": (0, 1), "kind": {"values": [f"k{i}" for i in order.tolist()]}}

    def f(X):
        return grades(X[:, 0], X[:, 1], order[X[:, 2].long()].double())

    result = Study(Emulate(), inputs, seed=seed).run(f, 60, progress=False)
    X = torch.from_numpy(np.random.default_rng(0).uniform(size=(4000, 3)))
    X[:, 2] = (8 * X[:, 2]).floor()
    error = float((result.predict(X).mean - f(X)).square().mean().sqrt())
    return {"error": error, "invalid": 0, "held": result.interval[0] <= error <= result.interval[1]}


STUDIES = {
    "bracket": the_bracket,
    "mixture": the_mixture,
    "families": the_families,
    "families, shuffled": the_families,
}

if __name__ == "__main__":
    methods = {"ours": (lambda name, seed: STUDIES[name](name, seed), STUDIES)}
    rows = run_campaign(methods, __doc__)
    print("| Problem | Median error | Worst | Invalid runs | Intervals that hold | Seconds |")
    for name in STUDIES:
        if own := [row for row in rows if row["name"] == name]:
            errors, seconds = ([row[key] for row in own] for key in ("error", "seconds"))
            invalid, held = (sum(row[key] for row in own) for key in ("invalid", "held"))
            print(
                f"| {name} | {median(errors):.2g} | {max(errors):.2g} | {invalid} | "
                f"{held} of {len(own)} | {median(seconds):.0f} |"
            )
