"""A study's runs as a table, which `tell` reads back."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from ..inputs.naming import folded
from ..journal.records import Point
from ..journal.replay import Run


def unused(name: str, taken: Collection[str]) -> str:
    """A heading of ours, which must not be read as one of the user's."""
    return unused(f"{name}_", taken) if folded(name) in map(folded, taken) else name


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
