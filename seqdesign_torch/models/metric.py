"""The fit of a process near one run, with the metric in which the output there is a round bowl.

With w = z·exp(S), for a symmetric S of trace 0, and G = w·w', the covariance is

    1 + slope G + saddle G² + bowl |w|²|w'|² + ripple M(|w - w'| / length) + detail δ.

M is a Matérn 5/2. The bowl is the curvature that the metric has learnt, so a few runs need only
correct it. A step has time for about twenty evaluations, of matrices so small that NumPy's
cheaper calls decide it.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..numerics.lbfgs import minimize_each

# For the logarithm of each of `Sizes`: its prior's centre and spread, its bounds and its start.
_CENTRE, _SPREAD, _LEAST, _MOST, START = np.array(
    [
        [0, 1, -4, 4, 0],
        [-2, 5, -25, 10, -2],
        [0, 3, -15, 10, 0],
        [-2, 4, -25, 10, -2],
        [0, 3, -25, 10, 0],
        [-12, 8, -30, 0, -6],
    ],
    dtype=float,
).T
# Of each entry of S: how far one step is expected to move the metric, and the most that it may.
_TURN, _MOST_TURN = 0.3, 0.6
_STEPS = 10
_ROUNDING = 1e-11
# Of a squared error in variances, so that no one run decides between models.
_MOST_MISS = 16.0


class Sizes(NamedTuple):
    length: float
    ripple: float
    slope: float
    saddle: float
    bowl: float
    detail: float  # a variance that the runs cannot resolve, which no new run is expected to add


class MetricFit(NamedTuple):
    logs: np.ndarray  # of the `Sizes`
    turn: np.ndarray  # exp(S), `d x d`
    losses: np.ndarray  # `n`: -2 log density of each run given the others, with outliers capped
    misses: np.ndarray  # `n`: of each run's prediction from the others


def exponential(S: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(S)
    return (vectors * np.exp(values)) @ vectors.T


class MetricLikelihood:
    """-2 log posterior of the log sizes and then the upper triangle of S, for `n x d` runs."""

    def __init__(self, Z: np.ndarray, y: np.ndarray) -> None:
        self.Z, self.y, self.upper = Z, y, np.triu_indices(Z.shape[1])
        turns = np.where(np.equal(*self.upper), 1, 2**0.5) * _TURN
        self.centre, self.spread = np.append(_CENTRE, 0 * turns), np.append(_SPREAD, turns)

    def turn(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues and eigenvectors of S."""
        half = np.zeros((self.Z.shape[1],) * 2)
        half[self.upper] = parameters[len(START) :] / 2
        values, vectors = np.linalg.eigh(half + half.T)
        return values - values.mean(), vectors

    def evaluate(self, parameters: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The loss, its gradient, and the inverse of the runs' covariance."""
        sizes, (logs, axes) = Sizes(*np.exp(parameters[: len(START)])), self.turn(parameters)
        turned = self.Z @ axes
        W = turned * np.exp(logs)
        G = W @ W.T
        squares, rate = G.diagonal(), 5 / sizes.length**2
        r2 = np.maximum(squares[:, None] + squares - 2 * G, 0) * rate
        r = np.sqrt(r2)
        decay = sizes.ripple * np.exp(-r)
        ripple = (1 + r + r2 / 3) * decay
        K = ripple + G * (sizes.slope + sizes.saddle * G)
        K += 1 + sizes.bowl * squares[:, None] * squares
        K.flat[:: len(K) + 1] += sizes.detail + _ROUNDING * K.trace() / len(K)
        factor, failed = lapack.dpotrf(K, lower=True)
        if failed:
            return 1e10, 0 * parameters, np.eye(len(K))
        whiten = lapack.dtrtri(factor, lower=True)[0]
        inverse, whitened = whiten.T @ whiten, whiten @ self.y
        weights, pull = whitened @ whiten, (parameters - self.centre) / self.spread
        loss = whitened @ whitened + 2 * np.log(factor.diagonal()).sum() + pull @ pull

        by_K = inverse - weights[:, None] * weights
        by_K.flat[:: len(K) + 1] += _ROUNDING * by_K.trace() / len(K)
        by_r2, times_G, by_bowl = by_K * (1 + r) * decay / -6, by_K * G, by_K @ squares
        by_logs = [
            -2 * np.vdot(by_r2, r2),
            np.vdot(by_K, ripple),
            sizes.slope * times_G.sum(),
            sizes.saddle * np.vdot(times_G, G),
            sizes.bowl * squares @ by_bowl,
            sizes.detail * by_K.trace(),
        ]
        by_G = sizes.slope * by_K + 2 * sizes.saddle * times_G - 2 * rate * by_r2
        by_squares = 2 * rate * by_r2.sum(1) + 2 * sizes.bowl * by_bowl
        by_turn = 2 * turned.T @ (by_G @ W + by_squares[:, None] * W)
        by_S = axes @ ((by_turn + by_turn.T) / 2 * _divided_differences(logs)) @ axes.T
        by_S.flat[:: len(by_S) + 1] -= by_S.trace() / len(by_S)
        return loss, np.append(by_logs, by_S[self.upper]) + 2 * pull / self.spread, inverse


def _divided_differences(logs: np.ndarray) -> np.ndarray:
    """Of the exponential: its derivative at a matrix, on that matrix's axes."""
    half = np.maximum(np.abs(logs[:, None] - logs) / 2, 1e-9)
    return np.exp((logs[:, None] + logs) / 2) * np.sinh(half) / half


def fit_metric(Z: np.ndarray, y: np.ndarray, start: np.ndarray) -> MetricFit:
    """A few steps from the last log sizes and from no turn. `y` has a variance of about 1."""
    likelihood, count = MetricLikelihood(Z, y), len(START)
    turns = np.full(len(likelihood.centre) - count, _MOST_TURN)
    # L-BFGS-B's first step is the gradient itself, so both sides are brought to about 1.
    unit, share = np.append(_SPREAD.clip(max=3), likelihood.spread[count:] / 2), 3 / len(y)

    def objective(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        loss, gradient, _ = likelihood.evaluate(x[0] * unit)
        return np.array([loss * share]), (gradient * unit * share)[None]

    bounds = np.stack([np.append(_LEAST, -turns), np.append(_MOST, turns)], 1) / unit[:, None]
    first = np.append(start.clip(_LEAST, _MOST), 0 * turns) / unit
    end = minimize_each(objective, first[None], bounds, ftol=1e-6, maxiter=_STEPS)[0][0] * unit
    # A long step may gain so much by the sizes that it hides a turn for the worse.
    ends = end, np.append(end[:count], 0 * turns)
    (_, _, inverse), end = min(((likelihood.evaluate(x), x) for x in ends), key=lambda x: x[0][0])
    logs, axes = likelihood.turn(end)
    precision = inverse.diagonal()
    losses = np.minimum((inverse @ y) ** 2 / precision, _MOST_MISS) - np.log(precision)
    return MetricFit(end[:count], (axes * np.exp(logs)) @ axes.T, losses, inverse @ y / precision)
