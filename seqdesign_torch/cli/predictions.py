"""What the predict command prints."""

from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import UserError, count, spans
from ..inputs.columns import Columns
from ..inputs.naming import headings
from ..simulators.outputs import Outputs
from ..tables.sheets import read_sheet, to_csv, unused
from .messages import note

if TYPE_CHECKING:
    from ..study.study import Study

_MOST_ROWS = 100_000


def print_predictions(
    study: "Study", inputs: Columns, file: Path, outputs: list[str], decimal: str | None
) -> None:
    own = Outputs.of(study.outputs or None, study.names)
    names = [own.name_of(name) for name in outputs]
    known = inputs.constants, inputs.units
    sheet = read_sheet(
        file, study.names, decimal, _MOST_ROWS, *known, keep_others=True, texts=inputs.labels
    )
    if not sheet.rows:
        raise UserError(f"{file} has no rows below its header.")
    rows = [[x.value for x in sheet.point(row, inputs)] for row in sheet.rows]
    finest = {inputs.names.index(name): inputs.constants[name] for name in inputs.levels}
    rows = [[finest.get(i, x) for i, x in enumerate(row)] for row in rows]
    header = [*study.names, *(name for name, _ in sheet.others)]
    columns = [list(cells) for _, cells in sheet.others]
    result, outside = study.result(), [False] * len(rows)
    for name in dict.fromkeys(names or result.models or ()):
        found = result.predict(rows, name)
        parts = {key: x for key, x in vars(found).items() if key != "outside"}
        titles = ["predicted", *(key.replace("_", " ") for key in list(parts)[1:])]
        for title, x in zip(titles, parts.values(), strict=True):
            header += headings(unused(f"{name} {title}", header), (result.sizes or {}).get(name))
            columns += x.reshape(len(rows), -1).T.tolist()
        outside = found.outside | outside
    flags = ["yes" if flag else "no" for flag in outside]
    body = (
        [*inputs.written(x).values(), *rest] for x, *rest in zip(rows, *columns, flags, strict=True)
    )
    print(to_csv([[*header, unused("outside", header)], *body], integers=True), end="")
    for warning in result.warnings:
        note(f"Warning: {warning}")
    if lines := [line for (line, _), flag in zip(sheet.rows, outside, strict=True) if flag]:
        note(
            f"Warning: the runs do not cover {count(len(lines), 'row')} of {file}, at line "
            f"{', '.join(spans(lines)):.200}. Even the band is a guess there; run those inputs."
        )
