"""A study's outputs, and how they are found in what is returned or told. Free of torch."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..capacity import MAX_OUTPUTS
from ..errors import suggest
from ..inputs.naming import check_position, columns_of, found_in, has_no_order, listed, side_by_side
from ..numerics.arrays import as_array

UNNAMED = "y"


class Given(NamedTuple):
    rows: list[dict[str, float]]  # the outputs given for each run; NaN where one failed
    note: str = ""  # on those that were not given


class Outputs(NamedTuple):
    names: tuple[str, ...] = (UNNAMED,)
    named: bool = False
    units: Mapping[str, str] = {}

    @classmethod
    def of(cls, spec: Any, inputs: Sequence[str]) -> "Outputs":
        """From a name, a list of names, or a dict from name to unit."""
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
        units = {k: v for k, v in spec.items() if v} if isinstance(spec, Mapping) else {}
        if not all(isinstance(unit, str) for unit in units.values()):
            raise ValueError(f"outputs, as a dict, maps each name to its unit; got {spec!r:.200}.")
        return cls(tuple(map(str, names)), True, units)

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
        """By name; or by position, as `rows x m` or a tuple of m columns."""
        names, columns = self.names, columns_of(value, self.names)
        found = found_in(columns, names, argument, self.units) if columns else {}
        labels = [label for label, _ in columns or ()]
        if not found and has_no_order(value):
            if self.named or len(labels) != 1 or columns is None:
                cure = f"It needs {listed(names)}" if self.named else "Name them in outputs="
                raise ValueError(f"{argument} has the outputs {listed(labels)}. {cure}.")
            found = {UNNAMED: columns[0][1]}
        if not found:
            check_position(labels, names, argument)
        table = side_by_side(found, argument) if found else self._by_position(value, rows, argument)
        if len(table) != rows:
            raise ValueError(
                f"{argument} must have {rows} values of each output, one for each row of inputs; "
                f"got {len(table)}."
            )
        missing = [name for name in names if found and name not in found]
        note = f"{argument} has no {listed(missing)}; it has {listed(labels)}" if missing else ""
        return Given([dict(zip(found or names, row, strict=True)) for row in table.tolist()], note)

    def _by_position(self, value: Any, rows: int, argument: str) -> np.ndarray:
        width = len(self.names)
        if isinstance(value, tuple) and len(value) == width > 1 and all(map(_is_column, value)):
            return side_by_side(dict(zip(self.names, value, strict=True)), argument)
        table = as_array(value, argument)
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


def _is_column(value: Any) -> bool:
    return getattr(value, "ndim", 0) > 0
