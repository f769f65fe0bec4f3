"""`ExcursionVariance` for several limits at once, on any outputs, as a study scores it."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..models.limits import LimitState
from ..models.surrogate import Surrogate
from ..numerics.chunks import map_rows
from ..numerics.excursion import log_fall, log_fall_between
from ..numerics.normal import log_between
from .ascent import Score


def _tightest(limits: Sequence[LimitState]) -> dict[Surrogate, tuple[float, float]]:
    """The levels between which each process is to stay."""
    found: dict[Surrogate, tuple[float, float]] = {}
    for limit in limits:
        for sign, level in limit.sides:
            low, high = found.get(limit.surrogate, (-math.inf, math.inf))
            ends = (low, min(high, level)) if sign > 0 else (max(low, level), high)
            found[limit.surrogate] = ends
    return found


class _Lookahead:
    """What one more run, after the pending ones, tells of an output on a sample."""

    def __init__(
        self,
        surrogate: Surrogate,
        levels: Sequence[float],
        caution: float,
        sample: Tensor,
        pending: Tensor,
    ) -> None:
        self.surrogate, process = surrogate, surrogate.moments
        now, self.ahead = process.project_sample(sample), surrogate.given(pending).moments
        self.points = self.ahead.project_sample(sample) if len(pending) else now
        self.variance = now.variance.maximum(process.floor)
        self.told = (now.variance - self.points.variance).clamp_min(0)
        sd = caution * self.variance.sqrt()
        ends = [(level - now.mean) / sd for level in levels]
        self.log_pass = log_between(*ends)
        self.ends = [h for h, level in zip(ends, levels, strict=True) if math.isfinite(level)]

    def log_fall(self, X: Tensor | None) -> Tensor:
        """`b x l` for `b x d` runs; `1 x l` for the pending ones alone."""
        explained, process = self.told[None], self.ahead
        if X is not None:
            run = process.project(X)
            cross, left = process.covariance(run, self.points), run.variance + process.noise
            weight = (left > process.floor) / left.maximum(process.floor)
            if not self.surrogate.sight.is_exact:
                weight = weight * self.surrogate.told_share(run)
            explained = explained + cross.square() * weight[:, None]
        fall: Any = log_fall if len(self.ends) == 1 else log_fall_between
        return fall(*self.ends, explained / self.variance)


def log_limits_variance(
    limits: Sequence[LimitState],
    sample: Tensor,
    log_weights: Tensor,
    pending: Tensor,
    caution: float,
) -> Score:
    """The log of what one more run takes from the uncertainty about meeting every limit.

    With independent outputs that pass with probabilities p, that is Π(p² + Δ) - Π p².
    `caution` is a factor on their standard deviations.
    """
    first, *rest = (
        _Lookahead(surrogate, levels, caution, sample, pending)
        for surrogate, levels in _tightest(limits).items()
    )

    def log_total(X: Tensor | None) -> Tensor:
        # The difference of the products, one output at a time, as a sum of positive terms.
        total, passing = first.log_fall(X), 2 * first.log_pass
        for output in rest:
            fall, own = output.log_fall(X), 2 * output.log_pass
            total = torch.logaddexp(total + torch.logaddexp(own, fall), passing + fall)
            passing = passing + own
        return (total + log_weights).logsumexp(1)

    already = log_total(None)

    def score(X: Tensor) -> Tensor:
        total = log_total(X[:, 0])
        return total + (-(already - total).expm1()).clamp_min(1e-12).log()

    return partial(map_rows, score, row_cost=2 * len(sample))
