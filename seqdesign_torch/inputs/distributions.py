"""Joint distributions of the inputs. Everything here is float64 on the CPU."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..capacity import MAX_INPUTS
from ..numerics.checks import as_points
from ..numerics.normal import sobol_uniform
from .categories import Counts, position
from .constraints import Constraints
from .labels import Label
from .levels import Levels, at_finest
from .marginals import (
    Marginal,
    SampledMarginal,
)
from .naming import in_order, listed
from .normal_space import NormalSpace
from .scale import Scale
from .space_filling import maximin_latin_hypercube

# An input whose runs span less than this share of its 5% to 95% range has not been varied.
_HELD = 0.02
# One with this share of its cases beyond the runs, by that share of their range, is not covered.
_BEYOND = 0.1
_FEW = 5


def checked_names(names: Sequence[str] | None, dim: int, most: float = MAX_INPUTS) -> list[str]:
    if not 1 <= dim <= most:
        raise ValueError(f"inputs must describe between 1 and {MAX_INPUTS} inputs; got {dim}.")
    if names is None:
        return [f"x{i + 1}" for i in range(dim)]
    if len(set(names)) != dim or not all(isinstance(name, str) and name for name in names):
        raise ValueError(f"inputs needs {dim} different names, each a string; got {list(names)}.")
    return list(names)


class Inputs:
    """What is known of the inputs.

    Attributes:
        bounds: `2 x d`, a finite box to search in.
        fixed: `d` flags of the columns that take listed values only.
        grid: `2 x d`, the origin and step of each column that has steps; None if none has.
        units: by name, of the inputs that have one.
        has_gaps: whether a column that is not fixed has parts of its range with no mass.
        size: the number of rows of a table; infinite for any other distribution.
        constraints: between the columns, which every draw meets.
    """

    bounds: Tensor
    fixed: Tensor
    size: float = np.inf
    has_gaps = False
    is_independent = False
    grid: Tensor | None = None
    units: Mapping[str, str] = MappingProxyType({})
    marginals: Sequence[Marginal] = ()  # of each column, if they can be chosen apart
    constraints: Constraints | None = None
    _most: float = MAX_INPUTS

    def __init__(self, names: Sequence[str] | None, dim: int) -> None:
        self.names, self.dim = checked_names(names, dim, self._most), dim
        self.fixed = torch.zeros(dim, dtype=torch.bool, device="cpu")

    def _from_unit(self, unit: np.ndarray, rng: np.random.Generator) -> Tensor:
        raise NotImplementedError

    def draws(self, unit: np.ndarray, rng: np.random.Generator) -> Tensor:
        """One for each point of the unit cube, and from it if the distribution has quantiles."""
        return self._from_unit(unit, rng)

    @property
    def base(self) -> "Inputs":
        """The distribution before any constraints."""
        return self

    @property
    def labels(self) -> Mapping[str, Sequence[Label]]:
        """By name, of the inputs whose values are written as text, or have no order."""
        return {
            name: m.labels for name, m in zip(self.names, self.marginals, strict=False) if m.labels
        }

    @property
    def categories(self) -> Counts:
        return {i: len(m.labels) for i, m in enumerate(self.marginals) if m.is_category}

    @property
    def levels(self) -> Levels | None:
        """Of its fidelity, if it has one."""
        for column, marginal in enumerate(self.marginals):
            if marginal.costs:
                return Levels(column, tuple(marginal.costs), tuple(marginal.costs.values()))
        return None

    @property
    def dependent(self) -> list[int]:
        """The columns that may depend on another."""
        return [] if self.is_independent else list(range(self.dim))

    def sample(self, n: int, rng: np.random.Generator) -> Tensor:
        """`n x d` even draws; all of a table that has fewer rows."""
        return self._from_unit(sobol_uniform(n, self.dim, rng), rng)

    def paired_samples(self, n: int, rng: np.random.Generator) -> Tensor:
        """`2 x n x d`: two samples that are even jointly too."""
        halves = np.hsplit(sobol_uniform(n, 2 * self.dim, rng), 2)
        return torch.stack([self._from_unit(unit, rng) for unit in halves])

    def replicate(self, index: int, n: int, rng: np.random.Generator) -> Tensor:
        """A `sample` that shares no error with one of another index."""
        return self.sample(n, rng)

    def design(self, n: int, rng: np.random.Generator) -> Tensor:
        """A maximin Latin hypercube through the distribution, `n x d`."""
        return self._from_unit(maximin_latin_hypercube(n, self.dim, rng), rng)

    @cached_property
    def typical(self) -> Tensor:
        """A sample that no seed changes, `4096 x d`, which shows the distribution's shape."""
        return self.sample(4096, np.random.default_rng(3))

    @cached_property
    def scale(self) -> Scale:
        sample = self.typical.clone()
        sample[:, list(self.categories)] = 0
        return Scale.of(sample)

    @cached_property
    def normal_space(self) -> NormalSpace | None:
        """None for a distribution that can only be sampled."""
        return None

    @cached_property
    def whole_space(self) -> NormalSpace | None:
        """A normal space in which to walk, even if it is too coarse or too narrow to draw from."""
        return self.normal_space

    def normals(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """About n allowed draws there."""
        assert self.whole_space is not None
        return self.whole_space.allowed(n, rng)

    def wide_design(self, n: int, rng: np.random.Generator) -> Tensor:
        """A design that reaches into the tails, which draws from the distribution never do."""
        if self.normal_space is None:
            return self.design(n, rng)
        unit = maximin_latin_hypercube(n, self.dim, rng)
        return self.normal_space.evenly(unit, self._reach, self.scale)

    @property
    def _reach(self) -> float:
        """Of a wide design, in normal deviates."""
        return 4 / max(1, ((self.dim - len(self.constants)) / 3) ** 0.5)

    @property
    def constants(self) -> dict[str, float]:
        """The inputs that have one value."""
        ends = zip(self.names, *self.bounds.tolist(), strict=True)
        return {name: low for name, low, high in ends if low == high}

    @property
    def stepped(self) -> Tensor:
        """`d` flags of the columns that take listed values or steps only."""
        return self.fixed if self.grid is None else self.fixed | (self.grid[1] > 0)

    @property
    def is_discrete(self) -> bool:
        return bool(self.stepped.all())

    def points(self, value: Any, argument: str, *, are_runs: bool = False) -> Tensor:
        """A user's rows as `n x d`, with any names matched to ours.

        Only runs have a level of their own, and they must give it. Other rows get the finest.
        """
        labels, levels, defaults = self.labels, self.levels, self.constants
        if levels and are_runs:
            del defaults[self.names[levels.column]]
        ordered = in_order(value, self.names, argument, self.units, defaults, labels)
        X = as_points(ordered, argument, self.dim, "cpu")
        for name, own in labels.items():
            column = X[:, self.names.index(name)]
            for x in column[(column % 1 != 0) | (column < 0) | (column >= len(own))][:1]:
                raise ValueError(
                    f"{argument} has {x:g} for {name}. In a tensor or an array, that is an index "
                    f"from 0 to {len(own) - 1}; in a frame or a dict, one of {listed(own)}."
                )
        for x in X[~levels.holds(X)][:1] if levels else ():
            raise ValueError(f"In {argument}, {self.no_level(x)}.")
        return X if are_runs else at_finest(levels, X)

    def no_level(self, x: Tensor) -> str:
        """In words, that a point is at none of the levels."""
        levels = self.levels
        assert levels is not None
        values = ", ".join(f"{value:.12g}" for value in levels.values)
        return (
            f"{self.names[levels.column]} is {x[levels.column]:.12g}, but its levels are {values}"
        )

    def in_box(self, X: Tensor) -> Tensor:
        """`X` on the inputs' own scale, with `bounds` as the unit cube."""
        return self.scale.in_box(X, self.bounds)

    def position(self, X: Tensor) -> Tensor:
        """`in_box`, but with all categories equally far apart."""
        return position(self.in_box(X), X, self.categories)

    def contains(self, X: Tensor) -> Tensor:
        """Whether each point is in the support: `... x d` to `...`, on X's device."""
        rows = X.detach().reshape(-1, self.dim).cpu().double()
        return self._contains(rows).reshape(X.shape[:-1]).to(X.device)

    def admits(self, X: Tensor) -> Tensor:
        """`contains` for a user's `n x d` runs, which may have been rounded to float32."""
        rows = X.cpu()
        # The shortest decimal that a float32 stands for is the number that was typed.
        typed = torch.from_numpy(rows.float().numpy().astype(str).astype(float))
        meant = torch.where(rows.float().double() == rows, typed, rows)
        for bound in self.bounds:
            meant = torch.where(bound.float().double() == rows, bound, meant)
        return (self._contains(rows) | self._contains(meant)).to(X.device)

    def offers(self, X: Tensor) -> Tensor:
        """Whether `n x d` runs could have been proposed: admitted, and on every input's steps."""
        flags = self.admits(X)
        if self.grid is None:
            return flags
        each = [m.is_on_a_step(x) for m, x in zip(self.marginals, X.cpu().numpy().T, strict=True)]
        return flags & torch.from_numpy(np.all(each, 0)).to(X.device)

    def _contains(self, X: Tensor) -> Tensor:
        return X.isfinite().all(1)

    def unvaried_in(self, X: Tensor) -> list[int]:
        """The columns that `n x d` runs have held nearly fixed, though they are not."""
        low, high = self.in_box(self.typical).quantile(self.typical.new_tensor([0.05, 0.95]), 0)
        least, most = self.in_box(X).aminmax(dim=0)
        return (most - least < _HELD * (high - low)).nonzero()[:, 0].tolist()

    def uncovered_in(self, X: Tensor) -> Tensor:
        """Flags of the `typical` values far beyond the range of `n x d` runs.

        An input has none unless it has more than a design of that size would leave.
        """
        unit, (least, most) = self.in_box(self.typical), self.in_box(X).aminmax(dim=0)
        margin = _BEYOND * (most - least) + 1e-6
        flags = (unit < least - margin) | (unit > most + margin)
        flags[:, [*self.categories, *self.unvaried_in(X)]] = False
        return flags & (flags.double().mean(0) > _BEYOND + 2 / len(X))

    def missing_from(self, X: Tensor) -> list[tuple[int, float]]:
        """The column and the value of each category that may be run, and that no row has.

        A rare one among a few listed numbers counts too, since it may stand for another regime.
        """
        return [
            (i, k)
            for i, marginal in enumerate(self.marginals)
            if marginal.listed is not None
            for k in sorted(self._due(i) - {*X[:, i].tolist()})
        ]

    def _due(self, column: int) -> set[float]:
        marginal = self.marginals[column]
        assert marginal.listed is not None
        values = marginal.listed[0]
        if not marginal.is_category:
            values = marginal.rare_values if len(values) <= _FEW else values[:0]
        # A value may be too rare for a sample, but only a sample knows of constraints.
        if self.constraints is not None and column in self.constraints.columns:
            values = np.intersect1d(values, self.typical[:, column])
        return {*values.tolist()}

    def outside(self, x: Tensor) -> str:
        """In words, why the distribution does not contain a point."""
        return "these inputs are not among those that the study allows"

    def whole_names(self) -> list[str]:
        """The inputs whose own distribution takes whole numbers only."""
        return []

    def describe(self) -> dict[str, Any]:
        """Plain data that changes when the inputs do."""
        return {"names": self.names, "law": self._identity()}

    def _identity(self) -> Any:
        raise NotImplementedError


class Independent(Inputs):
    _factor: np.ndarray | None = None
    is_independent = True

    def __init__(self, marginals: Sequence[Marginal], names: Sequence[str] | None) -> None:
        super().__init__(names, len(marginals))
        self.marginals = marginals
        if len(own := [x for x, m in zip(self.names, marginals, strict=True) if m.costs]) > 1:
            raise ValueError(
                f"inputs may have one Fidelity, but {listed(own)} are. Make one whose levels name "
                "their combinations."
            )
        if own and len(marginals) == 1:
            raise ValueError(f"inputs has only the Fidelity {own[0]}; add those that may vary.")
        self.bounds = torch.from_numpy(np.stack([m.box() for m in marginals], 1)).double()
        self.fixed = torch.tensor([m.fixed for m in marginals], device="cpu")
        self.has_gaps = any(m.density is not None for m in marginals)
        self.units = {name: m.unit for name, m in zip(self.names, marginals, strict=True) if m.unit}
        if any(m.grid[1] for m in marginals):
            self.grid = self.bounds.new_tensor([m.grid for m in marginals]).T

    def _with_marginals(self, marginals: Sequence[Marginal]) -> "Independent":
        return Independent(marginals, self.names)

    @property
    def dependent(self) -> list[int]:
        if self._factor is None:
            return []
        return np.flatnonzero(np.count_nonzero(self._factor @ self._factor.T, 0) > 1).tolist()

    @cached_property
    def normal_space(self) -> NormalSpace | None:
        sampled = any(isinstance(m, SampledMarginal) for m in self.marginals)
        return None if sampled else NormalSpace(self.marginals, self._factor)

    @cached_property
    def whole_space(self) -> NormalSpace | None:
        return self.normal_space or NormalSpace(self.marginals, self._factor)

    def _from_unit(self, unit: np.ndarray, rng: np.random.Generator) -> Tensor:
        columns = [m.draw(u.copy(), rng) for m, u in zip(self.marginals, unit.T, strict=True)]
        return torch.from_numpy(np.stack(columns, 1)).double()

    def _contains(self, X: Tensor) -> Tensor:
        each = [m.contains(x) for m, x in zip(self.marginals, X.numpy().T, strict=True)]
        return torch.from_numpy(np.all(each, 0))

    def outside(self, x: Tensor) -> str:
        reasons = []
        for name, m, value in zip(self.names, self.marginals, x.tolist(), strict=True):
            low, high = m.support
            if not m.contains(np.array([value])).all():
                between = low == high or low <= value <= high
                why = "not a value that it takes" if between else f"outside {low:g} to {high:g}"
                shown = m.labels[int(value)] if m.labels else f"{value:.12g}"
                reasons.append(f"{name} = {shown} is {why}")
        return ", and ".join(reasons)

    def whole_names(self) -> list[str]:
        u, pairs = np.linspace(1e-9, 1 - 1e-9, 4096), zip(self.names, self.marginals, strict=True)
        counted = ((name, m) for name, m in pairs if m.discrete and not m.labels)
        return [
            name
            for name, m in counted
            if not (np.append(m.quantile(u), [*(m.costs or ())]) % 1).any()
        ]

    def _identity(self) -> Any:
        return [m.describe() for m in self.marginals]


class Box(Independent):
    """The bounds of a user's own loop, in which points are spread evenly on the model's `scale`."""

    _most = np.inf

    def __init__(self, marginals: Sequence[Marginal], scale: Scale) -> None:
        super().__init__(marginals, None)
        self.scale, self.names = scale, []  # outside a study, columns have no names

    def _with_marginals(self, marginals: Sequence[Marginal]) -> "Box":
        return Box(marginals, self.scale)

    def _from_unit(self, unit: np.ndarray, rng: np.random.Generator) -> Tensor:
        return self.scale.from_box(torch.from_numpy(unit), self.bounds)
