"""Emulators of curves from ten runs an input, and what a step costs as a curve grows."""

import time
import warnings
from functools import partial
from statistics import median

import numpy as np
from calibration_problems import PROBLEMS
from campaign import run_campaign

from seqdesign_torch import Calibrate, Emulate, Output, Study

NAMES = ("ringing", "epidemic", "robertson", "dose", "peaks")
SIZES = ("100", "1000", "5000")


def emulator(name: str, seed: int) -> dict:
    problem = PROBLEMS[name]

    def first_curve(X):
        return np.array([next(iter(problem.model(*x).values())) for x in X.tolist()])

    X = problem.from_unit(np.random.default_rng(seed).uniform(size=(300, len(problem.true))))
    truth = first_curve(X)
    outputs = {"v": Output(size=truth.shape[1])}
    with warnings.catch_warnings(action="ignore"):
        study = Study(Emulate(), problem.priors, outputs=outputs, seed=seed)
        result = study.run(first_curve, 10 * len(problem.true), progress=False)
    found, slack = result.predict(X), 1e-9 * np.abs(truth)
    rmse = float(np.sqrt(np.square(found.mean - truth).mean()))
    return {
        "error": rmse / float(np.sqrt(truth.var(0).mean())),
        "holds": result.interval[0] <= rmse <= result.interval[1],
        "bands": float(((found.low - slack <= truth) & (truth <= found.high + slack)).mean()),
    }


def step_time(goal, f, size: int | None, seed: int) -> float:
    """The median, from 20 runs to 30."""
    inputs = PROBLEMS["ringing"].priors
    study, times = Study(goal, inputs, outputs={"v": Output(size=size)}, n_init=20, seed=seed), []
    for q in [20, *[1] * 10]:
        start = time.process_time()
        X = study.ask(q)
        times.append(time.process_time() - start)
        study.tell(X, f(X.numpy()))
    return median(times[1:])


def steps(size: str, seed: int) -> dict:
    def ringing(t, X):
        return X[:, 3:] + X[:, :1] * np.exp(-X[:, 1:2] * t) * np.cos(X[:, 2:3] * t)

    f = partial(ringing, np.linspace(0, 10, count := int(size)))
    measured = np.random.default_rng(seed).normal(f(np.array([PROBLEMS["ringing"].true])), 0.05)
    return {
        "number": step_time(Emulate(), partial(ringing, 3.0), None, seed),
        "emulate": step_time(Emulate(), f, count, seed),
        "calibrate": step_time(Calibrate({"v": measured}, 0.05), f, count, seed),
    }


def report(rows: list[dict]) -> None:
    print("| Problem | Error | Intervals that hold | Bands that hold |")
    for name in NAMES:
        if own := [row for row in rows if row["name"] == name]:
            bands = [row["bands"] for row in own]
            print(
                f"| {name} | {median(x['error'] for x in own):.2g} | "
                f"{sum(x['holds'] for x in own)} of {len(own)} | "
                f"{median(bands):.0%}, {min(bands):.0%} |"
            )
    print("| Values | Emulate, over a number's step | Calibrate, likewise | Seconds for a number |")
    for size in SIZES:
        if own := [row for row in rows if row["name"] == size]:
            ratios = (median(x[k] / x["number"] for x in own) for k in ("emulate", "calibrate"))
            seconds = median(x["number"] for x in own)
            print(f"| {size} | {' | '.join(f'{x:.1f}' for x in ratios)} | {seconds:.2g} |")


if __name__ == "__main__":
    report(run_campaign({"emulator": (emulator, NAMES), "steps": (steps, SIZES)}, __doc__))
