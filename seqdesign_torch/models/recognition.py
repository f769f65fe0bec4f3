"""An output's kind, from its runs and from what the user has declared."""

import math
from collections.abc import Sequence
from dataclasses import replace
from decimal import Decimal
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..inputs.distributions import Inputs
from .output import Output
from .output_kind import EXACT, OutputKind

# Rounding is believed of no fewer runs, and ignored below this share of the outputs' range.
_LEAST_RUNS, _FINEST = 6, 1e-5
# A number with fewer digits may have been typed, and then round or equal outputs are no surprise.
_TYPED = 5
# Runs this near in the unit cube may tie just because a search has converged.
_APART = 0.01


def _decimals(values: np.ndarray) -> list[Decimal]:
    """As they would be printed, without the last digits' rounding error."""
    return _decimals_of(values.astype(float).tobytes())


@lru_cache(maxsize=32)  # the same values are asked for several times, and the inputs by each output
def _decimals_of(data: bytes) -> list[Decimal]:
    values = np.frombuffer(data)
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    texts = map(str, single) if (single == values).all() else (f"{x:.13g}" for x in values)
    return [Decimal(text).normalize() for text in texts]


def _digits(values: np.ndarray) -> np.ndarray:
    return np.array([len(x.as_tuple().digits) for x in _decimals(values)])


def _common_step(values: np.ndarray) -> float:
    """Of rising values; 0 if they have none that is worth knowing."""
    span, decimals = np.ptp(values), _decimals(values)
    exponent = min(int(x.as_tuple().exponent) for x in decimals if x)
    counts = [int(x.scaleb(-exponent)) for x in decimals]
    step = float(Decimal(math.gcd(*(x - counts[0] for x in counts))).scaleb(exponent))
    # A share of seven trials, or whole degrees in radians, has no last decimal.
    if step < 1e3 * _FINEST * span and len(values) > 3:
        others = span / np.rint(span * np.arange(1, 13) / np.diff(values).min())
        for other in others[others > max(1.5 * step, 1e-3 * span)]:
            places = (values - values[0]) / other
            if np.abs(places - places.round()).max() < 1e-5:
                return float(other)
    return step if step > _FINEST * span else 0.0


class Evidence(NamedTuple):
    """The runs that gave a value, each once and in order."""

    X: np.ndarray  # `n x d`
    unit: np.ndarray  # the same in the unit cube
    continuous: np.ndarray  # `d` flags of the inputs that can lie between the runs' steps
    y: np.ndarray

    @classmethod
    def of(cls, inputs: Inputs, X: Tensor, y: Tensor) -> "Evidence":
        rows = np.sort(np.unique(X.numpy(), axis=0, return_index=True)[1])
        continuous, varied = ~inputs.stepped.numpy(), (X[:1] != X).any(0).numpy()
        for i in set(np.flatnonzero(~continuous & varied).tolist()) - inputs.categories.keys():
            own, made = (np.unique(x[:, i].numpy()) for x in (inputs.typical, X))
            continuous[i] = len(own) > 1 and _common_step(made) > 1.5 * _common_step(own)
        continuous &= varied
        return cls(X.numpy()[rows], inputs.in_box(X).numpy()[rows], continuous, y.numpy()[rows])

    def is_plateau(self, value: float) -> bool:
        """Whether the runs that gave it tie for no reason but that the output is flat there."""
        tied = self.y == value
        if tied.sum() < 2 or np.ptp(self.unit[tied], axis=0).max() < _APART:
            return False
        # Runs also tie where they share the only inputs that the output depends on,
        first = self.X[tied][0]
        shared = (self.X[tied] == first).all(0) & (first != self.X).any(0)
        if shared.any() and tied[(first == self.X)[:, shared].all(1)].all():
            return False
        # or on the faces of the box and on a grid, by symmetry.
        faces = np.abs(np.abs(self.unit - 0.5) - 0.5)[:, self.continuous] < 1e-9
        inner = self.X[tied & ~faces.any(1)][:, self.continuous]
        return len(inner) > 4 or bool(inner.size and _digits(inner.flatten()).max() >= _TYPED)

    def _is_coarser(self, step: float, columns: np.ndarray) -> bool:
        each = [np.unique(x) for x in self.X.T[columns]]
        # Sobol points are evenly spaced too, but only round ones explain a round output.
        if _digits(self.y).max() < 7:
            each = [x for x in each if len(x) < len(self.y) or _digits(x).max() <= _TYPED]
        shares = [_common_step(x) / np.ptp(x) for x in each]
        # The levels of a grid may be uneven, as decades are.
        coarsest = max([0, *shares, *(1 / len(x) for x in each if len(x) <= len(self.y) / 2)])
        return bool(step > 4 * coarsest * np.ptp(self.y))

    def shows(self, step: float) -> bool:
        """Whether the continuous inputs are too fine to explain outputs that are so round."""
        if len(self.y) < _LEAST_RUNS or (self.continuous.any() and self._is_linear()):
            return False
        return self._is_coarser(step, self.continuous)

    def _is_linear(self) -> bool:
        """To the last digits, which nothing rounded is."""
        terms, y = np.column_stack([self.unit[:, 0] ** 0, self.X - self.X[0]]), self.y - self.y[0]
        left = y - terms @ np.linalg.lstsq(terms, y, rcond=None)[0]
        return len(y) > terms.shape[1] + 1 and bool(np.abs(left).max() < 1e-9 * np.ptp(y))

    def explains(self, step: float) -> bool:
        """Whether the output may have that step without rounding, as a sum of counts does."""
        varied = (self.X[:1] != self.X).any(0)
        return not (self.continuous.any() or self._is_coarser(step, varied))


def _rounding(runs: Evidence, values: np.ndarray) -> OutputKind:
    """To a step or to significant digits, whichever leaves the wider cells."""
    step, digits = _common_step(values), int(_digits(values).max())
    widths = OutputKind(digits=digits).width(torch.from_numpy(values[values != 0])).numpy()
    finest = 10.0 ** min(int(x.as_tuple().exponent) for x in _decimals(values) if x)
    # Of two readings the wider is safer, since the next runs would refute it. But counts up to 10
    # all have one digit, so there it takes three zeros that a step cannot explain.
    by_digits = np.log10(widths / max(step, finest)).sum() > (2.5 if digits == 1 else 0.5)
    if by_digits and digits < 7 and widths.max() > _FINEST * np.ptp(values):
        return OutputKind(digits=digits) if runs.shows(widths.max()) else EXACT
    return _stepped(step, values) if step and runs.shows(step) else EXACT


def _stepped(step: float, values: np.ndarray) -> OutputKind:
    origin = math.remainder(values[len(values) // 2], step)
    return OutputKind(step=step, origin=origin if abs(origin) > 1e-3 * step else 0.0)


def _has_levels(runs: Evidence, values: np.ndarray, counts: np.ndarray, kind: OutputKind) -> bool:
    """Whether it jumps between uneven values, as a flag or a standard size does."""
    if counts.max() == 1:  # no plateau without a tie
        return False
    if len(values) == 2:
        either = counts.min() > 1 or _digits(values).max() < _TYPED
        return bool(either and any(map(runs.is_plateau, values)))
    gaps, widths = np.diff(values), kind.width(torch.from_numpy(values[:-1])).numpy()
    if not (runs.continuous.any() and runs.shows(gaps.max())):
        return False
    if len(values) <= 4 and counts.sum() > 4 * len(values) and (gaps > 2.5 * widths).any():
        return any(map(runs.is_plateau, values))
    if (gaps < 1.5 * widths).any():
        return False
    # Two plateaus with no output between them.
    tied = np.flatnonzero((counts[1:] > 1) & (counts[:-1] > 1))
    return any(runs.is_plateau(values[i]) and runs.is_plateau(values[i + 1]) for i in tied)


def _cell_width(kind: OutputKind, y: float) -> float:
    """As if the output were not clipped."""
    kind = replace(kind, floor=-math.inf, ceiling=math.inf)
    return float(kind.cell(torch.tensor(y, dtype=torch.float64, device="cpu")).diff())


def _is_end(runs: Evidence, value: float, width: float, n_init: int) -> bool:
    """Whether the least or the greatest output is a clip. Rounding makes ties too."""
    if not runs.is_plateau(value):
        return False
    tied = runs.y == value
    if not width or tied.sum() < 3:
        return not width
    # About an optimum, a cell reaches as far as the root of its share of the range.
    beyond_a_cell = np.ptp(runs.unit[tied], axis=0).max() > 3 * (width / np.ptp(runs.y)) ** 0.5
    return bool(value == 0 or beyond_a_cell or tied[:n_init].mean() > 0.5)


def recognised(
    runs: Evidence, sides: Sequence[tuple[float, float]], n_init: int, sought: Sequence[float] = ()
) -> OutputKind:
    """`sides` are those of the limits on the output, and `sought` where its extreme is wanted."""
    values, counts = np.unique(runs.y, return_counts=True)
    if len(values) < 2:
        return EXACT
    kind = _rounding(runs, values) if len(values) > 2 else EXACT
    # Nobody sets a limit that a flag cannot break, so such a one shows that this is a count.
    open_ends = {sign for sign, level in sides if sign * level >= (sign * values).max()}
    if _has_levels(runs, values, counts, kind):
        if len(values) > 2:
            kind = OutputKind(levels=tuple(values.tolist()))
        elif open_ends:
            kind = _stepped(float(values[1] - values[0]), values)
        else:
            return OutputKind.of_levels(*values.tolist())
    ends = {}
    for name, sign, end in (("floor", -1, 0), ("ceiling", 1, -1)):
        if counts[end] == 1:
            continue
        value, width = values[end], _cell_width(kind, values[end])
        may_go_on = sign in open_ends and width > 0.01 * np.ptp(values) and value != 0
        # A clip there would prove the optimum. One at a value that nobody typed may be a terrace.
        may_go_on |= sign in sought and not width and _digits(values[[end]])[0] >= _TYPED
        if not may_go_on and _is_end(runs, value, width, n_init):
            ends[name] = float(value)
    return replace(kind, **ends)  # type: ignore[arg-type]


def recognised_in_scatter(y: np.ndarray, sides: Sequence[tuple[float, float]]) -> OutputKind:
    """Of a stochastic output, in which no tie and no round number comes from the inputs."""
    values, counts = np.unique(y, return_counts=True)
    if len(values) < 2 or len(y) < _LEAST_RUNS:
        return EXACT
    if len(values) == 2 and all(sign * level < (sign * values).max() for sign, level in sides):
        return OutputKind.of_levels(*values.tolist())
    step = _common_step(values)
    kind = _stepped(step, values) if step > 1e-3 * np.ptp(values) else EXACT
    # Steps tie too, so there a clip must have far more runs than the step beside it.
    is_clip = counts[[0, -1]] >= (3 * counts[[1, -2]] + 5 if kind.step else 3)
    floor = values[0] if is_clip[0] or (values[0] == 0 and counts[0] > 1) else -math.inf
    ceiling = values[-1] if is_clip[1] and len(values) > 2 else math.inf
    return replace(kind, floor=float(floor), ceiling=float(ceiling))


def confirmed(kind: OutputKind, declared: Output, y: Tensor, fitted: Tensor) -> OutputKind:
    """Without an end that may only be the last step seen. `fitted` is the model at the runs `y`.

    Runs that are aimed at one step tie too. At a clip, the model puts some of them well beyond it.
    """
    for name, sign, end in (("floor", -1, kind.floor), ("ceiling", 1, kind.ceiling)):
        if kind.is_flag or end == 0 or math.isinf(end) or getattr(declared, name) is not None:
            continue
        width = _cell_width(kind, end)
        if width and float((sign * (fitted[y == end] - end)).max()) < 2 * width:
            kind = replace(kind, **{name: sign * math.inf})  # type: ignore[arg-type]
    return kind


def with_declared(kind: OutputKind, declared: Output, y: np.ndarray) -> tuple[OutputKind, str]:
    """The kind with what was declared in its place; and words for any that the runs contradict."""
    values, wrong = np.unique(y), []
    if not len(values):
        return kind, ""
    floor, ceiling = kind.floor, kind.ceiling
    for name, sign, end in (("floor", -1, declared.floor), ("ceiling", 1, declared.ceiling)):
        extreme = float(values[0 if sign < 0 else -1])
        if end is None:
            continue
        if math.isclose(extreme, end, rel_tol=1e-7):  # as a float32
            end = extreme
        elif sign * (extreme - end) > 0:
            wrong.append(f"{name}={end:g}, but a run gave {extreme:.7g}")
            continue
        floor, ceiling = (end, ceiling) if sign < 0 else (floor, end)
    step, inner = declared.step, values[(floor < values) & (values < ceiling)]
    if step:
        stepped = _stepped(step, inner if len(inner) else values)
        places = (inner - stepped.origin) / step
        if (np.abs(places - places.round()) > 1e-3 + 1e-7 * np.abs(places)).any():
            wrong.append(f"step={step:g}, but the runs are not that far apart")
        elif math.isclose(ceiling - floor, step, rel_tol=1e-6):
            kind = OutputKind.of_levels(floor, ceiling)
        else:
            kind = stepped
    elif step == 0:
        kind = EXACT
    if kind.is_flag and (floor, ceiling) != kind.levels:
        kind = _stepped(_common_step(values), values) if _common_step(values) else EXACT
    return replace(kind, floor=floor, ceiling=ceiling), "; ".join(wrong)
