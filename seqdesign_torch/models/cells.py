"""What an output's runs are taken for: its kind, and the bounds that each of them gives."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..inputs.distributions import Inputs
from ..inputs.levels import Levels
from .fitters import Fitter
from .fitting import KrigingFitter
from .needs import OutputNeeds
from .output import Output
from .output_kind import EXACT, OutputKind
from .recognition import Evidence, recognised, recognised_in_scatter, with_declared

_AT_FACE_VALUE = "The answer may be far off: runs that gave only a bound were taken for that value"


class Cells(NamedTuple):
    kind: OutputKind
    bounds: Tensor | None = None  # `n x 2`, if the model is to have any
    remarks: Sequence[str] = ()


def _borne_out(kind: OutputKind, y: Tensor) -> OutputKind:
    """As much of a coarse level's kind as the finest outputs `y` show too."""
    if not len(y):
        return EXACT
    fits = torch.equal(kind.output(y), y)
    if fits and kind.levels:
        return kind
    floor = kind.floor if y.min() == kind.floor else -math.inf
    ceiling = kind.ceiling if y.max() == kind.ceiling else math.inf
    return replace(kind if fits else EXACT, floor=floor, ceiling=ceiling)


class CellReader(NamedTuple):
    inputs: Inputs
    declared: Output
    roles: Sequence[OutputNeeds]
    fitter: Fitter
    n_init: int

    def read(self, X: Tensor, y: Tensor, sides: Tensor, levels: Levels | None) -> Cells:
        exact = sides == 0
        if y.min() == y.max() and exact.all():
            return Cells(OutputKind.of_levels(float(y[0])))
        if not isinstance(self.fitter, KrigingFitter):
            said = f"{_AT_FACE_VALUE}, since this model takes none. Use the default."
            return Cells(EXACT, None, [] if exact.all() else [said])
        # A coarse level may clip or round where the finest, which comes last, does not.
        ranks = levels.ranks(X) if levels else torch.zeros_like(y)
        bounds, kind = torch.stack([y, y], 1), EXACT
        for rank in range(levels.top + 1 if levels else 1):
            rows = exact & (ranks == rank)
            before = _borne_out(kind, y[rows])
            kind, bounds[rows], remarks = self._of_one_level(X[rows], y[rows], before)
        bounds[sides < 0, 0], bounds[sides > 0, 1] = -math.inf, math.inf
        if not bounds.isfinite().any(0).all():
            said = f"{_AT_FACE_VALUE}, since all point one way. Make runs that give values."
            return Cells(kind, None, [*remarks, said])
        return Cells(kind, bounds if (bounds[:, 0] < bounds[:, 1]).any() else None, remarks)

    def _of_one_level(
        self, X: Tensor, y: Tensor, kind: OutputKind
    ) -> tuple[OutputKind, Tensor, list[str]]:
        """From runs that gave a value. The `kind` stands, unless they show one by themselves."""
        runs, declared = Evidence.of(self.inputs, X, y), self.declared
        limits, own = [side for role in self.roles for side in role.sides], EXACT
        if declared.stochastic:
            own = recognised_in_scatter(y.numpy(), limits)
        elif self.fitter.interpolates:  # with noise the answer is about the mean, with no steps
            own = recognised(runs, limits, self.n_init, [role.sought for role in self.roles])
        kind, wrong = with_declared(kind if own.is_exact else own, declared, y.numpy())
        said = f"The output is declared with {wrong}. That was ignored; correct it."
        unrounded = kind.step and not (declared.step or declared.stochastic)
        unrounded = unrounded and runs.explains(kind.step)
        cells = (replace(kind, step=0.0) if unrounded else kind).cell(y)
        return kind, cells, [said] if wrong else []
