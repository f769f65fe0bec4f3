"""Names decide: the columns of a frame, series, dict or record array, matched to ours.

Position decides only where there are no names, or none of them is ours. Free of torch.
"""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import warn
from ..numerics.arrays import as_array
from .labels import Label, indices_of

NamedColumns = list[tuple[str, Any]]

UNNAMED = "y"  # the name of an output that was given none

_SUMMARY = re.compile(
    r"((grand|sub|overall|column|sample)[ -]?)?"
    r"(averages?|avg|means?|median|totals?|sums?|min(imum)?|max(imum)?|std|sd|std?\.? ?dev"
    r"|standard deviation|moyenne|somme|mittelwert|durchschnitt|summe|gesamt|promedio|m[eé]dia"
    r"|suma|soma|somma|totale|totaal|gemiddelde|平均|合計|合计)"
    r"( (of .*|value|\(.*\)))?[ .:=]*"
)


class Labelled:
    """An `n x k` array with a label for each column: the least that counts as a frame."""

    def __init__(self, columns: Sequence[str], values: np.ndarray) -> None:
        self.columns, self.values = list(columns), values

    def to_numpy(self) -> np.ndarray:
        return self.values


def folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def is_summary(label: str) -> bool:
    """Whether a row with this label is made from the others, as an average or a total is."""
    return len(label) < 60 and bool(_SUMMARY.fullmatch(folded(label)))


def heading(name: str, unit: str | None) -> str:
    return f"{name} ({unit})" if unit else name


def headings(name: str, size: int | None) -> list[str]:
    """Of an output's columns: one for a number, and one for each value of a curve."""
    return [name] if size is None else [f"{name}[{i}]" for i in range(size)]


def listed(names: Sequence[Any]) -> str:
    return f"{', '.join(map(str, names)):.200}"


def places(name: str, labels: Sequence[str], names: Sequence[str], unit: str = "") -> list[int]:
    """Where `name`, one of `names`, is among the labels, alone or with its unit."""
    # Case is ignored unless it is all that tells two names apart, as with b and B.
    fold = str if sum(folded(other) == folded(name) for other in names) > 1 else folded
    # That of a unit always counts, as in mW and MW.
    endings = ["", *(f"{a}{unit}{b}" for a, b in ("()", "[]", ("/", ""), ("/ ", "")) if unit)]
    return [
        i
        for i, label in enumerate(labels)
        if any(
            label.endswith(end) and fold(label.removesuffix(end).rstrip()) == fold(name)
            for end in endings
        )
    ]


def is_series(value: Any) -> bool:
    return hasattr(value, "iloc") and value.ndim == 1


def columns_of(value: Any, names: Sequence[str] = ()) -> NamedColumns | None:
    """The labelled columns, or None. A series is a row if its index has any of `names`."""
    value = _in_a_common_form(value) if names else value
    if is_series(value):
        index = [str(label) for label in value.index]
        if any(places(name, index, names) for name in names):
            return list(zip(index, value.to_numpy(), strict=True))
        return _columns_of_records(value) or [(str(value.name), value)]
    if hasattr(value, "iloc"):
        return [(_label(key, names), value.iloc[:, i]) for i, key in enumerate(value.columns)]
    if isinstance(value, list | tuple) and all(map(is_series, value)):
        labels = [_label(series.name, names) for series in value]
        if any(places(name, _without_units(labels), names) for name in names):
            return list(zip(labels, value, strict=True))
    if hasattr(value, "column_names"):
        return [(str(label), value[label]) for label in value.column_names]
    if hasattr(value, "get_columns"):
        return [(column.name, column) for column in value.get_columns()]
    if (fields := _fields_of(value)) is not None:
        return [(str(label), column) for label, column in fields.items()]
    if hasattr(value, "columns"):
        return list(zip(map(str, value.columns), value.to_numpy().T, strict=True))
    return _columns_of_records(value)


def _in_a_common_form(value: Any) -> Any:
    """A pandas MultiIndex, an xarray DataArray or a Polars series of structs; or `value` itself."""
    if hasattr(value, "levels") and hasattr(value, "to_frame"):
        return value.to_frame(index=False)
    if hasattr(value, "coords") and getattr(value, "ndim", 0) in (1, 2):
        return value.to_pandas()
    if type(getattr(value, "dtype", None)).__name__ == "Struct":
        return value.struct.unnest()
    return value


def _label(key: Any, names: Sequence[str]) -> str:
    """Of a heading with several levels, such as ("gain", "mean"), the one that is ours."""
    if not isinstance(key, tuple):
        return str(key)
    levels = [str(level) for level in key]
    bare = _without_units(levels)
    return next((levels[i] for name in names for i in places(name, bare, names)), str(key))


def _fields_of(row: Any) -> dict[Any, Any] | None:
    """By name, if it has names: a dict, a named tuple, a database's row or a NumPy record."""
    if hasattr(row, "_asdict"):
        # The first field of pandas' itertuples is the row's label.
        return {k: x for i, (k, x) in enumerate(row._asdict().items()) if (i, k) != (0, "Index")}
    if is_series(row):
        return dict(row.items()) if all(type(key) is str for key in row.index) else None
    if hasattr(row, "keys"):
        return {key: row[key] for key in row.keys()}  # noqa: SIM118, as a row iterates its values
    labels = getattr(getattr(row, "dtype", None), "names", None)
    return labels and {label: row[label] for label in labels}


def _columns_of_records(value: Any) -> NamedColumns | None:
    objects = getattr(value, "dtype", None) == np.dtype(object) and value.ndim == 1
    if not (objects or isinstance(value, Sequence)):
        return None
    rows = [fields for fields in map(_fields_of, value) if fields is not None]
    if 0 < len(rows) < len(value) and not has_no_order(value):
        warn("Some rows have names and some have none, so all were taken by position.")
    if not rows or len(rows) < len(value):
        return None
    keys = dict.fromkeys(key for row in rows for key in row)
    return [(str(key), [row.get(key) for row in rows]) for key in keys]


def without_names(value: Any) -> Any:
    """A list of named tuples as plain ones; anything else as it is."""
    tuples = isinstance(value, list | tuple) and all(isinstance(row, tuple) for row in value)
    return [tuple(row) for row in value] if tuples else value


def found_in(
    columns: NamedColumns, names: Sequence[str], argument: str, units: Mapping[str, str]
) -> dict[str, Any]:
    """The column of each of `names` that has one."""
    labels, found = [label for label, _ in columns], {}
    for name in names:
        exact = [i for i, label in enumerate(labels) if label == name]
        at = exact or places(name, labels, names, units.get(name, ""))
        if len(at) > 1:
            raise ValueError(f"{argument} has {len(at)} columns named {name!r}; keep one.")
        if at:
            found[name] = columns[at[0]][1]
        elif name in units and (at := places(name, _without_units(labels), names)):
            warn(
                f"{argument} has {labels[at[0]]!r}, but the study's {name} is in {units[name]}. No "
                "number is converted; if the unit is the same, write it as the study does."
            )
    return found


def _without_units(labels: Sequence[str]) -> list[str]:
    return [re.split(r"[(\[/]", label)[0].strip() for label in labels]


def side_by_side(columns: Mapping[str, Any], argument: str) -> np.ndarray:
    """`n x k`. Single numbers are one row, or else hold for every row."""
    arrays = {name: as_array(column, f"{argument}[{name!r}]") for name, column in columns.items()}
    lengths = {len(x) for x in arrays.values() if x.ndim}
    if len(lengths) > 1 or any(x.ndim and x.size != len(x) for x in arrays.values()):
        shapes = listed([f"{name} {x.shape}" for name, x in arrays.items()])
        raise ValueError(f"{argument} must have columns of one length; got {shapes}.")
    rows = lengths.pop() if lengths else 1
    return np.stack([np.broadcast_to(x.reshape(-1), rows) for x in arrays.values()], 1)


def in_order(
    value: Any,
    names: Sequence[str],
    argument: str,
    units: Mapping[str, str] | None = None,
    defaults: Mapping[str, float] | None = None,
    texts: Mapping[str, Sequence[Label]] | None = None,
) -> Any:
    """`value` with its columns in the order of `names`; `value` itself if position must decide.

    A column that has `texts` becomes their indices.
    """

    def numbers(known: Mapping[str, Any]) -> np.ndarray:
        own = {k: indices_of(known[k], x, f"{argument}: {k}") for k, x in (texts or {}).items()}
        return side_by_side({name: own.get(name, known[name]) for name in names}, argument)

    columns = columns_of(value, names)
    if columns is None:
        return _with_indices(value, names, texts, argument) if texts else value
    labels, found = [label for label, _ in columns], found_in(columns, names, argument, units or {})
    known = {**(defaults or {}), **found}
    missing = [name for name in names if name not in known]
    if found and not missing:
        return numbers(known)
    if has_no_order(value) or (found and len(labels) != len(names)):
        raise ValueError(
            f"{argument} has no {listed(missing)}. It needs {listed(names)}; it has "
            f"{listed(labels)}."
        )
    if found:
        warn(
            f"The names in {argument} ({listed(labels)}) match those expected ({listed(names)}) "
            "only in part, so its columns were taken by position, not by name. Rename them all "
            "to have them matched."
        )
    else:
        check_position(labels, names, argument)
    if texts and len(columns) == len(names):
        return numbers({name: column for name, (_, column) in zip(names, columns, strict=True)})
    return value


def _with_indices(
    rows: Any, names: Sequence[str], texts: Mapping[str, Sequence[Label]], argument: str
) -> Any:
    """Rows without names, in which a number is an index already, but text is not."""
    if not isinstance(rows, list | tuple | np.ndarray):
        return rows
    table = np.array(rows, dtype=object) if not any(hasattr(x, "detach") for x in rows) else None
    if table is None or table.shape[1:] != (len(names),):
        return rows
    for name, labels in texts.items():
        column = table[:, names.index(name)]
        is_text = np.array([isinstance(x, str) for x in column], dtype=bool)
        column[is_text] = indices_of(column[is_text], labels, f"{argument}: {name}")
    return table


def check_position(labels: Sequence[str], names: Sequence[str], argument: str) -> None:
    """Warn if labels that match none of `names` may yet mean those, in another order."""
    if not 1 < len(labels) == len(names):
        return
    bare = _without_units(labels)
    if any(places(name, bare, names) not in ([], [i]) for i, name in enumerate(names)):
        warn(
            f"The names in {argument} ({listed(labels)}) look like those expected "
            f"({listed(names)}) in another order, but their units are not the study's, so its "
            "columns were taken by position. "
            "Drop the units from the names, or give the study those units."
        )
    elif any(re.fullmatch(r"_\d+", label) for label in labels):
        warn(
            f"{argument} has lost its names ({listed(labels)}), as named tuples do with spaces or "
            "units, so its columns were taken by position. Pass the frame itself."
        )


def has_no_order(value: Any) -> bool:
    """Whether it is a dict, or a list of them, whose keys must be ours."""
    rows = value if isinstance(value, list | tuple) else [value]
    return any(isinstance(row, Mapping) for row in rows)


def check_rows_agree(**tables: Any) -> None:
    """Warn if two frames or series have the same index in different orders."""
    parts = [
        (name, part)
        for name, table in tables.items()
        for part in (table.values() if isinstance(table, Mapping) else [table])
    ]
    indexed = [(name, list(part.index)) for name, part in parts if hasattr(part, "iloc")]
    for name, index in indexed[1:]:
        first, own = indexed[0]
        if index != own and len(index) == len(own) and set(index) == set(own):
            warn(
                f"{first} and {name} have the same index in different orders. Their rows were "
                f"paired by position, not by index; to pair them by index, pass "
                f"{name}.loc[{first}.index]."
            )
            return
