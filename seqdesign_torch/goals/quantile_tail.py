"""A quantile far out in a tail: the level at which the probability beyond is what was asked."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..analysis.excursion import Excursion, cloud_of
from ..analysis.hazards import Hazard, Side
from ..analysis.rare import STUDENT
from .base import Answer, State, central_interval
from .excursion_runs import calibrated, sides_of, unexplored_share


def _leaving(values: Tensor, weights: Tensor, mass: float) -> Tensor:
    """The value above which the weights sum to `mass`, along the last dimension."""
    ordered, order = values.sort(descending=True)
    rank = (weights[order].cumsum(-1) < mass).sum(-1, keepdim=True)
    return ordered.gather(-1, rank.clamp_max(len(weights) - 1))[..., 0]


def _heights(margins: Sequence[Tensor] | Tensor) -> Tensor:
    """The output's margin, or infinity on a cliff that lies in the tail."""
    heights = margins[0]
    for margin in margins[1:]:
        heights = heights.masked_fill(margin > 0, math.inf)
    return heights


class Tail:
    """The set beyond today's estimate of the quantile, as an `excursion`."""

    def __init__(self, state: State, alpha: float, size: int) -> None:
        self.state, self.alpha = state, alpha
        self.sign, self.mass = (1.0, 1 - alpha) if alpha > 0.5 else (-1.0, alpha)
        side, *edges = sides_of(state, [(self.sign, state.in_units(state.moments.y.median())[0])])
        law = state.inputs, state.rng, state.y
        clouds = [cloud_of(side, *law, doubtful=False, mass=self.mass)]
        clouds += [cloud_of(edge, *law, doubtful=False) for edge in edges]
        found = Excursion([self._moved(side, clouds[0].level), *edges], *law, size, clouds)
        shift = _leaving(_heights(found.margins), found.sample.weights, self.mass)
        shift = shift.minimum(found.margins[0].max())
        found.margins[0] -= shift
        found.hazards = [self._moved(found.hazards[0], float(shift)), *edges]
        self.excursion = found

    def _moved(self, side: Hazard, margin: float) -> Side:
        assert isinstance(side, Side)
        return replace(side, level=side.level + self.sign * margin)

    def _in_units(self, margin: float) -> float:
        if math.isinf(margin):
            cliff = next(cliff for cliff in self.state.cliffs if cliff.side == self.sign)
            return cliff.low if self.sign > 0 else cliff.high
        return self.state.in_units(self._moved(self.excursion.hazards[0], margin).level)[0]

    def _path_shifts(self, hazards: Sequence[Hazard], count: int) -> Tensor:
        """The quantiles of conditional paths, minus that of the mean on the same points."""
        found = self.excursion
        weights, z = found.sample.weights, found.margins / (1.5 * found.sds)
        # However sure the model, some of the points must lie inside the level.
        band = -_leaving(found.margins[0], weights, 2 * self.mass).clamp_max(0)
        z[0] = found.margins[0] / (1.5 * found.sds[0] + band)
        logs = weights.log() + torch.special.log_ndtr(z.clamp(-1e6, 1e6)).logsumexp(0)
        rows, log_weights = found.chosen(logs, 4 * count)
        X, margins = found.sample.X[rows], found.margins[:, rows]
        paths = [m + h.errors(X, count, found.rng) for h, m in zip(hazards, margins, strict=True)]
        own = _leaving(_heights(margins), log_weights.exp(), self.mass).nan_to_num(posinf=0.0)
        return _leaving(_heights(paths), log_weights.exp(), self.mass) - own

    def answer(self, thorough: bool) -> Answer:
        found, where = self.excursion, self.excursion.where
        sample = found.draw(2**18) if thorough else found.sample
        heights = _heights(
            [h.margin(sample.X) for h in found.hazards] if thorough else found.margins
        )
        level, count = float(_leaving(heights, sample.weights, self.mass)), sample.replicates
        each = [
            _leaving(heights[k::count], sample.weights[k::count], self.mass / count)
            for k in range(count)
        ]
        error = STUDENT * float(torch.stack(each).std().nan_to_num(0.0, 0.0)) / count**0.5
        shifts = self._path_shifts(calibrated(found.hazards, where), 512 if thorough else 128)
        on_cliff = float(shifts.isinf().double().mean())
        shifts = shifts.nan_to_num(posinf=float(found.margins[0].max()))
        (down, up), centre = central_interval(shifts), float(shifts.median())
        start = 0.0 if math.isinf(level) and on_cliff < 0.975 else level
        inner = start - math.hypot(min(down, down - centre, 0), error)
        outer = math.inf if on_cliff > 0.025 else level + math.hypot(max(up, up - centre, 0), error)
        # Directions not yet tried may hold as much of the tail again.
        if (unexplored := unexplored_share(self.state, self.mass)) and math.isfinite(outer):
            outer += float(_leaving(heights, sample.weights, self.mass / (1 + unexplored))) - level
        low, high = sorted(map(self._in_units, (inner, outer)))
        # A quick interval is partly sampling error, which must not hold back the stopping rule.
        width = high - low if thorough else abs(self._in_units(up) - self._in_units(down)) / 2
        details = {
            "posterior_mean": self._in_units(level + float(shifts.mean())),
            "alpha": self.alpha,
        }
        precision = math.inf if unexplored else width / 2
        return Answer(self._in_units(level), (low, high), where, None, details, precision)
