"""From the runs to a surrogate of each output that a goal needs."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..inputs.distributions import Inputs
from ..numerics.checks import as_device
from ..numerics.transfer import together
from .fitters import as_fitter
from .needs import FitOptions, Needs, OutputNeeds
from .regions import Region
from .sentinels import find_sentinels
from .surrogate import Surrogate


class TooFewRunsError(ValueError):
    """There is no answer yet."""


class Runs(NamedTuple):
    """float64 on the CPU. `X` and `Y` are the successes, in the order in which they finished."""

    X: Tensor
    Y: Tensor  # a column for each of the goal's outputs
    failed: Tensor
    pending: Tensor

    @property
    def tried(self) -> Tensor:
        return torch.cat([self.X, self.failed, self.pending])

    @property
    def distinct(self) -> int:
        """How many different inputs have succeeded."""
        return len(self.X.unique(dim=0)) if len(self.X) else 0


class Modeller:
    def __init__(
        self, needs: Needs, inputs: Inputs, models: Sequence[tuple[str, Any]], device: Any
    ) -> None:
        """`models` has the name of each output that is needed, and what fits it."""
        self.needs, self.inputs, self.device = needs, inputs, as_device(device)
        self.names = [name for name, _ in models]
        self.fitters = {name: as_fitter(model) for name, model in models}
        self.least_runs = max(fitter.least_runs(inputs.typical) for fitter in self.fitters.values())
        self.interpolates = all(fitter.interpolates for fitter in self.fitters.values())

    def roles(self, name: str) -> list[OutputNeeds]:
        """An output may be both the objective and limited, or have several limits."""
        pairs = zip(self.names, self.needs.outputs, strict=True)
        return [role for own, role in pairs if own == name]

    def fit(
        self,
        runs: Runs,
        n_init: int,
        memory: Mapping[str, Any],
        rng: np.random.Generator,
        thorough: bool,
    ) -> tuple[list[Surrogate], dict[str, Any]]:
        """The surrogates, and the entries of `memory` from which their next fits start."""
        if runs.distinct < self.least_runs:
            raise TooFewRunsError(
                f"A result needs at least {self.least_runs} distinct successful runs, and the "
                f"study has {runs.distinct}. Run or tell more."
            )
        crashes = Region.of_crashes(self.inputs, runs.X, runs.failed, self.device)
        surrogates, starts = {}, {}
        for name, fitter in self.fitters.items():
            index = self.names.index(name)
            key, y = f"model {index}" if index else "model", runs.Y[:, index]
            found = find_sentinels(y, self.least_runs, n_init)
            apart = [x for x in found if any(role.sets_apart(x) for role in self.roles(name))]
            kept = torch.ones_like(y, dtype=torch.bool)
            for sentinel in apart:
                kept &= ~sentinel.rows
            options = self._options(name, y[kept])
            spent = torch.cat([runs.pending, runs.failed, runs.X[~kept]])
            train_X, train_Y, X, y, spent = together(
                [runs.X[kept], y[kept, None], runs.X, y, spent], self.device
            )
            last, typical = memory.get(key), self.inputs.typical
            model, starts[key] = fitter.refit(
                train_X, train_Y, typical, last, rng=rng, thorough=thorough, hints=options
            )
            surrogates[name] = Surrogate.of(
                model,
                self.inputs,
                X=X,
                y=y,
                pending=spent[: len(runs.pending)],
                spent=spent,
                n_init=n_init,
                sentinels=[(x, Region(self.inputs, X, x.rows)) for x in apart],
                face_values=[x for x in found if all(x is not own for own in apart)],
                crashes=crashes,
            )
        return [surrogates[name] for name in self.names], starts

    def _options(self, name: str, y: Tensor) -> FitOptions:
        first, *rest = (role.origins_for(y) for role in self.roles(name))
        origins = [x for x in first if all(x in offered for offered in rest)]
        # Many outputs take turns to choose their models, so that no step is much slower.
        waiting = (self.names.index(name) + len(y)) % math.ceil(len(self.fitters) / 3) > 0
        return FitOptions(origins, self.needs.seeks_tail, waiting, self.needs.by_rmse)
