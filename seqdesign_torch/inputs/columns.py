"""The inputs as people write them, in tables, templates and answers. Free of torch."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from .labels import Label

if TYPE_CHECKING:
    from .distributions import Inputs


class Columns(NamedTuple):
    """Plain data, since workers get it too."""

    names: Sequence[str]
    units: Mapping[str, str] = {}
    whole: Collection[str] = ()  # the inputs that take whole numbers only
    constants: Mapping[str, float] = {}
    labels: Mapping[str, Sequence[Label]] = {}  # of the inputs whose values are indices of those
    levels: Mapping[str, Sequence[float]] = {}  # of a fidelity, whose constant is the finest

    @classmethod
    def of(cls, inputs: "Inputs") -> "Columns":
        whole = inputs.whole_names()
        levels = {inputs.names[own.column]: own.values} if (own := inputs.levels) else {}
        return cls(inputs.names, dict(inputs.units), whole, inputs.constants, inputs.labels, levels)

    @property
    def of_runs(self) -> "Columns":
        """A run must say its level."""
        return self._replace(
            constants={k: x for k, x in self.constants.items() if k not in self.levels}
        )

    def written(self, row: Iterable[float], names: Sequence[str] | None = None) -> dict[str, Any]:
        """The values of all inputs, or of `names`. Only a float may be rounded for display."""
        pairs = zip(names or self.names, map(float, row), strict=True)
        return {name: self._written(name, x) for name, x in pairs}

    def assigned(
        self, row: Iterable[float], names: Sequence[str] | None = None, digits: int = 6
    ) -> str:
        """The same in words, with units."""
        return ", ".join(
            f"{name} = {f'{x:.{digits}g}' if isinstance(x, float) else x}"
            + (f" {self.units[name]}" if self.units.get(name) else "")
            for name, x in self.written(row, names).items()
        )

    def _written(self, name: str, x: float) -> Label:
        if name in self.labels:
            return self.labels[name][round(x)]
        return int(x) if name in self.whole and x.is_integer() else x
