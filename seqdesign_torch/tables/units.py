"""The row of units that a sheet may have under its header."""

import re
import unicodedata
from collections.abc import Mapping, Sequence

from ..errors import UserError, warn
from .numbers import is_number

_WRAPPED = re.compile(r"\((.*)\)|\[(.*)\]|(?:in |/ ?)(.+)")


def _bare(cell: str) -> str:
    """Without brackets; empty for a dash. Case counts, as in mW and MW."""
    text = unicodedata.normalize("NFKC", cell).strip()
    inside = _WRAPPED.fullmatch(text)
    return (inside[inside.lastindex or 0] if inside else text).strip(" -–—")


def _is_something_else(text: str) -> bool:
    comment = len(text) > 20 or len(text.split()) > 3 or text.startswith("#")
    return comment or text in ("1", "NA", "na") or text.casefold() in ("failed", "n/a")


def is_row_of_units(
    cells: Sequence[str], names: Sequence[str], units: Mapping[str, str], where: str, at_top: bool
) -> bool:
    """Whether it gives any of `units`, and no run. One that contradicts them is refused.

    Further down than `at_top`, a word may as well be a label, so there it only draws a warning.
    """
    # A ratio's unit may be written as 1.
    if not units or any(cell != "1" and is_number(cell) for cell in cells):
        return False
    given = {name: _bare(cell) for name, cell in zip(names, cells, strict=True) if name in units}
    words = {name: x for name, x in given.items() if x and not _is_something_else(x)}
    wrong = [name for name, x in words.items() if x != _bare(units[name])]
    some_agree = len(wrong) < len(words)
    for name in wrong:
        said = (
            f"{where}: {name} is given in {words[name]!r}, but the study has it in {units[name]!r}."
        )
        if at_top or some_agree:
            raise UserError(
                f"{said} Convert the column and correct this row; or if it is no row of units, "
                "delete it."
            )
        warn(f"{said} If that is the unit of the rows below, convert them.")
    return some_agree
