"""The models among which `KrigingFitter` chooses, and what it remembers of its choice."""

from collections.abc import Collection, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..inputs.scale import Scale
from .kernels import KERNELS, quadratic
from .needs import FitOptions
from .output_scale import has_one_sign

INPUT_SCALES = ("plain", "own", "log")


class Choice(NamedTuple):
    kernel: str
    trend: str
    input_scale: str
    output_scale: str
    rotation: list[list[float]] | None = None  # `d x d`, applied after the input scale
    places: list[list[list[float]]] | None = None  # for each input that has categories, of those

    def is_like(self, other: "Choice") -> bool:
        """Whether they differ at most in the numbers of a rotation, or of the places."""
        pairs = zip(self[4:], other[4:], strict=True)
        return self[:4] == other[:4] and all((a is None) == (b is None) for a, b in pairs)


class Memory(NamedTuple):
    """The last fit. Journals store it, so its keys never change."""

    choice: Choice
    chosen_at: int  # the number of runs
    start: dict[str, Any]  # its hyperparameters
    levels: Sequence[float] = ()  # the values of those in its model, if they were several

    @classmethod
    def read(cls, data: Mapping[str, Any]) -> "Memory":
        # Journals of release 0.1.0 say `unskew`, and know no other output scale.
        input_scale = data.get("input_scale", "own" if data.get("unskew") else "plain")
        output_scale = data.get("output_scale", "plain")
        learnt = data.get("frame"), data.get("places")
        choice = Choice(data["kernel"], data["trend"], input_scale, output_scale, *learnt)
        return cls(choice, data["chosen_at"], data["start"], tuple(data.get("levels", ())))

    def written(self) -> dict[str, Any]:
        data = self.choice._asdict() | {"chosen_at": self.chosen_at, "start": self.start}
        learnt = {"frame": data.pop("rotation"), "places": data.pop("places")}
        learnt["levels"] = list(self.levels) or None
        return data | {key: value for key, value in learnt.items() if value is not None}


class Candidates(NamedTuple):
    """What is on offer for a `Choice` before any rotation, favourite first."""

    kernels: list[str]
    trends: list[str]
    input_scales: dict[str, Scale | None]
    output_scales: dict[str, float]  # with the origin of each logarithm

    @property
    def favourite(self) -> Choice:
        kernel, trend, input_scale, output_scale = (next(iter(offered)) for offered in self)
        return Choice(kernel, trend, input_scale, output_scale)

    def include(self, choice: Choice) -> bool:
        offers: tuple[Any, ...] = self
        return all(name in offered for name, offered in zip(choice[:4], offers, strict=True))


def kernels(setting: str, X: Tensor, options: FitOptions) -> list[str]:
    """`X`, `n x d`, holds the inputs that vary."""
    if setting != "auto":
        return [setting]
    runs, dim = X.unique(dim=0).shape
    offered = [name for name, spec in KERNELS.items() if spec.is_offered(runs, dim, options)]
    if options.bounds is None:
        return offered
    # Runs that are aimed at a level leave a clipped region to the kernel's extrapolation, and the
    # others would return to their mean there.
    clipped = float(options.bounds.isinf().any(1).double().mean())
    if not pins_enough(options.bounds, dim) or (clipped > 0.15 and not options.by_rmse):
        return [quadratic.NAME]
    if clipped:  # each fit then takes many sweeps
        offered = [name for name in offered if not KERNELS[name].weights_per_input]
    return [*offered, quadratic.NAME]


def pins_enough(bounds: Tensor | None, dim: int) -> bool:
    """Whether the runs give enough different values to fit a model that has no priors."""
    if bounds is None:
        return True
    closed = bounds[bounds.isfinite().all(1)]
    return len(closed.unique(dim=0)) >= max(len(bounds) / 2, 2 * dim + 6) if len(closed) else False


def sloped(sample: Tensor, columns: list[int]) -> list[int]:
    """Those of the columns that do not follow from the ones before, as a mixture's last does."""
    rows = sample[:256, columns].cpu().numpy()
    if len(rows) <= len(columns) or not columns:
        return columns
    rows = (rows - rows.mean(0)) / rows.std(0).clip(1e-300)
    if np.linalg.matrix_rank(rows, 1e-9) == len(columns):
        return columns
    ranks = [np.linalg.matrix_rank(rows[:, : i + 1], 1e-9) for i in range(len(columns))]
    # So few rows may all have one value of an input that varies.
    adds = (np.diff(ranks, prepend=0) > 0) | ~rows.any(0)
    return [column for column, flag in zip(columns, adds, strict=True) if flag]


def trends(setting: str, X: Tensor) -> list[str]:
    if not X.shape[1]:
        return ["constant"]
    if setting != "auto":
        return [setting]
    runs, dim = X.unique(dim=0).shape
    spread = X.std(0).nan_to_num().clamp_min(1e-300)
    determined = torch.linalg.matrix_rank((X - X.mean(0)) / spread, rtol=1e-6) == dim
    return ["linear", "constant"] if determined and runs >= 2 * dim + 8 else ["constant"]


def input_scales(
    setting: str, X: Tensor, sample: Tensor | None, categories: Collection[int] = ()
) -> dict[str, Scale | None]:
    """Those that differ. Without a `sample`, runs alone do not show a distribution's skew."""
    points = (X if sample is None else sample).detach().cpu().double().numpy()
    points = points * ~np.isin(np.arange(X.shape[1]), list(categories))
    return _input_scales(setting, points.tobytes(), X.shape[1], sample is not None)


@lru_cache(maxsize=4)  # a study asks with one sample, for every output at every step
def _input_scales(setting: str, data: bytes, dim: int, is_sample: bool) -> dict[str, Scale | None]:
    points = torch.from_numpy(np.frombuffer(data).reshape(-1, dim).copy())
    own = Scale.of(points)
    scales = {"plain": None, "own": own, "log": Scale.of(points, log_if_positive=True)}
    if setting != "auto":
        return {setting: scales[setting]}
    names = ["plain"]
    if is_sample and not own.is_linear:
        names = ["own", "plain"] if own.decades.any() else ["plain", "own"]
    if (points.amin(0) > 0).any():
        names.append("log")
    return {name: scales[name] for name in names}


def output_scales(setting: str, Y: Tensor, options: FitOptions) -> dict[str, float]:
    if setting != "auto":
        return {setting: 0.0}
    origins = [x for x in options.origins if has_one_sign(Y - x)]
    return {"plain": 0.0} | {f"log{-x:+g}" if x else "log": x for x in origins}
