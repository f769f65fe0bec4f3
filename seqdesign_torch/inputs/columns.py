"""The inputs as people write them, in tables, templates and answers. Free of torch."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from .distributions import Inputs


class Columns(NamedTuple):
    """Plain data, since workers get it too."""

    names: Sequence[str]
    units: Mapping[str, str] = {}
    whole: Collection[str] = ()  # the inputs that take whole numbers only
    constants: Mapping[str, float] = {}

    @classmethod
    def of(cls, inputs: "Inputs") -> "Columns":
        return cls(inputs.names, dict(inputs.units), inputs.whole_names(), inputs.constants)

    def written(self, row: Iterable[float], names: Sequence[str] | None = None) -> dict[str, Any]:
        """The values of all inputs, or of `names`. Only a float may be rounded for display."""
        pairs = zip(names or self.names, map(float, row), strict=True)
        return {name: int(x) if name in self.whole and x.is_integer() else x for name, x in pairs}

    def meant_by(self, name: str, text: str) -> float | None:
        """The value of a cell that holds no number, if it has one."""
        return None if text else self.constants.get(name)
