"""`Minimize` on COCO's 24 `bbob-mixint` functions of five inputs, beside Optuna's `GPSampler`.

Four inputs are whole numbers, with 2, 4, 8 and 16 values. It needs `pip install coco-experiment
optuna`. A seed is also the functions' instance, from 1 to 15.
"""

import contextlib
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from statistics import geometric_mean, mean

import cocoex
import numpy as np
from campaign import run_campaign

from seqdesign_torch import Minimize, Study

BUDGET, FLOOR = 80, 1e-4


class Function:
    """It notes the regret of every run."""

    def __init__(self, name: str, instance: int) -> None:
        which = f"dimensions:5 function_indices:{name[1:]}"
        self.suite = cocoex.Suite("bbob-mixint", f"instances:{instance}", which)
        self.problem = problem = self.suite[0]
        self.ranges = list(zip(problem.lower_bounds, problem.upper_bounds, strict=True))
        self.whole = problem.number_of_integer_variables
        # COCO gives the optimum of this suite only as a file in the current folder.
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            problem._best_parameter("print")
            self.least = float(problem(np.loadtxt("._bbob_problem_best_parameter.txt")))
        self.regrets: list[float] = []

    def __call__(self, x) -> float:
        y = float(self.problem(np.asarray(x, dtype=float)))
        self.regrets.append(y - self.least)
        return y


def ours(f: Function, seed: int) -> dict:
    inputs = {
        f"x{i}": {"low": low, "high": high, "step": 1 if i < f.whole else None}
        for i, (low, high) in enumerate(f.ranges)
    }
    study = Study(Minimize(), inputs, seed=seed)
    result = study.run(lambda X: [f(x) for x in X.numpy()], BUDGET, progress=False)
    return {
        "held": result.interval[0] <= f.least + 1e-7 * abs(f.least),
        "bounded": result.bounded,
        "warnings": [text[:60] for text in result.warnings],
    }


def optuna(f: Function, seed: int) -> dict:
    import optuna

    def objective(trial) -> float:
        whole = [trial.suggest_int(f"x{i}", *map(int, f.ranges[i])) for i in range(f.whole)]
        return f([*whole, trial.suggest_float("last", *f.ranges[-1])])

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = optuna.samplers.GPSampler(seed=seed, deterministic_objective=True)
    optuna.create_study(sampler=sampler).optimize(objective, BUDGET)
    return {}


def study(method: Callable, name: str, seed: int) -> dict:
    f = Function(name, seed)
    with warnings.catch_warnings(action="ignore"):
        return method(f, seed) | {"regret": min(f.regrets)}


def report(rows: list[dict]) -> None:
    print("| Method | Studies | Regret | Within 1e-4 | Seconds |\n" + "|---" * 5 + "|")
    for method in METHODS:
        if own := [row for row in rows if row["method"] == method]:
            regret = geometric_mean(max(row["regret"], FLOOR) for row in own)
            solved = sum(row["regret"] <= FLOOR for row in own)
            seconds = mean(row["seconds"] for row in own)
            print(f"| {method} | {len(own)} | {regret:.3g} | {solved} | {seconds:.1f} |")
    bounded = [row for row in rows if row.get("bounded")]
    print(f"{sum(row['held'] for row in bounded)} of {len(bounded)} bounded intervals hold")


NAMES = [f"f{number}" for number in range(1, 25)]
METHODS = {"ours": (partial(study, ours), NAMES), "optuna": (partial(study, optuna), NAMES)}

if __name__ == "__main__":
    report(run_campaign(METHODS, __doc__))
