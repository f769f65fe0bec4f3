"""A radial Matérn 5/2 on a random quadratic: a M(r) + 1 + G + c G², with G = Σ w x x'.

The polynomial carries a slope or a bowl beyond the runs. Unlike a trend with a flat prior, it
stays finite when the runs give only bounds. Such runs say little, so every parameter has a prior.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .base import KernelSpec, NamedKernel, Parameter, WithGradient

NAME = "quadratic_matern52"
_SIZES = Parameter("sizes", np.log, np.exp, bounds=(-20.0, 12.0), start=-3.5, spread=3.0)
_SLOPES = Parameter("slopes", np.log, np.exp, bounds=(-10.0, 10.0), start=0.0, spread=2.0)


def scaled_squares(x1: Tensor, x2: Tensor, lengthscale: Tensor) -> Tensor:
    """Five times the squared distance in length scales."""
    x1, x2 = ((x - 0.5) * (5**0.5 / lengthscale) for x in (x1, x2))
    return x1.square().sum(-1)[..., None] + x2.square().sum(-1)[..., None, :] - 2 * x1 @ x2.mT


def _root(squares: Tensor) -> Tensor:
    return squares.clamp_min(1e-30).sqrt()


def _matern(r: Tensor) -> Tensor:
    return (1 + r).addcmul(r, r, value=1 / 3) * (-r).exp()


def radial_matern(squares: Tensor) -> Tensor:
    """From five times the squared distance in length scales."""
    r = _root(squares)
    if not squares.requires_grad:  # in place, since a large sample's temporaries cost most
        return (1 + r).addcmul_(r, r, value=1 / 3).mul_(r.neg_().exp_())
    # Through the root, the curvature at a run would be lost.
    return _matern(r).where(squares > 1e-12, 1 - squares / 6)


def centred(x: Tensor) -> Tensor:
    """From the unit cube, whose corners then have G = 4."""
    return (x - 0.5) * (4 / math.sqrt(x.shape[-1]))


class QuadraticKernel(NamedKernel):
    """`sizes` holds a and c, and `slopes` the `d` values of w."""

    PARAMETERS = (_SIZES, _SLOPES)
    lengthscale_spread = 1.0
    sizes: Tensor
    slopes: Tensor

    def __init__(self, name: str, dim: int) -> None:
        super().__init__(name, dim)
        self.register_buffer("slopes", torch.ones_like(self.raw_lengthscale[0].detach()))
        self.register_buffer("sizes", self.slopes.new_full((2,), math.exp(_SIZES.start)))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        if diag:
            return self.forward(x1.unsqueeze(-2), x2.unsqueeze(-2))[..., 0, 0]
        G = (centred(x1) * self.slopes) @ centred(x2).mT
        return (1 + G).addcmul(G, self.sizes[1] * G).addcmul(self.nearness(x1, x2), self.sizes[0])

    def nearness(self, x1: Tensor, x2: Tensor) -> Tensor:
        """M alone: through the polynomial, points far apart are highly correlated too."""
        return radial_matern(scaled_squares(x1, x2, self.lengthscale[0]))

    def on_runs(self, Z: Tensor) -> Callable[..., WithGradient]:
        about = centred(Z)

        def matrix(lengthscale: Tensor, sizes: Tensor, slopes: Tensor) -> WithGradient:
            r = _root(scaled_squares(Z, Z, lengthscale)).fill_diagonal_(0)
            G = (about * slopes) @ about.T
            local, bowl = sizes[0] * _matern(r), sizes[1] * G.square()

            def gradient(by_matrix: Tensor) -> list[Tensor]:
                pull, x = by_matrix * (1 + r) * (-r).exp(), (Z - 0.5) / lengthscale
                squares = pull.sum(1) @ x.square() - (x * (pull @ x)).sum(0)
                by_sizes = torch.stack([(by_matrix * local).sum(), (by_matrix * bowl).sum()])
                by_slopes = (about * ((by_matrix * (1 + 2 * sizes[1] * G)) @ about)).sum(0)
                return [10 / 3 * sizes[0] * squares, by_sizes, by_slopes * slopes]

            return local + 1 + G + bowl, gradient

        return matrix


SPECS = (KernelSpec(NAME, QuadraticKernel, is_offered=lambda runs, dim, options: False),)
