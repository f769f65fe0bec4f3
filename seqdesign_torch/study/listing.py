"""A study's runs as a table, which `tell` reads back."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..inputs.columns import Columns
from ..journal.records import Finished, Point
from ..journal.replay import Run
from ..simulators.seeds import SEED
from ..tables.sheets import to_csv, unused


@dataclass(frozen=True)
class Unsaved:
    """Finished runs that are not in the journal.

    Attributes:
        reason: why the write failed.
        csv: the runs, as the text of a file that `Study.tell_csv` reads.
    """

    reason: str
    csv: str


def finished_csv(runs: Iterable[Finished], inputs: Columns, outputs: Sequence[str]) -> str:
    rows = []
    for _, x, outcome in runs:
        lacking = "failed" if outcome.cause or not outcome.y else None
        rows.append([*inputs.written(x).values(), *(outcome.y.get(k, lacking) for k in outputs)])
    return to_csv([[*inputs.names, *outputs], *rows])


def run_table(
    runs: Mapping[int, Run],
    pending: Mapping[int, Point],
    inputs: Columns,
    outputs: Sequence[str],
    failed: Any,
    seeds: Mapping[int, int] | None = None,
) -> list[list[Any]]:
    """The header, then rows by number. An output is `failed` if it was sought, and else None."""
    names, rows = [*inputs.names, *outputs], {}
    for n, x in pending.items():
        rows[n] = [*inputs.written(x).values(), *[None] * len(outputs), "pending", ""]
    for n, run in runs.items():
        values = [run.y.get(name, failed if run.has_failed else None) for name in outputs]
        count = sum(name in run.y for name in outputs)
        status = "ok" if count == len(outputs) else "partial" if count else "failed"
        rows[n] = [*inputs.written(run.x).values(), *values, status, run.cause or ""]
    number, *notes = (unused(word, names) for word in ("run", "status", "cause"))
    if seeds:
        notes.append(unused(SEED, names))
        rows = {n: [*row, seeds.get(n)] for n, row in rows.items()}
    return [[number, *names, *notes], *([n, *rows[n]] for n in sorted(rows))]
