"""A study's outputs, and how they are found in what is returned or told. Free of torch."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..capacity import MAX_OUTPUTS
from ..errors import suggest
from ..inputs.naming import UNNAMED as UNNAMED
from ..inputs.naming import (
    NamedColumns,
    check_position,
    columns_of,
    found_in,
    has_no_order,
    headings,
    listed,
    side_by_side,
)
from ..models.output import Output
from ..numerics.arrays import as_array, as_plain
from ..tables.curves import Curve, Value, numbered
from ..tables.numbers import side_of, split_bound, with_side
from .curves import curves_in
from .seeds import SEED


class Given(NamedTuple):
    rows: list[dict[str, Value]]  # the outputs given for each run; NaN where one failed
    note: str = ""  # on those that were not given


class Outputs(NamedTuple):
    names: tuple[str, ...] = (UNNAMED,)
    named: bool = False
    units: Mapping[str, str] = {}
    declared: Mapping[str, Output] = {}
    inputs: Sequence[str] = ()  # their names

    @classmethod
    def of(cls, spec: Any, inputs: Sequence[str]) -> "Outputs":
        """From a name, a list of names, or a dict from name to unit or `Output`."""
        if spec is None:
            return cls()
        names = tuple(spec) if hasattr(spec, "__iter__") and not isinstance(spec, str) else (spec,)
        if not 1 <= len(names) <= MAX_OUTPUTS:
            raise ValueError(f"outputs must have from 1 to {MAX_OUTPUTS} names; got {len(names)}.")
        texts = all(isinstance(name, str) and name.strip() for name in names)
        if not texts or isinstance(spec, set | frozenset) or len(set(names)) < len(names):
            raise ValueError(
                f"outputs must be a list of different names, such as ['gain', 'cost']; got "
                f"{spec!r:.200}."
            )
        if both := [name for name in names if name in inputs]:
            raise ValueError(f"outputs has {both[0]!r}, which is an input; give it another name.")
        given = spec if isinstance(spec, Mapping) else {}
        if not all(isinstance(x, str | Output) or not x for x in given.values()):
            raise ValueError(
                f"outputs, as a dict, maps each name to its unit or an Output; got {spec!r:.200}."
            )
        declared = {k: x if isinstance(x, Output) else Output(x or None) for k, x in given.items()}
        units = {name: output.unit for name, output in declared.items() if output.unit}
        outputs = cls(tuple(map(str, names)), True, units, declared, tuple(inputs))
        if outputs.stochastic and SEED in (*inputs, *names):
            raise ValueError(
                f"With a stochastic output the study gives each run its {SEED}, so no input or "
                "output can have that name. Remove or rename it."
            )
        return outputs

    @property
    def stochastic(self) -> list[str]:
        return [name for name, output in self.declared.items() if output.stochastic]

    @property
    def sizes(self) -> dict[str, int]:
        """Of the curves."""
        return {name: output.size for name, output in self.declared.items() if output.size}

    @property
    def headings(self) -> list[str]:
        """Of a table's columns."""
        return [x for name in self.names for x in headings(name, self.sizes.get(name))]

    def cells(self, y: Mapping[str, Value], lacking: Any) -> list[Any]:
        """A run's outputs under those headings."""
        cells: list[Any] = []
        sizes = self.sizes
        for name in self.names:
            value = y.get(name, lacking)
            cells += value if isinstance(value, Curve) else [value] * sizes.get(name, 1)
        return cells

    def name_of(self, output: str | int | None) -> str:
        """The output that a goal or a prediction means."""
        names = self.names
        if output is None and len(names) > 1:
            raise ValueError(
                f"The study has several outputs, so the goal must name its own: give output= one "
                f"of {listed(names)}."
            )
        if output is None or output in names:
            return str(output or names[0])
        if isinstance(output, int) and -len(names) <= output < len(names):
            return names[output]
        cure = (
            suggest(str(output), names)
            if self.named
            else "Name the outputs: outputs=[...] in a Study, or [outputs] in a config."
        )
        raise ValueError(f"The output {output!r} is not one of the study's. {cure}")

    def read(self, value: Any, rows: int, argument: str) -> Given:
        """By name; or by position, as a row of `cells` for each run or a tuple of the outputs."""
        names, columns = self.names, columns_of(value, self.names)
        found: dict[str, Any] = self._numbered(columns or [], argument)
        units = {name: unit for name, unit in self.units.items() if name not in found}
        found |= found_in(columns, names, argument, units) if columns else {}
        labels = [label for label, _ in columns or ()]
        if not found and has_no_order(value):
            if self.named or len(labels) != 1 or columns is None:
                cure = f"It needs {listed(names)}" if self.named else "Name them in outputs="
                raise ValueError(f"{argument} has the outputs {listed(labels)}. {cure}.")
            found = {UNNAMED: columns[0][1]}
        if not found:
            check_position(labels, names, argument)
        missing = [name for name in names if found and name not in found]
        note = f"{argument} has no {listed(missing)}; it has {listed(labels)}" if missing else ""
        if not self.sizes:
            return Given(self._numbers(value, found, rows, argument), note)
        found = found or self._apart(value, rows, argument)
        numbers = {name: x for name, x in found.items() if name not in self.sizes}
        given = self._numbers(None, numbers, rows, argument) if numbers else [{}] * rows
        for name in (name for name in self.sizes if name in found):
            curves = curves_in(found[name], name, self.sizes[name], rows, argument)
            given = [{**row, name: curve} for row, curve in zip(given, curves, strict=True)]
        return Given(given, note)

    def _numbered(self, columns: NamedColumns, argument: str) -> dict[str, np.ndarray]:
        """The curves that have a column for each value."""
        labels, found = [label for label, _ in columns], {}
        for name in self.sizes:
            others = (*self.inputs, *self.names)
            if at := numbered(name, labels, others, self.units.get(name, "")):
                found[name] = side_by_side(dict(columns[i] for i in at), argument)
        return found

    def _apart(self, value: Any, rows: int, argument: str) -> dict[str, Any]:
        """By position, with a curve among the outputs."""
        if len(self.names) == 1:
            return {self.names[0]: value}
        is_one_run = isinstance(value, list) and rows == 1
        if (isinstance(value, tuple) or is_one_run) and len(value) == len(self.names):
            return dict(zip(self.names, value, strict=True))
        table, widths = np.atleast_2d(as_array(value, argument)), self.sizes
        if table.shape != (rows, width := len(self.headings)):
            raise ValueError(
                f"{argument} must be a dict or a tuple of {listed(self.names)}, or of shape {rows} "
                f"x {width}, with their values side by side; got {table.shape}."
            )
        starts = np.cumsum([widths.get(name, 1) for name in self.names[:-1]])
        return dict(zip(self.names, np.hsplit(table, starts), strict=True))

    def _numbers(
        self, value: Any, found: Mapping[str, Any], rows: int, argument: str
    ) -> list[dict[str, Value]]:
        table, sides = (self._table(value, found, rows, argument, part) for part in (0, 1))
        if len(table) != rows:
            raise ValueError(
                f"{argument} must have {rows} values of each output, one for each row of inputs; "
                f"got {len(table)}."
            )
        each = zip(table.tolist(), sides.tolist(), strict=True)
        cells = [map(with_side, row, map(int, signs)) for row, signs in each]
        return [dict(zip(found or self.names, row, strict=True)) for row in cells]

    def _table(
        self, value: Any, found: Mapping[str, Any], rows: int, argument: str, part: int
    ) -> np.ndarray:
        """Of the numbers if `part` is 0, and else of the sides of those that are bounds."""
        if found:
            columns = {k: _parts(x, f"{argument}[{k!r}]")[part] for k, x in found.items()}
            return side_by_side(columns, argument)
        width = len(self.names)
        if isinstance(value, tuple) and len(value) == width > 1 and all(map(_is_column, value)):
            return self._table(
                None, dict(zip(self.names, value, strict=True)), rows, argument, part
            )
        return self._by_position(_parts(value, argument)[part], rows, argument)

    def _by_position(self, table: np.ndarray, rows: int, argument: str) -> np.ndarray:
        width = len(self.names)
        flat = table.ndim < 2 and 1 in (rows, width) and table.size == rows * width
        if table.shape == (rows, width) or flat:
            return table.reshape(rows, width)
        if width > 1:
            raise ValueError(
                f"{argument} must be a dict, a frame or of shape {rows} x {width}: a row for each "
                f"run and a column for each of {listed(self.names)}; got {table.shape}."
            )
        raise ValueError(
            f"{argument} must have shape {rows} or {rows} x 1, one output for each row of inputs; "
            f"got {table.shape}. Several outputs need their names in outputs=."
        )


def _parts(value: Any, argument: str) -> tuple[np.ndarray, np.ndarray]:
    """The numbers, and the side of each that is a bound such as ">50"."""
    plain = as_plain(value, argument)
    numbers = _cells(plain, lambda cell: _number(cell, argument))
    return as_array(numbers, argument), as_array(_cells(plain, _side), argument)


def _cells(value: Any, read: Callable[[Any], Any]) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    return [_cells(x, read) for x in value] if isinstance(value, list) else read(value)


def _number(cell: Any, argument: str) -> Any:
    try:
        return float(split_bound(cell)[1]) if isinstance(cell, str) else cell
    except ValueError:
        raise ValueError(
            f"{argument} must be numbers, or bounds such as '>50' and '<1e-3'; got {cell!r:.60}."
        ) from None


def _side(cell: Any) -> int:
    return split_bound(cell)[0] if isinstance(cell, str) else side_of(cell)


def _is_column(value: Any) -> bool:
    return getattr(value, "ndim", 0) > 0
