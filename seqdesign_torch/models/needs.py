"""What a goal needs of its surrogates, as plain data."""

import math
from collections.abc import Sequence
from types import MappingProxyType
from typing import NamedTuple

from torch import Tensor

from ..inputs.categories import Counts
from ..inputs.levels import Levels
from .sentinels import Sentinel


class OutputNeeds(NamedTuple):
    """What a goal needs of one output's surrogate.

    Attributes:
        name: None is a study's only output.
        sides: of its limits: 1 or -1, and the level, which the model's scale must reach.
        origins: from which the model may take its logarithm; none keeps it plain.
        apart: the sides, 1 above and -1 below, on which sentinel values stay out of the model.
        harmless: a range in which they stay in it all the same.
        sought: the side, if any, whose extreme is the answer.
        measured: how many values it must have, if the goal holds measurements of it.
    """

    name: str | int | None
    sides: Sequence[tuple[float, float]] = ()
    origins: Sequence[float] = (0.0,)
    apart: Sequence[float] = (-1.0, 1.0)
    harmless: tuple[float, float] = (math.inf, -math.inf)
    sought: float = 0.0
    measured: int | None = None

    @property
    def levels(self) -> list[float]:
        return [level for _, level in self.sides]

    def sets_apart(self, sentinel: Sentinel) -> bool:
        low, high = self.harmless
        return sentinel.side in self.apart and (sentinel.high < low or sentinel.low > high)

    def origins_for(self, y: Tensor) -> list[float]:
        first = float(y[0])
        return [x for x in self.origins if all((at - x) * (first - x) > 0 for at in self.levels)]


class Needs(NamedTuple):
    """All that a study must know of a goal to make its surrogates, and to warn of them.

    Attributes:
        seeks_tail: the starting design is wide, and the models may rotate their axes.
        descends: the starting design is small, and has the centre.
        by_rmse: the models are chosen for their error everywhere.
        estimates_output: the estimate is a value of the first output.
        wants_rival: the final interval also draws on a second model.
        idles: a step uses a model of the goal's own, so until the result its outputs are idle.
        takes_curves: its outputs may have a size.
        on_sentinels, on_failures: what runs that were set apart, or failed, mean for the answer.
    """

    outputs: Sequence[OutputNeeds]
    seeks_tail: bool = False
    descends: bool = False
    by_rmse: bool = False
    estimates_output: bool = True
    wants_rival: bool = False
    idles: bool = False
    takes_curves: bool = False
    on_sentinels: str = "They were left out of the model."
    on_failures: str = "Where the failed runs lie, the output is extrapolated from the others."

    def sentinel_words(self, sentinel: Sentinel, apart: bool) -> str:
        if apart:
            return f"{sentinel}. {self.on_sentinels}"
        return (
            f"{sentinel}, and were taken at face value. If that is how the simulator gives up, "
            "make it fail or return NaN there instead."
        )


class FitOptions(NamedTuple):
    """A fitter follows them only where the user has left it the choice."""

    origins: Sequence[float] = (0.0,)  # from which the output's logarithm may be taken
    may_rotate: bool = False  # whether the kernel may have axes other than the inputs
    hurry: bool = False  # whether to put off choosing the model again, if it can wait
    by_rmse: bool = False  # whether the aim is a small error everywhere, in the user's units
    bounds: Tensor | None = None  # `n x 2`, of the outputs, if any run gave only those
    idle: bool = False  # whether to keep the last model and its hyperparameters, or else take any
    categories: Counts = MappingProxyType({})
    any_shape: bool = False  # whether the noise need not be normal on the output's scale
    noise_shape: Tensor | None = None  # `n`; only for a curve's components, which share a kernel
    levels: Levels | None = None
