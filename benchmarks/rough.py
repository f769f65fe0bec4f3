"""Outputs that clip, round, flag, jump or crash, with nothing declared, for every goal.

The first two groups are those on which the defaults were tuned, with other seeds.
"""

import argparse
import json
import math
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from statistics import median

import numpy as np
import torch
from scipy import stats
from yardstick_problems import GOALS, MORE_BOUNDED, Case, Verdict, against, emulator

from seqdesign_torch import Environment, FailureProbability, Limit, Maximize, Minimize, Quantile
from seqdesign_torch.inputs.parsing import as_inputs
from seqdesign_torch.problems import Problem

COLUMN = {"load": stats.gumbel_r(10, 1.2), "E": stats.lognorm(0.08), "L": stats.norm(1, 0.03)}
FUEL = {"T": stats.norm(1000, 25), "p": stats.lognorm(0.2), "phi": (0.7, 1.3)}
CUBE = dict.fromkeys("abc", (0, 1))


def sampled(goal, inputs, f: Callable, shown: Callable | None = None) -> Case:
    """The truth is from 4 million Sobol points. The study sees only what is `shown` of f."""

    @cache
    def truth() -> float:
        y = f(*as_inputs(inputs).sample(2**22, np.random.default_rng(1)).T).numpy()
        if isinstance(goal, Quantile):
            return float(np.quantile(y, goal.alpha, method="inverted_cdf"))
        low, high = goal.limits[0].ends
        return float(np.mean(~((low <= y) & (y <= high))))

    def simulator(X):
        return shown(f(*X.T)) if shown else f(*X.T)

    return Case(goal, inputs, simulator, 40, lambda result: against(truth(), truth())(result))


def design(goal, f: Callable, best: float, value: Callable) -> Case:
    """`value` is the true objective at some controls, or infinity if they break a limit."""

    def judge(result) -> Verdict:
        error = min(100 * abs(value(*result.best_x.tolist()) / best - 1), 100)
        return Verdict(result.estimate, result.interval, best, best, error)

    outputs = ["f", "g"] if goal.subject_to else None
    return Case(goal, CUBE, lambda X: f(*X.T), 40, judge, outputs=outputs)


def printed(y, digits):
    return y.new_tensor([float(f"{x:.{digits}g}") for x in y.tolist()])


def delay(T, p, phi):
    return 20 * (12000 / T - 12).exp() / p * (1 + (phi - 1) ** 2)


def utilisation(load, E, L):
    return load * L**2 / (19 * E)


def cost(a, b, c):
    return 1 + a + 2 * (b - 0.3) ** 2 + (c - 0.6) ** 2


def peak(a, b, c):
    return 80 * math.e ** (-4 * (a - 0.7) ** 2 - 2 * (b - a / 2) ** 2 - (c - 0.2) ** 2) + 0.3


ERROR = stats.norm(0, 0.04)
OWN = {
    "A column buckles or not": sampled(
        FailureProbability(Limit(high=0)), COLUMN, lambda *x: (utilisation(*x) > 1).double()
    ),
    "No ignition by 50 ms": sampled(
        FailureProbability(Limit(high=50)),
        FUEL,
        delay,
        lambda y: [">50" if x > 50 else x for x in y.tolist()],
    ),
    "A solver crashes or a limit breaks": sampled(
        FailureProbability(Limit(high=60), count_crashes=True),
        FUEL,
        lambda T, p, phi: delay(T, p, phi).masked_fill(T * p**0.1 > 1075, math.nan),
    ),
    "99% quantile of plastic strain": sampled(
        Quantile(0.99), COLUMN, lambda *x: (utilisation(*x) - 0.8).clamp_min(0) ** 1.5
    ),
    "95% quantile of a count of cycles": sampled(
        Quantile(0.95), FUEL, lambda *x: (delay(*x) / 3).ceil()
    ),
    "A peak printed to two digits": design(
        Maximize(), lambda *x: printed(peak(*x), 2), 80.0, lambda *x: round(peak(*x))
    ),
    "The cheapest design that passes": design(
        Minimize(output="f", subject_to=Limit("g", low=1)),
        lambda a, b, c: {"f": cost(a, b, c), "g": (a + b > 1).double()},
        1.575,
        lambda a, b, c: cost(a, b, c) if a + b > 1 else math.inf,
    ),
    "A robust design beside crashes": design(
        Minimize(
            Environment.tolerances({"a": ERROR}),
            output="f",
            subject_to=Limit("g", high=2, probability=0.95),
        ),
        lambda a, b, c: {"f": cost(a, b, c), "g": (b + c).masked_fill(a < 0.3, math.nan)},
        1.3 + ERROR.ppf(0.95),
        lambda a, b, c: cost(a, b, c) if ERROR.cdf(a - 0.3) > 0.945 else math.inf,
    ),
    "Emulator of an amplifier that saturates": emulator(
        Problem(lambda X: (5 * (X[:, 0] - X[:, 1]).sin() * X[:, 2].exp()).clamp(-2, 2), CUBE), 40
    ),
    "Emulator of a dead band": emulator(
        Problem(lambda X: torch.nn.functional.softshrink(X[:, 0] - X[:, 1] * X[:, 2], 0.2), CUBE),
        40,
    ),
}
ROUGH = GOALS["quantile"]["rough"]
GROUPS = {
    "Clipped, flags, stepped, sentinel": MORE_BOUNDED
    | GOALS["failure"]["bounded"]
    | {"saturated": ROUGH["saturated"]},
    "Jitter, jumps, kinks": GOALS["failure"]["rough"] | {"hidden_mode": ROUGH["hidden_mode"]},
    "Others": OWN,
}


def study(case: Case, seed: int) -> dict:
    with warnings.catch_warnings(action="ignore"):  # the result lists those that count
        result = case.run(seed)
    verdict = case.judge(result)
    (low, high), rounding = verdict.interval, 1e-7 * abs(verdict.truth)
    held = low - rounding <= verdict.truth <= high + rounding
    return {**verdict._asdict(), "held": bool(held), "warnings": [x[:50] for x in result.warnings]}


def line(name: str, rows: list[dict]) -> str:
    errors = [row["error"] for row in rows]
    silent = [row["error"] for row in rows if not (row["held"] or row["warnings"])]
    held = f"{sum(row['held'] for row in rows)} of {len(rows)}"
    worst = f"{max(silent):.2g}" if silent else ""
    return f"| {name} | {median(errors):.2g} | {max(errors):.2g} | {held} | {worst} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="a file of JSON lines; its studies are not repeated")
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 5), metavar=("FIRST", "END"))
    parser.add_argument("--only", default="", help="a part of the groups' or the problems' names")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    arguments.out.touch()
    rows = map(json.loads, arguments.out.read_text().splitlines())
    saved, seeds = {(row["name"], row["seed"]): row for row in rows}, range(*arguments.seeds)
    print("| Problem | Median error, % | Worst | Intervals that hold | Worst unwarned miss |")
    for group, cases in GROUPS.items():
        names = [name for name in cases if arguments.only in f"{group} {name}"]
        for name in names:
            for seed in (seed for seed in seeds if (name, seed) not in saved):
                saved[name, seed] = {"name": name, "seed": seed, **study(cases[name], seed)}
                with arguments.out.open("a") as file:
                    print(json.dumps(saved[name, seed]), file=file)
            print(line(name, [saved[name, seed] for seed in seeds]), flush=True)
        if names:
            print(line(f"**{group}**", [saved[name, seed] for name in names for seed in seeds]))


if __name__ == "__main__":
    main()
