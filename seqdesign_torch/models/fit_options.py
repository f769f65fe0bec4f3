"""What a goal knows of the model that it needs."""

from collections.abc import Sequence
from typing import NamedTuple


class FitOptions(NamedTuple):
    """A fitter follows them only where the user has left it the choice."""

    origins: Sequence[float] = (0.0,)  # from which the output's logarithm may be taken
    may_rotate: bool = False  # whether the kernel may have axes other than the inputs
    hurry: bool = False  # whether to put off choosing the model again, if it can wait
    by_rmse: bool = False  # whether the aim is a small error everywhere, in the user's units
