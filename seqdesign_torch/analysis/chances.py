"""How likely a run is to break a limit at each point of a sample, if outputs are stochastic."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..inputs.sample import Sample
from ..models.limits import LimitState
from ..models.surrogate import Surrogate
from ..numerics.normal import cdf
from .excursion import PATH_REACH, Excursion
from .interval import interval
from .rare import LEAST_PROBABILITY

Values = Mapping[Surrogate, Tensor]  # of each process, `[paths x] l`

# Residuals show nothing of a chance below this, over their number.
_UNSEEN = 0.3
# In standard deviations of the count of runs that break a limit.
_MISCOUNTED = 3.0


def has_scatter(limits: Sequence[LimitState]) -> bool:
    return any(limit.surrogate.scatter is not None for limit in limits)


class Chances(Excursion):
    """`failing` holds probabilities, not flags. The `sds` of the margins include the scatter."""

    @cached_property
    def _ranges(self) -> dict[Surrogate, tuple[float, float]]:
        """In which each stochastic output meets all its limits, on its scale."""
        ranges: dict[Surrogate, tuple[float, float]] = {}
        for limit in (x for x in self.limits if x.surrogate.scatter is not None):
            low, high = ranges.get(limit.surrogate, (-math.inf, math.inf))
            for sign, level in limit.sides:
                low, high = (low, min(high, level)) if sign > 0 else (max(low, level), high)
            ranges[limit.surrogate] = low, high
        return ranges

    @cached_property
    def _factor(self) -> list[list[float]]:
        """Of the correlations between those outputs' scores."""
        scores = np.stack([own.scatter.scores.cpu().numpy() for own in self._ranges if own.scatter])
        scores = scores + 1e-6 * self.rng.standard_normal(scores.shape)  # which may all be equal
        correlation = np.atleast_2d(np.corrcoef(scores))
        return np.linalg.cholesky(0.999 * correlation + 0.001 * np.eye(len(scores))).tolist()

    @cached_property
    def _uniforms(self) -> Tensor:
        return self.sds.new_tensor(self.rng.uniform(size=(len(self._ranges), len(self.sample.X))))

    @property
    def processes(self) -> list[Surrogate]:
        return list(dict.fromkeys(own for limit in self.limits for own in limit.processes))

    def means(self, rows: Tensor | slice) -> Values:
        return {own: own.moments.mean(self.sample.X[rows]) for own in self.processes}

    def paths(self, rows: Tensor, count: int) -> Values:
        return {own: own.paths(self.sample.X[rows], count, self.rng) for own in self.processes}

    def breaking(self, z: Values, rows: Tensor | slice, smooth: bool = False) -> Tensor:
        """The chance at those rows. If `smooth`, an exact output's uncertainty gives it a slope.

        Outputs that scatter together are taken in turn, each given one draw of those before it
        within their limits: the simulator of Geweke, Hajivassiliou and Keane.
        """
        log_meets = self.sds.new_zeros(())
        normals: list[Tensor] = []
        for i, (own, ends) in enumerate(self._ranges.items()):
            *shared, alone = self._factor[i][: i + 1]
            centre = sum(weight * x for weight, x in zip(shared, normals, strict=True))
            low, high = ((_scores(own, z, end) - centre) / alone for end in ends)
            below, outside = cdf(low), (cdf(low) + cdf(-high)).clamp_max(1 - 1e-15)
            log_meets = log_meets + (-outside).log1p()
            if i + 1 < len(self._ranges):
                inside = (below + self._uniforms[i, rows] * (1 - outside)).detach()
                normals.append(torch.special.ndtri(inside.clamp(1e-15, 1 - 1e-15)))
        for limit in self.limits:
            margins = [z[region] for region in limit.lost]
            if limit.surrogate.scatter is None:
                margins = [limit.overall(z)]
            for margin in margins:
                sd = limit.margin_and_sd(self.sample.X[rows])[1] / 4 if smooth else 1e-300
                log_meets = log_meets + torch.special.log_ndtr((-margin / sd).clamp(-30, 30))
        return -log_meets.expm1()

    @cached_property
    def failing(self) -> Tensor:
        return self.breaking(self.means(slice(None)), slice(None))

    def _picked(self, shares: np.ndarray, count: int) -> np.ndarray:
        """By their margins. Its shares are smooth, and even steps would follow Sobol's pattern."""
        order = self.margins.amax(0).argsort().cpu().numpy()
        return order[super()._picked(shares[order], count)]

    def deciding(self, count: int) -> tuple[Tensor, Tensor]:
        """Up to `count` rows at which the chance may change, and their weights."""
        rows, logs = self.chosen(self.log_uncertainty(PATH_REACH * self.sds).logsumexp(0), count)
        return rows, logs.exp()

    def probability(
        self, sample: Sample, failing: Tensor, count: int
    ) -> tuple[float, list[float], Tensor, Tensor]:
        """The mean over the paths, since the models' own means would miss part of a tail.

        Its errors are factors, so the interval is taken on the log odds.
        """
        rows, weights = self.deciding(2 * count)
        shifts = (self.breaking(self.paths(rows, count), rows) - self.failing[rows]) @ weights
        estimate, error = sample.mass(failing)
        if estimate >= LEAST_PROBABILITY:
            estimate, shifts = (
                min(max(estimate + float(shifts.mean()), 0.0), 1.0),
                shifts - shifts.mean(),
            )
        p = min(max(estimate, 1e-300), 1 - 1e-15)
        odds = (p + shifts).clamp_min(0.01 * p) / (1 - p - shifts).clamp_min(0.01 * (1 - p))
        centre = math.log(p / (1 - p))
        ends = interval(centre, odds.log() - centre, sample.student * error / (p * (1 - p)))
        return estimate, ends.sigmoid().tolist(), shifts, self.likely(256)

    def likely(self, count: int) -> Tensor:
        """Points as likely as they are to give the rarer outcome."""
        weights, failing = self.sample.weights, self.failing
        rarer = failing if weights @ failing < 0.5 else 1 - failing
        return self.sample.X[self.chosen((weights * rarer + 1e-300).log(), count)[0]]

    def likeliest(self) -> Tensor:
        """The `d` inputs at which the density of failures is highest."""
        if self.sample.U is None:
            X = self.likely(256)
            return X[((X - X.median(0).values) / X.std(0).clamp_min(1e-300)).norm(dim=1).argmin()]
        logs = self.failing.log() - self.failing.new_tensor(np.square(self.sample.U).sum(1)) / 2
        return self.sample.X[logs.argmax()].clone()

    def warnings(self) -> list[str]:
        weights, said = self.sample.weights, []
        rarer = self.failing if weights @ self.failing < 0.5 else 1 - self.failing
        runs = len(next(iter(self._ranges)).X)
        if weights @ rarer.clamp_max(_UNSEEN / runs) > 0.5 * (weights @ rarer):
            said.append(
                f"The answer rests on an assumed tail: it takes scatter far beyond any that {runs} "
                "runs can show, and may be wrong by a large factor. Make more runs."
            )
        return said + [x for own, ends in self._ranges.items() if (x := _miscounted(own, ends))]


def _scores(own: Surrogate, z: Values, level: float) -> Tensor:
    """At which a run would give that level."""
    assert own.scatter is not None
    if math.isinf(level):
        return torch.full_like(z[own], level)
    residuals = (level - z[own]) / own.scatter.variance.sd(z[own.scatter.size])
    return own.scatter.shape.scores(residuals, drawn=residuals.ndim > 1)


def _miscounted(own: Surrogate, ends: tuple[float, float]) -> str | None:
    """Whether as many runs lay beyond those ends as the model expects of them."""
    assert own.scatter is not None
    z = {x: x.moments.mean(own.X) for x in (own, own.scatter.size)}
    chances = cdf(_scores(own, z, ends[0])) + cdf(-_scores(own, z, ends[1]))
    y = own.scale(own.y) + (0 if own.sides is None else 1e-9 * own.sides * own.y.abs())
    seen, expected = int(((y < ends[0]) | (y > ends[1])).sum()), float(chances.sum())
    if abs(seen - expected) <= 1 + _MISCOUNTED * float(chances @ (1 - chances)) ** 0.5:
        return None
    return (
        f"{seen} runs lay beyond the level that decides the answer, where the model expects "
        f"{expected:.0f}. So the scatter's shape changes with the inputs, and the answer may be "
        "far off. Return 1 beyond that level and else 0, as a stochastic output of its own."
    )
