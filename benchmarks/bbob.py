"""`Minimize` on COCO's 24 noiseless BBOB functions, beside COBYQA, PyBADS and Optuna.

It needs `pip install coco-experiment pybads optuna`. A seed is also the functions' instance. Each
study is saved as it ends, so the script can be stopped and run again.
"""

import contextlib
import warnings
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import geometric_mean, mean

import cocoex
import numpy as np
import torch
from campaign import run_campaign
from matplotlib.figure import Figure
from scipy.optimize import Bounds, minimize

from seqdesign_torch import Minimize, Study

BUDGETS = {3: 50, 5: 80, 8: 120}
EDGE, FLOOR = 5.0, 1e-4
TARGETS = np.logspace(2, -8, 51)  # COCO's own
GROUPS = {
    "Separable": range(1, 6),
    "Mild valleys": range(6, 10),
    "Narrow valleys": range(10, 15),
    "Many basins, in a bowl": range(15, 20),
    "Many basins, scattered": range(20, 25),
}
PICTURE = Path(__file__).parents[1] / "docs" / "images" / "results_bbob.png"


class Spent(Exception):
    """Stops a peer that would overrun its budget."""


class Function:
    """It notes the regret of every run."""

    def __init__(self, name: str, instance: int) -> None:
        number, self.dim = map(int, name[1:].split("-"))
        self.problem = cocoex.BareProblem("bbob", number, self.dim, instance)
        self.budget, self.least, self.regrets = BUDGETS[self.dim], self.problem.best_value(), []
        self.low, self.high = np.full(self.dim, -EDGE), np.full(self.dim, EDGE)

    def __call__(self, x) -> float:
        if len(self.regrets) == self.budget:
            raise Spent
        y = float(self.problem(np.asarray(x, dtype=float).ravel()))
        self.regrets.append(y - self.least)
        return y


def ours(f: Function, seed: int, criterion: str | None = None) -> dict:
    inputs = {f"x{i}": (-EDGE, EDGE) for i in range(f.dim)}
    study = Study(Minimize(criterion=criterion), inputs, seed=seed)
    result = study.run(
        lambda X: torch.tensor([f(x) for x in X.numpy()], dtype=X.dtype), f.budget, progress=False
    )
    return {
        "reach": result.estimate - result.interval[0],
        "held": result.interval[0] <= f.least + 1e-7 * abs(f.least),
        "bounded": getattr(result, "bounded", True),
        "warnings": [text[:60] for text in result.warnings],
    }


def restarted(search: Callable, f: Function, seed: int) -> dict:
    """From the centre, and then from anywhere."""
    rng, start = np.random.default_rng(seed), np.zeros(f.dim)
    with contextlib.suppress(Spent):
        while True:
            search(f, start, seed)
            start = rng.uniform(-4, 4, f.dim)
    return {}


def cobyqa(f: Function, start: np.ndarray, seed: int) -> None:
    options = {"initial_tr_radius": 2.0}
    minimize(f, start, method="COBYQA", bounds=Bounds(f.low, f.high), options=options)


def pybads(f: Function, start: np.ndarray, seed: int) -> None:
    from pybads import BADS

    options = {
        "display": "off",
        "uncertainty_handling": False,
        "max_fun_evals": f.budget,
        "random_seed": seed,
    }
    BADS(
        lambda x: f(x), start, f.low, f.high, 0.8 * f.low, 0.8 * f.high, options=options
    ).optimize()


def optuna(f: Function, seed: int) -> dict:
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = optuna.samplers.GPSampler(seed=seed, deterministic_objective=True)
    optuna.create_study(sampler=sampler).optimize(
        lambda trial: f([trial.suggest_float(f"x{i}", -EDGE, EDGE) for i in range(f.dim)]), f.budget
    )
    return {}


def study(method: Callable, name: str, seed: int) -> dict:
    f = Function(name, seed)
    with warnings.catch_warnings(action="ignore"):
        found = method(f, seed)
    return found | {"regrets": [float(f"{x:.3g}") for x in np.minimum.accumulate(f.regrets)]}


def names(*dims: int) -> list[str]:
    return [f"f{number}-{dim}" for dim in dims for number in range(1, 25)]


def regret(rows: list[dict], numbers: range = range(1, 25)) -> float:
    rows = [row for row in rows if int(row["name"][1:].split("-")[0]) in numbers]
    return geometric_mean(max(row["regrets"][-1], FLOOR) for row in rows) if rows else np.nan


def report(rows: list[dict]) -> None:
    cells = defaultdict(list)
    for row in rows:
        cells[int(row["name"].split("-")[1]), row["method"]].append(row)
    print(f"| Inputs | Method | Studies | Regret | {' | '.join(GROUPS)} | Seconds |")
    print("|---" * (5 + len(GROUPS)) + "|")
    for (dim, method), own in sorted(cells.items()):
        figures = [regret(own), *(regret(own, numbers) for numbers in GROUPS.values())]
        figures.append(mean(row["seconds"] for row in own))
        print(f"| {dim} | {method} | {len(own)} | {' | '.join(f'{x:.3g}' for x in figures)} |")
    own = [row for row in rows if row["method"] == "ours"]
    bounded = [row for row in own if row["bounded"]]
    print(f"{len(bounded)} of {len(own)} results bound the optimum")
    print(f"{sum(row['held'] for row in bounded)} of those intervals hold it")
    print(f"{sum('noisy' in ' '.join(row['warnings']) for row in own)} results warn of noise")
    if all((5, method) in cells for method in LABELS):
        plot({label: cells[5, method] for method, label in LABELS.items()})


def plot(studies: dict[str, list[dict]]) -> None:
    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    axes, runs = figure.subplots(), np.arange(1, BUDGETS[5] + 1)
    for label, rows in studies.items():
        reached = np.array([row["regrets"] for row in rows])[..., None] <= TARGETS
        axes.step(runs, reached.mean((0, 2)), where="post", label=label)
    axes.set(xscale="log", xlabel="Runs, with five inputs", ylabel="Share of targets reached")
    axes.set_xticks([1, 2, 5, 10, 20, 40, 80], [1, 2, 5, 10, 20, 40, 80])
    axes.legend(frameon=False)
    figure.savefig(PICTURE, dpi=110)


LABELS = {"ours": "Ours", "cobyqa": "COBYQA", "pybads": "PyBADS", "optuna": "Optuna GPSampler"}
METHODS = {
    "ours": (partial(study, ours), names(*BUDGETS)),
    "joint": (partial(study, partial(ours, criterion="joint")), names(5)),
    "cobyqa": (partial(study, partial(restarted, cobyqa)), names(*BUDGETS)),
    "pybads": (partial(study, partial(restarted, pybads)), names(5)),
    "optuna": (partial(study, optuna), names(5)),
}

if __name__ == "__main__":
    report(run_campaign(METHODS, __doc__))
