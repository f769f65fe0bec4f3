"""The yardstick's problems: a few for every goal, smooth and rough, each with its known answer.

A stored run knows a problem by its name. To change one, give it a new name.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import constrained_problems
import torch
from scipy import stats
from sensitivity_problems import SENSITIVITY

from seqdesign_torch import (
    Emulate,
    FailureProbability,
    Limit,
    Maximize,
    Minimize,
    Quantile,
    Result,
    Study,
)
from seqdesign_torch.problems import PROBLEMS, Problem

ROOT2 = math.sqrt(2)


class Verdict(NamedTuple):
    """What a study said, and the truth. `error` is in % of `unit`."""

    estimate: float
    interval: tuple[float, float]
    truth: float
    unit: float
    error: float


class Case(NamedTuple):
    goal: Any
    inputs: Any
    f: Callable
    budget: int
    judge: Callable[[Result], Verdict]
    floor: float = 0.01  # in %: smaller errors are within the truth's own, or matter to nobody
    batch_size: int = 1
    outputs: list[str] | None = None

    def run(self, seed: int) -> Result:
        study = Study(self.goal, self.inputs, outputs=self.outputs, seed=seed)
        return study.run(self.f, self.budget, batch_size=self.batch_size, progress=False)


def against(truth: float, unit: float) -> Callable[[Result], Verdict]:
    def judge(result: Result) -> Verdict:
        error = 100 * abs(result.estimate - truth) / unit
        return Verdict(result.estimate, result.interval, truth, unit, error)

    return judge


def spread(problem: Problem) -> float:
    low, high = problem.quantiles(0.05, 0.95)
    return high - low


def quantile(name: str, alpha: float, budget: int) -> Case:
    """The error is in % of the output's 5–95% range."""
    problem, goal = PROBLEMS[name], Quantile(alpha)

    def judge(result: Result) -> Verdict:
        return against(problem.truth(goal), spread(problem))(result)

    return Case(goal, problem.inputs, problem, budget, judge)


def failure(name: str, budget: int) -> Case:
    """The error is in % of the probability."""
    problem, goal = PROBLEMS[name], FailureProbability(Limit(low=0))
    judge = against(problem.probability, problem.probability)
    return Case(goal, problem.inputs, problem, budget, judge, floor=0.1)


def rough(question: Limit | float, truth: float, f: Callable, inputs: Any = None) -> Case:
    """A limit or a quantile's level, on standard normal inputs unless others are given.

    The error is in % of the truth, which is from a closed form or an integral in one input.
    """
    goal = FailureProbability(question) if isinstance(question, Limit) else Quantile(question)
    inputs = inputs or {f"x{i + 1}": stats.norm() for i in range(f.__code__.co_argcount)}
    return Case(goal, inputs, lambda X: f(*X.T), 40, against(truth, truth), floor=0.4)


def optimum(name: str, budget: int, batch_size: int = 1, f: Callable | None = None) -> Case:
    """The error is the regret at `best_x`, in % of the output's 5–95% range.

    `f` spoils the problem's function, away from its optimum.
    """
    problem = PROBLEMS[name]

    def judge(result: Result) -> Verdict:
        unit, regret = spread(problem), problem.mean_response(result.best_x) - problem.minimum
        return Verdict(result.estimate, result.interval, problem.minimum, unit, 100 * regret / unit)

    goal = Minimize(problem.environment)
    return Case(goal, problem.inputs, f or problem, budget, judge, 1e-4, batch_size)


def constrained(name: str, budget: int) -> Case:
    """The error is the gap at `best_x` in % of the optimum; 100 if it is not feasible."""
    case = constrained_problems.CASES[name]

    def judge(result: Result) -> Verdict:
        found = case.judged(result.best_x)
        error = abs(found["gap"]) if found["rate"] <= 1.1 else 100.0
        return Verdict(result.estimate, result.interval, case.optimum, case.optimum, error)

    return Case(case.goal, case.inputs, case, budget, judge, 1e-3, outputs=case.outputs)


def emulator(problem: Problem, budget: int, batch_size: int = 1) -> Case:
    """The error is the RMSE at test points, in % of the output's 5–95% range."""

    def judge(result: Result) -> Verdict:
        rmse, unit = problem.emulation_error(result), spread(problem)
        return Verdict(result.estimate, result.interval, rmse, unit, 100 * rmse / unit)

    return Case(Emulate(), problem.inputs, problem, budget, judge, 1e-4, batch_size)


def index(name: str, budget: int) -> Case:
    """The first input's total Sobol index. The error is in % of the variance."""
    known = SENSITIVITY[name]

    def judge(result: Result) -> Verdict:
        found, truth = result.sensitivity(), known.total[0]
        estimate, interval = float(found.total[0]), tuple(found.total_interval[0].tolist())
        return Verdict(estimate, interval, truth, 1.0, 100 * abs(estimate - truth))

    return Case(Emulate(), known.inputs, known.f, budget, judge)


def branin_giving(value: float) -> Callable:
    """In a corner that is a tenth of the box."""
    return lambda X: torch.where(X.sum(1) > 2 - 0.2**0.5, value, PROBLEMS["branin"](X))


def highest_mean_response(name: str, budget: int) -> Case:
    problem = PROBLEMS[name]

    def judge(result: Result) -> Verdict:
        best = problem.maximum
        gap = 100 * abs(problem.mean_response(result.best_x) / best - 1)
        return Verdict(result.estimate, result.interval, best, best, gap)

    return Case(Maximize(problem.environment), problem.inputs, problem, budget, judge, 1e-3)


def spill(level):
    return level.clamp_min(0)


FRANKE = PROBLEMS["franke"]

# By goal, then by kind of output. Each of those groups is also judged as a whole.
GOALS: dict[str, dict[str, dict[str, Case]]] = {
    "quantile": {
        "smooth": {
            "branin_85": quantile("branin", 0.85, 22),
            "hartman4_5": quantile("hartman4", 0.05, 40),
            "flood_99": quantile("flood", 0.99, 40),
            "oscillator_1e-5": quantile("oscillator_rare", 9.13387e-6, 30),
        },
        "rough": {
            "hidden_mode": rough(
                0.9999, 7.190165, lambda a, b, c, d: a.maximum(-10 * (b + c) / ROOT2 - 30)
            ),
            "saturated": rough(0.99, 10.24047, lambda a, b: ((a + b) / ROOT2).exp().clamp_max(12)),
        },
    },
    "failure": {
        "smooth": {
            "four_branch": failure("four_branch", 40),
            "oscillator_rare": failure("oscillator_rare", 30),
            "short_column": failure("short_column_correlated", 25),
            "hat": failure("hat", 25),
        },
        # A run says only that the output is past a bound, or within a step.
        "bounded": {
            "overflow_two_ways": rough(
                Limit(high=0),
                0.0072006,
                lambda a, b: spill((a + (2 * b).sin() / 2).maximum(-b - 0.2) - 2.7),
            ),
            "overflow_rare": rough(
                Limit(high=0.2), 0.0006871379, lambda a, b, c, d: spill((a + b + c + d) / 2 - 3)
            ),
            "flag": rough(Limit(low=1), 0.01694743, lambda a, b: (a + b < 3).double()),
            "flag_curved": rough(
                Limit(high=0), 0.01045775, lambda a, b, c: (a + 0.3 * b**2 + 0.2 * c > 3).double()
            ),
            "count": rough(Limit(low=8), 0.001349898, lambda a, b: (11 + (a + b) / ROOT2).floor()),
            "sentinel": rough(
                Limit(high=3),
                0.009492265,
                lambda a, b: torch.where(b + 0.2 * a**2 < -2.3, 1e10, a + 0.1 * b**2),
            ),
        },
        # Jitter, a jump and kinks.
        "rough": {
            "jitter": rough(
                Limit(high=106),
                0.001351976,
                lambda a, b: 100 + ROOT2 * (a + b) + 0.05 * (1e5 * (1.3 * a + 2.3 * b)).sin(),
            ),
            "step": rough(Limit(high=4), 0.01062887, lambda a, b: a + 3 * (b > 1.5)),
            "thin_band": rough(Limit(low=0.02), 0.0002067181, lambda a, b: (a + b - 4).abs()),
            "three_modes": rough(
                Limit(high=3),
                0.00651802,
                lambda a, b, c: a.maximum(1.5 * b - 1.5).maximum(3 * c - 5),
            ),
        },
    },
    "optimum": {
        "smooth": {
            "branin": optimum("branin", 22),
            "hartman6_by_fours": optimum("log_hartman6", 50, 4),
            "rastrigin_by_threes": optimum("rastrigin", 30, 3),
        },
        "rough": {
            "branin_sentinel": optimum("branin", 22, f=branin_giving(1e10)),
            "branin_crashing": optimum("branin", 22, f=branin_giving(math.nan)),
        },
    },
    "constrained": {
        "smooth": {
            "gramacy": constrained("gramacy", 18),
            "gardner": constrained("gardner", 22),
            "spring": constrained("spring, ratios", 22),
        },
    },
    "robust": {
        "smooth": {
            "branin_mean": highest_mean_response("branin_product", 40),
            "hartman6_mean": optimum("integrated_hartman6", 40, 2),
            "youn_choi": constrained("youn_choi", 12),
            "el_amri": constrained("el_amri", 20),
        },
    },
    "emulator": {
        "smooth": {
            "franke": emulator(FRANKE, 30),
            "piston_by_fours": emulator(PROBLEMS["piston"], 49, 4),
            "ishigami_index": index("ishigami", 45),
            "borehole_index": index("borehole", 40),
        },
        "rough": {
            "franke_clipped": emulator(
                Problem(lambda X: FRANKE(X).clamp_min(0.3), FRANKE.inputs), 30
            ),
            "franke_rounded": emulator(
                Problem(lambda X: FRANKE(X).round(decimals=1), FRANKE.inputs), 30
            ),
        },
    },
}

# Too like those above to be worth a share of the quarter of an hour. `rough.py` runs them too.
MORE_BOUNDED = {
    "overflow": rough(Limit(high=0), 0.02275013, lambda a, b: spill((a + b) / ROOT2 - 2)),
    "overflow_curved": rough(
        Limit(high=0), 0.003983291, lambda a, b, c: spill(a + 0.3 * b**2 + 0.2 * c - 3.5)
    ),
    "three_digits": rough(
        Limit(high=106), 0.000577025, lambda a, b: (100 + ROOT2 * (a + b)).round()
    ),
    "arrivals": rough(
        Limit(high=12),
        0.002018852,
        lambda a, b: a + b,
        {"a": stats.poisson(3), "b": stats.poisson(2)},
    ),
}
