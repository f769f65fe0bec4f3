"""A simulator that is a function in a Python file."""

import functools
import importlib.util
import sys
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

from ..errors import UserError, blame, suggest
from ..tables.files import digest_of, read_bytes
from .base import Identity
from .outputs import Outputs
from .seeds import seeded
from .user_warnings import MODULE_PREFIX


@functools.cache
def _import(path: Path, digest: str) -> ModuleType:
    # A name of its own, so that a file called random.py replaces no module.
    spec = importlib.util.spec_from_file_location(MODULE_PREFIX + digest, path)
    assert spec is not None
    assert spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    try:
        spec.loader.exec_module(module)
    except (Exception, SystemExit) as error:
        raise UserError(
            f"simulator.function: importing {path} raised {type(error).__name__}: {error}"
        ) from error
    return module


class FileFunction:
    """`"file.py:name"`. It pickles as that reference, and each worker imports the file itself."""

    def __init__(self, reference: str, base: Path) -> None:
        file, _, self.name = reference.rpartition(":")
        self.path = (base / file).absolute()
        with blame("simulator.function"):
            self.digest = digest_of(read_bytes(self.path))

    def _identity(self, outputs: Outputs) -> Identity:
        return Identity({f"the function {self.path.name}:{self.name}": self.digest}, {})

    def load(self) -> Callable[..., Any]:
        module = _import(self.path, self.digest)
        found = {name: value for name, value in vars(module).items() if callable(value)}
        if self.name not in found:
            hint = suggest(self.name, found) if found else ""
            raise UserError(f"simulator.function: {self.path} has no {self.name!r}. {hint}")
        return found[self.name]

    def __call__(self, X: Any, seed: Any = None) -> Any:
        function = self.load()
        return function(X, **seeded(function, seed))
