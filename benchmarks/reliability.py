"""Failure probabilities and far quantiles on the problems with known answers, beside OpenTURNS.

Each study is saved as it ends, so the script can be stopped and run again.
"""

from collections import defaultdict
from statistics import median

import numpy as np
from campaign import run_campaign
from scipy.stats import norm

from seqdesign_torch import FailureProbability, Limit, Quantile, Study
from seqdesign_torch.inputs.parsing import as_inputs
from seqdesign_torch.problems.reliability import RELIABILITY

LARGE = "lognormal_sum_40"
RARE = [name for name, problem in RELIABILITY.items() if problem.probability < 1e-4]
GOAL = FailureProbability(Limit(low=0))


def budgets(name: str) -> tuple[int, ...]:
    return (150,) if name == LARGE else (30, 60)


def ours(name: str, seed: int) -> dict:
    problem, found = RELIABILITY[name], {}
    study = Study(GOAL, problem.inputs, seed=seed)
    for budget in budgets(name):
        result, truth = study.run(problem, budget, progress=False), problem.probability
        found[f"error {budget}"] = 100 * (result.estimate / truth - 1)
        found[f"ends {budget}"] = [100 * (end / truth - 1) for end in result.interval]
        found[f"warnings {budget}"] = len(result.warnings)
    return found


def quantile(name: str, seed: int) -> dict:
    problem = RELIABILITY[name]
    goal = Quantile(problem.probability)
    result = Study(goal, problem.inputs, seed=seed).run(problem, 60, progress=False)
    return {"error 60": problem.error(goal, result), "ends 60": result.interval}


def openturns(name: str, seed: int) -> dict:
    """Kriging in normal space, from a wide design like ours, with subset sampling."""
    import openturns as ot
    from openturns import experimental

    ot.Log.Show(ot.Log.NONE)
    ot.TBB.Disable()
    ot.RandomGenerator.SetSeed(seed)
    problem, budget = RELIABILITY[name], budgets(name)[-1]
    space = as_inputs(problem.inputs).normal_space
    dim = space.dim
    normals = {f"u{i}": norm() for i in range(dim)}
    starter = Study(GOAL, normals, seed=seed)
    U = starter.ask(starter.n_init).numpy()
    size = float(problem(space(U)).std())

    def margin(rows):
        return problem(space(np.array(rows)))[:, None].numpy() / size

    f = ot.PythonFunction(dim, 1, func_sample=margin)
    kernel, trend = ot.SquaredExponential([3.0] * dim), ot.LinearBasisFactory(dim).build()
    fitter = ot.GaussianProcessFitter(ot.Sample(U), f(U), kernel, trend)

    def subsets(function, size):
        output = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(dim)))
        sampler = ot.SubsetSampling(ot.ThresholdEvent(output, ot.Less(), 0.0))
        sampler.setBlockSize(size)
        sampler.setMaximumOuterSampling(1)
        return sampler

    algorithm = experimental.ActiveLearningReliabilityAlgorithm(
        fitter, subsets(f, 5000), experimental.ActiveLearningUFunction(0.0, 1e9)
    )
    algorithm.setMaximumIterations(budget - len(U))
    algorithm.setSimulationAlgorithmSeed(seed)
    try:
        algorithm.run()
        # Its final model is sampled more finely, so that it is judged by its runs as ours is.
        final = subsets(algorithm.getResult().getGprResult().getMetaModel(), 100_000)
        final.run()
    except RuntimeError as error:  # its model shows no failure at all, which counts as 0
        return {f"error {budget}": -100.0, "stopped": str(error)}
    estimate = final.getResult().getProbabilityEstimate()
    return {f"error {budget}": 100 * (estimate / problem.probability - 1)}


def print_tables(rows: list[dict]) -> None:
    by_case = defaultdict(list)
    for row in rows:
        by_case[row["method"], row["name"]].append(row)

    def errors(method: str, name: str, budget: int) -> str:
        sizes = [abs(row[f"error {budget}"]) for row in by_case[method, name]]
        seeds = f" ({len(sizes)})" * (len(sizes) != 10)
        return f"{median(sizes):.2g}, {max(sizes):.2g}{seeds}" if sizes else ""

    def held(studies: list[dict], budget: int) -> list[bool]:
        ends = [row[key] for row in studies if (key := f"ends {budget}") in row]
        return [low <= 0 <= high for low, high in ends]

    print("| Problem | Probability | 30 runs | 60 runs | Held | Seconds | OpenTURNS | Quantile |")
    print("|---" * 8 + "|")
    for name, problem in RELIABILITY.items():
        if studies := by_case["ours", name]:
            *early, last = budgets(name)
            cells = [
                f"`{name}`",
                f"{problem.probability:.2g}",
                errors("ours", name, 30) if early else "",
                errors("ours", name, last),
                ", ".join(str(sum(held(studies, budget))) for budget in budgets(name)),
                f"{median(row['seconds'] for row in studies):.0f}",
                errors("openturns", name, last),
                errors("quantile", name, last),
            ]
            print(f"| {' | '.join(cells)} |")
    for method in METHODS:
        studies = [row for row in rows if row["method"] == method and row["name"] != LARGE]
        if sizes := [abs(row["error 60"]) for row in studies]:
            print(
                f"{method}: {len(sizes)} studies, median {median(sizes):.2g}, most "
                f"{max(sizes):.2g}, {sum(size > 10 for size in sizes)} above 10; "
                f"{sum(held(studies, 30))} held at 30 runs and {sum(held(studies, 60))} at 60; "
                f"at most {max(row['seconds'] for row in studies):.0f} s"
            )


METHODS = {
    "ours": (ours, RELIABILITY),
    "quantile": (quantile, RARE),
    "openturns": (openturns, [name for name in RELIABILITY if name != LARGE]),
}

if __name__ == "__main__":
    print_tables(run_campaign(METHODS, __doc__))
