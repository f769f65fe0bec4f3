"""The inputs' distribution, given that they meet their constraints."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.special import ndtr, ndtri
from torch import Tensor

from ..numerics.normal import sobol_uniform
from .chains import Chains
from .constraints import Constraints
from .distributions import Inputs
from .joint import Table, nearest_in_rank
from .mixtures import Rule, ways_to_meet
from .naming import listed
from .normal_space import NormalSpace
from .sample import REPLICATES
from .scale import Scale
from .space_filling import farthest_rows
from .stated import as_constraints

# Shares of the draws that are allowed. Below the first, chains are quicker than rejection; below
# the second, the set is more likely a mistake.
_OFTEN, _LEAST_SHARE = 1 / 128, 1e-6
_PILOT, _MOST_AT_ONCE = 2**16, 2**17


class _Derived(Inputs):
    """Other draws of the same columns as its `base`."""

    def __init__(self, base: Inputs, constraints: Constraints | None) -> None:
        super().__init__(base.names, base.dim)
        self._base, self.constraints = base, constraints
        for name in ("bounds", "fixed", "has_gaps", "grid", "marginals"):
            setattr(self, name, getattr(base, name))
        self.units = dict(base.units)

    @property
    def base(self) -> Inputs:
        return self._base

    def design(self, n: int, rng: np.random.Generator) -> Tensor:
        rows = self.sample(max(2**13, 4 * n), rng).unique(dim=0)
        return nearest_in_rank(rows, n, rng)

    def _contains(self, X: Tensor) -> Tensor:
        inside = self.base._contains(X)
        if self.constraints is not None:
            met = self.constraints.hold(X[inside].numpy(), told=True)
            inside[inside.clone()] = torch.from_numpy(met)
        return inside

    def outside(self, x: Tensor) -> str:
        if self.constraints is None or not self.base.admits(x[None]):
            return self.base.outside(x)
        return f"the inputs break {listed(self.constraints.broken_by(x.numpy()))}"

    def whole_names(self) -> list[str]:
        return self.base.whole_names()


class Conditioned(_Derived):
    """Points of the unit cube become draws of the `base`, which `rules` then put on the equalities.

    Attributes:
        share: of those draws that are allowed.
    """

    constraints: Constraints
    rules: list[Rule]

    def __init__(self, base: Inputs, constraints: Constraints) -> None:
        super().__init__(base, constraints)
        self._chains: list[Chains] = []  # for each replicate
        unit, shares = sobol_uniform(_PILOT, self.dim, np.random.default_rng(0)), []
        ways = ways_to_meet(self.marginals, _solvable(base, constraints))
        for self.rules in ways:
            shares.append(float((self._faults(unit) <= 0).mean()))
        self.rules = ways[int(np.argmax(shares))]
        self.share = max(shares)
        if self.share < _OFTEN:
            self._lead_chains(unit)
        self.bounds = torch.stack(torch.cat([base.bounds, self.typical]).aminmax(dim=0))

    def _lead_chains(self, unit: np.ndarray) -> None:
        if self.base.normal_space is not None:
            columns = self.constraints.columns if self.base.is_independent else range(self.dim)
            rng, least = np.random.default_rng(0), _LEAST_SHARE
            while chains := Chains.into(self._faults, self.dim, list(columns), least, rng):
                self._chains.append(chains)
                self.share, least = chains.share, 1e-3 * _LEAST_SHARE  # the first decides
                if len(self._chains) == REPLICATES:
                    return
        X, each = self._drawn(unit)[0], self.constraints.each
        never = [x.words for x in each if (x.excess(X) > 0).any(1).all()]
        culprits = never[:1] if len(never) == 1 else dict.fromkeys(x.words for x in each)
        least = 1 / (_OFTEN if self.base.normal_space is None else _LEAST_SHARE)
        raise ValueError(
            f"constraints leave no room: fewer than 1 in {least:,.0f} cases of the inputs meet "
            f"{' and '.join(culprits):.400}. Check the signs and units, or narrow the ranges to "
            "what is allowed. For an equality, write ==."
        )

    def _drawn(self, unit: np.ndarray, X: Tensor | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The rows for points of the cube, and their faults. `X` are the base's, if known."""
        if X is None:
            # Only a distribution that has no quantile function uses this generator.
            X = self.base.draws(unit, np.random.default_rng(int(unit[0, 0] * 2**52)))
        rows = X.numpy()
        faults = sum(rule.apply(rows, unit) for rule in self.rules)
        return rows, faults + self.constraints.excess(rows).clip(0).sum(1)

    def _faults(self, unit: np.ndarray) -> np.ndarray:
        return self._drawn(unit)[1]

    def _allowed(self, n: int, rng: np.random.Generator, chains: Chains | None) -> np.ndarray:
        """About n rows, or as many as one pass gives."""
        if chains is not None:
            rows, faults = self._drawn(chains.draw(self._faults, min(n, 2**13), rng))
        else:
            count = min(2 ** math.ceil(math.log2(n / self.share + 16)), _MOST_AT_ONCE)
            rows, faults = self._drawn(sobol_uniform(count, self.dim, rng))
        return rows[faults <= 0]

    def sample(self, n: int, rng: np.random.Generator) -> Tensor:
        members = [chains.members for chains in self._chains]
        whole = self._chains[0]._replace(members=np.vstack(members)) if members else None
        return self._sample(n, rng, whole)

    def replicate(self, index: int, n: int, rng: np.random.Generator) -> Tensor:
        return self._sample(n, rng, self._chains[index] if self._chains else None)

    def _sample(self, n: int, rng: np.random.Generator, chains: Chains | None) -> Tensor:
        parts, left = [np.empty((0, self.dim))], n
        while left > 0:
            parts.append(self._allowed(left, rng, chains))
            left -= len(parts[-1])
        return torch.from_numpy(np.concatenate(parts)[:n])

    @cached_property
    def scale(self) -> Scale:
        """That of the base, since a corner of a box is no skew; but an equality stays flat."""
        sample = self.base.typical.clone()
        tied = [i for x in self.constraints.equalities for i in x.columns]
        sample[:, [*self.categories, *tied]] = 0
        return Scale.of(sample)

    @cached_property
    def normal_space(self) -> NormalSpace | None:
        whole = self.base.normal_space
        return None if whole is None or self._chains else _Allowed(whole, self)

    @cached_property
    def whole_space(self) -> NormalSpace | None:
        return self.base.whole_space and _Allowed(self.base.whole_space, self)

    def normals(self, n: int, rng: np.random.Generator) -> np.ndarray:
        if not self._chains:
            return super().normals(n, rng)
        return ndtri(self._chains[0].draw(self._faults, n, rng))

    def wide_design(self, n: int, rng: np.random.Generator) -> Tensor:
        """The allowed rows of a wide sample that lie furthest apart, from a typical one."""
        rows = self.sample(max(256, 4 * n), rng)
        if (normal := self.normal_space) is not None:
            unit = sobol_uniform(int(len(rows) / self.share), self.dim, rng)
            wide = normal.evenly(unit, self._reach, self.scale)
            rows = torch.cat([rows, wide[self.constraints.hold(wide.numpy())]])
        places = self.position(rows)
        first = (places - places.mean(0)).norm(dim=1).argmin()[None]
        return rows[torch.cat([first, farthest_rows(places, places[first], n)])[:n]]

    @property
    def dependent(self) -> list[int]:
        return sorted({*self.base.dependent, *self.constraints.columns})

    def describe(self) -> dict[str, Any]:
        return self.base.describe() | {"constraints": self.constraints.describe()}


class _Allowed(NormalSpace):
    def __init__(self, whole: NormalSpace, inputs: Conditioned) -> None:
        vars(self).update(vars(whole))
        self.inputs, self.share = inputs, inputs.share

    def _drawn(self, U: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.inputs._drawn(ndtr(U).clip(1e-300, 1 - 1e-16), super().__call__(U))

    def __call__(self, U: np.ndarray) -> Tensor:
        return torch.from_numpy(self._drawn(U)[0])

    def allows(self, U: np.ndarray) -> np.ndarray:
        return self._drawn(U)[1] <= 0


class Displaced(_Derived):
    """Allowed `nominal` values plus errors, which may take a run a little past a constraint.

    `errors`, `2 x d`, are the least and the most that is added to each input.
    """

    def __init__(self, wide: Inputs, nominal: Inputs, errors: Tensor) -> None:
        moved = errors.any(0).nonzero()[:, 0].tolist()
        super().__init__(wide, nominal.constraints and nominal.constraints.without(moved))
        self.nominal, self.errors = nominal, errors

    def sample(self, n: int, rng: np.random.Generator) -> Tensor:
        unit = torch.from_numpy(rng.uniform(size=(n, self.dim)))
        X = self.nominal.sample(n, rng) + self.errors[0].lerp(self.errors[1], unit)
        return X.where(~self.errors.any(0), X.clamp(*self.bounds))


def _solvable(base: Inputs, constraints: Constraints) -> Any:
    """The equalities, once it is known that their inputs can be drawn apart from the others."""
    for equality in constraints.equalities:
        if not base.marginals or set(equality.columns) & set(base.dependent):
            raise ValueError(
                f"constraints has the equality {equality.words!r:.200}, whose inputs must each "
                "have a range or a distribution of their own, with no correlation. Or drop one "
                "of them, and let the simulator compute it from the others."
            )
    return constraints.equalities


def conditioned(inputs: Inputs, given: Any) -> Inputs:
    """`inputs`, under the constraints that the user has `given`."""
    if (constraints := as_constraints(given, inputs)) is None:
        return inputs
    if not isinstance(inputs, Table):
        return Conditioned(inputs, constraints)
    rows = inputs.rows[constraints.hold(inputs.rows.numpy(), told=True)]
    if len(rows) < 3:
        raise ValueError(
            f"constraints leave {len(rows)} of the {len(inputs.rows):,} rows of inputs, and a "
            "study needs 3. If the rows were rounded, write an equality as two inequalities."
        )
    return Table(rows, inputs.names)
