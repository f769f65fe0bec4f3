"""The commands that print a study as CSV."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import UserError, count, spans
from ..tables.sheets import read_sheet, to_csv
from .messages import note

if TYPE_CHECKING:
    from ..study.study import Study

_MOST_ROWS = 100_000


def print_rows(rows: list[list[Any]]) -> None:
    """Whole numbers have no decimal point."""

    def plain(x: Any) -> Any:
        return int(x) if isinstance(x, float) and x.is_integer() and abs(x) < 1e15 else x

    print(to_csv([plain(x) for x in row] for row in rows), end="")


def print_runs(study: "Study") -> None:
    from ..study.listing import run_table

    known = study._known
    print_rows(run_table(known.runs, known.pending, study.names, study._outputs.names, "failed"))


def print_predictions(study: "Study", file: Path, outputs: list[str], decimal: str | None) -> None:
    from ..study.listing import unused

    inputs, names = study._inputs, [study._outputs.name_of(name) for name in outputs]
    sheet = read_sheet(
        file, study.names, decimal, _MOST_ROWS, inputs.constants, inputs.units, keep_others=True
    )
    if not sheet.rows:
        raise UserError(f"{file} has no rows below its header.")
    rows = [
        [
            inputs.constants[name]
            if name in inputs.constants and not row[1][i]
            else sheet.finite(row, i).value
            for i, name in enumerate(study.names)
        ]
        for row in sheet.rows
    ]
    header = [*study.names, *(name for name, _ in sheet.others)]
    columns = [list(cells) for _, cells in sheet.others]
    result, outside = study.result(), [False] * len(rows)
    for name in dict.fromkeys(names or study._question.needs):
        found = result.predict(rows, name)
        header += [unused(f"{name} {part}", header) for part in ("predicted", "low", "high")]
        columns += [x.tolist() for x in (found.mean, found.low, found.high)]
        outside = found.outside | outside
    flags = ["yes" if flag else "no" for flag in outside]
    body = ([*x, *rest] for x, *rest in zip(rows, *columns, flags, strict=True))
    print_rows([[*header, unused("outside", header)], *body])
    for doubt in result.warnings:
        note(f"Warning: {doubt}")
    if lines := [line for (line, _), flag in zip(sheet.rows, outside, strict=True) if flag]:
        note(
            f"Warning: the runs do not cover {count(len(lines), 'row')} of {file}, at line "
            f"{', '.join(spans(lines)):.200}. Even the band is a guess there; run those inputs."
        )
