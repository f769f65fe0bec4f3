"""The criteria in Ax, in the user's names and units. Importing this lets Ax store them."""

from importlib.util import find_spec as _find_spec

if _find_spec("ax") is None:
    raise ModuleNotFoundError(
        "seqdesign_torch.ax needs Ax, which is not installed: pip install ax-platform", name="ax"
    )

from . import storage as _storage
from .strategy import generation_strategy

__all__ = ["generation_strategy"]

_storage.register()
