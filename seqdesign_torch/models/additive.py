"""An ANOVA kernel plus a term for each input alone: (1 - Σ m) Π (1 - w + w g) + Σ m g.

In the product, an input that has a strong effect of its own must also interact with every other
strong one. These terms free it from that.
"""

import numpy as np
import torch
from scipy.special import softmax
from torch import Tensor

from .anova import AnovaFamily, AnovaKernel, terms

# Each with the ANOVA kernel that it extends.
ADDITIVE_NAMES = {"additive_matern52": "anova_matern52", "additive_rbf": "anova_rbf"}
_LOG_ODDS_RANGE = (-16.0, 8.0)
_FIRST_LOG_ODDS = -2.0


class AdditiveKernel(AnovaKernel):
    """`mains` holds the `d` values of m."""

    def __init__(self, name: str, ard_num_dims: int) -> None:
        super().__init__(name, ard_num_dims)
        self.register_buffer("mains", torch.full_like(self.shares, 0.1 / ard_num_dims))

    def _product(self, r: Tensor) -> Tensor:
        g = terms(self.nu, r, slope=False)[0]
        alone = torch.tensordot(self.mains, g, 1)
        return alone.addcmul_(self._factors(g).prod(0), 1 - self.mains.sum())

    def _decay(self, r: Tensor) -> Tensor:
        g, steepness = terms(self.nu, r, slope=True)
        alone, factors = torch.tensordot(self.mains, g, 1), self._factors(g)
        product = factors.prod(0).mul_(1 - self.mains.sum())
        w, m = (x.view(-1, *[1] * (r.ndim - 1)) for x in (self.shares, self.mains))
        return steepness.mul_(torch.addcdiv(m, w * product, factors)).div_(alone.add_(product))


class AdditiveFamily(AnovaFamily):
    """The ANOVA kernel's parameters, then the log odds of each m against the product."""

    kernel: AdditiveKernel

    def __init__(self, kernel: AdditiveKernel, Z: Tensor, limits: Tensor | None) -> None:
        super().__init__(kernel, Z, limits)
        self.bounds = np.vstack([self.bounds, [_LOG_ODDS_RANGE] * self.dim])

    def starts(self) -> list[np.ndarray]:
        return [np.append(start, [_FIRST_LOG_ODDS] * self.dim) for start in super().starts()]

    def current(self) -> np.ndarray:
        mains = np.array(self.kernel.mains.tolist())
        return np.append(super().current(), np.log(mains / (1 - mains.sum())))

    def _mains(self, parameters: np.ndarray) -> Tensor:
        return self.gaps[0].new_tensor(softmax(np.append(parameters[-self.dim :], 0))[:-1])

    def store(self, parameters: np.ndarray) -> None:
        super().store(parameters[: -self.dim])
        self.kernel.mains = self._mains(parameters)

    def matrix(self, parameters: np.ndarray) -> Tensor:
        product, self.mains = super().matrix(parameters[: -self.dim]), self._mains(parameters)
        self.g = [terms(self.kernel.nu, gap * self.rates[:, None], False)[0] for gap in self.gaps]
        self.alone = torch.cat([self.mains @ g for g in self.g])
        return self.symmetric(self.alone).add_(product * (1 - self.mains.sum())).fill_diagonal_(1)

    def gradient(self, by_matrix: Tensor) -> np.ndarray:
        rest, by_pair = 1 - self.mains.sum(), self.by_pair(by_matrix)
        by_scale, by_main = torch.zeros_like(self.rates), torch.zeros_like(self.rates)
        for chunk, gap, g, part in zip(self.chunks, self.gaps, self.g, self.parts, strict=True):
            by_scale += (part[1] * gap).mul_(gap) @ by_pair[chunk]
            by_main += g @ by_pair[chunk]
        by_scale *= self.mains * self.rates.square()
        by_odds = self.mains * (by_main - (rest * self.pairs + self.alone) @ by_pair)
        gradient = np.append(super().gradient(rest * by_matrix), by_odds.tolist())
        gradient[: self.scales] += by_scale[: self.scales].tolist()
        return gradient
