"""How much better than an answer the true optimum may be, and how much worse the answer."""

from dataclasses import replace

import torch
from torch import Tensor

from ..models.averaged import Averaged
from ..models.inflation import error_inflation
from ..models.moments import Moments
from ..models.paths import sample_errors
from ..search.ascent import Region, best_point
from .base import Answer, State, central_interval


class Rivals:
    """Places where a process's optimum may lie. `sign` is 1 for a maximum, -1 for a minimum."""

    def __init__(
        self, state: State, process: Moments | Averaged, sign: float, X: Tensor, names: list[str]
    ) -> None:
        self.state, self.process, self.sign, self.X = state, process, sign, X
        self.names = names
        self.points = process.project_sample(X)

    def peak(self, region: Region, num_starts: int, maxiter: int) -> Tensor:
        """The optimum of the mean, `1 x d`."""
        mean, floor = self.points.mean, self.state.moments.floor
        unit, centre = mean.std().nan_to_num().clamp_min(floor.sqrt()), mean.median()
        return best_point(
            lambda X: self.sign * (self.process.project(X).mean[:, 0] - centre) / unit,
            replace(region, log_weight=None),
            self.X[(self.sign * mean).topk(min(16, len(mean))).indices],
            num_starts=num_starts,
            maxiter=maxiter,
            ftol=1e-12,
        )[0]

    def answer(
        self, best: Tensor, estimate: float, size: int, where: Tensor, exact: bool
    ) -> Answer:
        """The optimum is at least as good as the answer, and at most as good as any path's.

        `best` holds the answer's point and then the peak, and `where` the whole rows that decide
        it. `estimate` is in the user's units, and has no error if it is `exact`.
        """
        state = self.state
        process, sign = self.process, self.sign
        hope = sign * self.points.mean + 3 * self.points.variance.sqrt()
        hopeful = self.X[hope.topk(min(size // 4, len(hope))).indices]
        points = process.project_sample(torch.cat([best, hopeful]))
        errors = sample_errors(process, points, size // 4, state.rng, rank=size // 32 + 24)
        errors = errors * error_inflation(state.moments, where)
        paths = sign * (state.scale.inverse(points.mean + errors) - estimate)
        optima = paths.amax(1)
        worse = 0.0 if exact else min(central_interval(paths[:, 0])[0], 0)
        better = max(central_interval(optima)[1], 0)
        low, high = sorted([estimate + sign * worse, estimate + sign * better])
        details = {
            "best_names": self.names,
            "posterior_mean": estimate + sign * float(optima.mean()),
        }
        return Answer(estimate, (low, high), where, best[0].clone(), details)
