"""One output as a study knows it: its model, where that does not hold, and how far to trust it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from ..inputs.distributions import Inputs
from .adapter import moments_of, on_own_scale
from .inflation import widening
from .moments import Moments
from .output_scale import OutputScale
from .paths import sample_errors
from .regions import Region
from .sentinels import Sentinel


@dataclass(frozen=True, eq=False)
class Surrogate:
    """Tensors are float64, on the model's device. z is an output on the model's own `scale`.

    Attributes:
        fitted: the model, as the user gets it.
        model, moments: the same on its own scale, where criteria and paths work.
        X, y: the successful runs, in the user's units. The first `n_init` are the starting design.
        pending: `m x d` points that are running.
        spent: those, and the runs that gave nothing for the model. It can learn no more there; but
            only a pending run may yet improve on the best.
        sentinels: the values whose runs the model leaves out, each with its region.
        face_values: those that look like sentinels, but that it keeps.
        crashes: where runs fail, if any has.
    """

    inputs: Inputs
    fitted: Model
    model: Model
    moments: Moments
    scale: OutputScale
    X: Tensor
    y: Tensor
    pending: Tensor
    spent: Tensor
    n_init: int = 0
    sentinels: Sequence[tuple[Sentinel, Region]] = ()
    face_values: Sequence[Sentinel] = ()
    crashes: Region | None = None

    @classmethod
    def of(cls, fitted: Model, inputs: Inputs, output: int | None = None, **known: Any) -> Self:
        """By default the runs are the model's own, and none is pending."""
        model, scale = on_own_scale(fitted, output)
        moments = moments_of(model)
        none = moments.X[:0]
        runs = {"X": moments.X, "y": scale.inverse(moments.y), "pending": none}
        known = {**runs, "spent": known.get("pending", none), **known}
        return cls(inputs, fitted, model, moments, scale, **known)

    def given(self, pending: Tensor) -> Self:
        """With the `moments` that are left once those runs have returned."""
        return replace(self, moments=self.moments.given_pending(pending))

    def on_scale(self, y: float) -> float:
        return y if self.scale.is_plain else float(self.scale(self.y.new_full((), y)))

    def in_units(self, z: float) -> float:
        return z if self.scale.is_plain else float(self.scale.inverse(self.y.new_full((), z)))

    def predict(self, X: Tensor) -> Tensor:
        """`l x d` to `l`, in the user's units, as if there were no sentinel values."""
        return self.scale.inverse(self.moments.mean(X))

    def at_runs(self) -> Tensor:
        """Without noise it is each run's very output, not that output's way back from the scale."""
        values = self.predict(self.X) if self.moments.noisy else self.y
        for sentinel, _ in self.sentinels:
            values = self.y.where(sentinel.rows.to(values.device), values)
        return values

    def paths(
        self,
        X: Tensor,
        count: int,
        rng: np.random.Generator,
        *,
        where: Tensor | None = None,
        over: Inputs | None = None,
        rank: int | None = None,
        and_plain: bool = False,
    ) -> Tensor:
        """`count x l` draws of z, as if there were no sentinel values.

        They get the `widening` for the rows `where`, by default `X`, and for any inputs `over`.
        With `and_plain`, the same paths follow again without that.
        """
        points = self.moments.project_sample(X)
        errors = sample_errors(self.moments, points, count, rng, rank=rank)
        wide = errors * widening(self.moments, X if where is None else where, over)
        return (torch.cat([wide, errors]) if and_plain else wide).add_(points.mean)

    def with_sentinels(self, X: Tensor, z: Tensor, rng: Any = None) -> Tensor:
        """`... x l` values of z at `X`, with each sentinel value in its region.

        Given `rng`, z is `count x l`, and each path has its own edges.
        """
        for sentinel, region in self.sentinels:
            margin = region.margin(X) if rng is None else region.paths(X, len(z), rng)
            z = z.masked_fill(margin > 0, self.on_scale(sentinel.value))
        return z

    def is_sentinel(self, X: Tensor) -> Tensor:
        flags = torch.zeros_like(X[:, 0], dtype=torch.bool)
        for _, region in self.sentinels:
            flags |= region.margin(X) > 0
        return flags

    def crashes_at(self, X: Tensor) -> Tensor:
        if self.crashes is None:
            return torch.zeros_like(X[:, 0], dtype=torch.bool)
        return self.crashes.chance(X) > 0.5
