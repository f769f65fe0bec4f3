"""What a result says of a fidelity: where the budget went, and how well the levels agree."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..errors import count
from ..inputs.columns import Columns
from ..inputs.distributions import Inputs
from ..inputs.labels import Label
from ..inputs.naming import listed
from ..models.agreement import at_places
from ..models.curves import CurveSurrogate
from ..models.surrogate import Surrogate


@dataclass(frozen=True)
class Agreement:
    """One output at a coarse level and at the dearest, at the places of the dearest's runs.

    Attributes:
        is_used: whether the output's model has that level's runs.
        correlation: of the two; NaN if either is constant.
        difference: the root mean square of coarse minus fine, in the output's units.
        coarse, fine: `n`, or `n x size` for a curve.
        was_run: `n` flags. At the other places, `coarse` is interpolated from its level's runs.
    """

    is_used: bool
    correlation: float
    difference: float
    coarse: Tensor
    fine: Tensor
    was_run: Tensor


@dataclass(frozen=True)
class LevelSummary:
    """One level of a `Fidelity`.

    Attributes:
        runs, failed: its finished runs, and how many of those failed.
        spent: their cost.
        is_used: False if it was dropped from the model of every output.
        agreement: by output. The dearest level has none.
    """

    value: Label
    runs: int
    failed: int
    spent: float
    is_used: bool
    agreement: Mapping[str, Agreement]


def _agreement(own: Surrogate, rank: int) -> Agreement:
    coarse, levels = own.coarse, own.inputs.levels
    assert coarse is not None
    assert levels is not None
    rows = coarse.usable & (levels.ranks(coarse.X) == rank)
    fine = own.values if isinstance(own, CurveSurrogate) else own.y[:, None]
    kept = torch.ones(len(fine), dtype=torch.bool, device="cpu")
    for sentinel, _ in own.sentinels:
        kept &= ~sentinel.rows
    fine = fine.cpu()[kept]
    found, was_run = at_places(own.inputs, coarse.X[rows], coarse.Y[rows], own.X.cpu()[kept])
    known = found.isfinite().all(1)
    found, fine = found[known], fine[known]
    # A curve's own shape is no sign of agreement.
    a, b = (Y - Y.mean(0) for Y in (found, fine))
    return Agreement(
        rank in coarse.helpful,
        float((a * b).sum() / (a.norm() * b.norm())),
        float((found - fine).square().mean().sqrt()),
        found.squeeze(1),
        fine.squeeze(1),
        was_run[known],
    )


def summaries(
    inputs: Inputs, surrogates: Mapping[str, Surrogate], X: Tensor, failed: Tensor
) -> list[LevelSummary]:
    """From the cheapest level to the dearest, given the runs that succeeded and that failed."""
    levels = inputs.levels
    assert levels is not None
    name, columns, found = inputs.names[levels.column], Columns.of(inputs), []
    for rank, (value, cost) in enumerate(zip(levels.values, levels.costs, strict=True)):
        good, bad = (int((levels.ranks(x) == rank).sum()) for x in (X, failed))
        each = {k: _agreement(own, rank) for k, own in surrogates.items() if rank < levels.top}
        is_used = not each or any(x.is_used for x in each.values())
        label = columns.written([value], [name])[name]
        found.append(LevelSummary(label, good + bad, bad, (good + bad) * cost, is_used, each))
    return found


def _how_well(own: Agreement, unit: str) -> str:
    if not math.isfinite(own.difference):
        return "too few runs to compare"
    alike = f"correlation {own.correlation:.3f}, " if math.isfinite(own.correlation) else ""
    return f"{alike}typical difference {own.difference:.2g}{unit}"


def level_lines(
    name: str, levels: Sequence[LevelSummary], units: Mapping[str, str], named: bool
) -> Iterator[str]:
    """`units` has those of the outputs, each with its space."""
    total = sum(level.spent for level in levels)
    for level in levels:
        failed = f", of which {level.failed} failed" if level.failed else ""
        words = [f"{count(level.runs, 'run')}{failed}, {level.spent / total:.0%} of the cost"]
        words += [
            f"{f'{output}: ' if named else ''}{_how_well(own, units[output])}"
            for output, own in level.agreement.items()
            if level.runs
        ]
        dropped = [output for output, own in level.agreement.items() if not own.is_used]
        if not level.agreement:
            words.append("the answer is about this level")
        elif dropped and level.runs > level.failed:
            whose = f" for {listed(dropped)}" if level.is_used else ""
            words.append(f"dropped{whose}, since it did not help to predict the dearest level")
        yield f"{name} = {level.value}: {'; '.join(words)}"
