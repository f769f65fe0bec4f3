"""A study's runs against the measurements, at one step."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...analysis.tempering import posterior_draws
from ...inputs.measurements import Measured
from ...models.curves import CurveSurrogate
from ...models.surrogate import Surrogate
from ..base import State
from .misfit import Misfit, best_run
from .residuals import Residuals

_SEARCH_DRAWS = 256


def _outputs(surrogate: Surrogate) -> Tensor:
    """`n x m`. A run that gave a bound has the model's guess beyond it."""
    if isinstance(surrogate, CurveSurrogate):
        return surrogate.values
    return (surrogate.y if surrogate.sides is None else surrogate.at_runs())[:, None]


class Fit:
    """The best run, the emulator of the residuals, and draws from its posterior.

    Attributes:
        X, outputs: the runs that gave no sentinel value, and `n x m` for each measured output.
        row: the best of those runs.
        fitted: the `outputs`, without their noise if they have any.
        errors, each: for each output, the errors of its measurements, and the best run's residuals
            over those.
    """

    def __init__(self, measured: Sequence[Measured], state: State, thorough: bool) -> None:
        self.measured, (self.surrogates, self.space, memory) = measured, state
        self.prior, first = self.space.inputs, self.surrogates[0]
        is_kept = torch.ones(len(first.X), dtype=torch.bool, device="cpu")
        for sentinel, _ in (pair for own in self.surrogates for pair in own.sentinels):
            is_kept &= ~sentinel.rows
        rows = is_kept.nonzero()[:, 0].to(first.X.device)
        self.X, self.outputs = first.X[rows], [_outputs(own)[rows] for own in self.surrogates]
        self.dim = self.prior.dim - len(self.prior.constants)

        gaps, allowed = self._gaps(self.outputs), self.prior.admits(self.X.cpu()).numpy()
        self.row, self.errors = best_run(measured, gaps, allowed, self.dim)
        R = self.X.new_tensor(np.hstack(gaps) / np.hstack(self.errors))
        self.residuals = Residuals(self.X, R, self.surrogates, memory.get("residuals"), thorough)
        self.fitted = self.outputs
        if self.residuals.is_noisy:  # the best run would be the luckiest
            self.fitted = [self.residuals.outputs(Y, self.X) for Y in self.outputs]
            self.row = best_run(measured, gaps := self._gaps(self.fitted), allowed, self.dim)[0]
        self.each = [gap[self.row] / sd for gap, sd in zip(gaps, self.errors, strict=True)]
        best = self.X[self.row]
        slopes = self.residuals.slopes(best, self.space.widths(best) / 12**0.5)
        self.misfit = Misfit.of(measured, self.each, slopes, self.dim, self.residuals.miss)
        self._searched: dict[bool, Tensor] = {}

    def _gaps(self, outputs: Sequence[Tensor]) -> list[np.ndarray]:
        pairs = zip(outputs, self.measured, strict=True)
        return [(Y.cpu().numpy() - own.values)[:, own.taken] for Y, own in pairs]

    def draws(self, temperature: float, optimistic: bool, n: int, moves: float) -> Tensor:
        target = self.residuals.target(temperature, optimistic)
        return posterior_draws(target, self.prior, n, moves, self.space.rng).to(self.X)

    @property
    def search_temperature(self) -> float:
        """While no run fits, differences far below the best one's misfit are of no interest."""
        return max(self.misfit.chi2 / self.misfit.dof, 1.0) if self.misfit.is_large else 1.0

    def searched(self, optimistic: bool) -> Tensor:
        """A few draws, to choose runs by."""
        if optimistic not in self._searched:
            draws = self.draws(self.search_temperature, optimistic, _SEARCH_DRAWS, 0.7)
            self._searched[optimistic] = draws
        return self._searched[optimistic]
