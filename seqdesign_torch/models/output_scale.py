"""Increasing maps from the user's outputs to the scale on which a model is Gaussian."""

import math
from typing import Any

import torch
from torch import Tensor

from ..numerics.checks import as_double
from .moments import DoubleModule
from .training_data import UnfitRunsError

# In logarithms beyond the runs. An exponential that went on for ever would overflow.
_FURTHER = 25.0


class OutputScale(DoubleModule):
    """The plain scale, from which the others derive."""

    name = "plain"

    def forward(self, y: Tensor) -> Tensor:
        return y

    def inverse(self, z: Tensor) -> Tensor:
        return z

    def slope(self, z: Tensor) -> Tensor:
        """Of `inverse`."""
        return torch.ones_like(z)

    def extended(self) -> "OutputScale":
        """The scale for those who also allow for its `uncertainty`."""
        return self

    def uncertainty(self, z: Tensor) -> Tensor | None:
        """A standard deviation on z, where the way back is itself a guess."""
        return None

    @property
    def is_plain(self) -> bool:
        return type(self) is OutputScale


def as_level(
    value: Any, name: str, scale: OutputScale, device: torch.device, models: tuple[int, ...] = ()
) -> Tensor:
    """One value of the output, or one for each of a batch of models, still in the user's units."""
    level = as_double(value, name, device)
    if not (level.numel() == 1 or level.shape in (models, (*models, 1))) or (
        not level.isfinite().all()
    ):
        each = f", or one for each model, of shape {tuple(models)}" if models else ""
        raise ValueError(f"{name} must be one finite number{each}; got {value!r:.200}.")
    level = level.reshape(() if level.numel() == 1 else models).clone()
    own = scale(level)
    if not scale.is_plain and not (own.isfinite() & (scale.slope(own) > 1e-300)).all():
        raise ValueError(f"{name}={value} is outside the domain of the model's {scale.name}.")
    return level


class Logarithm(OutputScale):
    """sign × log(sign × (y - origin)), going on along its tangents beyond the logarithms `ends`.

    `bias` is half the variance of lognormal noise: with it, the inverse gives the mean output.
    """

    name = "Log"
    origin = 0.0
    known: tuple[float, float] | None = None  # the ends that it had before it was `extended`

    def __init__(
        self,
        sign: float = 1.0,
        ends: tuple[float, float] = (-700, 700),
        bias: float = 0.0,
        origin: float = 0.0,
    ) -> None:
        super().__init__()
        self.sign, self.ends, self.bias, self.origin = sign, ends, bias, origin

    def forward(self, y: Tensor) -> Tensor:
        size = self.sign * (y - self.origin)
        inside = size.clamp(*map(math.exp, self.ends))
        return self.sign * (inside.log() + (size - inside) / inside)

    def inverse(self, z: Tensor) -> Tensor:
        log = self.sign * z + self.bias
        return self.origin + self.sign * self.slope(z) * (1 + (log - log.clamp(*self.ends)))

    def slope(self, z: Tensor) -> Tensor:
        return (self.sign * z + self.bias).clamp(*self.ends).exp()

    def extended(self) -> "Logarithm":
        ends = max(self.ends[0] - _FURTHER, -700), min(self.ends[1] + _FURTHER, 700)
        scale = Logarithm(self.sign, ends, self.bias, self.origin)
        scale.known = self.ends
        return scale

    def uncertainty(self, z: Tensor) -> Tensor | None:
        """Beyond the runs, the output may as well go on along the tangent, at two of these."""
        if self.known is None:
            return None
        beyond = (self.sign * z - (self.sign * z).clamp(*self.known)).abs()
        return (beyond - beyond.log1p()) / 2


def has_one_sign(y: Tensor) -> bool:
    return bool((y > 0).all() | (y < 0).all())


def logarithm_for(y: Tensor) -> tuple[float, tuple[float, float]]:
    """A `Logarithm`'s sign and ends. Far from the outputs, an exponential magnifies errors."""
    if not has_one_sign(y):
        raise UnfitRunsError(
            f"output_scale='log' needs outputs of one sign, but they run from {float(y.min()):g} "
            f"to {float(y.max()):g}. Leave output_scale at its default."
        )
    low, high = map(float, y.abs().log().aminmax())
    margin = min((high - low) / 2, 2.0)
    return float(y[0].sign()), (low - margin, high + margin)


class Power(OutputScale):
    """y to a power; negated if the power is negative, so that it increases."""

    name = "Power"

    def __init__(self, power: float) -> None:
        super().__init__()
        self.power = power

    def forward(self, y: Tensor) -> Tensor:
        return y.sign() * y.abs() ** self.power if self.power > 0 else -(y**self.power)

    def _size(self, z: Tensor) -> Tensor:
        return (z.abs() if self.power > 0 else -z).clamp_min(1e-30)

    def inverse(self, z: Tensor) -> Tensor:
        return (z.sign() if self.power > 0 else 1) * self._size(z) ** (1 / self.power)

    def slope(self, z: Tensor) -> Tensor:
        return self._size(z) ** (1 / self.power - 1) / abs(self.power)


class Bilog(OutputScale):
    name = "Bilog"

    def forward(self, y: Tensor) -> Tensor:
        return y.sign() * y.abs().log1p()

    def inverse(self, z: Tensor) -> Tensor:
        return z.sign() * z.abs().expm1()

    def slope(self, z: Tensor) -> Tensor:
        return z.abs().exp()


class Affine(OutputScale):
    name = "Standardize"

    def __init__(self, origin: float, unit: float) -> None:
        super().__init__()
        self.origin, self.unit = origin, unit

    def forward(self, y: Tensor) -> Tensor:
        return (y - self.origin) / self.unit

    def inverse(self, z: Tensor) -> Tensor:
        return self.origin + self.unit * z

    def slope(self, z: Tensor) -> Tensor:
        return torch.full_like(z, self.unit)


class Chain(OutputScale):
    def __init__(self, first: OutputScale, second: OutputScale) -> None:
        super().__init__()
        self.first, self.second, self.name = first, second, f"{first.name}, then {second.name}"

    def forward(self, y: Tensor) -> Tensor:
        return self.second(self.first(y))

    def inverse(self, z: Tensor) -> Tensor:
        return self.first.inverse(self.second.inverse(z))

    def slope(self, z: Tensor) -> Tensor:
        return self.first.slope(self.second.inverse(z)) * self.second.slope(z)

    def uncertainty(self, z: Tensor) -> Tensor | None:
        return self.second.uncertainty(z)


PLAIN = OutputScale()
