"""The set where any limit is broken, as the models see it on a weighted sample."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from ..inputs.sample import Sample
from ..inputs.space import Space
from ..models.limits import LimitState
from ..models.moments import Projection
from ..models.paths import marginal_moments
from ..models.regions import Region
from .interval import interval
from .rare import resampled

# Paths are wider than the model, so points this much further from a limit may cross it on them.
PATH_REACH = 1.5


def modes_of(limits: Sequence[LimitState]) -> list[LimitState]:
    return [mode for limit in limits for mode in limit.modes]


class Excursion:
    """Where a limit is broken.

    Attributes:
        margins, sds: `modes x l`, on the points of the sample.
        at_edge: flags of those margins that a region's edge decides, and not an output's model.
    """

    @torch.no_grad()
    def __init__(
        self,
        limits: Sequence[LimitState],
        sample: Sample,
        rng: np.random.Generator,
        points: Projection | None = None,
    ) -> None:
        """`points` are the first limit's model on the sample, if that is known already."""
        self.limits, self.sample, self.rng = limits, sample, rng
        self.modes, X, each = modes_of(limits), sample.X, []
        known = {} if points is None else {limits[0].surrogate: points}
        for mode in self.modes:
            if mode.surrogate not in known:
                known[mode.surrogate] = marginal_moments(mode.surrogate.moments, X)
            margin, sd = mode.margin_and_sd(X, known[mode.surrogate])
            overruled = margin < mode.excess(known[mode.surrogate].mean)
            each.append((margin, sd, overruled | isinstance(mode.surrogate, Region)))
        self.margins, self.sds, self.at_edge = map(torch.stack, zip(*each, strict=True))

    @property
    def failing(self) -> Tensor:
        return (self.margins > 0).any(0)

    def log_uncertainty(self, sds: Tensor | None = None) -> Tensor:
        """`modes x l`: each point's weight, times the chance that each mode misjudges it."""
        z = (self.margins / (self.sds if sds is None else sds)).clamp(-1e6, 1e6)
        safe = torch.special.log_ndtr(-z)
        return self.sample.weights.log() + safe.sum(0) + torch.special.log_ndtr(z)

    def chosen(self, logs: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Up to `count` rows in proportion to exp(logs), and log weights that make up for it."""
        shares = logs.log_softmax(0)
        rows = np.unique(self._picked(shares.exp().cpu().numpy(), count))
        index = torch.from_numpy(rows).to(logs.device)
        # A heavy row is sure to be taken, and stands for itself alone.
        log_chances = (shares[index] + math.log(count)).clamp_max(0)
        return index, self.sample.weights[index].log() - log_chances

    def _picked(self, shares: np.ndarray, count: int) -> np.ndarray:
        return resampled(shares, count, self.rng)

    def probability(
        self, sample: Sample, failing: Tensor, count: int
    ) -> tuple[float, list[float], Tensor, Tensor]:
        """From flags on any sample: the probability, its interval, and `count` paths' shifts.

        Also the points that decide it.
        """
        logs = self.log_uncertainty(PATH_REACH * self.sds).logsumexp(0)
        rows, log_weights = self.chosen(logs, 4 * count)
        X = self.sample.X[rows]
        changes = self._failing_paths(X, count).double() - self.failing[rows].double()
        shifts, (estimate, error) = changes @ log_weights.exp(), sample.mass(failing)
        if not sample.is_whole:  # a few replicates can agree by chance
            error = max(error, 3e-4 * min(estimate, 1 - estimate))
        ends = interval(estimate, shifts, sample.student * error).clamp(0, 1)
        return estimate, ends.tolist(), shifts, X

    def _failing_paths(self, X: Tensor, count: int) -> Tensor:
        processes = dict.fromkeys(own for limit in self.limits for own in limit.processes)
        paths = {own: own.paths(X, count, self.rng) for own in processes}
        return torch.stack([limit.overall(paths) > 0 for limit in self.limits]).any(0)


def likeliest_failure(
    modes: Sequence[LimitState], space: Space, sample: Sample, margins: Tensor
) -> Tensor:
    """The failing point nearest to the centre of the distribution, `d`."""
    failing, normal = (margins > 0).any(0), space.inputs.normal_space
    if normal is None or sample.U is None:
        unit = space.to_unit(sample.X)
        far = ((unit - unit.median(0).values) / unit.std(0).clamp_min(1e-12)).norm(dim=1)
        return sample.X[far.masked_fill(~failing, torch.inf).argmin()].clone()
    row = int(np.where(failing.cpu().numpy(), np.square(sample.U).sum(1), np.inf).argmin())
    index, start = int(margins[:, row].argmax()), sample.U[row]
    steps, size = 0.01 * np.eye(len(start)), float(margins[index].abs().median()) or 1.0

    def margin(U: np.ndarray) -> np.ndarray:
        return modes[index].margin(normal(U).to(sample.X)).cpu().numpy() / size

    beyond = {
        "type": "ineq",
        "fun": lambda u: margin(u[None]) - 1e-6,
        "jac": lambda u: (margin(u + steps) - margin(u - steps))[None] / 0.02,
    }
    end = minimize(lambda u: (u @ u / 2, u), start, jac=True, method="SLSQP", constraints=beyond).x
    better = np.isfinite(end).all() and end @ end < start @ start and margin(end[None])[0] > -1e-4
    better = better and normal.allows(end[None])[0]
    return normal((end if better else start)[None])[0].to(sample.X)
