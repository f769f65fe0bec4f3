"""A region that is known only by the runs inside it: where they crash, or give a sentinel value.

It is the surrogate of a flag, which is positive inside.
"""

import math
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from ..inputs.categories import embedded
from ..inputs.distributions import Inputs
from ..inputs.space_filling import distances
from ..numerics.chunks import by_rows
from ..numerics.normal import cdf
from ..numerics.transfer import together
from .inflation import OVERFIT
from .kernels import quadratic
from .kriging import Kriging
from .output_kind import OutputKind
from .surrogate import Surrogate

_FLAG = OutputKind.of_levels(-1.0, 1.0)
# Each sweep of a fit costs the cube of the number of runs.
_MOST_RUNS = 200


def _telling_rows(X: Tensor, inside: Tensor) -> Tensor:
    """Half of those that are kept lie nearest to a run of the other kind; the rest, anywhere."""
    gaps = distances(X, X).masked_fill(inside[:, None] == inside, math.inf).amin(1)
    order, near = gaps.argsort(stable=True), _MOST_RUNS // 2
    return torch.cat([order[:near], order[near :: math.ceil((len(X) - near) / near)]])


def among(X: Tensor, others: Tensor) -> Tensor:
    return (torch.cdist(X, others, p=torch.inf) == 0).any(1)


class Region(Surrogate):
    # Most of its runs lie deep within their bounds, and firming those narrows the edge too.
    _caution = OVERFIT

    @classmethod
    def between(
        cls, inputs: Inputs, outside: Tensor, inside: Tensor, device: torch.device
    ) -> Self | None:
        """From the runs on each side, on the CPU. One that has been on both counts as outside."""
        inside = inside[~among(inside, outside)] if len(inside) else inside
        if not (len(inside) and len(outside)):
            return None
        runs = X = torch.cat([outside, inside])
        flags = y = torch.cat([-torch.ones_like(outside[:, 0]), torch.ones_like(inside[:, 0])])
        if len(X) > _MOST_RUNS:
            rows = _telling_rows(inputs.position(X), y > 0)
            X, y = X[rows], y[rows]
        warp = embedded(inputs.scale, inputs.categories)
        model = Kriging(
            X, y, kernel=quadratic.NAME, input_transform=warp, train_bounds=_FLAG.cell(y)
        )
        runs, flags = together([runs, flags], device)
        return cls.of(model.fit(num_starts=1)._on(device), inputs, X=runs, y=flags, kind=_FLAG)

    def given(self, pending: Tensor) -> Self:
        """The runs that another model has lost are this one's own already."""
        return super().given(pending[~among(pending, self.X)])

    @cached_property
    def may_be_chance(self) -> bool:
        """Whether the runs inside may as well be accidents, such as a licence that was refused.

        They may, unless a region makes these very runs three times as likely as a rate does.
        """
        model = self.fitted
        assert isinstance(model, Kriging)
        runs, inside = len(model.train_X), int((model.train_targets > 0).sum())
        # The loss leaves out the constant, and the prior of the trend, here the process's own.
        by_region = (model.loss or 0) + runs * math.log(2 * math.pi) + math.log(model.variance)
        by_rate = 2 * math.log((runs + 1) * math.comb(runs, inside))
        return by_rate - by_region < 2 * math.log(3)

    def holds(self, X: Tensor) -> Tensor:
        """`l x d` to `l` flags."""
        return self.moments.mean(X) > 0

    def chance(self, X: Tensor) -> Tensor:
        """`... x d` to `...`: the probability that the region holds each point."""

        def at(rows: Tensor) -> Tensor:
            points = self.moments.project(rows)
            return cdf(points.mean / self.sd(points))

        return by_rows(at, len(self.moments.y), X.reshape(-1, X.shape[-1])).view(X.shape[:-1])
