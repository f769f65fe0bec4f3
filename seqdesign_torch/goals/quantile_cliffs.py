"""A quantile when some runs lie on a cliff: the model has the others, and the region is apart."""

import torch
from torch import Tensor

from ..inputs.space_filling import farthest_rows
from ..models.moments import Projection
from ..models.regions import Boundary
from .base import State
from .quantile_sample import level_of


class CliffRegions:
    """Where the state's cliffs lie. With none, it changes nothing."""

    def __init__(self, state: State) -> None:
        self.state, runs = state, state.inputs.in_box(state.X)
        self.boundaries = [Boundary(runs, cliff.rows.to(runs.device)) for cliff in state.cliffs]
        inner = (c.low if c.side > 0 else c.high for c in state.cliffs)
        self.values = [state.scale(state.y.new_tensor(value)) for value in inner]

    def applied(self, X: Tensor, mean: Tensor) -> Tensor:
        """The outputs at `X`, given the model's mean there."""
        for boundary, value in zip(self.boundaries, self.values, strict=True):
            mean = torch.where(boundary.covers(self.state.inputs.in_box(X)), value, mean)
        return mean

    def output(self, X: Tensor) -> Tensor:
        return self.applied(X, self.state.moments.mean(X))

    def on(self, X: Tensor, points: Projection) -> Projection:
        mean = self.applied(X, points.mean)
        return points._replace(mean=mean, variance=points.variance * (mean == points.mean))

    def doubt(self, X: Tensor, mean: Tensor, alpha: float) -> tuple[float, float, Tensor]:
        """How far down and up the regions' edges may move the quantile over `X`.

        Also how likely each point is to be counted on the wrong side of it.
        """
        wrong = torch.zeros_like(mean)
        if not self.boundaries:
            return 0.0, 0.0, wrong
        level, ends = level_of(self.applied(X, mean), alpha), [mean, mean]
        for boundary, value, cliff in zip(
            self.boundaries, self.values, self.state.cliffs, strict=True
        ):
            chance = boundary.chance(self.state.inputs.in_box(X))
            # The least quantile has a high region at its smallest, and a low one at its largest.
            for i, direction in enumerate((-1, 1)):
                ends[i] = torch.where(chance > 0.5 - 0.475 * direction * cliff.side, value, ends[i])
            matters = cliff.side * (mean - level) <= 0
            wrong += matters * chance.minimum(1 - chance)
        down, up = (float(level_of(end, alpha) - level) for end in ends)
        return min(down, 0), max(up, 0), wrong

    def edge_runs(self, X: Tensor, wrong: Tensor, q: int) -> Tensor:
        """q of the most doubtful rows of `X`, far from the runs and from each other."""
        state, in_box = self.state, self.state.inputs.in_box
        count = max(int((wrong > 0.8 * wrong.max()).sum()), q)
        doubtful = state.untried(X[wrong.topk(min(count, len(X))).indices])
        taken = in_box(torch.cat([state.X, state.pending]))
        return doubtful[farthest_rows(in_box(doubtful), taken, q)]
