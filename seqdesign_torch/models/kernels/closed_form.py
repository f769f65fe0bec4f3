"""Products over the inputs of a Matérn 3/2, Matérn 5/2 or Gaussian correlation."""

import math
from collections.abc import Mapping
from functools import partial

from torch import Tensor

from .base import KernelSpec, WithGradient
from .product import ProductKernel, exp_minus_, over_pairs, rate

# A Gaussian kernel is overconfident when it is wrong, so it needs clear evidence.
GAUSSIAN_HANDICAP = 4.0


class ClosedFormKernel(ProductKernel):
    """GPyTorch's `MaternKernel` is radial, and its `ProductKernel` builds each factor's matrix."""

    factorises = stacks = True

    def get_extra_state(self) -> Tensor:
        return self.raw_lengthscale.new_tensor(self.nu)

    def set_extra_state(self, state: Tensor) -> None:
        """Released state dicts hold ν, though the kernel's name fixes it."""

    def _product(self, r: Tensor) -> Tensor:
        if self.nu == math.inf:
            return exp_minus_(r.square_().sum(0))
        # Starting from the exponential keeps the product of polynomials from overflowing.
        value = exp_minus_(r.sum(0))
        for term in (r if self.nu == 1.5 else r.addcmul_(r, r, value=1 / 3)).unbind():
            value.addcmul_(value, term)
        return value

    def _decay(self, r: Tensor) -> Tensor:
        if self.nu == math.inf:
            return r.new_full((), 2.0)
        shifted = r + 1
        if self.nu == 1.5:
            return shifted.reciprocal_()
        return shifted.div_((3 * shifted).addcmul_(r, r))

    def _on_pairs(self, gaps: Tensor, lengthscale: Tensor, *_: Tensor) -> WithGradient:
        rates = rate(self.nu) / lengthscale[..., None]
        value = self._product(gaps * rates)

        def gradient(by_value: Tensor) -> list[Tensor]:
            r = gaps * rates
            decay = self._decay(r)
            return [over_pairs(r.square_().mul_(decay), value * by_value)]

        return value, gradient


def _may_be_rough(scores: Mapping[str, float]) -> bool:
    """If the smoothest kernel beats the middle one, the roughest will not."""
    return scores["matern52"] < scores["rbf"]


SPECS = (
    KernelSpec("matern52", ClosedFormKernel),
    KernelSpec("rbf", partial(ClosedFormKernel, nu=math.inf), GAUSSIAN_HANDICAP),
    KernelSpec("matern32", partial(ClosedFormKernel, nu=1.5), 2.0, is_promising=_may_be_rough),
)
