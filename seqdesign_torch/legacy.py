"""Released spellings that the rest no longer uses: the modules and classes that pickles name.

Importing this loads nothing else. Paths are relative to the package.
"""

import sys
from collections.abc import Callable
from functools import cache, partial
from importlib import import_module
from types import ModuleType
from typing import Any


@cache
def _unskew() -> type:
    import torch

    class Unskew(torch.nn.Module):
        """What models of release 0.1.0 hold in place of a `Scale`."""

        def forward(self: Any, X: torch.Tensor) -> torch.Tensor:
            bend = self.bend.masked_fill(self.bend == 0, 1)
            ratio = 1 + bend * (X - self.median)
            inside = torch.maximum(ratio, self.least)
            bent = (inside.log() + (ratio - inside) / self.least) / bend
            return torch.where(self.bend == 0, X, bent)

    # Under its old path, a model that holds one can be pickled again.
    Unskew.__module__, Unskew.__qualname__ = f"{__package__}.models.warps", "Unskew"
    return Unskew


@cache
def _product_correlation_kernel() -> type:
    from .models.kernels import KERNELS, ProductKernel

    class ProductCorrelationKernel(ProductKernel):
        """One class for four kernels. An instance becomes the class that its name has now."""

        def __setstate__(self, state: dict[str, Any]) -> None:
            self.__class__ = type(KERNELS[state["name"]].make(state["name"], 1))
            self.__setstate__(state)

    return ProductCorrelationKernel


# From a module that is gone, to where its names are now.
_MOVED = {
    "analysis.cliffs": "models.sentinels",
    "analysis.boundary": "models.regions",
    "inputs.laws": "inputs.distributions",
    "models.additive": "models.kernels.additive",
    "models.anova": "models.kernels.anova",
    "models.normal_law": "models.posterior",
    "study.background": "study.context",
}
# From a class's old path to its new one, or to a function that defines it. The old module is
# either in `_MOVED`, or still there and calls `keep_old_names`.
_RENAMED: dict[str, str | Callable[[], type]] = {
    "models.kernels.ProductCorrelationKernel": _product_correlation_kernel,
    "models.warps.Turn": "models.warps.Rotate",
    "models.warps.Unskew": _unskew,
}


def _find(module: str, name: str) -> Any:
    old = module.removeprefix(f"{__package__}.")
    now = _RENAMED.get(f"{old}.{name}")
    # Tools that scan every module ask for names such as `__file__`, and must not set off imports.
    if now is None and old in _MOVED and not name.startswith("__"):
        now = f"{_MOVED[old]}.{name}"
    if now is None:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    if callable(now):
        return now()
    path, _, name = now.rpartition(".")
    return getattr(import_module(f"{__package__}.{path}"), name)


def keep_old_names(module: str) -> None:
    """Let a module, given its `__name__`, answer for the names that it used to have."""
    vars(sys.modules[module])["__getattr__"] = partial(_find, module)


def register_moved_modules() -> None:
    for old in _MOVED:
        module = f"{__package__}.{old}"
        sys.modules.setdefault(module, ModuleType(module))
        keep_old_names(module)
