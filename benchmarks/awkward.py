"""Studies of awkward simulators, each beside the same study with the awkwardness taken away."""

import argparse
from collections.abc import Callable
from statistics import median
from typing import NamedTuple

import numpy as np
import torch
from scipy import stats

from seqdesign_torch import Emulate, Environment, KrigingFitter, Maximize, Minimize, Quantile, Study
from seqdesign_torch.inputs.parsing import as_inputs
from seqdesign_torch.problems import PROBLEMS


class Trial(NamedTuple):
    goal: object
    inputs: object
    f: Callable
    budget: int
    optimum: float | None = None
    model: object = None

    def sample(self, n: int) -> torch.Tensor:
        return as_inputs(self.inputs).sample(n, np.random.default_rng(12345))

    def error(self, seed: int) -> tuple[float, bool]:
        """The error, and whether the interval holds the truth."""
        study = Study(self.goal, self.inputs, seed=seed, model=self.model)
        result = study.run(self.f, self.budget, progress=False)
        if isinstance(self.goal, Emulate):
            X = self.sample(4096)
            predicted = result.model.posterior(X[:, None]).mean.flatten()
            truth = error = float((predicted - self.f(X)).square().mean().sqrt())
        else:
            truth = self.optimum
            if truth is None:
                truth = float(self.f(self.sample(2**22)).quantile(self.goal.alpha))
            error = abs(result.estimate - truth)
        return error, result.interval[0] <= truth <= result.interval[1]


def hills(U):
    return (U[:, 0] - 0.3) ** 2 + (U[:, 1] - 0.6) ** 2 + 0.3 * (4 * U[:, 0] - 1.2).sin() ** 2


def by_exponent(goal, distribution, exponent, budget, optimum=None) -> tuple[Trial, Trial]:
    """`exponent` is the distribution of log10 x, which `hills` sees with ±6 as 0 and 1."""
    return (
        Trial(
            goal(distribution),
            {"a": distribution, "b": distribution},
            lambda X: hills(X.log10() / 12 + 0.5),
            budget,
            optimum,
        ),
        Trial(
            goal(exponent),
            {"a": exponent, "b": exponent},
            lambda X: hills(X / 12 + 0.5),
            budget,
            optimum,
        ),
    )


def with_sentinel(goal, name, value, where, budget, sign=1.0) -> tuple[Trial, Trial]:
    """`where` flags a tenth of the unit cube, away from the optimum."""
    problem = PROBLEMS[name]
    low, high = as_inputs(problem.inputs).bounds

    def smooth(X):
        return sign * problem(X).flatten()

    def broken(X):
        return torch.where(where((X - low) / (high - low)), value, smooth(X))

    optimum = None if isinstance(goal, Quantile) else sign * problem.truth(Minimize())
    return tuple(Trial(goal, problem.inputs, f, budget, optimum) for f in (broken, smooth))


def slab(U):
    return U[:, 1] > 0.9


def corner(U):
    return U[:, 0] + U[:, 1] > 2 - 0.2**0.5


def mean_over_b(distribution):
    return Minimize(Environment.independent({"b": distribution}))


DECADES = stats.loguniform(1e-6, 1e6), stats.uniform(-6, 12)
LOGNORMAL = stats.lognorm(1.5 * np.log(10)), stats.norm(0, 1.5)
BOREHOLE = PROBLEMS["borehole"]
PLAIN = KrigingFitter(output_scale="plain")
CASES = {
    "Twelve decades, minimum": by_exponent(lambda _: Minimize(), *DECADES, 20, 0.0),
    "Twelve decades, 90% quantile": by_exponent(lambda _: Quantile(0.9), *DECADES, 15),
    "Twelve decades, mean response": by_exponent(mean_over_b, *DECADES, 20, 1 / 12 + 0.01),
    "Twelve decades, emulator": by_exponent(lambda _: Emulate(), *DECADES, 20),
    "Wide lognormal, minimum": by_exponent(lambda _: Minimize(), *LOGNORMAL, 20, 0.0),
    "Wide lognormal, 90% quantile": by_exponent(lambda _: Quantile(0.9), *LOGNORMAL, 15),
    "Branin median, 1e10 in a corner": with_sentinel(Quantile(0.5), "branin", 1e10, corner, 25),
    "Branin 85%, −9999 on a slab": with_sentinel(Quantile(0.85), "branin", -9999.0, slab, 25),
    "Hartman 4 median, 1e10 on a slab": with_sentinel(Quantile(0.5), "hartman4", 1e10, slab, 50),
    "Hartman 4 5%, 1e10 in a corner": with_sentinel(Quantile(0.05), "hartman4", 1e10, corner, 50),
    "Branin minimum, 1e10 in a corner": with_sentinel(Minimize(), "branin", 1e10, corner, 25),
    "Branin maximum of −f, −9999 on a slab": with_sentinel(
        Maximize(), "branin", -9999.0, slab, 25, -1
    ),
    "Borehole emulator, against a plain output": tuple(
        Trial(Emulate(), BOREHOLE.inputs, lambda X: BOREHOLE(X).flatten(), 64, model=model)
        for model in (None, PLAIN)
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 10), metavar=("FIRST", "END"))
    parser.add_argument("--only", default="", help="a part of the cases' names")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    seeds = range(*arguments.seeds)
    print(
        "| Study | Median error | Its twin's | Ratio | Intervals that hold |\n|---|---|---|---|---|"
    )
    for name, trials in CASES.items():
        if arguments.only in name:
            (own, held), (twin, _) = (zip(*map(t.error, seeds), strict=True) for t in trials)
            own, twin = median(own), median(twin)
            cells = f"{own:.2g} | {twin:.2g} | {own / twin:.2g} | {sum(held)} of {len(held)}"
            print(f"| {name} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
