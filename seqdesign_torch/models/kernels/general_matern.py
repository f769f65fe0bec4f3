"""A product over the inputs of Matérn correlations whose smoothness ν is estimated."""

import math

import numpy as np
import torch
from torch import Tensor

from ...numerics.matern import matern_correlation
from .base import KernelSpec, Parameter, WithGradient
from .product import ProductKernel, rate

_SMOOTHNESS = Parameter(
    "smoothness",
    to_free=np.log,
    from_free=lambda free: math.exp(free[0]),
    bounds=(math.log(0.5), math.log(20.0)),
    start=math.log(2.5),
)


class GeneralMaternKernel(ProductKernel):
    PARAMETERS = (_SMOOTHNESS,)
    factorises = True

    @property
    def smoothness(self) -> Tensor:
        return torch.tensor(self.nu, dtype=torch.float64, device="cpu")

    @smoothness.setter
    def smoothness(self, value: Tensor) -> None:
        self.nu = float(value)

    def get_extra_state(self) -> Tensor:
        return self.raw_lengthscale.new_tensor(self.nu)

    def set_extra_state(self, state: Tensor) -> None:
        self.smoothness = state

    def _product(self, r: Tensor) -> Tensor:
        return matern_correlation(r, self.nu)[0].prod(0)

    def _decay(self, r: Tensor) -> Tensor:
        g, steepness, _ = matern_correlation(r, self.nu)
        return steepness.div_(g)

    def _on_pairs(self, gaps: Tensor, lengthscale: Tensor, *values: Tensor) -> WithGradient:
        nu = float(values[0])
        r = gaps * (rate(nu) / lengthscale[:, None])
        g, steepness, g_by_nu = matern_correlation(r, nu)
        value = g.prod(0)

        def gradient(by_value: Tensor) -> list[Tensor]:
            by_log = value * by_value
            by_scale = r.square().mul_(steepness / g) @ by_log
            by_nu = float((g_by_nu / g).sum(0) @ by_log)
            # ν also stretches every distance, by √(2ν).
            return [by_scale, r.new_tensor([nu * by_nu - sum(by_scale.tolist()) / 2])]

        return value, gradient


# Its Bessel function costs too much to try it unasked.
SPECS = (KernelSpec("matern", GeneralMaternKernel, is_offered=lambda runs, dim, options: False),)
