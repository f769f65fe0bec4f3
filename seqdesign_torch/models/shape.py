"""The shape of a scatter: the rising map h from a standard normal score u to a residual.

The gaps between sorted residuals are nearly independent exponentials, whose means are h' times the
gaps between their scores. So log h' is a Gaussian process, fitted by Laplace's method. Its prior
leans to a normal shape, and bends each tail apart from the other.
"""

from functools import cache
from typing import NamedTuple, Self

import numpy as np
import torch
from scipy.linalg import cho_factor, cho_solve
from scipy.special import ndtri
from scipy.stats import norm
from torch import Tensor

from ..numerics.normal import pdf
from .inflation import OVERFIT

_REACH, _CELLS, _DRAWS = 5.0, 80, 256
_SCORES = np.linspace(-_REACH, _REACH, _CELLS + 1)
_WIDTH = 2 * _REACH / _CELLS
# Of log h': the standard deviation of each side's bend, and the correlation that skew gives them.
_BEND, _SKEW = 0.6, 0.5
# Its further detail: a standard deviation, a length in scores, and a handicap on -2 log evidence.
# The last can follow the gap between two modes.
_DETAILS = ((0.1, 1.0, 0.0), (0.6, 0.5, 4.0), (1.5, 0.15, 6.0))


@cache
def _prior(size: float, length: float) -> np.ndarray:
    u = (_SCORES[1:] + _SCORES[:-1]) / 2
    # Far out this is a logarithm, so that a tail goes on as a Weibull's does.
    bend = 2 * np.arcsinh(u / 2)
    sides = np.where(u[:, None] * u > 0, 1, _SKEW) * np.outer(bend, bend)
    # Detail fades where no run can show it.
    fading = size * np.exp(-0.5 * (u / 2) ** 2)
    detail = np.outer(fading, fading) * np.exp(-0.5 * ((u[:, None] - u) / length) ** 2)
    return 4 + _BEND**2 * sides + detail


class _Slopes(NamedTuple):
    """log h' in each cell."""

    loss: float
    mean: np.ndarray
    covariance: np.ndarray

    @classmethod
    def fitted(cls, counts: np.ndarray, sums: np.ndarray, prior: np.ndarray) -> Self:
        logs, weights = np.zeros((2, _CELLS))
        for _ in range(40):
            seen = sums * np.exp(-logs)
            # The larger of the two curvatures keeps Newton's step from overshooting.
            root = np.maximum(counts, seen) ** 0.5
            aim = root**2 * logs + seen - counts
            factor = cho_factor(np.eye(_CELLS) + root[:, None] * prior * root)
            step = aim - root * cho_solve(factor, root * (prior @ aim)) - weights
            size = np.abs(prior @ step).max()
            weights = weights + step / max(size / 2, 1)
            logs = prior @ weights
            if size < 0.01:
                break
        root = counts**0.5
        factor = cho_factor(np.eye(_CELLS) + root[:, None] * prior * root)
        misfit = 2 * (counts @ logs + sums @ np.exp(-logs)) + weights @ logs
        told = prior * root @ cho_solve(factor, root[:, None] * prior)
        return cls(misfit + 2 * np.log(factor[0].diagonal()).sum(), logs, prior - told)


def _moved(tables: np.ndarray, n: int) -> np.ndarray:
    """Along the scores, by the error of a share of n runs: no slope holds a mode's weight."""
    u = _SCORES.clip(-2, 2)
    error = OVERFIT * (norm.cdf(u) * norm.sf(u) / n) ** 0.5 / norm.pdf(u)
    half = np.random.default_rng(1).permutation(normal_scores(len(tables) // 2))
    # Beyond its ends a table goes straight on.
    beyond = [-3 * _REACH, *_SCORES, 3 * _REACH]
    first, last = (
        tables[:, [i]] + _CELLS * (tables[:, [i]] - tables[:, [j]]) for i, j in ((0, 1), (-1, -2))
    )
    places = np.sort(_SCORES + np.r_[half, -half][:, None] * error)
    pairs = zip(places, np.hstack([first, tables, last]), strict=True)
    return np.stack([np.interp(at, beyond, table) for at, table in pairs])


def normal_scores(n: int) -> np.ndarray:
    """Blom's, for the means of n sorted normals."""
    return ndtri((np.arange(n) + 0.625) / (n + 0.25))


class Shape(NamedTuple):
    """h at evenly spaced scores, beyond which it goes straight on.

    Attributes:
        draws: of that table. Each keeps the mean and the mean absolute deviation, whose errors are
            those of the processes.
    """

    table: Tensor
    draws: Tensor

    @classmethod
    def normal(cls, like: Tensor) -> Self:
        table = like.new_tensor(_SCORES)
        return cls(table, table.expand(2, -1))

    @classmethod
    def of(cls, residuals: Tensor) -> Self:
        """From `n` residuals of about unit variance."""
        e, u = np.sort(residuals.cpu().numpy()), normal_scores(len(residuals))
        cells = (((u[1:] + u[:-1]) / 2 + _REACH) / _WIDTH).astype(int)
        counts = np.bincount(cells, minlength=_CELLS).astype(float)
        unit = max(np.abs(e - e.mean()).mean(), 1e-3)
        sums = np.bincount(cells, np.diff(e) / np.diff(u) / unit + 1e-3, _CELLS)
        fits = [(_Slopes.fitted(counts, sums, _prior(*x)), cost) for *x, cost in _DETAILS]
        best = min(fits, key=lambda pair: pair[0].loss + pair[1])[0]
        values, axes = np.linalg.eigh(best.covariance)
        root = axes * values.clip(0) ** 0.5 @ axes.T
        half = np.random.default_rng(0).standard_normal((_DRAWS // 2, _CELLS)) @ root
        slopes = np.exp(best.mean + np.vstack([0 * half[:1], half, -half]))
        tables = np.pad(slopes.cumsum(1), ((0, 0), (1, 0)))
        if best is not fits[0][0]:
            tables[1:] = _moved(tables[1:], len(e))
        at_runs = np.stack([np.interp(u, _SCORES, table) for table in tables])
        centres = at_runs.mean(1, keepdims=True)
        tables = (tables - centres) / np.abs(at_runs - centres).mean(1, keepdims=True)
        both = residuals.new_tensor(e.mean() + unit * tables)
        return cls(both[0], both[1:])

    def _tables(self, count: int | None) -> Tensor:
        if count is None:
            return self.table
        return self.draws[torch.arange(count, device=self.table.device) % len(self.draws)]

    def at(self, scores: Tensor, count: int | None = None) -> Tensor:
        """`...` scores to `...` residuals, or to `count x ...` of as many draws."""
        tables, place = self._tables(count), (scores + _REACH) / _WIDTH
        cell = place.floor().clamp(0, _CELLS - 1).long()
        return tables[..., cell].lerp(tables[..., cell + 1], place - cell)

    def error(self, scores: Tensor) -> Tensor:
        """The standard deviation of `at` over the draws."""
        return self._replace(table=self.draws.std(0)).at(scores)

    def scores(self, residuals: Tensor, drawn: bool = False) -> Tensor:
        """The inverse of `at`. If `drawn`, each row of the residuals has a draw of its own."""
        tables, e = self._tables(len(residuals) if drawn else None), residuals.clamp(-1e9, 1e9)
        cell = (torch.searchsorted(tables, e.detach().contiguous()) - 1).clamp(0, _CELLS - 1)
        low, high = (tables.gather(1, x) if drawn else tables[x] for x in (cell, cell + 1))
        return (cell + (e - low) / (high - low).clamp_min(1e-300)) * _WIDTH - _REACH


def score_nodes(rows: int, count: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """`rows x count` evenly spaced normal scores, and their weights. The rows are staggered."""
    shifts = (0.5 + torch.arange(rows, device=like.device).to(like) * (5**0.5 - 1) / 2) % 1
    steps = torch.arange(count, device=like.device) + shifts[:, None]
    scores = (2 * steps / count - 1) * 4.5
    weights = pdf(scores)
    return scores, weights / weights.sum(1, keepdim=True)
