"""Texts and files in which `${name}` stands for an input's value."""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from ..errors import UserError, blame, suggest
from ..tables.files import encoding_of, read_bytes
from .seeds import SEED

_PLACEHOLDER = re.compile(r"\$(\$?)\{([^{}\n]*)\}")
_SHELL = re.compile(r"(ba|da|k|z|c|tc|fi)?sh|cmd|pwsh|powershell|bat|ps1", re.IGNORECASE)
# Those with which text can end its quotes, or start a command.
_SHELL_SIGNS = re.compile(r"""[;&|<>$`"'\\]""")


def fill(text: str, values: Mapping[str, str]) -> str:
    return _PLACEHOLDER.sub(lambda found: found[0][1:] if found[1] else values[found[2]], text)


def used_names(text: str, names: Sequence[str], where: str, numbered: bool = False) -> set[str]:
    """The inputs that `text` holds. An unknown one is refused, with its line if `numbered`."""
    places = [found for found in _PLACEHOLDER.finditer(text) if not found[1]]
    for found in places:
        if found[2] not in names:
            line = text.count("\n", 0, found.start()) + 1
            place = f"{where}, line {line}" if numbered else where
            cure = suggest(found[2], names)
            if found[2] == SEED:
                cure = "A run has a seed only if an output is declared stochastic."
            raise UserError(
                f"{place}: {found[0]} is not an input. "
                f"{cure} To pass it on unchanged, write ${found[0]}."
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


def _scripts(command: Sequence[str], templates: Sequence[Template]) -> Iterator[str]:
    """The texts that a shell will read as commands."""
    shells = [i for i, word in enumerate(command) if _SHELL.fullmatch(Path(word).stem)]
    after = command[shells[0] + 1 :] if shells else ()
    yield from [word for word in after if not re.fullmatch(r"[-/]\w+", word)][:1]
    for template in templates:
        first = re.split(r"[/\s]+", template.text.partition("\n")[0].strip())
        is_script = first[0] == "#!" and any(map(_SHELL.fullmatch, first))
        if is_script or _SHELL.fullmatch(Path(template.name).suffix[1:]) or template.name in after:
            yield template.text


def check_labels(
    command: Sequence[str], templates: Sequence[Template], labels: Mapping[str, Sequence[Any]]
) -> None:
    """Refuse a category that could not reach the program as the text that it is."""

    def used_in(text: str) -> Iterator[tuple[str, str]]:
        names = (found[2] for found in _PLACEHOLDER.finditer(text) if not found[1])
        return ((name, str(label)) for name in names for label in labels.get(name, ()))

    for script in _scripts(command, templates):
        for name, label in used_in(script):
            if _SHELL_SIGNS.search(label):
                raise UserError(
                    f"command: a shell would read {name} = {label!r} as commands. Pass ${{{name}}} "
                    'as a word of its own after the script, which then has it as "$1"; or rename '
                    "the category."
                )
    for template in templates:
        for name, label in used_in(template.text):
            if label.encode(template.encoding, "replace").decode(template.encoding) != label:
                raise UserError(
                    f"template: {template.name} cannot hold {name} = {label!r}; save it as UTF-8."
                )
