"""The means and variances of several processes, in one pass where they are alike.

At a few points the cost is that of the calls, so a dozen outputs then cost little more than one.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import groupby
from typing import Any

import torch
from torch import Tensor, nn

from ..inputs.scale import Scale
from ..numerics.chunks import chunk_elements
from .moments import Moments, Prior, trend_basis
from .warps import Rescale


def _is_plain(moments: Moments) -> bool:
    """Whether it is one `Kriging`'s, with a kernel that stacks and the inputs' own axes."""
    if type(moments) is not Moments or type(prior := moments.prior) is not Prior:
        return False
    warp: Any = prior.warp
    if moments.batch_shape or not getattr(prior.kernel, "stacks", False):
        return False
    steps = [type(step) for step in warp] if isinstance(warp, nn.Sequential) else []
    return steps in ([nn.Identity, Rescale], [Scale, Rescale]) and prior.trend is not None


def _stacked_kernel(kernels: Sequence[Any]) -> Any:
    """With each of its `PARAMETERS` as `d x models`. The length scales are applied before it."""
    first, kernel = kernels[0], object.__new__(type(kernels[0]))
    values = {
        p.name: torch.stack([getattr(x, p.name) for x in kernels], 1) for p in first.PARAMETERS
    }
    # GPyTorch's shallow copy would share its attributes with the original.
    vars(kernel).update(vars(first), _buffers=values)
    return kernel


def _rows(tensors: Sequence[Tensor]) -> Tensor:
    return torch.stack(list(tensors))[:, None]


class _Stack:
    """Plain processes with equally many runs, those of one kernel next to each other."""

    def __init__(self, members: Sequence[Moments]) -> None:
        priors: list[Any] = [own.prior for own in members]
        groups = [list(same) for _, same in groupby((p.kernel for p in priors), lambda k: k.name)]
        self.kernels, self.counts = list(map(_stacked_kernel, groups)), list(map(len, groups))
        scales, rescales = zip(*(p.warp for p in priors), strict=True)
        self.scale: nn.Module = nn.Identity()
        if any(isinstance(x, Scale) for x in scales):
            linear = Scale.linear(members[0].X)
            each = [(x if isinstance(x, Scale) else linear)._buffers.values() for x in scales]
            self.scale = Scale(*(_rows(parts) for parts in zip(*each, strict=True)))
        self.origin, self.unit = (
            _rows([x.origin for x in rescales]),
            _rows([x.unit for x in rescales]),
        )
        self.rates = _rows([p.rates for p in priors])
        self.runs = (torch.stack([own.Z for own in members]) * self.rates).split(self.counts)
        self.amplitude, self.offset = (
            _rows([p.amplitude for p in priors]),
            _rows([p.offset for p in priors]),
        )
        # A constant trend gets the slopes of a linear one, with no effect on any moment.
        widest = max(members, key=lambda own: len(own.signs))
        self.trend, self.sloped, size = widest.prior.trend, widest.prior.sloped, len(widest.signs)
        self.upper = torch.ones_like(widest.signs).diag().repeat(len(members), 1, 1)
        self.coefficients, self.signs = widest.signs.new_zeros(2, len(members), size, 1)
        for i, own in enumerate(members):
            used = slice(len(own.signs))
            self.upper[i, used, used] = own.upper
            self.coefficients[i, used], self.signs[i, used, 0] = own.coefficients, own.signs

    def marginals(self, X: Tensor) -> tuple[Tensor, Tensor]:
        Z = (self.scale(X) - self.origin) / self.unit
        parts = zip(self.kernels, (Z * self.rates).split(self.counts), self.runs, strict=True)
        cross = torch.cat([kernel.between(points, runs) for kernel, points, runs in parts])
        basis = trend_basis(self.trend, Z, self.sloped)
        features = torch.cat([cross * self.amplitude[..., None], basis], -1)
        solves = torch.linalg.solve_triangular(self.upper, features, upper=True, left=False)
        mean = features.bmm(self.coefficients)[..., 0] + self.offset
        return mean, (solves.square().bmm(self.signs)[..., 0] + self.amplitude).clamp_min(0)


class Panel:
    """Any processes, each of one model. `stacked` lists those that can share a pass."""

    def __init__(self, members: Sequence[Moments]) -> None:
        self.members = members
        plain = [i for i, own in enumerate(members) if _is_plain(own)]
        likeness = [(members[i].Z.shape, members[i].prior.sloped) for i in plain]
        alike = [i for i, own in zip(plain, likeness, strict=True) if own == likeness[0]]
        self.stacked = sorted(alike, key=lambda i: members[i].prior.kernel.name)

    @cached_property
    def _stack(self) -> _Stack:
        return _Stack([self.members[i] for i in self.stacked])

    def _pays(self, X: Tensor) -> bool:
        """Beyond a chunk or two, arithmetic outweighs the calls that a stack would save."""
        if len(self.stacked) < 2:
            return False
        runs = len(self.members[self.stacked[0]].y)
        return len(self.stacked) * runs * max(X.numel(), runs / 4) <= 2 * chunk_elements(X.device)

    def marginals(
        self, X: Sequence[Tensor], uncertain: Sequence[bool]
    ) -> list[tuple[Tensor, Tensor]]:
        """Each member's mean and variance at its own `l x d` points.

        Of one that is not flagged as `uncertain`, only the mean is to be used.
        """
        found = {}
        if self._pays(X[0]):
            means, variances = self._stack.marginals(torch.stack([X[i] for i in self.stacked]))
            found = dict(zip(self.stacked, zip(means, variances, strict=True), strict=True))
        for i, own in enumerate(self.members):
            if i not in found:
                found[i] = own.project(X[i])[2:] if uncertain[i] else (own.mean(X[i]), own.floor)
        return [found[i] for i in range(len(X))]
