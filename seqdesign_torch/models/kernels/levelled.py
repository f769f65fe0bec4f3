"""Coarse and fine runs as one process: each level is a multiple of the last, plus a difference.

After Kennedy and O'Hagan, "Predicting the output from a complex computer code when fast
approximations are available". The cheapest level has any named kernel k. A difference has
g (p₀ + p₁ G + p₂ M + p₃ k), with G = x·x' and a radial Matérn M: an offset, a slope, a smooth bias,
and an error in the output's own features. A coarse level may also jitter from run to run, as a new
mesh makes it. Few runs show all that, so each parameter has a prior.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from .base import NamedKernel, Parameter, WithGradient
from .quadratic import QuadraticKernel, centred, radial_matern, scaled_squares

_RATIOS = Parameter("level_ratios", np.asarray, np.asarray, (-3.0, 8.0), start=1.0, spread=0.5)
_GAPS = Parameter("level_gaps", np.log, np.exp, (-30.0, 8.0), start=-4.0, spread=2.0)
_PARTS = Parameter("level_parts", np.log, np.exp, (-20.0, 20.0), start=0.0, spread=1.25)
_SCALES = Parameter("level_scales", np.log, np.exp, (-5.0, 5.0), start=-1.6, spread=0.5)
_JITTERS = Parameter("level_jitters", np.log, np.exp, (-40.0, 2.0), start=-12.0, spread=8.0)
_OWN = _RATIOS, _GAPS, _PARTS, _SCALES, _JITTERS
_USUAL_PARTS = (4.0, 0.3, 1.0, 1.0)


def _loadings(ratios: Tensor) -> Tensor:
    """`levels x levels`: how much each has of the cheapest, and of each difference."""
    identity = torch.eye(len(ratios) + 1, dtype=ratios.dtype, device=ratios.device)
    return torch.linalg.solve_triangular(identity - ratios.diag(-1), identity, upper=False)


def _squares(x1: Tensor, x2: Tensor, scales: Tensor) -> Tensor:
    return scaled_squares(x1, x2, scales * math.sqrt(len(scales)))


def _are_equal(x1: Tensor, x2: Tensor) -> Tensor:
    """`... x n x m`, by one number for each point. Mere nearness would not be a covariance."""
    weights = torch.arange(2, x1.shape[-1] + 2, dtype=x1.dtype, device=x1.device).sin()
    first, second = ((x.detach() * weights).sum(-1) for x in (x1, x2))
    return first[..., None] == second[..., None, :]


class LevelledKernel(NamedKernel):
    """Its points end with a flag for each of `count` levels. It passes for its `base` in a fit."""

    has_lengthscale = False
    derived: Any
    level_ratios: Tensor
    level_gaps: Tensor
    level_parts: Tensor
    level_scales: Tensor
    level_jitters: Tensor

    def __init__(self, base: NamedKernel, count: int) -> None:
        Kernel.__init__(self)
        self.base, self.count, self.name, self.derived = base, count, base.name, nn.Module()
        self.PARAMETERS, self.lengthscale_spread = base.PARAMETERS + _OWN, base.lengthscale_spread
        self._passed_on = {"nu", *(p.name for p in base.PARAMETERS)}
        like, steps = base.raw_lengthscale.detach(), count - 1
        for own, size in zip(_OWN, (steps, steps, 4, like.shape[1], steps), strict=True):
            start = float(own.from_free(np.array(own.start)))
            self.register_buffer(own.name, like.new_full((size,), start))
        self._derive()

    def _derive(self) -> None:
        """`levels x 5 levels`: between any two, the factors on k, 1, G and M, and the jitter."""
        loadings = _loadings(self.level_ratios)
        apart = (loadings[:, 1:] * self.level_gaps) @ loadings[:, 1:].T
        *others, alike = (
            x * usual * apart for x, usual in zip(self.level_parts, _USUAL_PARTS, strict=True)
        )
        jitter = nn.functional.pad(self.level_jitters, (0, 1)).diag()
        shared = loadings[:, :1] * loadings[:, 0] + alike
        self.derived.register_buffer("factors", torch.cat([shared, *others, jitter], 1))

    def _is_the_bases(self, name: str) -> bool:
        return name in vars(self).get("_passed_on", ())

    def __getattr__(self, name: str) -> Any:
        return getattr(self.base, name) if self._is_the_bases(name) else super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if self._is_the_bases(name):
            setattr(self.base, name, value)
        else:
            super().__setattr__(name, value)
            if name.startswith("level_"):
                self._derive()

    @property
    def lengthscale(self) -> Tensor:
        return self.base.lengthscale

    @lengthscale.setter
    def lengthscale(self, value: Tensor) -> None:
        self.base.lengthscale = value

    def widen(self, runs: int) -> None:
        """Allow for what a fit to so few runs at the finest level has explained away."""
        self.level_gaps = self.level_gaps * ((runs + 3) / max(runs - 1, 2)) ** 2

    def _parted(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return x[..., : -self.count], x[..., -self.count :].detach()

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        (x1, flags1), (x2, flags2) = self._parted(x1), self._parted(x2)
        rows = (flags1 @ self.derived.factors).split(self.count, -1)
        first = self.base.forward(x1, x2, diag=diag)
        if diag:
            shared, offset, slope, smooth, jitter = ((row * flags2).sum(-1) for row in rows)
            G = (centred(x1) * centred(x2)).sum(-1)
            return shared * first + offset + slope * G + smooth + jitter
        shared, offset, slope, smooth, jitter = (row @ flags2.mT for row in rows)
        value = offset.addcmul_(jitter, _are_equal(x1, x2)).addcmul(shared, first)
        value = value.addcmul(slope, centred(x1) @ centred(x2).mT)
        return value.addcmul(smooth, radial_matern(_squares(x1, x2, self.level_scales)))

    def nearness(self, x1: Tensor, x2: Tensor) -> Tensor:
        """Whatever their levels."""
        near = self.base.nearness if isinstance(self.base, QuadraticKernel) else self.base.forward
        return near(self._parted(x1)[0], self._parted(x2)[0])

    def on_runs(self, Z: Tensor) -> Callable[..., WithGradient]:
        x, flags = self._parted(Z)
        of_base, usual = self.base.on_runs(x.contiguous()), Z.new_tensor(_USUAL_PARTS)
        # The terms of a difference. The last two change with the parameters.
        terms = (centred(x) @ centred(x).T).repeat(4, 1, 1)
        terms[0], coarse = 1, flags[:, :-1]
        is_same = _are_equal(x, x) * (coarse @ coarse.T)

        def matrix(*values: Tensor) -> WithGradient:
            first, by_base = of_base(*values[: -len(_OWN)])
            ratios, gaps, parts, scales, jitters = values[-len(_OWN) :]
            r = _squares(x, x, scales).clamp_min(0).sqrt().fill_diagonal_(0)
            decay = (1 + r) * (falling := (-r).exp())
            terms[2], terms[3], parts = (
                decay.addcmul(r * r, falling, value=1 / 3),
                first,
                parts * usual,
            )
            weights = flags @ (loadings := _loadings(ratios))
            cheapest, steps = weights[:, :1], weights[:, 1:]
            shared, apart = cheapest * cheapest.T, (steps * gaps) @ steps.T
            difference, jitter = torch.tensordot(parts, terms, 1), is_same * (coarse @ jitters)

            def gradient(by_matrix: Tensor) -> list[Tensor]:
                by_difference, by_steps = by_matrix * apart, (by_matrix * difference) @ steps * gaps
                by_weights = 2 * torch.cat([(by_matrix * first) @ cheapest, by_steps], 1)
                pull, u = by_difference * decay, (x - 0.5) / scales
                by_scales = pull.sum(1) @ u.square() - (u * (pull @ u)).sum(0)
                return [
                    *by_base((by_matrix * shared).addcmul(by_difference, parts[3])),
                    (weights.T @ by_weights @ loadings.T).diagonal(-1),
                    (by_steps * steps).sum(0),
                    parts * (terms.flatten(1) @ by_difference.flatten()),
                    by_scales * parts[2] * (10 / 3 / len(scales)),
                    (by_matrix * jitter).sum(1) @ coarse,
                ]

            return jitter.addcmul(shared, first).addcmul_(apart, difference), gradient

        return matrix
