"""A study's runs against the measurements, at one step."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...analysis.tempering import posterior_draws
from ...inputs.levels import Levels
from ...inputs.measurements import Measured
from ...models.curves import CurveSurrogate
from ...models.surrogate import Surrogate
from ...search.ascent import best_point
from ..base import State
from .misfit import Misfit, best_run
from .residuals import Residuals

_SEARCH_DRAWS = 256
# An emulator's error, in units of χ², that moves no parameter by more than half a deviation.
_EXACT = 0.25


def _outputs(surrogate: Surrogate) -> Tensor:
    """`n x m`. A run that gave a bound has the model's guess beyond it."""
    if isinstance(surrogate, CurveSurrogate):
        return surrogate.values
    return (surrogate.y if surrogate.sides is None else surrogate.at_runs())[:, None]


class Guess(NamedTuple):
    """The emulator's `1 x d` best fit, and each output there."""

    X: Tensor
    outputs: list[Tensor]


class Fit:
    """The best run, the emulator of the residuals, and draws from its posterior.

    Attributes:
        X, outputs: the runs that gave no sentinel value, and `n x m` for each measured output.
        best_x, fitted: the best at the finest level, or the `guess`; and each output there.
        errors, each: for each output, the errors of its measurements, and that fit's residuals
            over those.
    """

    def __init__(
        self, measured: Sequence[Measured], state: State, thorough: bool, guess: Guess | None = None
    ) -> None:
        self.measured, self.state, self.is_guessed = measured, state, guess is not None
        self.surrogates, self.space, memory = state
        self.prior, first = self.space.inputs, self.surrogates[0]
        is_kept = torch.ones(len(first.X), dtype=torch.bool, device="cpu")
        for sentinel, _ in (pair for own in self.surrogates for pair in own.sentinels):
            is_kept &= ~sentinel.rows
        rows = is_kept.nonzero()[:, 0].to(first.X.device)
        self.X, self.outputs = first.X[rows], [_outputs(own)[rows] for own in self.surrogates]
        self.dim = self.prior.dim - len(self.prior.constants)

        X, outputs = guess or (self.X, self.outputs)
        allowed = self.prior.admits(X.cpu()).numpy()
        row, self.errors = best_run(measured, self._gaps(outputs), allowed, self.dim)
        levels = self._add_coarse_runs()
        R = self.X.new_tensor(np.hstack(self._gaps(self.outputs)) / np.hstack(self.errors))
        last = memory.get("residuals")
        self.residuals = Residuals(self.X, R, self.surrogates, levels, last, thorough)
        if self.residuals.is_noisy and guess is None:  # the best run would be the luckiest
            outputs = [self.residuals.outputs(Y, X) for Y in self.outputs]
            row = best_run(measured, self._gaps(outputs), allowed, self.dim)[0]
        self.best_x, self.fitted = X[row].clone(), [Y[row] for Y in outputs]
        self.each = [
            gap[row] / sd for gap, sd in zip(self._gaps(outputs), self.errors, strict=True)
        ]
        slopes = self.residuals.slopes(self.best_x, self.space.widths(self.best_x) / 12**0.5)
        self.misfit = Misfit.of(measured, self.each, slopes, self.dim, self.residuals.miss)
        self._searched: dict[bool, Tensor] = {}

    def _add_coarse_runs(self) -> Levels | None:
        """Those of the levels that help with at least half of the outputs."""
        each = [own.coarse for own in self.surrogates if own.coarse is not None]
        if (levels := self.prior.levels) is None:
            return None
        votes = Counter(rank for own in each for rank in own.helpful)
        if levels := levels.only(sorted(k for k, n in votes.items() if 2 * n >= len(each))):
            rows = torch.stack([levels.holds(each[0].X), *(own.usable for own in each)]).all(0)
            self.X = torch.cat([self.X, each[0].X[rows].to(self.X)])
            pairs = zip(self.outputs, each, strict=True)
            self.outputs = [torch.cat([Y, own.aligned[rows].to(Y)]) for Y, own in pairs]
        return levels

    def _gaps(self, outputs: Sequence[Tensor]) -> list[np.ndarray]:
        pairs = zip(outputs, self.measured, strict=True)
        return [(Y.cpu().numpy() - own.values)[:, own.taken] for Y, own in pairs]

    def draws(self, temperature: float, optimistic: bool, n: int, moves: float) -> Tensor:
        target = self.residuals.target(temperature, optimistic)
        return posterior_draws(target, self.prior, n, moves, self.space.rng).to(self.X)

    @property
    def search_temperature(self) -> float:
        """While no run fits, differences far below the best one's misfit are of no interest."""
        misfit = self.misfit
        return max(misfit.chi2 / max(misfit.dof, 1), 1.0) if misfit.is_large else 1.0

    def searched(self, optimistic: bool) -> Tensor:
        """A few draws, to choose runs by."""
        if optimistic not in self._searched:
            draws = self.draws(self.search_temperature, optimistic, _SEARCH_DRAWS, 0.7)
            self._searched[optimistic] = draws
        return self._searched[optimistic]

    def better(self, draws: Tensor, gain: float) -> Tensor:
        """The emulator's best fit near the draws, `1 x d`; no row unless it lowers χ² so much."""
        candidates = self.space.allowed(torch.cat([draws, self.best_x[None]]))
        near = self.space.reaching(draws).narrowed(torch.stack(candidates.aminmax(dim=0)))
        unit, promised = self.search_temperature, self.residuals.promised
        X, _ = best_point(
            lambda X: -promised(X[:, 0]) / unit, near, candidates, num_starts=1, maxiter=20
        )
        return X[: int(self.misfit.chi2 - float(promised(X)) > gain * unit)]

    def polished(self) -> "Fit":
        """With the emulator's best fit in place of the best run, if that is as good as a run."""
        if self.residuals.miss > _EXACT or not len(X := self.better(self.searched(False), 0.5)):
            return self
        if self.residuals.error(X) > _EXACT:
            return self
        guess = Guess(X, [self.residuals.outputs(Y, X) for Y in self.outputs])
        fit = Fit(self.measured, self.state, True, guess)
        # Estimated errors may now be much smaller.
        return fit if fit.residuals.miss <= _EXACT else self
