"""A kernel's matrix on fixed runs as a function of a vector of free parameters, for fitting."""

import math
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from ..numerics.chunks import chunk_slices
from ..numerics.matern import matern_correlation
from .kernels import ProductCorrelationKernel, correlation, decay, rate
from .moments import kernel_matrix

_SMOOTHNESS_RANGE = (0.5, 20.0)
_START_SCALES = (0.5, 0.15, 1.5, 0.05, 4.0, 0.3)
_RANDOM_STARTS = 4


class Family(Protocol):
    bounds: np.ndarray  # `k x 2`

    def starts(self) -> list[np.ndarray]: ...

    def current(self) -> np.ndarray:
        """The parameters that the kernel has now."""

    def store(self, parameters: np.ndarray) -> None:
        """Write the parameters into the kernel."""

    def matrix(self, parameters: np.ndarray) -> Tensor: ...

    def gradient(self, by_matrix: Tensor) -> np.ndarray:
        """Carry a derivative in the last `matrix` back to the parameters."""

    def lengthened(self, parameters: np.ndarray, factor: float) -> np.ndarray:
        """The parameters with every length scale multiplied, as far as the bounds allow."""


def log_lengthscale_starts(size: int, dim: int) -> list[np.ndarray]:
    """Equal scales from short to long, then uneven ones. Distances grow as √dim."""
    rng = np.random.default_rng(0)
    even = [np.full(size, math.log(scale)) for scale in _START_SCALES]
    uneven = [rng.normal(-0.7, 1.0, size) for _ in range(_RANDOM_STARTS)]
    return [start + 0.5 * math.log(dim) for start in even + uneven]


class PairTable:
    """The gaps between each pair of runs, in chunks of `d x pairs`."""

    def __init__(self, Z: Tensor) -> None:
        self.runs = len(Z)
        first, second = torch.triu_indices(len(Z), len(Z), 1, device=Z.device)
        self.above, self.below = first * len(Z) + second, second * len(Z) + first
        self.chunks = chunk_slices(len(first), Z.shape[1], Z.device)
        self.gaps = [
            (Z.T[:, first[c]] - Z.T[:, second[c]]).abs_().contiguous() for c in self.chunks
        ]

    def symmetric(self, pairs: Tensor) -> Tensor:
        flat = pairs.new_ones(self.runs**2)
        flat.scatter_(0, self.above, pairs).scatter_(0, self.below, pairs)
        return flat.view(self.runs, self.runs)

    def by_pair(self, by_matrix: Tensor) -> Tensor:
        return 2 * by_matrix.reshape(-1).index_select(0, self.above)


class ProductFamily(PairTable):
    """Log length scales, unless `limits` (`2 x d`) is None; then log ν for the general Matérn."""

    def __init__(self, kernel: ProductCorrelationKernel, Z: Tensor, limits: Tensor | None) -> None:
        super().__init__(Z)
        self.kernel = kernel
        self.scales = 0 if limits is None else Z.shape[1]
        self.free_nu = kernel.name == "matern"
        rows = [] if limits is None else limits.T.tolist()
        self.bounds = np.log(rows + [_SMOOTHNESS_RANGE] * self.free_nu).reshape(-1, 2)

    def starts(self) -> list[np.ndarray]:
        starts = log_lengthscale_starts(self.scales, len(self.gaps[0]))
        return [np.append(x, [math.log(2.5)] * self.free_nu) for x in starts]

    def current(self) -> np.ndarray:
        scales = self.kernel.lengthscale[0, : self.scales].tolist()
        return np.log(scales + [self.kernel.nu] * self.free_nu)

    def _unpack(self, parameters: np.ndarray) -> tuple[Tensor, float]:
        nu = math.exp(parameters[-1]) if self.free_nu else self.kernel.nu
        if not self.scales:
            return self.kernel.lengthscale[0].detach(), nu
        return self.gaps[0].new_tensor(np.exp(parameters[: self.scales])), nu

    def store(self, parameters: np.ndarray) -> None:
        lengthscale, self.kernel.nu = self._unpack(parameters)
        if self.scales:
            self.kernel.lengthscale = lengthscale

    def matrix(self, parameters: np.ndarray) -> Tensor:
        lengthscale, self.nu = self._unpack(parameters)
        self.rates = rate(self.kernel.name, self.nu) / lengthscale[:, None]
        if self.free_nu:
            self.bessel = [matern_correlation(gap * self.rates, self.nu) for gap in self.gaps]
            self.pairs = torch.cat([value.prod(0) for value, _, _ in self.bessel])
        else:
            self.pairs = torch.cat(
                [correlation(self.kernel.name, gap * self.rates, self.nu) for gap in self.gaps]
            )
        return self.symmetric(self.pairs)

    def gradient(self, by_matrix: Tensor) -> np.ndarray:
        by_log_pair = self.pairs * self.by_pair(by_matrix)
        by_scale, by_nu = torch.zeros_like(self.rates[:, 0]), 0.0
        for i, (chunk, gap) in enumerate(zip(self.chunks, self.gaps, strict=True)):
            r = gap * self.rates
            if self.free_nu:
                value, slope, value_by_nu = self.bessel[i]
                steepness = slope / value
                by_nu += float((value_by_nu / value).sum(0) @ by_log_pair[chunk])
            else:
                steepness = decay(self.kernel.name, r, self.nu)
            by_scale += r.square_().mul_(steepness) @ by_log_pair[chunk]
        gradient = by_scale.tolist()
        # ν also stretches every distance, by √(2ν).
        by_log_nu = [self.nu * by_nu - sum(gradient) / 2] if self.free_nu else []
        return np.array(gradient[: self.scales] + by_log_nu)

    def lengthened(self, parameters: np.ndarray, factor: float) -> np.ndarray:
        step = math.log(factor) * (np.arange(len(parameters)) < self.scales)
        return np.minimum(parameters + step, self.bounds[:, 1])


class ModuleFamily:
    """The trainable parameters of any GPyTorch kernel: length scales as logs, the others raw."""

    def __init__(self, kernel: Any, Z: Tensor, limits: Tensor | None) -> None:
        self.kernel, self.Z = kernel, Z
        self.free = [
            (parameter, constraint if name.endswith("raw_lengthscale") else None)
            for name, parameter, constraint in kernel.named_parameters_and_constraints()
            if parameter.requires_grad
        ]
        rows, is_scale = [], []
        for parameter, constraint in self.free:
            is_scale += [constraint is not None] * parameter.numel()
            if constraint is None or limits is None:
                rows += [[-30.0, 30.0]] * parameter.numel()
                continue
            if parameter.numel() == limits.shape[1]:
                own = limits.T
            else:
                own = torch.stack([limits[0].min(), limits[1].max()]).expand(parameter.numel(), 2)
            least, most = float(constraint.lower_bound.max()), float(constraint.upper_bound.min())
            rows += own.clamp(least * (1 + 1e-6), most * (1 - 1e-6)).log().tolist()
        self.bounds, self.is_scale = np.reshape(rows, (-1, 2)), np.array(is_scale, dtype=bool)

    def starts(self) -> list[np.ndarray]:
        own = self.current()
        scales = log_lengthscale_starts(len(own), self.Z.shape[1])
        return [own, *(np.where(self.is_scale, start, own) for start in scales)]

    def current(self) -> np.ndarray:
        values = [p if c is None else c.transform(p).log() for p, c in self.free]
        return np.array([x for value in values for x in value.flatten().tolist()])

    def _raw(self, parameters: Tensor) -> list[Tensor]:
        parts = parameters.split([p.numel() for p, _ in self.free]) if self.free else ()
        return [
            x.view_as(p) if c is None else c.inverse_transform(x.view_as(p).exp())
            for x, (p, c) in zip(parts, self.free, strict=True)
        ]

    def store(self, parameters: np.ndarray) -> None:
        for (parameter, _), raw in zip(
            self.free, self._raw(self.Z.new_tensor(parameters)), strict=True
        ):
            parameter.data.copy_(raw)

    @torch.enable_grad()
    def matrix(self, parameters: np.ndarray) -> Tensor:
        self.store(parameters)
        self.point = self.Z.new_tensor(parameters).requires_grad_()
        self.graph = kernel_matrix(self.kernel, self.Z, self.Z)
        return self.graph.detach()

    @torch.enable_grad()
    def gradient(self, by_matrix: Tensor) -> np.ndarray:
        if not self.free:
            return np.empty(0)
        by_raw = torch.autograd.grad(
            self.graph, [p for p, _ in self.free], by_matrix, materialize_grads=True
        )
        return np.array(torch.autograd.grad(self._raw(self.point), self.point, by_raw)[0].tolist())

    def lengthened(self, parameters: np.ndarray, factor: float) -> np.ndarray:
        return np.minimum(parameters + math.log(factor) * self.is_scale, self.bounds[:, 1])
