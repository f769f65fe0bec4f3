"""What `Kriging`'s arguments say of its kernel, checked."""

import copy
from typing import Any

import torch
from gpytorch.kernels import Kernel, ScaleKernel
from torch import Tensor

from ..inputs.levels import Levels
from ..numerics.checks import require_choice
from .kernels import KERNELS, LevelledKernel
from .training_data import as_positive

# In multiples of each input's range. The long end lets an input that does nothing drop out.
LENGTHSCALE_RANGE = (0.005, 100.0)


def own_kernel(kernel: str | Kernel, dim: int, levels: Levels | None = None) -> Kernel:
    if not isinstance(kernel, Kernel):
        require_choice(kernel, "kernel", tuple(KERNELS))
        named = KERNELS[kernel].make(kernel, dim)
        return named if levels is None else LevelledKernel(named, len(levels.values))
    if levels is not None:
        raise ValueError("fidelity needs a kernel given by name, such as kernel='matern52'.")
    if kernel.batch_shape:
        raise ValueError("kernel must have no batch shape: Kriging models one output.")
    if kernel.active_dims is None and kernel.ard_num_dims not in (None, dim):
        raise ValueError(f"kernel has ard_num_dims={kernel.ard_num_dims}; set it to {dim}.")
    # The process variance is Kriging's own, and could not be told from an output scale.
    return copy.deepcopy(kernel.base_kernel if type(kernel) is ScaleKernel else kernel)


def freeze_lengthscales(kernel: Kernel) -> None:
    parts = [part for part in kernel.modules() if getattr(part, "has_lengthscale", False)]
    if not parts:
        raise ValueError("lengthscale was given, but the kernel has none; leave it as None.")
    for part in parts:
        part.lengthscale = torch.ones_like(part.raw_lengthscale)
        part.raw_lengthscale.requires_grad_(False)


def lengthscale_limits(bounds: tuple[Any, Any] | None, unit: Tensor) -> Tensor:
    if bounds is None:
        return unit.new_tensor(LENGTHSCALE_RANGE)[:, None].repeat(1, len(unit))
    limits = torch.stack([as_positive(x, "lengthscale_bounds", len(unit), unit) for x in bounds])
    if len(limits) != 2 or (limits[0] > limits[1]).any():
        raise ValueError(f"lengthscale_bounds must be (least, greatest); got {bounds!r}.")
    return limits / unit
