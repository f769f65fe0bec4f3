"""A study's runs as a table, which `tell` reads back."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..journal.records import Finished, Point
from ..journal.replay import Run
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


def finished_csv(runs: Iterable[Finished], inputs: Sequence[str], outputs: Sequence[str]) -> str:
    rows = ([*x, *(outcome.y.get(name, "failed") for name in outputs)] for _, x, outcome in runs)
    return to_csv([[*inputs, *outputs], *rows])


def run_table(
    runs: Mapping[int, Run],
    pending: Mapping[int, Point],
    inputs: Sequence[str],
    outputs: Sequence[str],
    failed: Any,
) -> list[list[Any]]:
    """The header, then rows by number. An output is `failed` if it was sought, and else None."""
    number, *notes = (unused(word, [*inputs, *outputs]) for word in ("run", "status", "cause"))
    rows: list[list[Any]] = [
        [n, *x, *[None] * len(outputs), "pending", ""] for n, x in pending.items()
    ]
    for n, run in runs.items():
        values = [run.y.get(name, failed if run.has_failed else None) for name in outputs]
        count = sum(name in run.y for name in outputs)
        status = "ok" if count == len(outputs) else "partial" if count else "failed"
        rows.append([n, *run.x, *values, status, run.cause or ""])
    return [[number, *inputs, *outputs, *notes], *sorted(rows, key=lambda row: row[0])]
