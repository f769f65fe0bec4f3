"""Probabilities and quantiles of stochastic outputs from 150 runs, beside plain Monte Carlo."""

import sys
import warnings
from collections.abc import Callable
from functools import cache, partial
from importlib import import_module
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np
from campaign import run_campaign
from scipy import stats

from seqdesign_torch import FailureProbability, Limit, Output, Quantile, Study

sys.path.append(str(Path(__file__).parents[1] / "configs"))
mean_wait = import_module("call_centre").mean_wait

BUDGET, BATCH = 150, 10


class Problem(NamedTuple):
    inputs: dict
    outputs: Callable  # from a column for each input, and a generator
    plain_runs: int = 4_000_000


def queue(rate, service, rng):
    return np.array([mean_wait(*row, rng) for row in zip(rate, service, strict=True)])


def growing(a, b, rng):
    return a + 0.5 * b + 0.7 * np.exp(0.4 * a) * rng.normal(size=len(a))


def skewed(a, b, c, rng):
    return np.sin(3 * a) + 2 * b * c + 0.5 * rng.exponential(size=len(a))


def dose(a, b, c, d, rng):
    return a * np.sqrt(b) / (1 + c) * (1 + 0.3 * np.sin(4 * d)) * rng.gamma(3, size=len(a))


def cases(contact, delay, rng):
    return rng.negative_binomial(6, 6 / (6 + np.exp(1.5 + 2 * contact * np.sqrt(delay)))) * 1.0


NORMAL, UNIT, WIDE = stats.norm(), stats.uniform(), stats.lognorm(0.35)
PROBLEMS = {
    "queue": Problem(
        {
            "rate": stats.truncnorm(-8, np.inf, 1, 0.1),
            "service": stats.lognorm(0.09975, scale=4 / 1.01**0.5),
        },
        queue,
        100_000,
    ),
    "growing": Problem({"a": NORMAL, "b": NORMAL}, growing),
    "skewed": Problem({"a": UNIT, "b": UNIT, "c": UNIT}, skewed),
    "dose": Problem({"a": WIDE, "b": WIDE, "c": UNIT, "d": UNIT}, dose),
    "cases": Problem({"contact": stats.beta(2, 3), "delay": WIDE}, cases),
}


def plainly(name: str, runs: int, seed: int) -> np.ndarray:
    (inputs, outputs, _), rng = PROBLEMS[name], np.random.default_rng([seed, runs])
    return outputs(*(x.rvs(runs, random_state=rng) for x in inputs.values()), rng)


@cache
def truth(name: str) -> np.ndarray:
    return plainly(name, PROBLEMS[name].plain_runs, 0)


def studied(goal, name: str, seed: int):
    inputs, outputs, _ = PROBLEMS[name]

    def f(X, seed):
        return outputs(*X.numpy().T, np.random.default_rng(seed))

    study = Study(goal, inputs, outputs={"y": Output(stochastic=True)}, seed=seed)
    with warnings.catch_warnings(action="ignore"):
        return study.run(f, BUDGET, batch_size=BATCH, progress=False)


def row(result, true: float, plain: float) -> dict:
    return {
        "ratio": float(result.estimate / true),
        "plain": float(plain / true),
        "ends": [float(end / true) for end in result.interval],
        "warnings": [text[:60] for text in result.warnings],
    }


def probability(tail: float, name: str, seed: int) -> dict:
    level = float(np.quantile(truth(name), 1 - tail, method="lower"))
    result = studied(FailureProbability(Limit(high=level)), name, seed)
    return row(result, (truth(name) > level).mean(), (plainly(name, BUDGET, seed) > level).mean())


def quantile(alpha: float, name: str, seed: int) -> dict:
    true, plain = (np.quantile(y, alpha) for y in (truth(name), plainly(name, BUDGET, seed)))
    return row(studied(Quantile(alpha), name, seed), true, plain)


METHODS = {
    **{f"p={tail}": (partial(probability, tail), PROBLEMS) for tail in (0.2, 0.05, 0.01)},
    "q=0.95": (partial(quantile, 0.95), PROBLEMS),
}


def factors(rows: list[dict], key: str) -> str:
    """The median and the worst factor between an estimate and the truth."""
    each = [max(row[key], 1 / row[key]) if row[key] > 0 else np.inf for row in rows]
    return f"{median(each):.2f}, {max(each):.2f}"


def report(rows: list[dict]) -> None:
    print("| Question | Problem | Median ratio | Factor | Plain | Hold | Width | Seconds |")
    for method in METHODS:
        for name in [*PROBLEMS, "all"]:
            if own := [x for x in rows if x["method"] == method and name in (x["name"], "all")]:
                held = sum(x["ends"][0] <= 1 <= x["ends"][1] for x in own)
                print(
                    f"| {method} | {name} | {median(x['ratio'] for x in own):.2f} | "
                    f"{factors(own, 'ratio')} | {factors(own, 'plain')} | {held} of {len(own)} | "
                    f"{median(x['ends'][1] / x['ends'][0] for x in own):.2f} | "
                    f"{median(x['seconds'] for x in own):.0f} |"
                )


if __name__ == "__main__":
    report(run_campaign(METHODS, __doc__))
