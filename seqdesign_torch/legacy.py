"""Released spellings that the rest no longer uses: module paths in pickles, and old members.

Importing this loads nothing else.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

# From a module that a released pickle may name, to where its classes are now.
_MOVED = {
    "analysis.cliffs": "models.sentinels",
    "analysis.boundary": "models.regions",
    "inputs.laws": "inputs.distributions",
    "study.background": "study.context",
}


class _MovedModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # tools that scan every module must not set off imports
            raise AttributeError(name)
        now = _MOVED[self.__name__.partition(".")[2]]
        return getattr(import_module(f"{__package__}.{now}"), name)


def register_moved_modules() -> None:
    for old in _MOVED:
        sys.modules.setdefault(f"{__package__}.{old}", _MovedModule(f"{__package__}.{old}"))
