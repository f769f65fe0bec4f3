"""Whether a model that passes through every run is passing through noise."""

from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree
from scipy.stats import chi2
from torch import Tensor

from ..models.kriging import Kriging
from ..models.moments import Moments
from ..models.surrogate import Surrogate

# The fall in -2 log likelihood from allowing noise.
_NOISY = 12.0
# Of the closest pairs of runs, so many are looked at. They rule noise out if it would let them
# agree so well only this rarely.
_PAIRS, _RARELY = 10, 0.02
# They show it if so many lie within this share of each input's range.
_WITNESSES, _VERY_CLOSE = 3, 1e-3

# A very steep valley can pass for noise even between close runs. Only a repeat settles it.
_CURE = (
    "Repeat a run. If it gives another output, allow noise: "
    'model=KrigingFitter(noise_variance=None), or noise_variance = "estimate" under [model]. If '
    "that scatter is part of the outcome, declare Output(stochastic=True) instead."
)


def _closest_pairs(surrogate: Surrogate, X: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """The distances of the closest of those runs, rising, and their `2 x pairs` rows."""
    unit = surrogate.inputs.in_box(X.cpu()).numpy()
    gaps, rows = KDTree(unit).query(unit, k=2, p=np.inf)
    pairs, first = np.unique(np.sort(rows), axis=0, return_index=True)
    order = gaps[first, 1].argsort(kind="stable")[:_PAIRS]
    return gaps[first[order], 1], pairs[order].T


def _agreement(noisy: Moments, pairs: np.ndarray, rounding: float) -> np.ndarray:
    """For the first 1, 2, … pairs: the chance that noise leaves their residuals so alike."""
    (i, j), weights = pairs, noisy.weights[:, 0].cpu().numpy()  # the residuals over that noise
    precision = torch.cholesky_inverse(noisy.factor).cpu().numpy()
    squares = (weights[i] - weights[j]) ** 2 + rounding / float(noisy.noise) ** 2
    sums = np.cumsum(squares / (precision[i, i] + precision[j, j] - 2 * precision[i, j]))
    return chi2.cdf(sums, np.arange(len(sums)) + 1)


def noise_warning(surrogate: Surrogate) -> str | None:
    """Noise, unlike detail, does not die away between runs that are very close.

    Without such runs the two look alike: even the roughest kernel, interpolating, is far less
    likely than a smooth one with noise.
    """
    moments = surrogate.moments
    X, Z, y, rounding = moments.X, moments.Z, moments.y, 0.0
    miss = (y - moments.leave_one_out()[0]).square()
    if surrogate.bounds is not None:
        low, high = surrogate.scale(surrogate.bounds).T
        closed = (high - low).isfinite()
        X, Z, y, miss = X[closed], Z[closed], ((low + high) / 2)[closed], miss[closed]
        rounding = float((high - low)[closed].square().mean())
    if levels := moments.prior.levels:  # a coarse level's jitter is in the model
        is_fine = levels.is_finest(X)
        X, Z, y, miss = X[is_fine], Z[is_fine, : -len(levels.values)], y[is_fine], miss[is_fine]
    if moments.noisy or len(y) < moments.whitened_basis.shape[1] + 8 or y.max() == y.min():
        return None
    if len(surrogate.X.unique(dim=0)) < len(surrogate.X):  # a repeat gave the same, or was refused
        return None

    trend: Any = {"trend": moments.prior.trend or "constant", "trend_columns": moments.prior.sloped}

    def fit(kernel: str, noise: float | None) -> Kriging:
        model = Kriging(Z, y, kernel=kernel, noise_variance=noise, **trend)
        return model.fit(num_starts=2)

    noisy = fit("matern52", None)
    variance, share = float(noisy.noise_variance), float(noisy.noise_variance.sqrt() / y.std())
    # No model predicts noise. If the study's own does much better, these kernels miss a structure.
    if share < 1e-4 or not rounding < variance <= 4 * miss.mean():
        return None
    gaps, pairs = _closest_pairs(surrogate, X)
    chances, witnesses = _agreement(noisy.own_moments, pairs, rounding), (gaps < _VERY_CLOSE).sum()
    size = f"about {100 * share:.2g}% of their spread"
    if witnesses >= _WITNESSES:
        if chances[:witnesses].min() < _RARELY / _PAIRS:  # each prefix is a try
            return None
        return (
            f"The outputs look noisy: even runs that all but repeat each other differ by {size}. "
            f"The model passes through every one. {_CURE}"
        )
    if chances.min() < _RARELY:
        return None
    if any((fit(k, 0.0).loss or 0) < (noisy.loss or 0) + _NOISY for k in ("matern52", "matern32")):
        return None
    return f"The outputs vary by {size} on a finer scale than the runs resolve. {_CURE}"
