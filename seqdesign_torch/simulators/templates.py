"""Texts and files in which `${name}` stands for an input's value."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from ..errors import UserError, blame, suggest
from ..tables.files import encoding_of, read_bytes

_PLACEHOLDER = re.compile(r"\$(\$?)\{([^{}\n]*)\}")


def fill(text: str, values: Mapping[str, str]) -> str:
    return _PLACEHOLDER.sub(lambda found: found[0][1:] if found[1] else values[found[2]], text)


def used_names(text: str, names: Sequence[str], where: str, numbered: bool = False) -> set[str]:
    """The inputs that `text` holds. An unknown one is refused, with its line if `numbered`."""
    places = [found for found in _PLACEHOLDER.finditer(text) if not found[1]]
    for found in places:
        if found[2] not in names:
            line = text.count("\n", 0, found.start()) + 1
            place = f"{where}, line {line}" if numbered else where
            raise UserError(
                f"{place}: {found[0]} is not an input. "
                f"{suggest(found[2], names)} To pass it on unchanged, write ${found[0]}."
            )
    return {found[2] for found in places}


def stays_inside(name: str) -> bool:
    return not Path(name).is_absolute() and ".." not in Path(name).parts


class Template:
    """A file whose bytes, line ends and encoding are kept outside its placeholders."""

    def __init__(self, base: Path, name: str) -> None:
        with blame("template"):
            data = read_bytes(base / name)
        self.name = Path(name).as_posix() if stays_inside(name) else Path(name).name
        self.encoding = encoding_of(data) or "latin-1"
        with blame(f"template: {name}"):
            self.text = data.decode(self.encoding)
        self.mode = (base / name).stat().st_mode & 0o777 | 0o600

    def filled(self, values: Mapping[str, str]) -> tuple[str, str, int]:
        # Latin-1 carries any bytes through JSON.
        content = fill(self.text, values).encode(self.encoding).decode("latin-1")
        return self.name, content, self.mode
