"""The ANOVA kernel Π (1 - w + w g(|Δx| / lengthscale)), with a share w for each input.

With every share at 1 it is the plain product. With small shares it is a sum of effects of one
input each, so it learns a nearly additive function from far fewer runs.
"""

import math
from functools import partial

import torch
from scipy.special import expit, logit
from torch import Tensor

from ..needs import FitOptions
from .base import KernelSpec, Parameter, WithGradient
from .closed_form import GAUSSIAN_HANDICAP
from .product import ProductKernel, exp_minus_, over_pairs, rate

SHARES = Parameter("shares", logit, expit, bounds=(-12.0, 8.0), start=-0.5)


class AnovaKernel(ProductKernel):
    """`shares` holds the `d` values of w, and g is Matérn 5/2 or Gaussian."""

    PARAMETERS: tuple[Parameter, ...] = (SHARES,)
    factorises = stacks = True

    def __init__(self, name: str, dim: int, nu: float = 2.5) -> None:
        super().__init__(name, dim, nu)
        self.register_buffer("shares", torch.full_like(self.raw_lengthscale[0].detach(), 0.5))

    def _terms(self, r: Tensor, slope: bool = True) -> tuple[Tensor, Tensor]:
        """g at `r`, which it overwrites; and -g'(r) / r if `slope`."""
        if self.nu == math.inf:
            g = exp_minus_(r.square_())
            return g, 2 * g if slope else g
        near = r + 1
        g, fall = torch.addcmul(near, r, r, value=1 / 3), exp_minus_(r)
        return g.mul_(fall), near.mul_(fall).div_(3) if slope else g

    def _product(self, r: Tensor) -> Tensor:
        return factors_(self._terms(r, slope=False)[0], self.shares).prod(0)

    def _decay(self, r: Tensor) -> Tensor:
        g, steepness = self._terms(r)
        w = by_input(self.shares, r)
        return steepness.div_(g.add_((1 - w) / w))

    def _on_pairs(self, gaps: Tensor, lengthscale: Tensor, *values: Tensor) -> WithGradient:
        rates = rate(self.nu) / lengthscale
        return anova_product(gaps, rates, *self._terms(gaps * rates[..., None]), *values)


def by_input(weights: Tensor, like: Tensor) -> Tensor:
    """`d` or `d x b` weights, shaped to multiply a `d x ...` tensor."""
    return weights.view(*weights.shape, *[1] * (like.ndim - weights.ndim))


def factors_(g: Tensor, shares: Tensor) -> Tensor:
    """1 - w + w g, in place."""
    w = by_input(shares, g)
    return torch.addcmul(1 - w, w, g, out=None if g.requires_grad else g)


def anova_product(
    gaps: Tensor, rates: Tensor, g: Tensor, steepness: Tensor, shares: Tensor
) -> WithGradient:
    """The kernel on pairs of runs, from its `_terms` there, `d x pairs`. It overwrites `g`."""
    factors = factors_(g, shares)
    value = factors.prod(0)

    def gradient(by_value: Tensor) -> list[Tensor]:
        by_log, inverse = value * by_value, factors.reciprocal()
        by_scale = over_pairs((steepness * gaps).mul_(gaps).mul_(inverse), by_log)
        by_share = over_pairs(1 - inverse, by_log)
        return [by_scale * (shares * rates.square()), by_share * (1 - shares)]

    return value, gradient


def has_runs_for_weights(runs: int, dim: int, options: FitOptions) -> bool:
    return dim > 1 and runs >= 5 * dim + 5


_spec = partial(KernelSpec, weights_per_input=1, is_offered=has_runs_for_weights)
SPECS = (
    _spec("anova_matern52", AnovaKernel),
    _spec("anova_rbf", partial(AnovaKernel, nu=math.inf), GAUSSIAN_HANDICAP),
)
