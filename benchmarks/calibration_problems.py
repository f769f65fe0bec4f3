"""Models to fit to synthetic measurements, and their exact posteriors."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.integrate import odeint
from scipy.optimize import least_squares
from scipy.special import logsumexp, softmax


class Problem(NamedTuple):
    model: Callable[..., dict]  # from the parameters to numbers and curves, by name
    priors: dict
    true: tuple[float, ...]
    sd: dict

    @property
    def budget(self) -> int:
        return max(10 * len(self.true), 40)

    def observed(self, seed: int) -> dict:
        rng = np.random.default_rng([seed, 7])
        return {k: rng.normal(y, self.sd[k]) for k, y in self.model(*self.true).items()}

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        return np.stack([x.ppf(u) for x, u in zip(self.priors.values(), unit.T, strict=True)], -1)

    def residuals(self, x: np.ndarray, observed: dict) -> np.ndarray:
        outputs = self.model(*x.tolist())
        return np.hstack([(y - observed[k]) / self.sd[k] for k, y in outputs.items()])


def between(low: float, high: float):
    return stats.uniform(low, high - low)


def ringing(size, damping, pitch, level):
    t = np.linspace(0, 10, 100)
    return {"swing": level + size * np.exp(-damping * t) * np.cos(pitch * t)}


def epidemic(contact, recovery, first):
    def rates(state, _):
        caught = contact * state[0] * state[1]
        return -caught, caught - recovery * state[1]

    well, ill = odeint(rates, (1, first), np.linspace(0, 40, 50), rtol=1e-9, atol=1e-12).T
    return {"ill": ill, "spared": well[-1]}


def spill(mass, diffusion, place, time):
    """Bliznyuk and others, "Bayesian calibration and uncertainty analysis for computationally
    expensive models using optimization and radial basis function approximation"."""

    def plume(s, t):
        t = np.maximum(t, 1e-9)
        return mass / np.sqrt(diffusion * t) * np.exp(-(s**2) / (4 * diffusion * t))

    t = np.linspace(3, 60, 20)
    return {f"at {s}": plume(s, t) + (t > time) * plume(s - place, t - time) for s in (0, 1, 2.5)}


def robertson(slow, middle, fast):
    """Robertson's three reactions, whose rates span nine decades."""

    def rates(y, _):
        a, b, c = y.tolist()
        decay, back, pairs = slow * a, middle * b * c, fast * b**2
        return back - decay, decay - back - pairs, pairs

    times = np.append(0, np.geomspace(1e-4, 1e4, 40))
    y = odeint(rates, (1, 0, 0), times, rtol=1e-8, atol=1e-13, mxstep=10**4)[1:]
    return {"reactant": y[:, 0], "radical": y[:, 1]}


def dose(uptake, clearance, volume):
    """The two rates can change places, if the volume makes up for it."""
    t, gap = np.linspace(0.25, 12, 40), (uptake - clearance) or 1e-12
    return {"level": 100 / volume * uptake * np.exp(-clearance * t) * -np.expm1(-gap * t) / gap}


def growth(rate, capacity, start, background, idle):
    t = np.linspace(0, 20, 60)
    return {"density": background + capacity / (1 + (capacity / start - 1) * np.exp(-rate * t))}


def peaks(height1, place1, width1, height2, place2, width2):
    x = np.linspace(0, 10, 100)
    first = height1 / (1 + ((x - place1) / width1) ** 2)
    return {"spectrum": first + height2 / (1 + ((x - place2) / width2) ** 2)}


def pumps(demand, lift, leak):
    """A tank whose pump switches at two levels, and is looked at every quarter of an hour."""
    level, is_on, levels = 3.0, False, []
    for step in range(400):
        is_on = level < 2.0 or (is_on and level < 4.0)
        drawn = demand * (1 + 0.5 * np.sin(step * np.pi / 48)) + leak * np.sqrt(max(level, 0))
        level += 0.25 * (lift * is_on - drawn)
        levels.append(level)
    return {"level": np.array(levels[3::4])}


LOG = stats.loguniform
PROBLEMS = {
    "ringing": Problem(
        ringing,
        {
            "size": between(1, 3),
            "damping": between(0.1, 0.6),
            "pitch": between(1, 2),
            "level": between(0, 1),
        },
        (2.3, 0.3, 1.4, 0.6),
        {"swing": 0.05},
    ),
    "epidemic": Problem(
        epidemic,
        {"contact": between(0.2, 1.2), "recovery": between(0.05, 0.4), "first": LOG(1e-4, 0.03)},
        (0.55, 0.15, 0.0025),
        {"ill": 0.01, "spared": 0.01},
    ),
    "spill": Problem(
        spill,
        {
            "mass": between(7, 13),
            "diffusion": between(0.02, 0.12),
            "place": between(0.01, 3),
            "time": between(30.01, 30.295),
        },
        (10, 0.07, 1.505, 30.1525),
        {"at 0": 0.1, "at 1": 0.1, "at 2.5": 0.1},
    ),
    "robertson": Problem(
        robertson,
        {"slow": LOG(0.005, 0.5), "middle": LOG(2e3, 2e5), "fast": LOG(2e6, 2e8)},
        (0.04, 1e4, 3e7),
        {"reactant": 0.01, "radical": 1e-6},
    ),
    "dose": Problem(
        dose,
        {"uptake": LOG(0.1, 3), "clearance": LOG(0.1, 3), "volume": LOG(2, 50)},
        (1.2, 0.3, 20),
        {"level": 0.08},
    ),
    "growth": Problem(
        growth,
        {
            "rate": between(0.2, 1),
            "capacity": stats.lognorm(0.3, scale=10),
            "start": LOG(0.02, 1),
            "background": stats.norm(0, 1),
            "idle": between(0, 1),
        },
        (0.5, 12, 0.1, 0.7, 0.5),
        {"density": 0.2},
    ),
    "peaks": Problem(
        peaks,
        {
            "height1": between(1, 4),
            "place1": between(2.5, 4.5),
            "width1": between(0.4, 1.5),
            "height2": between(1, 4),
            "place2": between(5, 7),
            "width2": between(0.4, 1.5),
        },
        (3, 3.8, 0.7, 1.8, 5.7, 1.0),
        {"spectrum": 0.08},
    ),
    "pumps": Problem(
        pumps,
        {"demand": between(0.2, 0.5), "lift": between(0.9, 1.5), "leak": between(0, 0.1)},
        (0.33, 1.15, 0.04),
        {"level": 0.05},
    ),
}


@cache
def exact_moments(name: str, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The posterior's means and standard deviations, by importance sampling about every mode."""
    problem, rng = PROBLEMS[name], np.random.default_rng(seed)
    observed, dim = problem.observed(seed), len(problem.true)

    def residuals(unit):
        return problem.residuals(problem.from_unit(unit), observed)

    truth = [x.cdf(value) for x, value in zip(problem.priors.values(), problem.true, strict=True)]
    starts = [truth, *rng.uniform(0.1, 0.9, (8, dim))]
    options = {"bounds": (1e-9, 1 - 1e-9), "diff_step": 1e-4, "max_nfev": 40}
    fits = [least_squares(residuals, start, **options) for start in starts]
    least = min(fit.cost for fit in fits)
    modes = []
    for fit in (fit for fit in fits if fit.cost < least + 10):
        if all(np.linalg.norm(mode.jac @ (fit.x - mode.x)) > 5 for mode in modes):
            modes.append(fit)
    parts = [_wide(x.x, np.linalg.inv(x.jac.T @ x.jac + 12 * np.eye(dim))) for x in modes]
    for size in (1000, 4000):
        unit = np.vstack([part.rvs(size, random_state=rng) for part in parts])
        unit = unit[((unit > 0) & (unit < 1)).all(1)]
        X, each = problem.from_unit(unit), np.array([part.logpdf(unit) for part in parts])
        logs = np.array([-np.square(problem.residuals(x, observed)).sum() / 2 for x in X])
        weights = softmax(logs - logsumexp(each, 0))
        shares = weights * softmax(each, 0)
        parts = [_wide(w @ unit / w.sum(), np.cov(unit.T, aweights=w)) for w in shares]
    if 1 / np.square(weights).sum() < 1000:
        raise RuntimeError(f"The importance sample of {name} is too uneven.")
    mean = weights @ X
    return mean, np.sqrt(weights @ np.square(X - mean))


def _wide(centre: np.ndarray, covariance: np.ndarray):
    return stats.multivariate_t(centre, 1.2 * covariance, df=6)
