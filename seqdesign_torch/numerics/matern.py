"""The Matérn correlation of any smoothness, for which torch has no Bessel function."""

import math

import torch
from scipy.special import digamma
from torch import Tensor

from .chunks import chunk_slices


def matern_correlation(r: Tensor, nu: float) -> tuple[Tensor, Tensor, Tensor]:
    """g = 2^(1-ν) r^ν K_ν(r) / Γ(ν), with -g'(r) / r and ∂g/∂ν, each of the shape of `r`.

    g is the mean of exp(-r²/4s) over s ~ Gamma(ν). The trapezoid rule in log s converges
    geometrically, and its weights are positive, so the kernel is positive definite at any step.
    """
    step = 0.3 / math.sqrt(1 + nu / 5)
    first = math.log(nu) - 1 - 31 / nu
    last = math.log(nu + 8 * math.sqrt(nu) + 30)
    log_s = step * torch.arange(
        math.floor(first / step), math.ceil(last / step) + 1, dtype=r.dtype, device=r.device
    )
    weight = (nu * log_s - log_s.exp()).softmax(0)
    steepness = 0.25 * (-log_s).exp()
    rules = torch.stack([weight, 2 * steepness * weight, (log_s - float(digamma(nu))) * weight])
    minus_r2 = r.square().neg_().flatten()
    result = r.new_empty(3, len(minus_r2))
    for part in chunk_slices(len(minus_r2), len(log_s), r.device):
        result[:, part] = rules @ (steepness[:, None] * minus_r2[part]).clamp_min_(-500).exp_()
    return result[0].view_as(r), result[1].view_as(r), result[2].view_as(r)
