"""An ANOVA kernel plus a term for each input alone: (1 - Σ m) Π (1 - w + w g) + Σ m g.

In the product, an input that has a strong effect of its own must also interact with every other
strong one. These terms free it from that.
"""

import math
from collections.abc import Mapping
from functools import partial

import numpy as np
import torch
from scipy.special import softmax
from torch import Tensor

from .anova import SHARES, AnovaKernel, anova_product, by_input, factors_, has_runs_for_weights
from .base import KernelSpec, Parameter, WithGradient
from .closed_form import GAUSSIAN_HANDICAP
from .product import rate

# Searched as the log odds of each m against the product's weight.
_MAINS = Parameter(
    "mains",
    to_free=lambda mains: np.log(mains / (1 - mains.sum())),
    from_free=lambda free: softmax(np.append(free, 0))[:-1],
    bounds=(-16.0, 8.0),
    start=-2.0,
)


class AdditiveKernel(AnovaKernel):
    """`mains` holds the `d` values of m."""

    PARAMETERS = (SHARES, _MAINS)
    factorises = stacks = False

    def __init__(self, name: str, dim: int, nu: float = 2.5) -> None:
        super().__init__(name, dim, nu)
        self.register_buffer("mains", torch.full_like(self.shares, 0.1 / dim))

    def _product(self, r: Tensor) -> Tensor:
        g = self._terms(r, slope=False)[0]
        alone = torch.tensordot(self.mains, g, 1)
        return alone.addcmul_(factors_(g, self.shares).prod(0), 1 - self.mains.sum())

    def _decay(self, r: Tensor) -> Tensor:
        g, steepness = self._terms(r)
        alone, factors = torch.tensordot(self.mains, g, 1), factors_(g, self.shares)
        product = factors.prod(0).mul_(1 - self.mains.sum())
        w, m = by_input(self.shares, r), by_input(self.mains, r)
        return steepness.mul_(torch.addcdiv(m, w * product, factors)).div_(alone.add_(product))

    def _on_pairs(self, gaps: Tensor, lengthscale: Tensor, *values: Tensor) -> WithGradient:
        shares, mains = values
        rates, rest = rate(self.nu) / lengthscale, 1 - mains.sum()
        g, steepness = self._terms(gaps * rates[:, None])
        product, product_gradient = anova_product(gaps, rates, g.clone(), steepness, shares)
        value = mains @ g + rest * product

        def gradient(by_value: Tensor) -> list[Tensor]:
            by_scale, by_share = product_gradient(rest * by_value)
            by_scale += (steepness * gaps).mul_(gaps) @ by_value * (mains * rates.square())
            return [by_scale, by_share, mains * (g @ by_value - value @ by_value)]

        return value, gradient


def _extending(anova: str, name: str, nu: float, handicap: float = 0.0) -> KernelSpec:
    def extends_the_better(scores: Mapping[str, float]) -> bool:
        return anova == min("anova_matern52", "anova_rbf", key=scores.__getitem__)

    return KernelSpec(
        name,
        partial(AdditiveKernel, nu=nu),
        handicap,
        weights_per_input=2,
        is_offered=lambda n, dim, options: (
            options.by_rmse and has_runs_for_weights(n, dim, options)
        ),
        is_promising=extends_the_better,
        starts_from=anova,
    )


SPECS = (
    _extending("anova_matern52", "additive_matern52", 2.5),
    _extending("anova_rbf", "additive_rbf", math.inf, GAUSSIAN_HANDICAP),
)
