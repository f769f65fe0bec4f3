"""The level at which each run is made. Points are on the CPU, and models on their device."""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import count
from ..inputs.columns import Columns
from ..inputs.distributions import Inputs
from ..inputs.levels import Levels
from ..inputs.space import Space
from ..models.leave_one_out import misses
from ..models.moments import Moments
from ..models.regions import Region, among
from ..models.runs import Runs
from ..models.surrogate import Surrogate

_TARGETS = 128
# Only fine runs can expose a coarse level. Each after the first two permits coarse runs that cost
# this many of it; and one counts as at least that share of it, which keeps the models small.
_CREDIT, _LEAST_SHARE = 2.0, 1 / 20
# The most chance of losing a coarse run.
_RISK = 0.3
# A coarse run is wild if the others miss it by this many of the outputs' standard deviations.
_WILD = 2.5
# A fine run is aside from the answer if another would tell this many times more of it.
_ASIDE = 2.0
# For the rounding errors in sums of costs, as a share of the dearest.
_SLACK = 1e-9


class Guide(NamedTuple):
    """What decides the levels of a goal's runs."""

    models: Sequence[Moments]  # on their own scales
    where: Tensor  # `m x d` points that decide the answer
    exact: int  # how many of the first rows must be at the finest level


class Loss(NamedTuple):
    """Where a coarse level crashes or gives a sentinel value. Points are at the finest level."""

    runs: Tensor
    region: Region | None  # None if that level has had no other runs

    def is_tried(self, fine: Tensor) -> bool:
        """Whether any of those runs at the finest level lies there too."""
        if self.region is None or among(fine, self.runs).any():
            return True
        return bool(self.region.holds(fine).any())


def _levelled(models: Sequence[Moments]) -> list[Moments]:
    return [own for own in dict.fromkeys(models) if own.prior.levels]


def _unexplained(model: Moments) -> Tensor:
    """Its wild coarse runs, on the CPU. One with a noise of its own stands for a bound."""
    assert model.prior.levels is not None
    flags = misses(model, None).abs() > _WILD * model.y.std()
    flags &= ~model.prior.levels.is_finest(model.X) & (
        model.train_noise <= model.noise + model.floor
    )
    return model.X[flags].cpu()


def _falls(models: Sequence[Moments], held: Tensor, targets: Tensor, X: Tensor) -> Tensor:
    """What a run at each row of `X` takes from the targets' variances, over the outputs' own."""
    total = torch.zeros_like(X[:, 0])
    for own in models:
        levels = own.prior.levels
        assert levels is not None
        ahead = own.given_pending(held[levels.holds(held)])
        points, runs = ahead.project_sample(targets), ahead.project_sample(X)
        left = runs.variance + ahead.noise
        fall = ahead.covariance(runs, points).square().sum(1) / left.maximum(ahead.floor)
        total += fall * (levels.holds(X) & (left > ahead.floor)) / own.y.var().clamp_min(1e-300)
    return total


class Spender:
    def __init__(self, inputs: Inputs, levels: Levels, least_runs: int) -> None:
        self.inputs, self.levels, self.least_runs = inputs, levels, least_runs
        self.space = Space.of(inputs, 0)

    def left(self, funds: float, X: Tensor) -> float:
        """After those runs."""
        return funds - float(self.levels.cost(X).sum())

    def affordable(self, X: Tensor, funds: float) -> Tensor:
        """The first rows."""
        return X[self.levels.cost(X).cumsum(0) <= funds + _SLACK * self.levels.costs[-1]]

    def _in_fine_runs(self, funds: float) -> float:
        return funds / self.levels.costs[-1] + _SLACK

    def _open(self, tried: Tensor, funds: float) -> list[int]:
        """The coarse levels at which one more run may be made."""
        levels, left = self.levels, self._in_fine_runs(funds)
        shares = tried.new_tensor(levels.costs[:-1]) / levels.costs[-1]
        counts, counted = levels.counts(tried).double(), shares.clamp_min(_LEAST_SHARE)
        credit = _CREDIT * (counts[-1] - 2) - counts[:-1] @ counted + _SLACK
        # What can never buy a fine run needs no credit. The last fine run is kept for the end.
        flags = (counted <= credit) | ((left < 2) & (counted <= credit + 2))
        return (flags & (shares <= (left - 1 if left >= 1 else left))).nonzero()[:, 0].tolist()

    def completed(self, X: Tensor, filling: Tensor, runs: Runs, funds: float) -> Tensor:
        """Both, as far as funds go. Space is filled coarsely while the first fine runs are due."""
        levels, held = self.levels, torch.cat([runs.pending, X])
        done, whole, funds = runs.at_finest(levels).distinct, funds, self.left(funds, X)
        for x in filling[:, None]:
            is_waiting = done < self.least_runs <= done + levels.counts(held)[-1]
            if is_waiting and 0 in self._open(runs._replace(pending=held).tried, funds):
                x = levels.moved(x, 0)
            held, funds = torch.cat([held, x]), self.left(funds, x)
        return self.affordable(held[len(runs.pending) :], whole)

    def losses(self, runs: Runs, surrogates: Sequence[Surrogate]) -> dict[int, Loss]:
        """By rank, of the coarse levels that are in use."""
        levels, each = self.levels, [own.coarse for own in surrogates if own.coarse is not None]
        usable, found = torch.stack([own.usable for own in each]).all(0), {}
        good, bad = each[0].X[usable], torch.cat([runs.failed, each[0].X[~usable]])
        for rank in sorted({rank for own in each for rank in own.helpful}):
            outside, inside = (levels.moved(X[levels.ranks(X) == rank]) for X in (good, bad))
            if len(inside):
                region = Region.between(self.inputs, outside, inside, torch.device("cpu"))
                found[rank] = Loss(inside, region)
        return found

    def _at_level(self, rank: int) -> str:
        name = [self.inputs.names[self.levels.column]]
        return Columns.of(self.inputs).assigned([self.levels.values[rank]], name)

    def _wild(self, models: Sequence[Moments], fine: Tensor) -> Tensor:
        """The coarse runs that no others explain, and that have no `fine` one at their place."""
        X = torch.cat([fine[:0], *(_unexplained(own) for own in _levelled(models))]).unique(dim=0)
        return X[self.space.excluding(fine).may_run(self.levels.moved(X)[:, None])[:, 0]]

    def is_checked(self, runs: Runs, models: Sequence[Moments]) -> bool:
        """Whether an answer may stop a study: not before fine runs have been chosen for it."""
        fine = runs.at_finest(self.levels)
        is_enough = not _levelled(models) or fine.distinct >= self.least_runs + 2
        return is_enough and not len(self._wild(models, fine.tried))

    def warnings(
        self, runs: Runs, surrogates: Sequence[Surrogate], moot: Collection[int]
    ) -> Iterator[str]:
        """`moot` are the outputs whose models do not matter to the answer."""
        fine, models = runs.at_finest(self.levels), [own.moments for own in surrogates]
        if _levelled(models) and fine.distinct <= self.least_runs:
            yield (
                f"Only {fine.distinct} runs are at the dearest level, too few to show how the "
                "coarse ones err where the answer is. Raise the budget by two of them or more."
            )
        for rank, loss in self.losses(runs, surrogates).items():
            if not loss.is_tried(fine.tried):
                yield (
                    f"{count(len(loss.runs), 'run')} at {self._at_level(rank)} failed or gave a "
                    "sentinel value, where the dearest level has no run. The answer takes it to "
                    "work there; make a run to check."
                )
        for x in self._wild([x for i, x in enumerate(models) if i not in moot], fine.tried)[:1]:
            yield (
                f"The coarse run at {Columns.of(self.inputs).assigned(x.tolist())} is far from "
                "what the others predict, and the answer believes it. Run the dearest level there; "
                "or if it is a glitch, retract it."
            )

    def allotted(
        self, X: Tensor, runs: Runs, guide: Guide, losses: dict[int, Loss], funds: float
    ) -> Tensor:
        """The goal's runs, each made coarse if that tells more for its cost, while funds last."""
        levels, held = self.levels, runs.pending
        for row, x in enumerate(X.split(1)):
            ahead, left = runs._replace(pending=held), self._in_fine_runs(funds)
            fine = ahead.at_finest(levels).tried
            # Is the finest level lost there too, or as wild?
            lost = [loss.runs for loss in losses.values() if not loss.is_tried(fine)]
            doubts = torch.cat([*lost, levels.moved(self._wild(guide.models, fine))])
            if len(doubts) and left >= 2:
                x = doubts[:1]
            elif row >= guide.exact or left < 1:
                x = self._best(x, ahead, guide, losses, funds)
            # The last fine run waits for the coarse ones, which the goal took for fine.
            if left < 2 and levels.is_finest(x) and not levels.is_finest(held).all():
                break
            x = self.affordable(x, funds)
            held, funds = torch.cat([held, x]), self.left(funds, x)
        return held[len(runs.pending) :]

    def _best(
        self, x: Tensor, runs: Runs, guide: Guide, losses: dict[int, Loss], funds: float
    ) -> Tensor:
        """The fine run `1 x d`, or one that is worth more at its place or at a target."""
        levels, models = self.levels, _levelled(guide.models)
        if not models:
            return x
        where = guide.where[:: max(len(guide.where) // _TARGETS, 1)].cpu()
        targets, places = torch.cat([x, where]), torch.cat([x, where[self.inputs.offers(where)]])
        each = [places[1:]]
        for rank in self._open(runs.tried, funds):
            region = losses[rank].region if rank in losses else None
            safe = places if region is None else places[region.chance(places) < _RISK]
            each.append(levels.moved(safe, rank))
        C, tried = torch.cat(each), runs.failed if any(x.noisy for x in models) else runs.tried
        C = torch.cat([x, C[self.space.excluding(tried).may_run(C[:, None])[:, 0]]])
        here = (t.to(guide.where.device) for t in (runs.pending, targets, C))
        worth, is_fine = _falls(models, *here).cpu() / levels.cost(C), levels.is_finest(C)
        # What is too little for a further fine run is not worth keeping.
        is_better = ~is_fine & (worth > worth[0] * (1 if self._in_fine_runs(funds) >= 2 else 0.01))
        # The goal may have had reasons for the place that the targets do not show.
        is_there = is_better & (levels.moved(C) == x).all(1)
        # But if it spent every fine run far from them, none would check the answer.
        is_check = is_fine & (worth > _ASIDE * worth[0]) & (levels.counts(runs.tried)[-1] % 2 == 1)
        flags = next((flags for flags in (is_there, is_better) if flags.any()), is_check)
        return C[(worth * flags).argmax()][None]
