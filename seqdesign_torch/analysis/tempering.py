"""Equally weighted draws of a posterior, by sequential Monte Carlo from the prior. On the CPU.

The temperature multiplies the variance of the measurements, and falls to its end. A power of the
whole likelihood would instead first favour wherever an emulator knows least, and then miss a narrow
peak beside the runs.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..inputs.distributions import Inputs
from .rare import resampled

_MOST_ROWS = 2**17
# The share of moves that take a whole difference, which jumps from one mode to another.
_JUMPS = 0.15


class Target(NamedTuple):
    terms: Callable[[Tensor], np.ndarray]  # `l x d` points to `l x k`, all that costs anything
    log_likelihood: Callable[[np.ndarray, float], np.ndarray]  # of those, at a temperature
    hottest: Callable[[np.ndarray], float]  # one at which it is flat
    end: float


def _resampled(logs: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    return resampled(np.exp(logs - logs.max()), n, rng)


def _cooler(target: Target, terms: np.ndarray, logs: np.ndarray, temperature: float) -> float:
    """The next, at which half of the draws still count."""

    def is_even(log_temperature: float) -> bool:
        change = target.log_likelihood(terms, math.exp(log_temperature)) - logs
        weights = np.exp(change - change.max())
        return weights.sum() ** 2 > (weights @ weights) * np.count_nonzero(change > -np.inf) / 2

    low, high = math.log(target.end), math.log(temperature)
    if is_even(low):
        return target.end
    for _ in range(7):
        middle = (low + high) / 2
        low, high = (low, middle) if is_even(middle) else (middle, high)
    return max(math.exp(min((low + high) / 2, math.log(temperature) - 0.05)), target.end)


def posterior_draws(
    target: Target, prior: Inputs, n: int, moves: float, rng: np.random.Generator
) -> Tensor:
    """`n x d`, in a random order. At each temperature, a draw moves about `moves` times."""
    if (space := prior.whole_space) is None:
        rows = prior.sample(_MOST_ROWS, rng)
        logs = target.log_likelihood(target.terms(rows), target.end)
        return rows[torch.from_numpy(rng.permutation(_resampled(logs, n, rng)))]
    U = prior.normals(n, rng)
    terms, logs = target.terms(space(U)), np.zeros(len(U))
    temperature, shortest = max(target.hottest(terms), 2 * target.end), -1.0
    while temperature > target.end:
        temperature = _cooler(target, terms, logs, temperature)
        now = target.log_likelihood(terms, temperature)
        kept = _resampled(now - logs, n, rng)
        U, terms, logs = U[kept], terms[kept], now[kept]
        due = moves * (3 if temperature == target.end else 1)
        for _ in range(math.ceil(6 * due)):
            # Differences between other draws have the posterior's shape, however thin that is.
            lengths = 10 ** rng.uniform(shortest, 0, (n, 1))
            lengths[rng.random(n) < _JUMPS] = 1
            steps = U[rng.permutation(n)] - U[rng.permutation(n)]
            aim = U + lengths * (steps + 1e-3 * np.abs(steps) * rng.normal(size=U.shape))
            new_terms = target.terms(space(aim))
            new = np.where(
                space.allows(aim), target.log_likelihood(new_terms, temperature), -np.inf
            )
            gain = new - logs + (np.square(U) - np.square(aim)).sum(1) / 2
            taken = -rng.exponential(size=n) < gain
            U[taken], terms[taken], logs[taken] = aim[taken], new_terms[taken], new[taken]
            shortest = float(np.clip(shortest + 2 * (taken.mean() - 0.3), -6, -0.5))
            if (due := due - taken.mean()) <= 0:
                break
    return space(rng.permutation(U))
