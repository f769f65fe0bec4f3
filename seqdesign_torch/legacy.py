"""Released spellings that the rest no longer uses: old members, and the names in pickles.

Importing this loads nothing else. Paths are relative to the package.
"""

import sys
from collections.abc import Callable, Mapping
from functools import cache, partial
from importlib import import_module
from types import ModuleType, SimpleNamespace
from typing import Any

from .errors import warn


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


class _Fields(tuple[Any, ...]):
    """Of a named tuple that is gone."""

    def __new__(cls, *fields: Any) -> "_Fields":
        return super().__new__(cls, fields)


# From a module that is gone, to where its names are now.
_MOVED = {
    "acquisition.batches": "search.batches",
    "acquisition.integrated_search": "search.integrated",
    "goals.limits": "models.limits",
    "goals.propose_design": "goals.optimum.loop",
    "inputs.laws": "inputs.distributions",
    "models.additive": "models.kernels.additive",
    "models.anova": "models.kernels.anova",
    "models.normal_law": "models.posterior",
    "study.prediction": "analysis.prediction",
    "study.simulator": "simulators.base",
}
# From a class's old path to its new one, or to a function that defines it. If the old module is
# still there, it calls `keep_old_names`.
_RENAMED: dict[str, str | Callable[[], type]] = {
    # Of these, `upgraded_result` reads the fields alone.
    "analysis.boundary.Boundary": lambda: SimpleNamespace,
    "analysis.cliffs.Cliff": lambda: _Fields,
    "analysis.emulator.Emulator": lambda: SimpleNamespace,
    "analysis.hazards.Edge": lambda: SimpleNamespace,
    "goals.wishes.Wishes": lambda: SimpleNamespace,
    "study.background.Background": lambda: SimpleNamespace,
    "inputs.laws.MultivariateNormal": "inputs.joint.MultivariateNormal",
    "inputs.laws.Sampled": "inputs.joint.Sampled",
    "inputs.laws.Table": "inputs.joint.Table",
    "models.kernels.ProductCorrelationKernel": _product_correlation_kernel,
    "models.warps.Turn": "models.warps.Rotate",
    "models.warps.Unskew": _unskew,
    "study.simulator.StudyError": "errors.StudyError",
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
    renamed = {path.rpartition(".")[0] for path in _RENAMED} - {"models.kernels", "models.warps"}
    for old in {*_MOVED, *renamed}:
        module = f"{__package__}.{old}"
        sys.modules.setdefault(module, ModuleType(module))
        keep_old_names(module)


def upgraded_result(state: dict[str, Any]) -> dict[str, Any]:
    """The fields of a pickled `Result`, with a context in place of release 0.2.0's background."""
    if not isinstance(old := state.get("_background"), SimpleNamespace):
        return state
    from .models.regions import Region
    from .models.sentinels import Sentinel
    from .models.surrogate import Surrogate
    from .study.context import ResultContext

    surrogates = {}
    for name, model in state["models"].items():
        emulator, y = old.emulators[name], state["Y"][:, old.outputs.names.index(name)]
        X, sentinels = emulator.X, [Sentinel(*cliff[:4]) for cliff in emulator.cliffs]
        runs, region = X.cpu(), partial(Region.between, old.inputs, device=X.device)
        surrogates[name] = Surrogate.of(
            model,
            old.inputs,
            X=X,
            y=y,
            sentinels=[(x, region(runs[~x.rows], runs[x.rows])) for x in sentinels],
            crashes=region(runs, emulator.failed.cpu()),
        )
    kept = {key: x for key, x in vars(old).items() if key not in ("law", "emulators")}
    context = ResultContext(**kept, nominal=old.law, surrogates=surrogates)
    return state | {"_background": context}


def with_current_keys(settings: Mapping[str, Any]) -> Mapping[str, Any]:
    """Those of one input. If it has both spellings, the old one stays, to be refused."""
    if "distribution" in settings:
        return settings
    return {"distribution" if key == "law" else key: x for key, x in settings.items()}


class ReleasedCopula:
    def snapped(self: Any, X: Any) -> Any:
        """`n x d` points at the nearest steps and listed values."""
        from .inputs.space import Space

        return Space.of(self, 0).snapped(X)


class ReleasedGoal:
    """What a goal told a study piece by piece, read from its `Needs`."""

    _needs: Any
    _inputs_for: Any

    def __init_subclass__(cls) -> None:
        for name in vars(cls).keys() & vars(ReleasedGoal).keys():
            if name[0] != "_":
                warn(f"{cls.__name__} overrides {name}, which a study no longer asks of a goal.")

    @property
    def estimates_output(self) -> bool:
        return self._needs.estimates_output

    @property
    def seeks_tail(self) -> bool:
        return self._needs.seeks_tail

    @property
    def judged_by_rmse(self) -> bool:
        return self._needs.by_rmse

    def on(self, inputs: Any) -> tuple[Any, Any]:
        return self, self._inputs_for(inputs)

    def origins(self, index: int, y: Any) -> list[float]:
        return self._needs.outputs[index].origins_for(y)

    def sets_apart(self, cliff: Any) -> bool:
        return self._needs.outputs[getattr(cliff, "output", 0)].sets_apart(cliff)

    def doubt_from_cliff(self, cliff: Any) -> str:
        return self._needs.sentinel_words(cliff, self.sets_apart(cliff))

    def doubt_from_failures(self) -> str | None:
        return self._needs.on_failures
