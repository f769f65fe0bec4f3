"""The set where any hazard strikes, as the models see it on a weighted sample."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from ..inputs.distributions import Inputs
from .hazards import Hazard
from .rare import Cloud, Weighted, importance_sample, particles, plain_sample, resampled

_PARTICLES = 512


@torch.no_grad()
def cloud_of(
    hazard: Hazard,
    inputs: Inputs,
    rng: np.random.Generator,
    like: Tensor,
    *,
    doubtful: bool,
    mass: float | None = None,
) -> Cloud:
    """Particles where the margin is positive or, if `doubtful`, wherever it may be."""
    space = inputs.normal_space
    assert space is not None

    def margin(U: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        X = space(U).to(like)
        if doubtful:
            value, sd = torch.stack(hazard.law(X)).cpu().numpy()
            return value, sd
        value = hazard.margin(X).cpu().numpy()
        return value, 1e-12 * np.abs(value) + 1e-100

    return particles(margin, inputs.dim, _PARTICLES, rng, mass)


class Excursion:
    """`margins` and `sds` are `hazards x l`, on the points of `sample`."""

    @torch.no_grad()
    def __init__(
        self,
        hazards: Sequence[Hazard],
        inputs: Inputs,
        rng: np.random.Generator,
        like: Tensor,
        size: int,
        clouds: Sequence[Cloud] = (),
    ) -> None:
        self.hazards, self.inputs, self.rng, self.like = hazards, inputs, rng, like
        self.clouds, self.doubtful = list(clouds), []
        if inputs.normal_space is not None:
            self.clouds = self.clouds or [
                cloud_of(h, inputs, rng, like, doubtful=False) for h in hazards
            ]
            self.doubtful = [cloud_of(h, inputs, rng, like, doubtful=True) for h in hazards]
        self.sample = self.draw(size, doubtful=True)
        laws = [hazard.law(self.sample.X) for hazard in hazards]
        self.margins, self.sds = (torch.stack(each) for each in zip(*laws, strict=True))

    def draw(self, size: int, doubtful: bool = False) -> Weighted:
        if self.inputs.normal_space is None:
            return plain_sample(self.inputs, 4 * size, self.rng, self.like)
        # Each kind of cloud gets the same share, however much heavier the other is.
        kinds = [self.clouds, self.doubtful][: 1 + doubtful]
        clouds = [
            c._replace(mass=(c.mass + 1e-300) / sum(x.mass + 1e-300 for x in kind))
            for kind in kinds
            for c in kind
        ]
        return importance_sample(self.inputs, clouds, size, self.rng, self.like)

    @property
    def failing(self) -> Tensor:
        return (self.margins > 0).any(0)

    def log_doubts(self, spread: float = 1.0) -> Tensor:
        """`hazards x l`: each point's weight, times the chance that each hazard misjudges it."""
        z = (self.margins / (spread * self.sds)).clamp(-1e6, 1e6)
        safe = torch.special.log_ndtr(-z)
        return self.sample.weights.log() + safe.sum(0) + torch.special.log_ndtr(z)

    def chosen(self, logs: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Up to `count` rows in proportion to exp(logs), and log weights that make up for it."""
        shares = logs.log_softmax(0)
        rows = np.unique(resampled(shares.exp().cpu().numpy(), count, self.rng))
        index = torch.from_numpy(rows).to(logs.device)
        # A heavy row is sure to be taken, and stands for itself alone.
        return index, self.sample.weights[index].log() - (shares[index] + np.log(count)).clamp_max(
            0
        )

    @property
    def where(self) -> Tensor:
        """Some of the points that decide the probability."""
        return self.sample.X[self.chosen(self.log_doubts().logsumexp(0), 256)[0]]

    def path_changes(self, hazards: Sequence[Hazard], count: int) -> Tensor:
        """For `count` paths of these twins of the hazards, their probability minus the means'."""
        rows, log_weights = self.chosen(self.log_doubts(1.5).logsumexp(0), 4 * count)
        X, fails = self.sample.X[rows], torch.zeros_like(self.failing[rows])
        for hazard, margin in zip(hazards, self.margins, strict=True):
            fails = fails | (margin[rows] + hazard.errors(X, count, self.rng) > 0)
        return (fails.double() - self.failing[rows].double()) @ log_weights.exp()

    def likeliest(self, sample: Weighted, margins: Tensor) -> Tensor | None:
        """The failing point nearest to the centre of the law, `d`."""
        failing, space = (margins > 0).any(0), self.inputs.normal_space
        if not failing.any():
            return None
        if space is None or sample.U is None:
            unit = self.inputs.in_box(sample.X)
            far = ((unit - unit.median(0).values) / unit.std(0).clamp_min(1e-12)).norm(dim=1)
            return sample.X[far.masked_fill(~failing, torch.inf).argmin()].clone()
        row = int(np.where(failing.cpu().numpy(), np.square(sample.U).sum(1), np.inf).argmin())
        index, start = int(margins[:, row].argmax()), sample.U[row]
        steps, size = 0.01 * np.eye(len(start)), float(margins[index].abs().median()) or 1.0

        def margin(U: np.ndarray) -> np.ndarray:
            return self.hazards[index].margin(space(U).to(self.like)).cpu().numpy() / size

        beyond = {
            "type": "ineq",
            "fun": lambda u: margin(u[None]) - 1e-6,
            "jac": lambda u: (margin(u + steps) - margin(u - steps))[None] / 0.02,
        }
        end = minimize(
            lambda u: (u @ u / 2, u), start, jac=True, method="SLSQP", constraints=beyond
        ).x
        better = (
            np.isfinite(end).all() and end @ end < start @ start and margin(end[None])[0] > -1e-4
        )
        return space((end if better else start)[None])[0].to(self.like)
