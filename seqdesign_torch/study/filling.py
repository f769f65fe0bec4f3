"""The runs that need no model: the starting design, and those that fill space. All on the CPU."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..inputs.distributions import Inputs
from ..inputs.levels import at_finest
from ..inputs.space import Space
from ..inputs.space_filling import farthest_rows
from ..models.needs import Needs
from ..models.regions import Region
from ..models.runs import Runs

# In standard deviations: how much further each run may go while all outputs are equal, and how far.
_OUTWARDS, _FURTHEST = 0.2, 7.0


class Filler:
    def __init__(
        self, inputs: Inputs, n_init: int, needs: Needs, rng: np.random.Generator, least_runs: int
    ) -> None:
        """`rng` makes the starting design, of which `least_runs` rows are run at every level."""
        self.inputs, self.n_init, self.rng, self.least_runs = inputs, n_init, rng, least_runs
        self.wide, self.centred, self.space = needs.seeks_tail, needs.descends, Space.of(inputs, 0)

    @cached_property
    def _design(self) -> Tensor:
        inputs = self.inputs
        X = (inputs.wide_design if self.wide else inputs.design)(self.n_init, self.rng)
        if self.centred and inputs.marginals:
            centres = inputs.typical.median(0).values.repeat(len(X), 1)
            centres[:, list(inputs.categories)] = X[:, list(inputs.categories)]
            row = (inputs.in_box(X) - inputs.in_box(centres)).norm(dim=1).argmin()
            if self.space.permits(centre := self.space.settled(centres[row][None])):
                X[row] = centre[0]
        if inputs.levels is None:
            return X
        # Its first rows compare the levels, so they are the most central and then those far apart.
        places = inputs.position(X)
        first = (places - places.mean(0)).norm(dim=1).argmin()[None]
        rows = [*first.tolist(), *farthest_rows(places, places[first], len(X) - 1).tolist()]
        first, X = X[rows[: self.least_runs]], X[rows[self.least_runs :]]
        # Then come those that add a category, which the finest level runs too.
        adds = [self._adds_category(x, torch.cat([first, X[:i]])) for i, x in enumerate(X)]
        flags = torch.tensor(adds, dtype=torch.bool, device="cpu")
        return torch.cat([first, X[flags], X[~flags]])

    def _adds_category(self, x: Tensor, others: Tensor) -> bool:
        return any(x[i] not in others[:, i] for i in self.inputs.categories)

    def at_every_level(self, runs: Runs) -> Tensor:
        """What is left of a start with levels: the design at the cheapest, and a little at each."""
        levels = self.inputs.levels
        assert levels is not None
        issued = levels.counts(runs.tried).tolist()
        rows = [
            levels.moved(x, rank)
            for row, x in enumerate(self._design.split(1))
            for rank in range(levels.top + 1 if row < self.least_runs else 1)
            if row >= issued[rank]
        ]
        return torch.cat([self._design[:0], *rows])

    def starting(self, runs: Runs, q: int) -> Tensor:
        """Up to q more rows of the starting design. Runs told beforehand count towards it."""
        if self.inputs.levels is None:
            return self.at_one_level(runs, q)
        if len(X := self.at_every_level(runs)):
            return X[:q]
        fine = runs.at_finest(self.inputs.levels).tried
        X = self._design[len(fine) : len(fine) + q]
        X = X[[i for i, x in enumerate(X) if self._adds_category(x, torch.cat([fine, X[:i]]))]]
        return X if len(X) else self._unseen(runs, q)

    def at_one_level(self, runs: Runs, q: int) -> Tensor:
        """The same, if the finest is the only level."""
        issued = len(runs.tried)
        return self._design[issued : issued + q] if issued < self.n_init else self._unseen(runs, q)

    def _unseen(self, runs: Runs, q: int) -> Tensor:
        """Up to q runs in categories, or in parts of ranges, of which a model could know nothing.

        Told runs may leave those out, and so do the runs from before an amendment. A coarse
        level may be wrong about one category alone, so each needs a run at the finest.
        """
        inputs, fine = self.inputs, runs.at_finest(self.inputs.levels).tried
        tried = before = at_finest(inputs.levels, runs.tried)
        for _ in range(q):
            rows = inputs.typical
            missing = inputs.missing_from(torch.cat([fine, tried[len(before) :]]))
            if missing:
                news = torch.stack([rows[:, i] == k for i, k in missing]).sum(0)
                rows = rows[news == news.max()]
                if not news.any():  # too rare for the sample
                    rows[:, missing[0][0]] = missing[0][1]
            elif held := inputs.unvaried_in(tried):
                gaps = (inputs.in_box(rows) - inputs.in_box(tried[0]))[:, held].abs().sum(1)
                rows = rows[gaps >= gaps.median()]
            elif (beyond := inputs.uncovered_in(tried).any(1)).any():
                rows = rows[beyond]
            else:
                break
            tried = torch.cat([tried, self.space.excluding(tried).farthest(rows[:64], 1)])
        return tried[len(before) :]

    def last_untried(self, runs: Runs, q: int) -> Tensor | None:
        """The runs that discrete inputs have left, if those are q or fewer."""
        if not self.inputs.is_discrete:
            return None
        # The small sample settles most cases, and the large one finds rare values.
        for size in (4096, 2**16):
            rows = self.inputs.sample(size, np.random.default_rng(3)).unique(dim=0)
            if len(rows) > len(runs.tried) + q:
                return None
        left = rows[self.space.excluding(runs.tried).is_new(rows[:, None])[:, 0]]
        return left if len(left) <= q else None

    def filled(
        self, X: Tensor, q: int, runs: Runs, repeats: bool, rng: np.random.Generator
    ) -> Tensor:
        """q rows: those of `X` that are new or allowed as `repeats`, then space-filling ones.

        Every proposal passes here, so none can break a constraint.
        """
        X = self.space.snapped(X)
        if repeats:  # even of each other
            X = X[self.space.excluding(runs.failed).may_run(X[:, None])[:, 0]]
        else:
            X = X[self.space.excluding(runs.tried).may_run(X)]
        if len(X) == q:
            return X
        space = replace(self.space, rng=rng).excluding(runs.tried).excluding(X)
        runs = runs.at_finest(self.inputs.levels)
        if crashes := Region.between(self.inputs, runs.X, runs.failed, space.device):
            space = space.avoiding(crashes.chance)
        candidates = space.candidates(max(512, 8 * q))
        if len(runs.X) >= self.n_init // 2 and runs.all_equal:
            far = space.allowed(self._further_out(len(runs.tried), len(candidates), rng))
            candidates = torch.cat([candidates, far])
        return torch.cat([X, space.farthest(candidates, q - len(X))])

    def _further_out(self, runs: int, n: int, rng: np.random.Generator) -> Tensor:
        """Points on a shell that widens with each run, for an output that is flat so far."""
        if (normal := self.inputs.normal_space) is None:
            return self.inputs.sample(16 * n, rng)
        radius = min((4.0 if self.wide else 3.0) + _OUTWARDS * (runs - self.n_init), _FURTHEST)
        return normal.shell(radius, n, rng)

    def count_repeats(self, X: Tensor, runs: Runs) -> int:
        return int((~self.space.excluding(runs.tried).is_new(X)).sum())
