"""What a study concludes."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from botorch.models.model import Model
from torch import Tensor


class Step(NamedTuple):
    """The answer as it stood after a number of successful runs."""

    successes: int
    estimate: float
    interval: tuple[float, float]
    gain: float | None = None  # the expected improvement of the next proposal, for an optimum


class Failure(NamedTuple):
    """A run that gave no output."""

    x: tuple[float, ...]
    cause: str


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The answer of a study, with the runs and the model behind it.

    Attributes:
        estimate: the quantile, the best value, the best mean response or the leave-one-out RMSE.
        interval: 95%.
        best_x: the optimum (its controls, given an environment); None for other goals.
        X, Y: the successful runs, `n x d` and `n x 1`, in the order in which they finished.
        model: fitted to them, in the user's units.
        history: a `Step` for each number of successes at which runs were proposed, then this one.
        label: what `estimate` is, in words.
        names, best_names: of the columns of `X`, and of the entries of `best_x`.
        bounds: `2 x d`, the box in which runs are proposed.
        failures: the runs that gave no output.
        warnings: reasons to doubt the answer.
        posterior_mean: of the quantile or the optimum.
        alpha: the quantile's level.
        rmse, q2: the leave-one-out error of an emulator, and the share of variance it explains.
    """

    estimate: float
    interval: tuple[float, float]
    best_x: Tensor | None
    X: Tensor
    Y: Tensor
    model: Model
    history: list[Step]
    label: str
    names: list[str]
    bounds: Tensor
    best_names: list[str] = field(default_factory=list)
    failures: list[Failure] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    posterior_mean: float | None = None
    alpha: float | None = None
    rmse: float | None = None
    q2: float | None = None

    @property
    def runs(self) -> int:
        """All finished runs, failed ones included."""
        return len(self.X) + self.failed

    @property
    def failed(self) -> int:
        return len(self.failures)

    def _best(self) -> Mapping[str, float]:
        values = [] if self.best_x is None else self.best_x.tolist()
        return dict(zip(self.best_names, values, strict=True))

    def __repr__(self) -> str:
        low, high = self.interval
        # Enough digits to tell the interval's ends apart.
        size, width = max(abs(low), abs(high)), high - low
        digits = min(max(math.ceil(math.log10(size / width)) + 2, 4), 12) if width > 0 else 6

        def show(value: float) -> str:
            return f"{value:#.{digits}g}".rstrip(".")

        lines = [
            f"{self.label}: {show(self.estimate)}",
            f"95% interval: {show(low)} to {show(high)}",
        ]
        if best := self._best():
            lines.append("At: " + ", ".join(f"{name} = {x:.6g}" for name, x in best.items()))
        if self.q2 is not None:
            lines.append(f"Q²: {self.q2:.6f}")
        lines.append(
            f"Runs: {self.runs}" + (f", of which {self.failed} failed" * bool(self.failed))
        )
        return "\n".join(lines + [f"Warning: {warning}" for warning in self.warnings])
