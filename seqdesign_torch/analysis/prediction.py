"""What a surrogate says of its output at any inputs, in the user's units."""

import numpy as np
from scipy import stats
from torch import Tensor

from ..inputs.space_filling import distances
from ..models.inflation import OVERFIT, fitted_count, local_error_ratio
from ..models.leave_one_out import standardised_squared_errors
from ..models.paths import marginal_moments
from ..models.surrogate import Surrogate

# The runs cover this share of their range beyond it, wherever the model's standard deviation is
# below that share of the outputs'.
_MARGIN, _KNOWN = 0.1, 0.5


def _crowding(surrogate: Surrogate) -> float:
    """The factor on standard deviations, anywhere, for parameters that came from these runs.

    Runs that crowd together count as few: each by the share of the distribution nearest to it.
    """
    inputs, moments = surrogate.inputs, surrogate.moments
    typical, runs = (inputs.in_box(x.cpu()) for x in (inputs.typical, moments.X))
    shares = distances(typical, runs).argmin(1).bincount() / len(typical)
    count, fitted = 1 / float(shares.square().sum()), 2 + fitted_count(moments)
    return (count + fitted) / max(count - fitted, (count + fitted) / 3)


def band(surrogate: Surrogate, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The output and the ends of its 95% band. No row depends on the others."""
    moments, points = surrogate.moments, marginal_moments(surrogate.moments, X)
    # Three neighbours alone would say too little of how wrong the model has been.
    ratio = (local_error_ratio(moments, X) + standardised_squared_errors(moments).mean()) / 2
    width = OVERFIT * stats.t.ppf(0.975, moments.dof or np.inf)
    sd = (points.variance.maximum(moments.floor) * ratio.clamp_min(1)).sqrt()
    reach = width * _crowding(surrogate) * sd
    mean, low, high = (surrogate.scale.inverse(points.mean + k * reach) for k in (0, -1, 1))
    for sentinel, region in surrogate.sentinels:
        margin, sd = region.moments(X)
        sure, possible = margin > width * sd, margin > -width * sd
        mean = mean.masked_fill(margin > 0, (sentinel.low + sentinel.high) / 2)
        low = low.clamp_max(sentinel.low).where(possible, low).masked_fill(sure, sentinel.low)
        high = high.clamp_min(sentinel.high).where(possible, high).masked_fill(sure, sentinel.high)
    return mean, low, high


def outside(surrogate: Surrogate, X: Tensor) -> Tensor:
    """Flags of the rows beyond the runs' range, in a gap between them, or where runs crash."""
    moments, in_box = surrogate.moments, surrogate.inputs.in_box
    unit, (low, high) = in_box(X), in_box(surrogate.X).aminmax(dim=0)
    margin = _MARGIN * (high - low) + 1e-6
    flags = ((unit < low - margin) | (unit > high + margin)).any(1)
    variance = marginal_moments(moments, X).variance
    unknown = variance > (_KNOWN**2 * moments.y.var()).maximum(100 * moments.floor)
    flags |= unknown & ~surrogate.is_sentinel(X)
    return flags if surrogate.crashes is None else flags | (surrogate.crashes.chance(X) > 0.5)
