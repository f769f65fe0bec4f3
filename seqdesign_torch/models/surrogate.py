"""One output as a study knows it: its model, where that does not hold, and how far to trust it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from ..inputs.distributions import Inputs
from ..numerics.chunks import by_rows
from ..numerics.normal import cdf, log_pdf
from .adapter import moments_of, on_own_scale
from .inflation import OVERFIT, widening
from .kriging import Kriging
from .moments import Moments, Projection
from .output import Output
from .output_kind import EXACT, OutputKind
from .output_scale import PLAIN, Chain, OutputScale
from .paths import sample_errors
from .rival import Rival
from .sentinels import Sentinel
from .shape import score_nodes

if TYPE_CHECKING:
    from .agreement import Coarse
    from .regions import Region
    from .scatter import Scatter

_NODES = 64
_UNDECLARED = Output()


@dataclass(frozen=True, eq=False)
class Surrogate:
    """Tensors are float64, on the model's device.

    z is on the model's own `scale`, and is the output before it is rounded or clipped.

    Attributes:
        fitted: the model, as the user gets it.
        model, moments: the same on its own scale, where criteria and paths work.
        X, y: the successful runs, in the user's units. The first `n_init` are the starting design.
        pending: `m x d` points that are running.
        spent: those, and the runs that gave nothing for the model. It can learn no more there; but
            only a pending run may yet improve on the best.
        kind, declared: what the output can be, and how much of that the user said.
        sides: if any run was told as a bound, `n`: 1 for more than its y, -1 for less, or 0.
        sentinels: the values whose runs the model leaves out, each with its region.
        crashes: where runs fail, if any has.
        scatter: of a stochastic output's runs about the model.
        gaps: the scale that closes any between such an output's modes. `fitted` was given that.
        coarse: any runs below the finest level. `X` and `y` never have those; the model may.
        rival: another model, from which some of the paths come.
        remarks: warnings on how the runs were taken.
        is_default: whether the user left the model to us, with no noise.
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
    kind: OutputKind = EXACT
    declared: Output = _UNDECLARED
    sides: Tensor | None = None
    sentinels: Sequence[tuple[Sentinel, "Region"]] = ()
    crashes: "Region | None" = None
    scatter: "Scatter | None" = None
    gaps: OutputScale = PLAIN
    coarse: "Coarse | None" = None
    rival: Rival | None = None
    remarks: Sequence[str] = ()
    is_default: bool = False
    _caution: ClassVar[float] = 1.0  # a further factor on the paths

    @classmethod
    def of(cls, fitted: Model, inputs: Inputs, output: int | None = None, **known: Any) -> Self:
        """By default the runs are the model's own, and none is pending."""
        model, scale = on_own_scale(fitted, output)
        moments, scale = moments_of(model), scale.extended()
        scale = scale if known.get("gaps", PLAIN).is_plain else Chain(known["gaps"], scale)
        moments.require_leave_one_out()  # by which its intervals are widened
        none = moments.X[:0]
        runs = {"X": moments.X, "y": scale.inverse(moments.y), "pending": none}
        known = {**runs, "spent": known.get("pending", none), **known}
        return cls(inputs, fitted, model, moments, scale, **known)

    def beside(self, coarse: "Coarse") -> Self:
        """With only the finest of its runs as `X`."""
        if (levels := self.moments.prior.levels) is None:
            return replace(self, coarse=coarse)
        return replace(self._only(levels.is_finest(self.X)), coarse=coarse)

    def _only(self, rows: Tensor) -> Self:
        sentinels = [(x._replace(rows=x.rows[rows.cpu()]), region) for x, region in self.sentinels]
        sides = None if self.sides is None else self.sides[rows]
        return replace(self, X=self.X[rows], y=self.y[rows], sides=sides, sentinels=sentinels)

    def given(self, pending: Tensor) -> Self:
        """With the `moments` that are left once those runs have returned."""
        return replace(
            self,
            moments=self.moments.given_pending(pending),
            sentinels=[(each, region.given(pending)) for each, region in self.sentinels],
            scatter=self.scatter and self.scatter.given(pending),
        )

    @property
    def bounds(self) -> Tensor | None:
        """Of the model's runs, `n x 2` in the user's units, if any gave only those."""
        bounds = self.fitted.train_bounds if isinstance(self.fitted, Kriging) else None
        return None if bounds is None else self.gaps.inverse(bounds)

    @cached_property
    def valued(self) -> Tensor:
        """Flags of the runs that gave more than a bound or a sentinel value."""
        flags = self.kind.cell(self.y).isfinite().all(1)
        if self.sides is not None:
            flags &= self.sides == 0
        for sentinel, _ in self.sentinels:
            flags &= ~sentinel.rows.to(flags.device)
        return flags

    @cached_property
    def seen(self) -> Tensor:
        """Where it knows the output: at `X`, and at the places of the model's coarse runs."""
        if (levels := self.moments.prior.levels) is None:
            return self.X
        X = self.moments.X
        return torch.cat([self.X, levels.moved(X[~levels.is_finest(X)])])

    @cached_property
    def on_host(self) -> Tensor:
        return self.seen.cpu()

    @property
    def all_equal(self) -> bool:
        one_side = self.sides is None or self.sides.min() == self.sides.max()
        return bool(one_side and self.y.min() == self.y.max())

    @property
    def crash_region(self) -> "Region | None":
        """The `crashes`, unless they may be accidents."""
        return None if self.crashes is None or self.crashes.may_be_chance else self.crashes

    @property
    def regions(self) -> list["Region"]:
        """In which the model does not hold."""
        found = [region for _, region in self.sentinels]
        return found if self.crash_region is None else [*found, self.crash_region]

    def in_regions(self, X: Tensor) -> Tensor:
        flags = torch.zeros_like(X[:, 0], dtype=torch.bool)
        for region in self.regions:
            flags |= region.holds(X)
        return flags

    def on_scale(self, y: float) -> float:
        return y if self.scale.is_plain else float(self.scale(self.y.new_full((), y)))

    def outputs(self, z: Tensor) -> Tensor:
        """As the simulator would give them, in the user's units."""
        values = self.scale.inverse(z)
        y = self.kind.output(values)
        for sentinel, _ in self.sentinels:
            y = y.masked_fill(z == self.on_scale(sentinel.value), sentinel.value)
        return y

    def in_units(self, z: float) -> float:
        if self.scale.is_plain and self.kind.is_exact:
            return z
        return float(self.outputs(self.y.new_full((), z)))

    def predict(self, X: Tensor) -> Tensor:
        """`l x d` to `l` outputs, as if there were no sentinel values."""
        return self.expected(X, self.moments.mean(X))

    def expected(self, X: Tensor, z: Tensor) -> Tensor:
        """The `outputs` for `... x l` values of z at `X`; of a stochastic output, their means."""
        return self.outputs(z) if self.scatter is None else self.run_moments(X, z)[0]

    def run_moments(
        self, X: Tensor, z: Tensor, logs: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Those means, and the variances of runs about them; for other values of log s if given."""
        assert self.scatter is not None
        # Steps and clips need more nodes than a smooth scale does.
        scores, weights = score_nodes(1, 24 if self.kind.is_exact else 128, X)
        residuals = self.scatter.shape.at(scores[0])

        def moments(z: Tensor, sd: Tensor) -> tuple[Tensor, Tensor]:
            y = self.outputs(z[:, None] + sd[:, None] * residuals)
            mean = y @ weights[0]
            return mean, (y - mean[:, None]).square() @ weights[0]

        sd = self.scatter.sd(X).expand_as(z) if logs is None else self.scatter.variance.sd(logs)
        mean, variance = by_rows(moments, len(residuals), z.flatten(), sd.flatten())
        return mean.view_as(z), variance.view_as(z)

    def at_runs(self) -> Tensor:
        """Without noise it is each run's very output, not that output's way back from the scale."""
        values = self.predict(self.X) if self.moments.noisy else self.y
        if self.sides is not None:
            beyond = (self.sides * (self.predict(self.X) - self.y)).clamp_min(0)
            values = values.where(self.sides == 0, self.y + self.sides * beyond)
        for sentinel, _ in self.sentinels:
            values = self.y.where(sentinel.rows.to(values.device), values)
        return values

    def sd(self, points: Projection) -> Tensor:
        """Of z, with the uncertainty of carrying it back from beyond the runs."""
        variance = points.variance.maximum(self.moments.floor)
        beyond = self.scale.uncertainty(points.mean)
        return (variance if beyond is None else variance + beyond.square()).sqrt()

    def steepness(self, points: Projection) -> Tensor:
        """The output's standard deviation over that of z."""
        slope = self.scale.slope(points.mean)
        if self.kind.is_exact:
            return slope
        nodes = torch.special.ndtri((torch.arange(_NODES).to(slope) + 0.5) / _NODES)
        sd = self.sd(points)
        spread = by_rows(
            lambda m, s: self.outputs(m[:, None] + s[:, None] * nodes).std(1),
            _NODES,
            points.mean,
            sd,
        )
        return spread / sd + 1e-3 * slope

    @cached_property
    def sight(self) -> OutputKind:
        """What a new run would give: beyond any bounds that were told, no more than those."""
        kind = self.kind
        if self.sides is None or kind.levels:
            return kind
        exact, ends = self.y[self.sides == 0], []
        for side, end in ((-1, kind.floor), (1, kind.ceiling)):
            told = side * self.y[self.sides == side]
            told = told[(told[:, None] >= side * exact).all(1)]
            ends.append(side * min(side * end, float(told.max()) if len(told) else math.inf))
        return replace(kind, floor=ends[0], ceiling=ends[1])

    def unseen(self, X: Tensor) -> Tensor:
        """Flags of the points whose outputs lie beyond the bounds that were told."""
        y, sight = self.predict(X), self.sight
        return (y < sight.floor) | (y > sight.ceiling)

    def told_share(self, points: Projection) -> Tensor:
        """How much a run at each point would tell, as a share of what its exact z would."""
        kind, mean, sd = self.sight, points.mean, self.sd(points)
        if kind.is_exact:
            return torch.ones_like(mean)
        y = kind.output(self.scale.inverse(mean.detach()))
        h = (
            (self.scale(kind.cell(y)) - mean[..., None]).abs().amin(-1).clamp_max(1e99) / sd
        ).clamp_max(25)
        # The side of the nearest edge explains this much of a normal variable's variance.
        by_side = (2 * log_pdf(h)).exp() / (cdf(h) * cdf(-h))
        if kind.levels:
            return by_side.where(kind.cell(y).diff()[..., 0] > 0, 1)
        ends = self.scale(mean.new_tensor([kind.floor, kind.ceiling])).clamp(-1e99, 1e99)
        rounding = (kind.width(y) / self.scale.slope(mean.detach()) / sd).square() / 12
        between = cdf((ends[1] - mean) / sd) - cdf((ends[0] - mean) / sd)
        return by_side.maximum(between / (1 + rounding))

    def log_told_share(self, X: Tensor) -> Tensor:
        """`... x d` to `...`, to add to a criterion's logarithm."""
        return (self.told_share(self.moments.project(X.double())) + 1e-100).log()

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
        wide = errors * self._widening(X if where is None else where, over)
        if self.rival is not None:
            other, rows = self.rival.moments, math.ceil(self.rival.weight * len(wide))
            theirs = other.project_sample(X)
            drawn = sample_errors(other, theirs, rows, rng, rank=rank or count // 8 + 32)[:rows]
            # The second half of the paths mirrors the first, so both give up the same rows.
            taken = torch.arange(len(wide), device=X.device).view(2, -1).T.flatten()[:rows]
            wide[taken] = drawn + theirs.mean - points.mean
        if (beyond := self.scale.uncertainty(points.mean)) is not None and beyond.any():
            wide += X.new_tensor(rng.standard_normal((len(wide), 1))) * beyond
        return (torch.cat([wide, errors]) if and_plain else wide).add_(points.mean)

    @property
    def is_checked_by_runs(self) -> bool:
        """A stochastic output's leave-one-out errors show its scatter, not its model's error."""
        return self.scatter is None

    def _widening(self, X: Tensor, over: Inputs | None) -> Tensor | float:
        if not self.is_checked_by_runs:
            return OVERFIT
        return self._caution * widening(self.moments, X, over)

    def with_sentinels(self, X: Tensor, z: Tensor, rng: Any = None) -> Tensor:
        """`... x l` values of z at `X`, with each sentinel value in its region.

        Given `rng`, z is `count x l`, and each path has its own edges.
        """
        flags = {
            region: region.moments.mean(X) if rng is None else region.paths(X, len(z), rng)
            for _, region in self.sentinels
        }
        return self.masked(z, flags)

    def masked(self, z: Tensor, flags: Mapping[Any, Tensor]) -> Tensor:
        """The same, given each region's own z."""
        for sentinel, region in self.sentinels:
            z = z.masked_fill(flags[region] > 0, self.on_scale(sentinel.value))
        return z
