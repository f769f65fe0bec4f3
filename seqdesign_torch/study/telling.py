"""What told rows are to a study: answers to pending runs, runs that it knows, or new ones."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, repeat
from typing import Any, NamedTuple

import numpy as np

from ..errors import runs_named, warn
from ..inputs.distributions import Inputs
from ..inputs.naming import check_rows_agree, is_summary
from ..journal.records import Finished, Point
from ..journal.replay import Replay
from ..simulators.base import Outcome
from ..simulators.outputs import Outputs
from ..simulators.seeds import SEED
from ..tables.curves import Value, are_close, is_finite
from ..tables.numbers import Reading, side_of


class Row(NamedTuple):
    x: Point
    y: Mapping[str, Value]  # the outputs that it gives; NaN for a failure
    cause: str | None
    at: Sequence[int]  # the runs that have its inputs, the most exact first
    slack: Mapping[str, Any] = {}  # how far rounding may have moved each output
    is_named: bool = False  # whether its seed showed which run it is

    def agrees(self, y: Mapping[str, Value], names: Collection[str] | None = None) -> bool:
        """Whether it says the same as a run's outputs, of `names` or of all that it gives."""
        return all(
            are_close(x, y[name], self.slack.get(name, 0.0)) and side_of(x) == side_of(y[name])
            if name in y
            else not is_finite(x)
            for name, x in self.y.items()
            if names is None or name in names
        )

    def completes(self, y: Mapping[str, Value]) -> bool:
        added = any(is_finite(x) for name, x in self.y.items() if name not in y)
        return bool(y) and added and self.agrees(y, y.keys())

    def over(self, y: Mapping[str, Value]) -> Outcome:
        """A run's outputs, with those that this row changes."""
        changed = {name: x for name, x in self.y.items() if not self.agrees(y, [name])}
        return Outcome.of_values({**y, **changed}, self.cause)


@dataclass
class Sorted:
    """For each kind of row, from its index to the number of its run."""

    rows: Sequence[Row]
    settled: dict[int, int] = field(default_factory=dict)
    known: dict[int, int] = field(default_factory=dict)
    withdrawn: dict[int, int] = field(default_factory=dict)  # known, but no longer counted
    corrected: dict[int, int] = field(default_factory=dict)
    rivals: dict[int, list[int]] = field(default_factory=dict)  # at the inputs of a new row
    ties: Collection[int] = ()  # rows that equal earlier runs, but may do so by chance

    @property
    def added(self) -> list[int]:
        """The rows that become finished runs."""
        skipped = {*self.known, *self.withdrawn, *self.corrected}
        return [i for i in range(len(self.rows)) if i not in skipped]

    @property
    def imported(self) -> list[int]:
        """Those of them that were not asked for."""
        return [i for i in self.added if i not in self.settled]

    def finished(self, known: Replay) -> list[Finished]:
        runs = []
        for i in self.added:
            row, number = self.rows[i], self.settled.get(i)
            x = row.x if number is None else known.pending[number]
            runs.append(Finished(number, x, Outcome.of_values(row.y, row.cause)))
        return runs

    def corrections(self, known: Replay) -> dict[int, Outcome]:
        return {n: self.rows[i].over(known.runs[n].y) for i, n in self.corrected.items()}


def sort_rows(
    rows: Sequence[Row],
    known: Replay,
    earlier: Collection[int],
    *,
    handed_out: Collection[int] = (),
    replace: bool = False,
    stochastic: Collection[str] = (),
) -> Sorted:
    """Pair rows with runs, one for one, so that true repeats all count.

    Only the runs in `earlier` may be what a row is telling again. But `stochastic` outputs of few
    digits tie by chance, so those are told again only if all rows are, or all runs.
    """
    told = _paired(rows, known, earlier, handed_out, replace)
    ties = {i for i in told.known if not rows[i].is_named}
    values: list[Any] = [x for i in ties for name, x in rows[i].y.items() if name in stochastic]
    if replace or not values or any(abs(float(f"{x:.4g}") - x) > 0 for x in values):
        return told
    anew = _paired(rows, known, earlier, handed_out, replace, new=ties)
    if not anew.imported:  # they all answer pending runs
        return anew
    if len(told.known) < len(rows) and len(told.known) < len(known.runs):
        told = anew
    told.ties = ties
    return told


def _paired(
    rows: Sequence[Row],
    known: Replay,
    earlier: Collection[int],
    handed_out: Collection[int],
    replace: bool,
    new: Collection[int] = (),
) -> Sorted:
    """The `new` rows are not told again, whatever they equal."""
    told, free, taken = Sorted(rows), dict(enumerate(rows)), set()
    runs, former = known.runs, defaultdict(list)
    for number, run in known.withdrawn:
        former[number].append(run.y)

    def pair(kind: dict[int, int], fits: Callable[[Row, int], bool]) -> None:
        for first_choice in (True, False):
            for i, row in [x for x in free.items() if kind is not told.known or x[0] not in new]:
                at = row.at[:1] if first_choice else row.at
                number = next((n for n in at if n not in taken and fits(row, n)), None)
                if number is not None:
                    kind[i] = number
                    taken.add(number)
                    del free[i]

    def is_old(row: Row, n: int) -> bool:
        return n in runs and (replace or n in earlier) and row.agrees(runs[n].y)

    pair(told.settled, lambda row, n: n in known.pending and n in handed_out)
    pair(told.known, is_old)
    if not replace:
        pair(told.withdrawn, lambda row, n: n in earlier and any(map(row.agrees, former[n])))
    pair(told.settled, lambda row, n: n in known.pending)
    pair(told.corrected, lambda row, n: n in runs and row.completes(runs[n].y))
    told.rivals = {
        i: [n for n in row.at if n in runs and n not in taken] for i, row in free.items()
    }
    if replace:
        pair(told.corrected, lambda row, n: n in runs)
    told.rivals = {i: numbers for i, numbers in told.rivals.items() if numbers}
    return told


def undecided(told: Sorted) -> tuple[int, list[int]] | None:
    """A row that would correct a run, but might as well mean another; and those runs."""
    replaced = set(told.corrected.values())
    return next(
        ((i, at) for i, at in told.rivals.items() if i in told.corrected and set(at) - replaced),
        None,
    )


def points_of(known: Replay) -> dict[int, Point]:
    """Of every run that a row may be about."""
    runs = (*known.runs.items(), *known.withdrawn)
    return {**known.pending, **{number: run.x for number, run in runs}}


def rows_of(X: Any, Y: Any, causes: Any, inputs: Inputs, outputs: Outputs) -> list[Row]:
    """The checked rows, not yet placed `at` any run."""
    index = X.index if hasattr(X, "columns") and hasattr(X, "iloc") else ()
    for label in (label for label in index if isinstance(label, str) and is_summary(label)):
        raise ValueError(f"X has a row labelled {label!r}, which is not a run; drop it.")
    points = inputs.points(X, "X", are_runs=True).tolist()
    given = outputs.read(Y, len(points), "Y")
    check_rows_agree(X=X, Y=Y, causes=causes)
    if causes is None:
        causes = [None] * len(points)
    elif hasattr(causes, "iloc"):  # where a missing text is NaN
        causes = [cause if isinstance(cause, str) else None for cause in causes]
    if (
        isinstance(causes, str)
        or not hasattr(causes, "__len__")
        or len(causes) != len(points)
        or not all(cause is None or isinstance(cause, str) for cause in causes)
    ):
        raise ValueError(
            f"causes must be a list of {len(points)} entries, a string or None for each row of X; "
            f"got {causes!r:.200}."
        )
    if given.note:
        warn(f"{given.note}. Only the outputs that it has are recorded.")
    for fault in dict.fromkeys(filter(None, (curve_fault(y) for y in given.rows))):
        warn(f"In Y, {fault}. That is recorded as a failure; to correct it, tell it with replace.")
    return [
        Row(tuple(x), y, None if all(map(is_finite, y.values())) else cause, ())
        for x, y, cause in zip(points, given.rows, causes, strict=True)
    ]


def curve_fault(y: Mapping[str, Value]) -> str | None:
    """What is wrong with a told curve, unless it was told as failed."""
    return next((x.note for x in y.values() if isinstance(x, Reading)), None)


def placed(rows: Sequence[Row], points: Mapping[int, Point]) -> list[Row]:
    """With the runs whose inputs each row equals, exactly or as rounded to float32."""
    numbers_at: dict[Point, dict[int, None]] = defaultdict(dict)
    with np.errstate(over="ignore"):
        for dtype in (np.float64, np.float32):
            for number, x in points.items():
                numbers_at[tuple(np.array(x, dtype=dtype).tolist())][number] = None
    return [row._replace(at=list(numbers_at.get(row.x, ()))) for row in rows]


def named(rows: Sequence[Row], seeds: Iterable[Any], known: Replay) -> list[Row]:
    """Among the runs at its inputs, a row that has the seed of one is about that one alone."""
    numbers = {str(seed): number for number, seed in known.seeds.items()}
    found = (numbers.get(str(seed).removesuffix(".0"), -1) for seed in chain(seeds, repeat(None)))
    return [
        row._replace(at=[number], is_named=True) if number in row.at else row
        for row, number in zip(rows, found, strict=False)
    ]


def seeds_in(X: Any) -> list[Any]:
    """The column of a frame or a dict, if it has one."""
    has_one = hasattr(X, "keys") and SEED in X
    return np.ravel(X[SEED]).tolist() if has_one else []


def tie_words(told: Sorted, cure: str) -> list[str]:
    """`cure` says how to add rows that were skipped."""
    if not told.ties:
        return []
    said = f"Rows that equal earlier runs, as a stochastic output may by chance: {len(told.ties)}."
    if told.known.keys() >= set(told.ties):
        return [f"{said} They were skipped as told before. If they are new runs, {cure}."]
    return [f"{said} They count as new, like the others. If they were told before, retract them."]


def remarks_on(told: Sorted, inputs: Inputs, earlier: Collection[int]) -> Iterator[str]:
    """Warnings on rows that were told from Python."""
    imported = told.imported
    X = inputs.bounds.new_tensor([told.rows[i].x for i in imported]).reshape(-1, inputs.dim)
    if len(outside := (~inputs.admits(X)).nonzero()[:, 0]):
        yield (
            f"{len(outside)} of the {len(imported)} imported runs lie outside the range or "
            f"{'constraints' if inputs.constraints else 'distribution'} of the inputs: in row "
            f"{imported[outside[0]]}, {inputs.outside(X[outside[0]])}. They are recorded; check "
            f"their units, and that the columns are in the order {', '.join(inputs.names)}."
        )
    yield from tie_words(told, "pass repeats=True")
    if told.withdrawn:
        yield (
            f"X and Y hold {runs_named(told.withdrawn.values())} as before a retraction or "
            "correction. That is not undone; to undo it, pass replace=True."
        )
    edited = {n for i in imported for n in told.rivals.get(i, ()) if n in earlier}
    if edited and told.known and not told.ties:
        yield (
            f"Most likely these runs were told before, but {runs_named(edited)} then had other "
            "outputs. Both versions count now; if this is a correction, retract the earlier."
        )
