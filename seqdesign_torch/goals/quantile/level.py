"""A quantile on a sample: the level beyond which the weight is what was asked, and its paths."""

import math

import numpy as np
import torch
from torch import Tensor

from ...analysis.excursion import PATH_REACH, Excursion
from ...analysis.rare import Sampler, cloud_of
from ...inputs.sample import Sample, level_leaving, standard_error
from ...inputs.space import Space
from ...models.limits import LimitState
from ...models.moments import Projection
from ...models.paths import marginal_moments
from ...models.surrogate import Surrogate
from ...numerics.normal import cdf
from ...numerics.quantile_level import quantile_rank
from ...numerics.transfer import together

# However sure the model, this many points are there for the level to move on to.
_NEAREST = 64
# Of each replicate, the points on each side of a guessed level at which the model is asked.
_WINDOW = 1024


def tail_of(alpha: float) -> tuple[float, float]:
    """The nearer one: 1 if it is the upper and else -1, and its probability."""
    return (1.0, 1 - alpha) if alpha > 0.5 else (-1.0, alpha)


def tail_sampler(surrogate: Surrogate, space: Space, alpha: float) -> Sampler:
    sign, mass = tail_of(alpha)
    median = float(surrogate.moments.y.median())
    side, *regions = LimitState(surrogate, [(sign, median)]).modes
    clouds = [cloud_of(side, space, uncertain=False, mass=mass)]
    clouds += [cloud_of(region, space, uncertain=False) for region in regions]
    moved = LimitState(surrogate, [(sign, median + sign * clouds[0].level)])
    return Sampler([moved, *regions], space, clouds)


class Level:
    """On the model's own scale.

    Attributes:
        points, z: the model on the sample, and the output there with any sentinel values.
        value, error: the quantile of z, and its standard error.
        excursion: the set beyond it.
    """

    def __init__(self, surrogate: Surrogate, space: Space, alpha: float, sample: Sample) -> None:
        self.surrogate, self.alpha, self.sample = surrogate, alpha, sample
        self.points = marginal_moments(surrogate.moments, sample.X)
        self.z = surrogate.with_sentinels(sample.X, self.points.mean)
        self.value, self.error = sample.quantile(self.z, alpha)
        self.sign, self._within, limit = tail_of(alpha)[0], 0.0, self.value
        for sentinel, _ in surrogate.sentinels:
            if surrogate.on_scale(sentinel.value) == self.value:
                # The quantile stays on that value until its region has lost so much weight.
                self.sign, beyond = sentinel.side, 1 - alpha if sentinel.side > 0 else alpha
                self._within = sample.mass(self.z == self.value)[0] - beyond
                limit = self.sign * float((self.sign * self.points.mean).max())
        self.excursion = self._beyond(limit, space.rng)

    def _beyond(self, z: float, rng: np.random.Generator) -> Excursion:
        limit = LimitState(self.surrogate, [(self.sign, z)], counts="margins")
        return Excursion([limit], self.sample, rng, points=self.points)

    @property
    def is_unchecked(self) -> bool:
        """Whether it lies on a clip that was only recognised, and further in than any run.

        The flat part may be a dead band, beyond which the output goes on.
        """
        own, sign = self.surrogate, self.sign
        end, declared = own.kind.floor, own.declared.floor
        if sign > 0:
            end, declared = own.kind.ceiling, own.declared.ceiling
        if declared is not None or own.kind.is_flag or own.in_units(self.value) != end:
            return False
        return bool((sign * own.moments.mean(own.moments.runs.X)).max() < sign * self.value)

    def nearest_edge(self) -> Excursion | None:
        """If a run on the level would give only a wide cell: the set beyond that cell's edge."""
        own, (margin, *_), (sd, *_) = self.surrogate, self.excursion.margins, self.excursion.sds
        if own.sight.is_exact or self._within or self.is_unchecked:
            return None
        y = own.sight.output(own.scale.inverse(self.z.new_full((), self.value)))
        low, high = own.scale(own.sight.cell(y)).tolist()
        if high - low <= 2 * float(sd[margin.abs().argsort()[:_NEAREST]].median()):
            return None
        edge = min(low, high, key=lambda end: abs(end - self.value))
        return self._beyond(edge, self.excursion.rng) if math.isfinite(edge) else None

    @property
    def with_sentinels(self) -> Projection:
        """The `points`, but certain of the sentinel values."""
        points = self.points
        return points._replace(mean=self.z, variance=points.variance * (self.z == points.mean))

    def output(self, X: Tensor) -> Tensor:
        return self.surrogate.with_sentinels(X, self.surrogate.moments.mean(X))

    def in_units(self, low: float, high: float) -> tuple[float, float]:
        """Of an interval. The size of a sentinel value must not spill over to the other side."""
        surrogate, points = self.surrogate, self.points
        if surrogate.sentinels:
            reach = 10 * float(points.variance.max().sqrt())
            low = max(low, min(float(self.z.min()), float(points.mean.min()) - reach))
            high = min(high, max(float(self.z.max()), float(points.mean.max()) + reach))
        ends = [surrogate.in_units(low), surrogate.in_units(high)]
        for sentinel, _ in surrogate.sentinels:  # whose runs need not all have one output
            z = surrogate.on_scale(sentinel.value)
            near = [abs(end - z) <= 1e-9 * abs(z) for end in (low, high)]
            if any(near) or low < z < high:
                ends = [] if all(near) else [x for x, on in zip(ends, near, strict=True) if not on]
                ends += [sentinel.low, sentinel.high]
        return min(ends), max(ends)

    def shifts(self, count: int) -> tuple[Tensor, Tensor, Tensor]:
        """The quantiles of `count` paths, minus that of the mean: widened, then as they were drawn.

        Also the points that give them.
        """
        surrogate, rng = self.surrogate, self.excursion.rng
        rows, log_weights = self.excursion.chosen(self._log_relevance(), 4 * count)
        X, own, weights = self.sample.X[rows], self.sign * self.z[rows], log_weights.exp()
        wide, plain = surrogate.paths(X, count, rng, and_plain=True).chunk(2)
        # The plain ones keep the regions' edges, or one path on a sentinel would swamp their mean.
        paths = surrogate.with_sentinels(X, wide, rng), surrogate.with_sentinels(X, plain)
        # The other points stay on their side, so these must keep the weight that they have beyond.
        mass = (weights @ (own >= self.sign * self.value).double() - self._within) * (1 - 1e-9)
        levels = level_leaving(torch.cat([own[None], self.sign * torch.cat(paths)]), weights, mass)
        widened, plain = (self.sign * (levels[1:] - levels[0])).chunk(2)
        return widened, plain, X

    def _log_relevance(self) -> Tensor:
        """As points cross it, the level moves on to others, however well known those are."""
        found, weights = self.excursion, self.sample.weights
        gaps, sds = found.margins[0].abs(), PATH_REACH * found.sds
        # Errors are correlated, so all the uncertain points may go the same way together.
        reach = -level_leaving(-gaps, weights, weights @ cdf(-gaps / sds[0]))
        sds[0] += reach.maximum(gaps.kthvalue(min(_NEAREST, len(gaps))).values)
        logs = found.log_uncertainty(sds).logsumexp(0)
        if not self.surrogate.sentinels:
            return logs
        # A region's edge can move it any distance, so half the points lie at every scale of rank.
        ranks = found.limits[0].excess(self.points.mean).abs().argsort().argsort()
        spread = -(ranks + _NEAREST).double().log()
        return torch.logaddexp(logs.log_softmax(0), spread.log_softmax(0))


def _ranked_between(values: np.ndarray, first: int, last: int) -> np.ndarray:
    """The places of the values from rank `first` to rank `last`."""
    # One partition at both ranks takes five times as long as these two.
    head = values.argpartition(last)[: last + 1]
    return head[values[head].argpartition(first)[first:]]


def guided_quantile(large: Sample, level: Level) -> tuple[float, float]:
    """The quantile over `large`, and its standard error, given that on a small sample.

    A plane through the small sample orders the large one. Near its level the model is asked; on
    each side, the small sample stands for the rest. However poor the plane, that is fair.
    """
    assert large.unit is not None
    X, z, guide = together([level.sample.X, level.z, level.points.mean], torch.device("cpu"))
    small, values = level.surrogate.inputs.in_box(X).numpy(), z.numpy()
    centred = small - small.mean(0)
    slopes = np.linalg.lstsq(centred.T @ centred, centred.T @ guide.numpy(), rcond=1e-10)[0]
    slopes /= np.abs(slopes).max() or 1
    guesses, own = large.unit @ slopes.astype(np.float32), small @ slopes
    parts = [slice(k, None, large.replicates) for k in range(large.replicates)]
    size = len(guesses) // large.replicates
    rank = quantile_rank(size, level.alpha)
    start, stop = max(rank - _WINDOW, 0), min(rank + _WINDOW, size - 1)
    windows = [_ranked_between(guesses[part], start, stop) for part in parts]
    rows = torch.cat([large.X[part][window] for part, window in zip(parts, windows, strict=True)])
    levels, nearby = [], level.output(rows.to(level.z)).view(len(parts), -1).cpu().numpy()
    for part, window, near in zip(parts, windows, nearby, strict=True):
        guess = guesses[part][window]
        # A side with no point of the small sample is taken to be on its side.
        below, above = (
            side if len(side) else np.array([end])
            for side, end in (
                (values[part][own[part] <= guess.min()], near.min()),
                (values[part][own[part] >= guess.max()], near.max()),
            )
        )
        strata = ((below, start), (near, len(near)), (above, size - 1 - stop))
        found = np.concatenate([stratum for stratum, _ in strata])
        weights = np.concatenate([np.full(len(s), count / len(s)) for s, count in strata])
        rising = found.argsort()
        levels.append(found[rising[weights[rising].cumsum().searchsorted(rank + 0.5)]])
    return float(np.mean(levels)), standard_error(z.new_tensor(levels))
