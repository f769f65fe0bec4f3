"""What a kernel says of itself: to a fit by `NamedKernel`, and to selection by `KernelSpec`."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from gpytorch.kernels import Kernel
from torch import Tensor

from ..needs import FitOptions

# Kernel values, and the map from a derivative in them to those in the log length scales and in
# each `Parameter` on its free scale.
WithGradient = tuple[Tensor, Callable[[Tensor], list[Tensor]]]


class Parameter(NamedTuple):
    """A tensor of a kernel that is estimated, by a search on a free scale."""

    name: str  # of the kernel's attribute, and of its entry in `Kriging.hyperparameters()`
    to_free: Callable[[np.ndarray], np.ndarray]
    from_free: Callable[[np.ndarray], Any]
    bounds: tuple[float, float]  # of each entry, on the free scale
    start: float  # likewise
    spread: float = math.inf  # the standard deviation there of a normal prior about the start


class NamedKernel(Kernel):
    """A kernel with a length scale for each input. `forward` is its formula."""

    has_lengthscale = True
    PARAMETERS: tuple[Parameter, ...] = ()  # besides the length scales
    lengthscale_spread = math.inf  # as a `Parameter`'s, of their logarithms
    factorises = False  # whether it is a product of one stationary factor for each input
    stacks = False  # whether its formulas take the values of b models at once, as `size x b`

    def __init__(self, name: str, dim: int, nu: float = 2.5) -> None:
        super().__init__(ard_num_dims=dim)
        # The smoothness is a Python number, so that evaluating the kernel never waits for a GPU.
        self.name, self.nu = name, nu

    def on_runs(self, Z: Tensor) -> Callable[..., WithGradient]:
        """The `n x n` matrix at `Z`, as a function of `d` length scales and the `PARAMETERS`.

        Stacked values give `b x n x n`.
        """
        raise NotImplementedError


class KernelSpec(NamedTuple):
    """A kernel's name, and how `KrigingFitter` treats it where the choice is its own."""

    name: str
    make: Callable[[str, int], NamedKernel]  # from the name and the number of inputs
    handicap: float = 0.0  # added to -2 log likelihood
    weights_per_input: int = 0  # each adds Akaike's 2 to that
    # Given the numbers of distinct runs and of inputs that vary.
    is_offered: Callable[[int, int, FitOptions], bool] = lambda runs, dim, options: True
    # Given the scores, by name, of the kernels fitted so far. The lowest score wins.
    is_promising: Callable[[Mapping[str, float]], bool] = lambda scores: True
    starts_from: str | None = None  # one of those kernels, whose fit is a start for this one's
