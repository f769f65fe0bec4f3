"""From the runs to a surrogate of each output that a goal needs."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..errors import count
from ..inputs.distributions import Inputs
from ..inputs.levels import Levels, at_finest
from ..numerics.checks import as_device
from ..numerics.transfer import together
from .agreement import Coarse, helpful_levels
from .alignment import aligned, changes
from .cells import CellReader
from .curves import CurveSurrogate, fitting_curves
from .fitters import as_fitter, for_scatter, refitting
from .fitting import KrigingFitter, fit_single_task_gp
from .gaps import closing, far_modes
from .in_step import Fitting, in_step
from .needs import FitOptions, Needs, OutputNeeds
from .output import Output
from .output_scale import PLAIN
from .recognition import confirmed
from .regions import Region
from .rival import rival_of
from .runs import Runs
from .scatter import with_scatter
from .sentinels import Sentinel, find_sentinels, is_far
from .surrogate import Surrogate

_ONE_TAIL = (
    "They count at face value, and are taken to be likeliest where the others come nearest to "
    "them. If they have a cause of their own, return a flag for it as a further stochastic output; "
    "if the simulator gave up, return NaN."
)

_WHOLLY_APART = (
    "Those runs were left out whole, and all of a curve is predicted as that value there. Shorten "
    "the curve, or make the simulator go on."
)

_NUDGE = 1e-6


class TooFewRunsError(ValueError):
    """There is no answer yet."""


class _Step(NamedTuple):
    """What one output's fit is given."""

    runs: Runs
    n_init: int
    last: Any
    rng: np.random.Generator
    thorough: bool
    is_idle: bool
    crashes: Region | None
    levels: Levels | None = None  # those of its runs, if they are several


class Modeller:
    def __init__(
        self,
        needs: Needs,
        inputs: Inputs,
        models: Sequence[tuple[str, Any]],
        device: Any,
        declared: Mapping[str, Output],
    ) -> None:
        """`models` has the name of each output that is needed, and what fits it."""
        self.needs, self.inputs, self.device = needs, inputs, as_device(device)
        self.names = [name for name, _ in models]
        self.declared = {name: declared.get(name, Output()) for name in self.names}
        self.fitters = {
            name: for_scatter(model, name) if self.declared[name].stochastic else as_fitter(model)
            for name, model in models
        }
        self.is_stochastic = any(output.stochastic for output in self.declared.values())
        for name, fitter in self.fitters.items():
            if self.declared[name]._gives_bounds and not isinstance(fitter, KrigingFitter):
                raise ValueError(
                    f"outputs gives {name!r} a floor, ceiling or step, which its model cannot "
                    "take. Use the default model or a KrigingFitter, or declare none."
                )
        for name, role in zip(self.names, needs.outputs, strict=True):
            _check_size(name, self.declared[name], role, needs, self.fitters[name])
        if inputs.levels:
            self._check_levels()
        several = [inputs.names[i] for i, values in inputs.categories.items() if values > 2]
        if several and any(model is fit_single_task_gp for _, model in models):
            raise ValueError(
                f"model is BoTorch's single-task GP, which would put the categories of "
                f"{several[0]} in order. Use the default model."
            )
        self.least_runs = max(fitter.least_runs(inputs.typical) for fitter in self.fitters.values())
        self.interpolates = all(fitter.interpolates for fitter in self.fitters.values())

    def _check_levels(self) -> None:
        for name, fitter in self.fitters.items():
            if self.declared[name].stochastic:
                raise ValueError(
                    f"outputs makes {name!r} stochastic, which does not go with a Fidelity: each "
                    "level would have a scatter of its own. Hold that input at one value; or for "
                    "the mean output, use model=KrigingFitter(noise_variance=None) instead."
                )
            if type(fitter).refit is not KrigingFitter.refit:
                raise ValueError(
                    f"model cannot fit {name!r}: a Fidelity needs the default model, or a "
                    "KrigingFitter. In a loop of your own, CostWeighted takes other models."
                )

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
        """The surrogates, and the entries of `memory` from which their next fits start.

        Unless `thorough`, an output is idle if `memory["idle"]` lists all its roles.
        """
        fine = runs.at_finest(levels := self.inputs.levels)
        if fine.distinct < self.least_runs:
            raise TooFewRunsError(
                f"A result needs at least {self.least_runs} distinct successful runs"
                f"{' at the dearest level' if levels else ''}, and the study has {fine.distinct}. "
                "Run or tell more."
            )
        # Coarse runs may crash where fine ones do not. A goal takes any pending run for a fine one.
        crashes = Region.between(self.inputs, fine.X, fine.failed, self.device)
        runs = runs._replace(failed=fine.failed, pending=at_finest(levels, runs.pending))
        starts: dict[str, Any] = {}
        idle = range(len(self.names)) if self.needs.idles else memory.get("idle", ())
        idle = () if thorough else idle
        awake = {name for index, name in enumerate(self.names) if index not in idle}

        def surrogate(name: str) -> Fitting[Surrogate]:
            index = self.names.index(name)
            key = f"model {index}" if index else "model"
            step = _Step(runs, n_init, memory.get(key), rng, thorough, name not in awake, crashes)
            fit = self._curve if index in runs.curves else self._number
            if levels is None:
                made, starts[key] = yield from fit(name, step)
                return made
            step, coarse, verdict = self._sifted(name, step, memory.get(f"{key} levels"))
            made, starts[key] = yield from fit(name, step)
            starts[f"{key} levels"] = verdict
            return made.beside(coarse)

        made = dict(zip(self.fitters, in_step(list(map(surrogate, self.fitters))), strict=True))
        return [made[name] for name in self.names], starts

    def _sifted(self, name: str, step: _Step, last: Any) -> tuple[_Step, Coarse, dict[str, Any]]:
        """With only the coarse runs that help; all of them; and plain data for the next `last`."""
        runs, levels, index = step.runs, self.inputs.levels, self.names.index(name)
        assert levels is not None
        X, told, ranks = runs.X, runs.values(index), levels.ranks(runs.X)
        is_fine = ranks == levels.top
        basis = [int(is_fine.sum()), *(levels.counts(X) > 2).tolist()]
        is_settled = last and last["basis"] == basis and not step.thorough
        each = last["changes"] if is_settled else changes(self.inputs, X, told)
        runs = runs.with_values(index, Y := aligned(levels, X, told, each))
        usable = self._sorted_runs(name, step._replace(runs=runs))[1]
        # Fine runs that all stand apart from the coarse ones are no sentinel value.
        usable |= len(X[is_fine & usable].unique(dim=0)) < 2
        helpful = (
            last["helpful"] if is_settled else helpful_levels(self.inputs, X[usable], Y[usable])
        )
        coarse = Coarse(X[~is_fine], told[~is_fine], Y[~is_fine], usable[~is_fine], helpful)
        rows = torch.isin(ranks, ranks.new_tensor([*helpful, levels.top]))
        step = step._replace(runs=runs.only(rows), levels=levels.only(helpful))
        return step, coarse, {"helpful": helpful, "basis": basis, "changes": list(map(list, each))}

    def _number(self, name: str, step: _Step) -> Fitting[tuple[Surrogate, Any]]:
        runs, index, fitter = step.runs, self.names.index(name), self.fitters[name]
        sides, declared = runs.sides[:, index], self.declared[name]
        y, kept, apart, remarks = self._sorted_runs(name, step)
        gaps = PLAIN
        if declared.stochastic:  # no region holds what comes by chance
            gaps = closing(modes := far_modes(apart, runs.X[:, self.inputs.stepped]), y)
            kept, apart = torch.ones_like(kept), []
            remarks = [f"{each}. {_ONE_TAIL}" for each in modes]
        reader = CellReader(self.inputs, declared, self.roles(name), fitter, step.n_init)
        kind, bounds, doubts = reader.read(runs.X[kept], y[kept], sides[kept], step.levels)
        if declared.stochastic:
            cells, bounds = _cells_and_bounds(gaps(y), None if bounds is None else gaps(bounds))
            if kind.levels and isinstance(fitter, KrigingFitter):  # a flag has no scale
                sd = float(y.max() - y.min()) / 2 or 1e-9 * (abs(float(y[0])) or 1)
                fitter = replace(fitter, noise_variance=sd**2, output_scale="plain")
        options = self._options(name, y[kept])._replace(
            bounds=bounds, idle=step.is_idle, levels=step.levels
        )
        if not gaps.is_plain:  # a logarithm would crowd the far mode against the others
            options = options._replace(origins=())
        # More than 4 is not 4, even for a model that takes no bounds.
        nudged = gaps(y + sides * _NUDGE * y.abs().where(y != 0, 1))
        train_X, train_Y, known = self._known(step, y, nudged[:, None], kept, apart)
        how = {"rng": step.rng, "thorough": step.thorough, "hints": options}
        model, start = yield from refitting(
            fitter, train_X, train_Y, self.inputs.typical, step.last, **how
        )
        scatter, is_default = None, fitter == KrigingFitter()
        if declared.stochastic:
            model, scatter = with_scatter(model, cells, self.inputs, bool(kind.levels), step.rng)
        elif kind.is_clipped and (kind.step or kind.digits or len(kind.levels) > 2):
            fitted = model.posterior(train_X[:, None]).mean.flatten()
            kind = confirmed(kind, declared, train_Y[:, 0], fitted)
        is_rivalled = step.thorough and self.needs.wants_rival and is_default
        made = Surrogate.of(
            model,
            self.inputs,
            **known,
            kind=kind,
            declared=declared,
            sides=sides.to(self.device) if sides.any() else None,
            scatter=scatter,
            gaps=gaps,
            rival=rival_of(model) if is_rivalled else None,
            remarks=[*remarks, *doubts],
            is_default=is_default,
        )
        return made, start

    def _curve(self, name: str, step: _Step) -> Fitting[tuple[Surrogate, Any]]:
        runs, index, fitter = step.runs, self.names.index(name), self.fitters[name]
        values, (y, kept, apart, remarks) = runs.curves[index], self._sorted_runs(name, step)
        for part in (x for x in apart if x.low == x.high and (values[x.rows] != x.low).any()):
            remarks.append(f"{part}, in part of the curve. {_WHOLLY_APART}")
        X, Y, known = self._known(step, y, values, kept, apart)
        options = self._options(name, y[kept])._replace(idle=step.is_idle, levels=step.levels)
        assert isinstance(fitter, KrigingFitter)
        model, start = yield from fitting_curves(
            fitter, X, Y, self.inputs.typical, step.last, step.thorough, options
        )
        known |= {"values": values.to(self.device), "declared": self.declared[name]}
        return CurveSurrogate.of_curves(model, self.inputs, **known, remarks=remarks), start

    def _known(
        self, step: _Step, y: Tensor, Y: Tensor, kept: Tensor, apart: Sequence[Sentinel]
    ) -> tuple[Tensor, Tensor, dict[str, Any]]:
        """The `kept` runs for a model of Y, and what any surrogate holds of all the runs."""
        runs = step.runs
        # What a coarse level gives up on, the finest may not.
        is_fine = step.levels.is_finest(runs.X) if step.levels else torch.ones_like(kept)
        spent = torch.cat([runs.pending, runs.failed, runs.X[is_fine & ~kept]])
        train_X, train_Y, X, y, spent = together(
            [runs.X[kept], Y[kept], runs.X, y, spent], self.device
        )
        sides = ((runs.X[is_fine & ~x.rows], runs.X[is_fine & x.rows]) for x in apart)
        regions = zip(
            apart, (Region.between(self.inputs, *x, self.device) for x in sides), strict=True
        )
        known: dict[str, Any] = {
            "X": X,
            "y": y,
            "pending": spent[: len(runs.pending)],
            "spent": spent,
        }
        sentinels = [pair for pair in regions if pair[1] is not None]
        known |= {"n_init": step.n_init, "sentinels": sentinels, "crashes": step.crashes}
        return train_X, train_Y, known

    def _sorted_runs(
        self, name: str, step: _Step
    ) -> tuple[Tensor, Tensor, list[Sentinel], list[str]]:
        """A number for each run, and `_sorted` by that.

        A curve is a sentinel value if its least or greatest value is one, or else its mean.
        """
        runs, index = step.runs, self.names.index(name)
        for y in (
            *(runs.curves[index].aminmax(dim=1) if index in runs.curves else ()),
            runs.Y[:, index],
        ):
            kept, apart, remarks = self._sorted(name, y, runs.sides[:, index], step.n_init)
            # One value of many may well be far out by nature, but then does not repeat.
            if any(x.low == x.high and x.rows.sum() > 1 for x in apart):
                break
        return y, kept, apart, remarks

    def _sorted(
        self, name: str, y: Tensor, sides: Tensor, n_init: int
    ) -> tuple[Tensor, list[Sentinel], list[str]]:
        """Flags of the runs for the model, the sentinel values that stay out, and any warnings."""
        kept, apart, remarks = torch.ones_like(y, dtype=torch.bool), [], []
        for sentinel in find_sentinels(y, self.least_runs, n_init):
            if sides[sentinel.rows].any() or sentinel.value in self.declared[name]._ends:
                continue
            is_apart = any(role.sets_apart(sentinel) for role in self.roles(name))
            if is_apart or self.declared[name].stochastic:
                kept &= ~sentinel.rows
                apart.append(sentinel)
                if sentinel.low < sentinel.high:
                    remarks.append(
                        f"{sentinel}, and were taken for a sentinel value though they differ. If "
                        "they are a true peak, the answer is far off: return their logarithm."
                    )
            elif is_far(sentinel, y):
                remarks.append(self.needs.sentinel_words(sentinel, apart=False))
        return kept, apart, remarks

    def _options(self, name: str, y: Tensor) -> FitOptions:
        first, *rest = (role.origins_for(y) for role in self.roles(name))
        origins = [x for x in first if all(x in offered for offered in rest)]
        if self.declared[name].stochastic and all(role.origins for role in self.roles(name)):
            origins += _shifted(y, [x for role in self.roles(name) for x in role.levels])
        # Many outputs take turns to choose their models, so that no step is much slower.
        waiting = (self.names.index(name) + len(y)) % math.ceil(len(self.fitters) / 3) > 0
        needs, categories = self.needs, self.inputs.categories
        options = FitOptions(origins, needs.seeks_tail, waiting, needs.by_rmse)
        return options._replace(categories=categories, any_shape=self.declared[name].stochastic)


def _check_size(name: str, declared: Output, role: OutputNeeds, needs: Needs, fitter: Any) -> None:
    if declared.size and not needs.takes_curves:
        raise ValueError(
            f"outputs makes {name!r} a curve, which only Emulate and Calibrate take. For this "
            "goal, return a number as a further output, such as the curve's peak."
        )
    if role.measured not in (None, declared.size or 1):
        has = f"size={declared.size}" if declared.size else "no size"
        raise ValueError(
            f"observed has {count(role.measured or 0, 'value')} of {name!r}, but outputs gives it "
            f"{has}. Make them agree, as with Output(size={role.measured}); write a missing "
            "measurement as NaN."
        )
    if (declared.size or role.measured) and not isinstance(fitter, KrigingFitter):
        raise ValueError(
            f"model cannot fit {name!r}: curves and calibration need the default model, or a "
            "KrigingFitter."
        )


def _cells_and_bounds(y: Tensor, bounds: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """Of a stochastic output. Its scatter blurs any rounding, so only open cells are bounds."""
    exact = torch.stack([y, y], 1)
    if bounds is None or not (is_open := bounds.isinf().any(1, keepdim=True)).any():
        return exact if bounds is None else bounds, None
    return bounds, bounds.where(is_open, exact)


def _shifted(y: Tensor, levels: Sequence[float]) -> list[float]:
    """An origin just below 0, for waits and counts. A power of 2 seldom changes between steps."""
    if y.min() < 0 or min(levels, default=0) < 0 or not y.any():
        return []
    return [-(2.0 ** round(math.log2(float(y[y > 0].median()) / 4)))]
