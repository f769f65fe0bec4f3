"""A second model of the same runs, whose disagreement widens an interval.

The chosen model is the one that flatters itself most. At a kink or a jump it bends its length
scales to the runs, and is then sure of what lies between. The rival has priors, and no axes.
"""

from typing import NamedTuple

from torch import Tensor, nn

from ..inputs.categories import Embedding
from .kernels import quadratic
from .kriging import Kriging
from .leave_one_out import misses
from .moments import Moments, Projection
from .paths import marginal_moments

# With less weight, none of its paths would reach the ends of an interval.
_NEGLIGIBLE = 0.02


class Rival(NamedTuple):
    moments: Moments
    weight: float

    def variance_about(self, X: Tensor, points: Projection) -> Tensor:
        """Of the mixture of both models, about the chosen one's mean."""
        own = marginal_moments(self.moments, X)
        return points.variance.lerp(own.variance + (own.mean - points.mean).square(), self.weight)


def _error(model: Kriging) -> float:
    bounds = None if model.train_bounds is None else model.scale(model.train_bounds)
    return float(misses(model.own_moments, bounds).square().mean())


def rival_of(model: Kriging) -> Rival | None:
    """Each of the two is weighted by the other's squared errors in cross-validation."""
    if model.covar_module.name == quadratic.NAME:
        return None
    # Before any rotation, or any placing of categories.
    warp = model.warp[0]
    if isinstance(warp, Embedding):
        warp = Embedding.corners(warp.counts, warp.first)
    rival = Kriging(
        model.train_X,
        model.train_Y,
        kernel=quadratic.NAME,
        input_transform=warp[0] if isinstance(warp, nn.Sequential) else warp,
        output_scale=model.output_scale,
        output_origin=model.output_origin,
        train_bounds=model.train_bounds,
        fidelity=model._levels and model._levels.argument,
    ).fit(num_starts=1)
    ours, theirs = _error(model), _error(rival)
    weight = ours / (ours + theirs) if ours else 0.0
    return Rival(rival.own_moments, weight) if weight > _NEGLIGIBLE else None
