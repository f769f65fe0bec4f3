"""A study's runs as a table, which `tell` reads back."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from ..inputs.columns import Columns
from ..journal.records import Finished, Point
from ..journal.replay import Run
from ..simulators.outputs import Outputs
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


def finished_csv(runs: Iterable[Finished], inputs: Columns, outputs: Outputs) -> str:
    rows = []
    for _, x, outcome in runs:
        lacking = "failed" if outcome.cause or not outcome.y else None
        rows.append([*inputs.written(x).values(), *outputs.cells(outcome.y, lacking)])
    return to_csv([[*inputs.names, *outputs.headings], *rows])


def run_table(
    runs: Mapping[int, Run],
    pending: Mapping[int, Point],
    inputs: Columns,
    outputs: Outputs,
    failed: Any,
    seeds: Mapping[int, int] | None = None,
    curves: bool = True,
) -> list[list[Any]]:
    """The header, then rows by number. An output is `failed` if it was sought, and else None."""
    shown = outputs._replace(
        names=tuple(k for k in outputs.names if curves or k not in outputs.sizes)
    )
    names, rows = [*inputs.names, *shown.headings], {}
    for n, x in pending.items():
        rows[n] = [*inputs.written(x).values(), *shown.cells({}, None), "pending", ""]
    for n, run in runs.items():
        values = shown.cells(run.y, failed if run.has_failed else None)
        count = sum(name in run.y for name in outputs.names)
        status = "ok" if count == len(outputs.names) else "partial" if count else "failed"
        rows[n] = [*inputs.written(run.x).values(), *values, status, run.cause or ""]
    number, *notes = (unused(word, names) for word in ("run", "status", "cause"))
    if seeds:
        notes.append(unused(SEED, names))
        rows = {n: [*row, seeds.get(n)] for n, row in rows.items()}
    return [[number, *names, *notes], *([n, *rows[n]] for n in sorted(rows))]
