"""`ExcursionVariance` for several limits at once, on any outputs, as a study scores it."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..acquisition.base import Criterion
from ..models.limits import LimitState
from ..models.moments import Moments
from ..numerics.excursion import log_fall, log_fall_between
from ..numerics.normal import log_between


def _tightest(limits: Sequence[LimitState]) -> dict[Moments, tuple[float, float]]:
    """The levels between which each process is to stay."""
    found: dict[Moments, tuple[float, float]] = {}
    for limit in limits:
        for sign, level in limit.sides:
            low, high = found.get(limit.surrogate.moments, (-math.inf, math.inf))
            ends = (low, min(high, level)) if sign > 0 else (max(low, level), high)
            found[limit.surrogate.moments] = ends
    return found


class _Lookahead:
    """What one more run, after the pending ones, tells of an output on a sample."""

    def __init__(
        self,
        process: Moments,
        levels: Sequence[float],
        caution: float,
        sample: Tensor,
        pending: Tensor,
    ) -> None:
        now, self.ahead = process.project_sample(sample), process.given_pending(pending)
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
            explained = explained + cross.square() * weight[:, None]
        fall: Any = log_fall if len(self.ends) == 1 else log_fall_between
        return fall(*self.ends, explained / self.variance)


class LogLimitsVariance(Criterion):
    """The log of what one more run takes from the uncertainty about meeting every limit.

    With independent outputs that pass with probabilities p, that is Π(p² + Δ) - Π p².
    `caution` is a factor on their standard deviations.
    """

    _log = True

    def __init__(
        self,
        limits: Sequence[LimitState],
        sample: Tensor,
        log_weights: Tensor,
        pending: Tensor,
        caution: float = 1.0,
    ) -> None:
        super().__init__(limits[0].surrogate.model, sample.shape[1])
        self.sample, self.log_weights = sample, log_weights
        self.levels, self.caution = _tightest(limits), caution
        self.set_X_pending(pending)

    def _prepare(self, pending: Tensor | None) -> None:
        pending = self.sample[:0] if pending is None else pending
        self.outputs = [
            _Lookahead(process, levels, self.caution, self.sample, pending)
            for process, levels in self.levels.items()
        ]
        self.already = self._total(None)

    def _total(self, X: Tensor | None) -> Tensor:
        # The difference of the products, one output at a time, as a sum of positive terms.
        first, *rest = self.outputs
        total, passing = first.log_fall(X), 2 * first.log_pass
        for output in rest:
            fall, own = output.log_fall(X), 2 * output.log_pass
            total = torch.logaddexp(total + torch.logaddexp(own, fall), passing + fall)
            passing = passing + own
        return (total + self.log_weights).logsumexp(1)

    def _row_cost(self, q: int) -> float:
        return 2 * len(self.sample)

    def _evaluate(self, X: Tensor) -> Tensor:
        total = self._total(X[:, 0])
        return total + (-(self.already - total).expm1()).clamp_min(1e-12).log()
