"""Optima under limits, judged by the true functions at the answer, beside BoTorch and egobox.

Each study is saved as it ends, so the script can be stopped and run again.
"""

import warnings
from collections import defaultdict
from functools import partial
from statistics import median

import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.acquisition.objective import GenericMCObjective
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from campaign import run_campaign
from constrained_problems import CASES, Case
from gpytorch.mlls import ExactMarginalLogLikelihood

from seqdesign_torch import Study

PLAIN = [name for name, case in CASES.items() if case.environment is None]


def study_of(case: Case, seed: int) -> Study:
    return Study(case.goal, case.inputs, outputs=case.outputs, seed=seed)


def ours(name: str, seed: int) -> dict:
    case = CASES[name]
    result = study_of(case, seed).run(case, case.budget, progress=False)
    low, high = result.interval
    held = low - 1e-7 * abs(low) <= case.optimum <= high + 1e-7 * abs(high)
    return case.judged(result.best_x) | {"held": held, "warnings": len(result.warnings)}


def first_runs(case: Case, seed: int) -> torch.Tensor:
    study = study_of(case, seed)
    return study.ask(study.n_init)


def best_of(case: Case, X: torch.Tensor, slack: float = 0.0) -> dict:
    """The best run that breaks no limit by more than `slack`."""
    Y = case(X)
    broken = (Y[:, 1:] > case.high + slack).any(1)
    best = Y[:, 0].masked_fill(broken, torch.inf).argmin()
    return case.judged(X[best]) | ({} if broken[best] else {"rate": 0.0})


def stock(name: str, seed: int) -> dict:
    """A `SingleTaskGP` for each output, and constrained `qLogExpectedImprovement`."""
    case = CASES[name]
    X, objective = first_runs(case, seed), GenericMCObjective(lambda Y, X=None: -Y[..., 0])
    limits = [lambda Y, k=k: Y[..., k] - case.high for k in range(1, len(case.outputs))]
    with torch.random.fork_rng(), warnings.catch_warnings(action="ignore"):
        torch.manual_seed(seed)
        while len(X) < case.budget:
            Y = case(X)
            model = SingleTaskGP(X, Y, input_transform=Normalize(X.shape[1], bounds=case.bounds))
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
            feasible = Y[(Y[:, 1:] <= case.high).all(1), 0]
            best = -(feasible.min() if len(feasible) else Y[:, 0].max())
            criterion = qLogExpectedImprovement(
                model, best, objective=objective, constraints=limits
            )
            run, _ = optimize_acqf(criterion, case.bounds, 1, 8, 256, options={"maxiter": 100})
            X = torch.cat([X, run])
    return best_of(case, X)


def egobox(name: str, seed: int, **settings) -> dict:
    """`Egor`, which is allowed its own tolerance on the limits."""
    from egobox import Egor

    case, X = CASES[name], first_runs(CASES[name], seed)
    runs = [X]

    def f(rows):
        runs.append(torch.tensor(rows))
        Y = case(runs[-1])
        Y[:, 1:] -= case.high
        return Y.numpy()

    limits = len(case.outputs) - 1
    optimiser = Egor(case.bounds.T.tolist(), n_cstr=limits, x_doe=X.numpy(), **settings)
    optimiser.minimize(f, max_iters=case.budget - len(X), seed=seed)
    return best_of(case, torch.cat(runs), slack=1e-4)


def print_table(rows: list[dict]) -> None:
    by_case = defaultdict(list)
    for row in rows:
        by_case[row["method"], row["name"]].append(row)

    def cell(studies: list[dict]) -> str:
        if not studies:
            return ""
        feasible = [row["rate"] <= 1.1 for row in studies]
        gap = median(
            abs(row["gap"]) if ok else torch.inf for row, ok in zip(studies, feasible, strict=True)
        )
        seconds = median(row["seconds"] for row in studies)
        return f"{gap:.2g}; {sum(feasible)} of {len(studies)}; {seconds:.0f} s"

    print("| Problem | Runs | Ours | Worst gap | Stock BoTorch | egobox | With `cstr_infill` |")
    print("|---" * 7 + "|")
    for name, case in CASES.items():
        own, *peers = (cell(by_case[method, name]) for method in METHODS)
        worst = max((abs(row["gap"]) for row in by_case["ours", name]), default=torch.nan)
        print(f"| {name} | {case.budget} | {own} | {worst:.2g} | {' | '.join(peers)} |")
    own = [row for row in rows if row["method"] == "ours"]
    print(f"{sum(row['held'] for row in own)} of {len(own)} intervals hold the optimum")
    print(f"The worst failure rate is {max(row['rate'] for row in own):.3g} times that allowed")


METHODS = {
    "ours": (ours, CASES),
    "stock": (stock, PLAIN),
    "egobox": (egobox, PLAIN),
    "egobox_infill": (partial(egobox, cstr_infill=True), PLAIN),
}

if __name__ == "__main__":
    print_table(run_campaign(METHODS, __doc__))
