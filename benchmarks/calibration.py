"""Posteriors from ten runs a parameter against exact ones, and the runs that two peers need."""

import time
import warnings
from statistics import median

import numpy as np
from calibration_problems import PROBLEMS, exact_moments
from campaign import run_campaign
from scipy.optimize import least_squares

import seqdesign_torch as sd

SMOOTH = [name for name in PROBLEMS if name != "pumps"]
# Of a mean's error, in posterior deviations; and of a width's, as a share.
SHIFT, STRETCH = 0.3, 0.25
MOST_RUNS = 300


def errors(X: np.ndarray, name: str, seed: int) -> tuple[float, float]:
    """The largest of those among the parameters, for equally weighted samples."""
    mean, width = exact_moments(name, seed)
    return float(np.abs((X.mean(0) - mean) / width).max()), float(abs(X.std(0) / width - 1).max())


def is_near(X: np.ndarray, name: str, seed: int) -> bool:
    shift, stretch = errors(X, name, seed)
    return shift <= SHIFT and stretch <= STRETCH


def ours(name: str, seed: int) -> dict:
    problem, steps = PROBLEMS[name], []
    observed = problem.observed(seed)
    outputs = {k: sd.Output(size=len(y) if np.ndim(y) else None) for k, y in observed.items()}
    goal = sd.Calibrate(observed, sd=problem.sd)
    study = sd.Study(goal, problem.priors, outputs=outputs, seed=seed)
    with warnings.catch_warnings(action="ignore"):
        for _ in range(problem.budget):
            start = time.process_time()
            X = study.ask()
            steps.append(time.process_time() - start)
            study.tell(X, problem.model(*X[0].tolist()))
        result = study.result()
    (low, high), true = result.parameter_intervals.numpy().T, np.array(problem.true)
    row = {
        "held": int(((low <= true) & (true <= high)).sum()),
        "step": median(steps[study.n_init :]),
        "slowest": max(steps),
        "warnings": [text[:60] for text in result.warnings],
    }
    if name not in SMOOTH:
        return row
    shift, stretch = errors(result.samples.numpy(), name, seed)
    return row | {"shift": shift, "stretch": stretch}


def gauss_newton(name: str, seed: int) -> dict:
    """From the priors' medians, with the normal distribution that each Jacobian gives."""
    problem, rng, runs = PROBLEMS[name], np.random.default_rng(seed), {}
    observed, dim, needed = problem.observed(seed), len(problem.true), []

    def residuals(unit):
        if (key := unit.tobytes()) not in runs:
            # The prior is even on the unit cube: a faint pull to its centre, and then its faces.
            pull = 0.3 * (unit - 0.5)
            runs[key] = np.append(problem.residuals(problem.from_unit(unit), observed), pull)
        return runs[key]

    def jacobian(unit):
        steps = np.diag(np.where(unit < 0.5, 1e-4, -1e-4))
        J = np.stack([(residuals(unit + h) - residuals(unit)) / h.sum() for h in steps], 1)
        precision = J.T @ J
        centre = unit - np.linalg.solve(precision, J.T @ residuals(unit))
        draws = rng.multivariate_normal(centre, np.linalg.inv(precision), 40_000)
        draws = draws[((draws > 0) & (draws < 1)).all(1)]
        if len(draws) > 1000 and is_near(problem.from_unit(draws), name, seed):
            needed.append(len(runs))
        return J

    start = rng.uniform(0.49, 0.51, dim)
    least_squares(residuals, start, jacobian, (1e-9, 1 - 1e-9), max_nfev=MOST_RUNS // (dim + 1))
    return {"runs": min(needed, default=None)}


def pyvbmc(name: str, seed: int) -> dict:
    """With its defaults, on the cube in which the prior is even."""
    from pyvbmc import VBMC

    problem = PROBLEMS[name]
    observed, ones = problem.observed(seed), np.ones((1, len(problem.true)))

    def log_density(unit):
        X = problem.from_unit(np.ravel(unit).clip(1e-12, 1 - 1e-12))
        return -np.square(problem.residuals(X, observed)).sum() / 2

    class ReachedError(Exception):
        pass

    def watched(unit):
        history = method.iteration_history
        if history["vp"] is not None and len(history["vp"]) > len(judged):
            draws = history["vp"][-1].sample(4000)[0].clip(1e-12, 1 - 1e-12)
            judged.append(int(history["func_count"][-1]))
            if is_near(problem.from_unit(draws), name, seed):
                raise ReachedError
        return log_density(unit)

    judged, options = [], {"display": "off", "max_fun_evals": MOST_RUNS}
    method = VBMC(watched, ones / 2, 0 * ones, ones, 0.1 * ones, 0.9 * ones, options, seed=seed)
    try:
        with warnings.catch_warnings(action="ignore"):
            posterior, found = method.optimize()
    except ReachedError:
        return {"runs": judged[-1]}
    draws = problem.from_unit(posterior.sample(4000)[0].clip(1e-12, 1 - 1e-12))
    return {"runs": int(found["func_count"]) if is_near(draws, name, seed) else None}


METHODS = {
    "ours": (ours, PROBLEMS),
    "least_squares": (gauss_newton, SMOOTH),
    "pyvbmc": (pyvbmc, SMOOTH),
}


def needed(rows: list[dict]) -> str:
    """The median over the seeds, and how many of them got there."""
    runs = [row["runs"] or np.inf for row in rows]
    reached = sum(np.isfinite(runs))
    return f"{median(runs):.0f} ({reached} of {len(runs)})" if runs else ""


def report(rows: list[dict]) -> None:
    print("| Problem | Runs | Means | Widths | Hold | Warned | Step | least_squares | PyVBMC |")
    for name, problem in PROBLEMS.items():
        own, *peers = ([x for x in rows if (x["method"], x["name"]) == (m, name)] for m in METHODS)
        if not own:
            continue
        cells = [name, problem.budget]
        for key in ("shift", "stretch"):
            each = [row[key] for row in own if key in row]
            cells.append(f"{median(each):.2f}, {max(each):.2f}" if each else "")
        cells.append(f"{sum(row['held'] for row in own)} of {len(own) * len(problem.true)}")
        cells.append(sum(bool(row["warnings"]) for row in own))
        cells.append(f"{median(x['step'] for x in own):.2f}, {max(x['slowest'] for x in own):.2f}")
        print("|", " | ".join(map(str, [*cells, *map(needed, peers)])), "|")


if __name__ == "__main__":
    report(run_campaign(METHODS, __doc__))
