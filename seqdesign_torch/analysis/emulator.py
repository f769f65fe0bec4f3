"""What a fitted model says of one output at any inputs, in the user's units."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from ..inputs.distributions import Inputs
from ..inputs.space_filling import distances
from ..models.inflation import OVERFIT, error_inflation, fitted_count, local_error_ratio
from ..models.leave_one_out import standardised_squared_errors
from ..models.moments import Moments
from ..models.output_scale import OutputScale
from ..models.paths import marginal_moments
from ..models.sentinels import Cliff
from ..numerics.chunks import chunk_slices
from .hazards import Edge

# The runs cover this share of their range beyond it, wherever the model's standard deviation is
# below that share of the outputs'.
_MARGIN, _KNOWN = 0.1, 0.5


@dataclass(frozen=True)
class Emulator:
    """`X` are the runs that gave the output, those on its `cliffs` included."""

    inputs: Inputs
    moments: Moments
    scale: OutputScale
    X: Tensor
    cliffs: Sequence[Cliff]
    failed: Tensor

    @cached_property
    def _edges(self) -> list[Edge]:
        return [Edge.of(self.inputs, self.X, cliff.rows) for cliff in self.cliffs]

    @cached_property
    def _overfit(self) -> float:
        """The factor on standard deviations for a kernel whose parameters came from these runs.

        Runs that crowd together count as few: each counts by the share of the law nearest to it.
        """
        law, runs = (self.inputs.in_box(x.cpu()) for x in (self.inputs.typical, self.moments.X))
        shares = distances(law, runs).argmin(1).bincount() / len(law)
        count = 1 / float(shares.square().sum())
        fitted = 2 + fitted_count(self.moments)
        return (count + fitted) / max(count - fitted, (count + fitted) / 3)

    def regular(self, X: Tensor) -> Tensor:
        """`l x d` to `l`: the output, as if there were no cliffs."""
        return self.scale.inverse(self.moments.mean(X))

    def on_cliff(self, X: Tensor) -> Tensor:
        flags = torch.zeros_like(X[:, 0], dtype=torch.bool)
        for edge in self._edges:
            flags |= edge.margin(X) > 0
        return flags

    def band(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The output and the ends of its 95% band. No row depends on the others."""
        moments, points = self.moments, marginal_moments(self.moments, X)
        # Three neighbours alone would say too little of how wrong the model has been.
        ratio = (local_error_ratio(moments, X) + standardised_squared_errors(moments).mean()) / 2
        width = OVERFIT * stats.t.ppf(0.975, moments.dof or np.inf)
        reach = (
            width
            * self._overfit
            * (points.variance.maximum(moments.floor) * ratio.clamp_min(1)).sqrt()
        )
        mean, low, high = (self.scale.inverse(points.mean + k * reach) for k in (0, -1, 1))
        for cliff, edge in zip(self.cliffs, self._edges, strict=True):
            margin, sd = edge.law(X)
            sure, possible = margin > width * sd, margin > -width * sd
            mean = mean.masked_fill(margin > 0, (cliff.low + cliff.high) / 2)
            low = low.clamp_max(cliff.low).where(possible, low).masked_fill(sure, cliff.low)
            high = high.clamp_min(cliff.high).where(possible, high).masked_fill(sure, cliff.high)
        return mean, low, high

    def outside(self, X: Tensor) -> Tensor:
        """Flags of the rows beyond the runs' range, in a gap between them, or by a failed run."""
        unit, runs = self.inputs.in_box(X), self.inputs.in_box(self.X)
        low, high = runs.aminmax(dim=0)
        margin = _MARGIN * (high - low) + 1e-6
        flags = ((unit < low - margin) | (unit > high + margin)).any(1)
        doubt = marginal_moments(self.moments, X).variance
        unknown = doubt > (_KNOWN**2 * self.moments.y.var()).maximum(100 * self.moments.floor)
        flags |= unknown & ~self.on_cliff(X)
        if len(self.failed):
            tried = torch.cat([runs, self.inputs.in_box(self.failed)])
            for rows in chunk_slices(len(X), len(tried), X.device):
                flags[rows] |= distances(unit[rows], tried).argmin(1) >= len(runs)
        return flags

    def paths(self, X: Tensor, count: int, rng: np.random.Generator) -> Tensor:
        """`count x m` draws of `regular` at some hundreds of points, with all their dependence."""
        moments, points = self.moments, self.moments.project_sample(X)
        values, vectors = torch.linalg.eigh(moments.covariance(points, points))
        draws = rng.standard_normal((count // 2, len(X)))
        if moments.dof is not None:
            draws *= np.sqrt(moments.dof / rng.chisquare(moments.dof, (count // 2, 1)))
        errors = X.new_tensor(draws) @ (vectors * values.clamp_min(0).sqrt()).T
        errors *= self._overfit * error_inflation(moments, X)
        return self.scale.inverse(points.mean + torch.cat([errors, -errors]))
