"""The ANOVA kernel Π (1 - w + w g(|Δx| / lengthscale)), with a share w for each input.

With every share at 1 it is the plain product. With small shares it is a sum of effects of one
input each, so it learns a nearly additive function from far fewer runs.
"""

import math

import numpy as np
import torch
from scipy.special import expit, logit
from torch import Tensor

from .families import PairTable, log_lengthscale_starts
from .kernels import ProductKernel, exp_minus_

ANOVA_NAMES = ("anova_matern52", "anova_rbf")
_RATE = {2.5: math.sqrt(5), math.inf: math.sqrt(0.5)}  # by smoothness
_LOGIT_RANGE = (-12.0, 8.0)
_FIRST_LOGIT = -0.5


def terms(smoothness: float, r: Tensor, slope: bool) -> tuple[Tensor, Tensor]:
    """g at the scaled distances `r`, which it overwrites; and -g'(r) / r if `slope`."""
    if smoothness == math.inf:
        g = exp_minus_(r.square_())
        return g, 2 * g if slope else g
    near = r + 1
    g, fall = torch.addcmul(near, r, r, value=1 / 3), exp_minus_(r)
    return g.mul_(fall), near.mul_(fall).div_(3) if slope else g


class AnovaKernel(ProductKernel):
    """`shares` holds the `d` values of w."""

    def __init__(self, name: str, ard_num_dims: int) -> None:
        super().__init__(ard_num_dims=ard_num_dims)
        self.name, self.nu = name, math.inf if name.endswith("rbf") else 2.5
        self.register_buffer("shares", torch.full_like(self.raw_lengthscale[0].detach(), 0.5))

    @property
    def rates(self) -> Tensor:
        return _RATE[self.nu] / self.lengthscale[0]

    def _factors(self, g: Tensor) -> Tensor:
        """It overwrites `g`."""
        w = self.shares.view(-1, *[1] * (g.ndim - 1))
        return torch.addcmul(1 - w, w, g, out=g)

    def _product(self, r: Tensor) -> Tensor:
        return self._factors(terms(self.nu, r, slope=False)[0]).prod(0)

    def _decay(self, r: Tensor) -> Tensor:
        w, (g, steepness) = self.shares.view(-1, *[1] * (r.ndim - 1)), terms(self.nu, r, True)
        return steepness.div_(g.add_((1 - w) / w))


class AnovaFamily(PairTable):
    """Log length scales, unless `limits` (`2 x d`) is None; then the logits of the shares."""

    def __init__(self, kernel: AnovaKernel, Z: Tensor, limits: Tensor | None) -> None:
        super().__init__(Z)
        self.kernel, self.dim = kernel, Z.shape[1]
        self.scales = 0 if limits is None else self.dim
        rows = [] if limits is None else limits.T.log().tolist()
        self.bounds = np.array(rows + [_LOGIT_RANGE] * self.dim)

    def starts(self) -> list[np.ndarray]:
        starts = log_lengthscale_starts(self.scales, self.dim)
        return [np.append(x, [_FIRST_LOGIT] * self.dim) for x in starts]

    def current(self) -> np.ndarray:
        scales = self.kernel.lengthscale[0, : self.scales].tolist()
        return np.append(np.log(scales), logit(self.kernel.shares.tolist()))

    def _unpack(self, parameters: np.ndarray) -> tuple[Tensor, Tensor]:
        shares = self.gaps[0].new_tensor(expit(parameters[self.scales :]))
        if not self.scales:
            return self.kernel.lengthscale[0].detach(), shares
        return shares.new_tensor(np.exp(parameters[: self.scales])), shares

    def store(self, parameters: np.ndarray) -> None:
        lengthscale, self.kernel.shares = self._unpack(parameters)
        if self.scales:
            self.kernel.lengthscale = lengthscale

    def matrix(self, parameters: np.ndarray) -> Tensor:
        lengthscale, self.shares = self._unpack(parameters)
        self.rates, w = _RATE[self.kernel.nu] / lengthscale, self.shares[:, None]
        self.parts = []
        for gap in self.gaps:
            g, steepness = terms(self.kernel.nu, gap * self.rates[:, None], slope=True)
            self.parts.append((torch.addcmul(1 - w, w, g, out=g), steepness))
        self.pairs = torch.cat([factor.prod(0) for factor, _ in self.parts])
        return self.symmetric(self.pairs)

    def gradient(self, by_matrix: Tensor) -> np.ndarray:
        by_log_pair = self.pairs * self.by_pair(by_matrix)
        by_scale, by_share = torch.zeros_like(self.rates), torch.zeros_like(self.rates)
        for chunk, gap, (factor, steepness) in zip(self.chunks, self.gaps, self.parts, strict=True):
            inverse = factor.reciprocal()
            by_scale += (steepness * gap).mul_(gap).mul_(inverse) @ by_log_pair[chunk]
            by_share += (1 - inverse) @ by_log_pair[chunk]
        by_scale *= self.shares * self.rates.square()
        return np.array(torch.cat([by_scale[: self.scales], by_share * (1 - self.shares)]).tolist())

    def lengthened(self, parameters: np.ndarray, factor: float) -> np.ndarray:
        step = math.log(factor) * (np.arange(len(parameters)) < self.scales)
        return np.minimum(parameters + step, self.bounds[:, 1])
