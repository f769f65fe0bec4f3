"""Fixed rules for integrals over the unit cube, from rank-1 lattices."""

import math
from functools import lru_cache

import numpy as np
import torch
from scipy import fft
from torch import Tensor

from .modes import outside_inference

# Keeping several partial vectors avoids the poor lattices that a greedy choice meets at some sizes.
_BEAM, _BEAM_ELEMENTS = 16, 2**17
_EDGE = 1e-15


def _prime_at_most(n: int) -> int:
    while any(n % k == 0 for k in range(2, math.isqrt(n) + 1)):
        n -= 1
    return n


def _generator_powers(prime: int) -> np.ndarray:
    """1 … prime - 1, as the successive powers of a primitive root."""
    order = prime - 1
    small = [k for k in range(1, math.isqrt(order) + 1) if order % k == 0]
    divisors = {*small, *(order // k for k in small)} - {order}
    root = next(g for g in range(2, prime) if all(pow(g, k, prime) != 1 for k in divisors))
    powers = np.ones(1, dtype=np.int64)
    while len(powers) < order:
        powers = np.concatenate([powers, powers * pow(root, len(powers), prime) % prime])
    return powers[:order]


def generating_vector(prime: int, importance: np.ndarray) -> np.ndarray:
    """The generator of a lattice of `prime` points, built component by component.

    It makes the worst error small over periodic functions with two derivatives, whose dependence
    on each coordinate is weighted by `importance`. With points and components both listed as
    powers of a primitive root, the errors of all the choices are one circular correlation.
    """
    # The kernel is even, so the second half of the powers would repeat the first.
    powers = _generator_powers(prime)[: prime // 2]
    x = powers / prime
    kernel = np.pi**4 / 45 - 2 * np.pi**4 / 3 * (x * (1 - x)) ** 2
    spectrum = fft.rfft(kernel)
    beam = min(_BEAM, max(1, _BEAM_ELEMENTS // prime))
    vectors, products = np.zeros((1, 1), dtype=np.int64), 1 + importance[0] * kernel[None]
    for weight in importance[1:]:
        added = fft.irfft(fft.rfft(products).conj() * spectrum, len(x))
        errors = products.sum(1)[:, None] + weight * added
        # Equivalent lattices tie, and rounding error must not choose between them.
        best = np.argsort((errors - errors.min()).round(11), axis=None, kind="stable")[:beam]
        parents, steps = np.divmod(best, len(x))
        vectors = np.column_stack([vectors[parents], steps])
        products = products[parents] * np.stack([1 + weight * np.roll(kernel, -s) for s in steps])
    return powers[vectors[0]]


@lru_cache(maxsize=64)
@outside_inference
def lattice_rule(num_points: int, dim: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Nodes inside the unit cube, `dim x n`, and weights, `n`, with n just under `num_points`."""
    size = _prime_at_most(num_points)
    if size >= 1.5 * 4**dim:
        # The sine transform smooths the integrand's singular edges, so the error falls fast. Its
        # weights vary in every coordinate, which takes this many points to pay off.
        x = generating_vector(size, np.full(dim, 0.2))[:, None] * np.arange(1, size) % size / size
        nodes = (x - np.sin(2 * np.pi * x) / (2 * np.pi)).clip(_EDGE, 1 - _EDGE)
        weights = (1 - np.cos(2 * np.pi * x)).prod(0)
    else:
        # The tent transform. A quarter step makes each coordinate's nodes the midpoints of equal
        # cells, and the whole steps keep the first node out of a corner.
        steps = generating_vector(size, 0.03 * 0.85 ** np.arange(dim))[:, None] * np.arange(size)
        shift = np.floor(size * (np.arange(1, dim + 1) * (math.sqrt(5) - 1) / 2 % 1)) + 0.25
        nodes = np.abs(2 * ((steps + shift[:, None]) % size) / size - 1)
        weights = np.ones(size)
    weights /= weights.sum()
    return torch.as_tensor(nodes, device=device), torch.as_tensor(weights, device=device)
