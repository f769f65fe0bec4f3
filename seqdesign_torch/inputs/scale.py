"""Each input's own scale: the one on which its distribution is about symmetric."""

from typing import Self

import torch
from torch import Tensor, nn

from ..numerics.transfer import together

# The ratio of the two distances from the median to the 5% and 95% points, from which an input is
# skewed; and that from which linear units would squeeze half of its distribution into a corner.
_SKEWED, _EXTREME = 1.25, 8.0


class Scale(nn.Module):
    """For each column, X itself where `unit` is 0, or else unit × log((X - pole) / unit).

    Where that ratio is below `least` the logarithm goes on along its tangent, so any X is valid.
    `decades` flags the columns for which linear units will not do.
    """

    pole: Tensor
    unit: Tensor
    least: Tensor
    decades: Tensor

    def __init__(self, pole: Tensor, unit: Tensor, least: Tensor, decades: Tensor) -> None:
        super().__init__()
        for name, value in {"pole": pole, "unit": unit, "least": least, "decades": decades}.items():
            self.register_buffer(name, value)
        self.is_linear = not unit.any()

    @classmethod
    def linear(cls, like: Tensor) -> Self:
        """For `... x d` points."""
        zero = like.new_zeros(like.shape[-1])
        return cls(zero, zero, zero + 1, zero > 0)

    @classmethod
    def of(cls, sample: Tensor, *, log_if_positive: bool = False) -> Self:
        """The shifted logarithms that make a sample's 5%, 50% and 95% points evenly spaced."""
        low, median, high = sample.quantile(sample.new_tensor([0.05, 0.5, 0.95]), dim=0)
        down, up = median - low, high - median
        near, far = torch.minimum(down, up), torch.maximum(down, up)
        skewed = (near > 0) & (far > _SKEWED * near)
        side = (up - down).sign()
        short, long = torch.where(side > 0, low, -high), torch.where(side > 0, high, -low)
        # In this form the pole keeps its digits however many decades the sample spans.
        pole = (short * long - median.square()) / (far - near)
        # Over many decades, a small error in the median would put the pole decades from zero.
        balance = (long / median.abs()).log() / (median.abs() / short).log()
        wide = (long > 1000 * short) & (balance > 0.5) & (balance < 2)
        at_zero = skewed & (short > 0) & (wide | (pole.abs() < short / 4))
        decades = skewed & (far > _EXTREME * near)
        if log_if_positive:
            positive = (sample.amin(0) > 0) & (high > low)
            skewed, at_zero, side = skewed | positive, at_zero | positive, side.where(~positive, 1)
        pole = torch.where(skewed & ~at_zero, side * pole, 0)
        unit = torch.where(skewed, median - pole, 0)
        nearest = (sample / unit).amin(0)
        least = torch.where(at_zero & (nearest > 0), nearest / 100, near / far / 4)
        return cls(pole, unit, torch.where(skewed, least, 1), decades)

    def _parts(self, like: Tensor) -> tuple[Tensor, ...]:
        pole, unit, least = together([self.pole, self.unit, self.least], like.device)
        return unit == 0, pole, unit.masked_fill(unit == 0, 1), least

    def forward(self, X: Tensor) -> Tensor:
        if self.is_linear:
            return X
        straight, pole, unit, least = self._parts(X)
        ratio = (X - pole) / unit
        inside = ratio.maximum(least)
        return torch.where(straight, X, unit * (inside.log() + (ratio - inside) / least))

    def inverse(self, Z: Tensor) -> Tensor:
        if self.is_linear:
            return Z
        straight, pole, unit, least = self._parts(Z)
        log = (Z / unit).masked_fill(straight, 0)
        inside = log.maximum(least.log())
        return torch.where(straight, Z, pole + unit * (inside.exp() + (log - inside) * least))

    def columns(self, index: Tensor | list[int]) -> "Scale":
        index = torch.as_tensor(index, dtype=torch.long, device=self.pole.device)
        return Scale(*(x[index] for x in (self.pole, self.unit, self.least, self.decades)))

    def in_box(self, X: Tensor, bounds: Tensor) -> Tensor:
        """`X` on this scale, with the `2 x d` box as the unit cube: where distances are taken."""
        low, high = self(bounds).to(X.device)
        return (self(X) - low) / torch.where(high > low, high - low, 1)

    def from_box(self, unit: Tensor, bounds: Tensor) -> Tensor:
        """The inverse of `in_box`, held inside the box."""
        low, high = self(bounds)
        return self.inverse(low + unit * (high - low)).clamp(bounds[0], bounds[1])
