"""Numbers as programs print them and as spreadsheets save them."""

import math
import re
from typing import Any, NamedTuple, Self

# Fortran writes D for E, and drops the letter before an exponent of three digits.
_DIGITS = r"(?:\d+\.?\d*|\.\d+)"
_PLAIN = re.compile(rf"([+-]?{_DIGITS})(?:[EeDdQq]([+-]?\d{{1,4}})|([+-]\d{{3}}))?", re.ASCII)
_NOT_FINITE = r"(?i:nan(?:\(\w*\))?|inf(?:inity)?|1\.\#(?:inf|ind|qnan)\d*)"
# NaN counts as a number here, or a run that diverged would give the number before it.
NUMBER_IN_TEXT = re.compile(
    rf"(?<![\w.])[+-]?(?:{_NOT_FINITE}\b|\d*\.\d+[+-]\d{{3}}\b|{_DIGITS}(?:[EeDdQq][+-]?\d+)?)"
)
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(?:[, '’]\d{3})+(?:\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(?:[. '’]\d{3})+(?:,\d*)?"),
}


_BOUND = re.compile(r"([<>]=?|[≤≥])\s*(.+)")
# Not the end of an arrow or a tag, nor a prompt at the start of a line.
SIGN_BEFORE = re.compile(r"(?:(?:[ \t:(,]|=(?=<))([<>]=?|[≤≥])[ \t]*|(?:^|\n)([<>]=?|[≤≥]))\Z")


class Bound(float):
    """An output that is known only to be more than this number, if `side` is 1, or else less."""

    side: int

    def __new__(cls, value: float, side: int) -> "Bound":
        bound = super().__new__(cls, value)
        bound.side = side
        return bound

    def __reduce__(self) -> tuple[Any, ...]:
        return Bound, (float(self), self.side)

    def __eq__(self, other: object) -> bool:
        return side_of(other) == self.side and float(self) == float(other)  # type: ignore[arg-type]

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash((float(self), self.side))

    def __repr__(self) -> str:
        return f"{'>' if self.side > 0 else '<'}{float(self)!r}".removesuffix(".0")

    __str__ = __repr__


class Reading(float):
    """An output, with the text that it was read from; or NaN, with the reason."""

    note: str = ""
    side: int = 0  # as a `Bound`'s

    def noting(self, note: str) -> Self:
        self.note = note
        return self


def side_of(value: object) -> int:
    """0 for an exact output."""
    return getattr(value, "side", 0)


def with_side(value: float, side: int) -> float:
    return Bound(value, side) if side and math.isfinite(value) else float(value)


def split_bound(text: str) -> tuple[int, str]:
    """The side of such as ">50", or 0; and the rest."""
    found = _BOUND.fullmatch(text.strip())
    return (0, text) if found is None else (1 if found[1][0] in ">≥" else -1, found[2])


def read_output(value: Any) -> float:
    """A number, or the text of a bound."""
    side, rest = split_bound(value) if isinstance(value, str) else (0, value)
    return with_side(float(rest), side)


class Shown(NamedTuple):
    """A number, and how far rounding to the digits shown may have moved it."""

    value: float
    rounding: float


def read_plain(text: str) -> Shown | None:
    """A number with a decimal point and no grouping; None for anything else."""
    if re.fullmatch(rf"[+-]?{_NOT_FINITE}", text):
        return Shown(math.inf if "inf" in text.lower() else math.nan, 0.0)
    found = _PLAIN.fullmatch(text)
    if not found or (found[3] and "." not in found[1]):
        return None
    exponent = int(found[2] or found[3] or 0)
    decimals = len(found[1].partition(".")[2])
    return Shown(float(f"{found[1]}e{exponent}"), float(f"0.5e{exponent - decimals}"))


def read_cell(text: str, decimal: str) -> Shown | None:
    """A spreadsheet's number, given its decimal mark; None if it cannot be read that way."""
    text = " ".join(text.split()).replace("−", "-").removeprefix("'")
    other = "," if decimal == "." else "."
    if _GROUPED[decimal].fullmatch(text):
        text = re.sub(f"[{other} '’]", "", text)
    return None if other in text else read_plain(text.replace(",", "."))


def is_number(text: str) -> bool:
    """With either decimal mark."""
    return bool(read_cell(text, ".") or read_cell(text, ","))
