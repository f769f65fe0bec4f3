"""The knowledge gradient: one proposal beside BoTorch's, and whole studies of noisy optima."""

import time
import warnings
from functools import partial
from statistics import geometric_mean, median

import numpy as np
import torch
from botorch.acquisition import qKnowledgeGradient
from botorch.optim import optimize_acqf
from botorch.test_functions import Ackley, Branin, Hartmann, StyblinskiTang
from campaign import run_campaign

from seqdesign_torch import KnowledgeGradient, KrigingFitter, LogKnowledgeGradient, Minimize, Study
from seqdesign_torch.models.fitting import fit_single_task_gp

# With the noise's standard deviation.
PROBLEMS = {
    "branin": (Branin(), 5.0),
    "hartman3": (Hartmann(3), 0.3),
    "styblinski": (StyblinskiTang(3), 10.0),
    "ackley": (Ackley(4, bounds=[(-3, 6)] * 4), 0.7),
    "hartman6": (Hartmann(6), 0.1),
}
BUDGET, BATCH = 80, 2


def noisy(name: str, seed: int):
    (f, sd), rng = PROBLEMS[name], np.random.default_rng(seed)
    return lambda X: f(X) + torch.from_numpy(rng.normal(0, sd, len(X)))


def study(criterion: str, name: str, seed: int) -> dict:
    f, model = PROBLEMS[name][0], KrigingFitter(noise_variance=None)
    own = Study(Minimize(criterion=criterion), f.bounds.double(), model=model, seed=seed)
    with warnings.catch_warnings(action="ignore"):
        result = own.run(noisy(name, seed), BUDGET, batch_size=BATCH, progress=False)
    true, (low, high) = float(f(result.best_x[None])), result.interval
    return {
        "regret": true - f.optimal_value,
        "luck": (true - result.estimate) / PROBLEMS[name][1],
        "held": low <= f.optimal_value <= high and true <= high,
    }


def proposal(name: str, seed: int) -> dict:
    """Both from one stock model of 10 runs an input, and judged on 16,384 other points."""
    f, bounds = PROBLEMS[name][0], PROBLEMS[name][0].bounds.double()
    torch.manual_seed(seed)

    def drawn(n: int):
        return bounds[0].lerp(bounds[1], torch.rand(n, f.dim, dtype=torch.float64))

    def hopeful(n: int, among: int):
        """The sample for a knowledge gradient: where the best mean may come to lie."""
        points = torch.cat([X, drawn(among)])
        with torch.no_grad():
            found = model.posterior(points[:, None])
        return points[(found.mean + 2 * found.variance.sqrt()).flatten().topk(n).indices]

    def ours():
        criterion = LogKnowledgeGradient(model, sample := hopeful(256, 4096))
        start = sample[criterion(sample[:, None]).argmax()][None, None]
        search = {"batch_initial_conditions": start, "options": {"maxiter": 10}}
        return optimize_acqf(criterion, bounds, 1, num_restarts=1, **search)[0]

    def theirs():
        criterion = qKnowledgeGradient(model, num_fantasies=64)
        return optimize_acqf(criterion, bounds, 1, num_restarts=10, raw_samples=512)[0]

    X = drawn(10 * f.dim)
    model, row = fit_single_task_gp(X, -noisy(name, seed)(X)[:, None]), {}
    judge = KnowledgeGradient(model, hopeful(2**14, 2**16))
    with warnings.catch_warnings(action="ignore"):
        for method in (ours, theirs):
            start, x = time.process_time(), method()
            row[method.__name__] = [time.process_time() - start, judge(x).item()]
    return row


def report(rows: list[dict]) -> None:
    if own := [row for row in rows if row["method"] == "proposal"]:
        speeds = [row["theirs"][0] / row["ours"][0] for row in own]
        values = [row["ours"][1] / row["theirs"][1] for row in own]
        for name, ratios in (("Speed", speeds), ("Value", values)):
            print(f"{name} over BoTorch's: median {median(ratios):.2f}, least {min(ratios):.2f}")
    print("| Criterion |", " | ".join(PROBLEMS), "| All | Luck | Hold | Seconds |")
    for method in CRITERIA:
        if own := [row for row in rows if row["method"] == method]:
            each = (
                [x["regret"] for x in own if name in (x["name"], "")] for name in [*PROBLEMS, ""]
            )
            print(
                f"| {method} |",
                " | ".join(f"{geometric_mean(x):.2g}" for x in each if x),
                f"| {median(x['luck'] for x in own):.2f} | {sum(x['held'] for x in own)} of "
                f"{len(own)} | {median(x['seconds'] for x in own):.0f} |",
            )


CRITERIA = ("joint", "knowledge_gradient")
METHODS = {name: (partial(study, name), PROBLEMS) for name in CRITERIA}

if __name__ == "__main__":
    report(run_campaign({"proposal": (proposal, PROBLEMS), **METHODS}, __doc__))
