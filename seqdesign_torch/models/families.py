"""A kernel's matrix on fixed runs as a function of a vector of free parameters, for fitting.

`Z` is `n x d`. `limits`, `2 x d`, bound the length scales, and are None if those are fixed.
A family has `k x 2` `bounds` and some `starts`, and `is_scale` marks its log length scales.
`current` reads the parameters from the kernel, and `store` writes them there. `penalty` is -2 log
of their prior density, with its gradient. It and `matrix` also take `b x k` parameters, for b up to
the `width`, if that is above 1.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..numerics.chunks import chunk_elements
from .kernels import NamedKernel
from .moments import kernel_matrix

_START_SCALES = (0.5, 0.15, 1.5, 0.05, 4.0, 0.3)
_RANDOM_STARTS = 4
# `n x n`; and until the next is made, the map from a derivative in it to that in the parameters.
_Matrix = tuple[Tensor, Callable[[Tensor], np.ndarray]]


@cache
def _log_lengthscale_starts(size: int, dim: int) -> list[np.ndarray]:
    """Equal scales from short to long, then uneven ones. Distances grow as √dim."""
    rng = np.random.default_rng(0)
    even = [np.full(size, math.log(scale)) for scale in _START_SCALES]
    uneven = [rng.normal(-0.7, 1.0, size) for _ in range(_RANDOM_STARTS)]
    return [start + 0.5 * math.log(dim) for start in even + uneven]


class NamedFamily:
    """Log length scales, if they are free; then the kernel's `PARAMETERS` on their free scales."""

    def __init__(self, kernel: NamedKernel, Z: Tensor, limits: Tensor | None) -> None:
        self.kernel, self.Z, self.on_runs = kernel, Z, kernel.on_runs(Z)
        rows = [] if limits is None else np.log(limits.T.tolist()).tolist()
        self.scales, self.places, self.other_starts = len(rows), [], []
        spreads = [kernel.lengthscale_spread] * self.scales
        for parameter in kernel.PARAMETERS:
            size = getattr(kernel, parameter.name).numel()
            self.places.append((parameter, slice(len(rows), len(rows) + size)))
            rows += [parameter.bounds] * size
            self.other_starts += [parameter.start] * size
            spreads += [parameter.spread] * size
        self.bounds, self.is_scale = np.reshape(rows, (-1, 2)), np.arange(len(rows)) < self.scales
        self.centre, self.precision = self.starts()[0], np.array(spreads) ** -2.0
        # Beyond a chunk, arithmetic outweighs the calls that a batch would save.
        room = 2 * chunk_elements(Z.device) // (len(Z) * Z.numel())
        self.width = max(room, 1) if kernel.stacks and self.scales else 1

    def penalty(self, parameters: np.ndarray) -> tuple[Any, np.ndarray]:
        pull = (parameters - self.centre) * self.precision
        return (pull * (parameters - self.centre)).sum(-1), 2 * pull

    def starts(self) -> list[np.ndarray]:
        scales = _log_lengthscale_starts(self.scales, self.Z.shape[1])
        return [np.append(start, self.other_starts) for start in scales]

    def current(self) -> np.ndarray:
        free = np.log(self.kernel.lengthscale[0, : self.scales].tolist())
        for parameter in self.kernel.PARAMETERS:
            value = np.array(getattr(self.kernel, parameter.name).tolist())
            free = np.append(free, parameter.to_free(value))
        return free

    def _values(self, parameters: np.ndarray) -> list[Tensor]:
        """The length scales, then each of the `PARAMETERS`."""
        free = np.ascontiguousarray(parameters.T)
        others = [self.Z.new_tensor(p.from_free(free[place])) for p, place in self.places]
        if not self.scales:
            return [self.kernel.lengthscale[0].detach(), *others]
        return [self.Z.new_tensor(np.exp(free[: self.scales])), *others]

    def store(self, parameters: np.ndarray) -> None:
        lengthscale, *others = self._values(parameters)
        if self.scales:
            self.kernel.lengthscale = lengthscale
        for parameter, value in zip(self.kernel.PARAMETERS, others, strict=True):
            setattr(self.kernel, parameter.name, value)

    def matrix(self, parameters: np.ndarray) -> _Matrix:
        matrix, by_values = self.on_runs(*self._values(parameters))

        def gradient(by_matrix: Tensor) -> np.ndarray:
            by_scale, *others = (part.tolist() for part in by_values(by_matrix))
            return np.concatenate([by_scale[: self.scales], *others]).T

        return matrix, gradient


class ModuleFamily:
    """The trainable parameters of any GPyTorch kernel: length scales as logs, the others raw."""

    width = 1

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

    def penalty(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        return 0.0, np.zeros_like(parameters)

    def starts(self) -> list[np.ndarray]:
        own = self.current()
        scales = _log_lengthscale_starts(len(own), self.Z.shape[1])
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
        raws = self._raw(self.Z.new_tensor(parameters))
        for (parameter, _), raw in zip(self.free, raws, strict=True):
            parameter.data.copy_(raw)

    @torch.enable_grad()
    def matrix(self, parameters: np.ndarray) -> _Matrix:
        self.store(parameters)
        graph = kernel_matrix(self.kernel, self.Z, self.Z)

        @torch.enable_grad()
        def gradient(by_matrix: Tensor) -> np.ndarray:
            if not self.free:
                return np.empty(0)
            raw, point = [p for p, _ in self.free], self.Z.new_tensor(parameters).requires_grad_()
            by_raw = torch.autograd.grad(graph, raw, by_matrix, materialize_grads=True)
            return np.array(torch.autograd.grad(self._raw(point), point, by_raw)[0].tolist())

        return graph.detach(), gradient


Family = NamedFamily | ModuleFamily
