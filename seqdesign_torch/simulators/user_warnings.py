"""Which warnings the command and its workers show. Free of torch and NumPy.

The user of a command can act on ours and on those of their own simulator, but not on what one
library thinks of another.
"""

import re
import sys
import traceback
from pathlib import Path
from typing import Any

from ..errors import StudyWarning

# A function's file is imported under a name that starts with this.
MODULE_PREFIX = "_simulator_"
# Libraries deprecate in any category, so the words count as well as the names of the classes.
_DEPRECATION = re.compile(
    r"deprecat|obsolete|FutureWarning|will be removed|no longer supported"
    r"|(future|upcoming|next|later) (\w+ )?(release|version)",
    re.IGNORECASE,
)


def show_warning(message: Any, category: type[Warning], filename: str, *_: Any, **__: Any) -> None:
    """In place of `warnings.showwarning`, whose source file and line mean nothing to that user."""
    if _concerns_the_user(str(message), category, Path(filename)):
        print(f"Warning: {message}", file=sys.stderr, flush=True)


def _concerns_the_user(message: str, category: type[Warning], file: Path) -> bool:
    if issubclass(category, StudyWarning):
        return True
    folder = _folder_of_the_running_simulator()
    installed = "site-packages" in file.parts or "dist-packages" in file.parts
    if folder and file.is_relative_to(folder) and not installed:
        return True
    if _DEPRECATION.search(" ".join([message, *(kind.__name__ for kind in category.__mro__)])):
        return False
    # A solver that the simulator calls may not have converged; and numbers may overflow anywhere.
    return folder is not None or issubclass(category, RuntimeWarning)


def _folder_of_the_running_simulator() -> Path | None:
    for frame, _ in traceback.walk_stack(None):
        if frame.f_globals.get("__name__", "").startswith(MODULE_PREFIX):
            return Path(frame.f_code.co_filename).parent
    return None
