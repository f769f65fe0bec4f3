"""What a study needs from a goal: how to propose runs, and how to conclude."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from ..acquisition.base import Criterion
from ..analysis.reference import Reference
from ..inputs.distributions import Inputs
from ..inputs.space_filling import distances
from ..models.moments import Moments
from ..models.output_scale import OutputScale
from ..models.sentinels import Cliff
from ..numerics.checks import require_choice
from ..search.ascent import Region, best_point


@dataclass(frozen=True)
class State:
    """A study at one moment. Tensors are float64, on the model's device.

    Attributes:
        X, y: the successful runs, in the user's units.
        cliffs: those among them that the model leaves out.
        fitted: the model, as the user gets it.
        model, moments: the same on its own output `scale`, where criteria and paths work.
        pending: `m x d` points that are running, or that failed: neither is worth a new run.
        region: where proposals may lie. Its `rng` makes every random choice.
        reference: gives the study's large sample of n inputs, the same at every step, on the CPU.
        memory: plain data that the goal keeps from one proposal to the next.
        failed: the runs that lack an output of the goal.
        outputs: this state for each of the goal's `outputs`, the first of which it is about.
    """

    inputs: Inputs
    X: Tensor
    y: Tensor
    cliffs: Sequence[Cliff]
    fitted: Model
    model: Model
    moments: Moments
    scale: OutputScale
    pending: Tensor
    region: Region
    reference: Callable[[int], Reference]
    n_init: int
    memory: dict[str, Any]
    failed: Tensor
    outputs: Sequence["State"] = ()

    @property
    def rng(self) -> np.random.Generator:
        return self.region.rng

    def sample(self, n: int) -> Tensor:
        return self.inputs.sample(n, self.rng).to(self.pending)

    def in_units(self, *values: float | Tensor) -> list[float]:
        """From the model's own scale to the user's units."""
        each = [x if isinstance(x, Tensor) else self.y.new_full((), x) for x in values]
        return self.scale.inverse(torch.stack([x.detach().reshape(()) for x in each])).tolist()

    def untried(self, X: Tensor) -> Tensor:
        return untried(X, torch.cat([self.moments.X, self.pending]))

    def random_rows(self, X: Tensor, q: int) -> Tensor:
        return X[self.rng.choice(len(X), q, replace=q > len(X))]


@dataclass(frozen=True)
class Answer:
    """In the user's units. `details` become attributes of the study's `Result`."""

    estimate: float
    interval: tuple[float, float]
    where: Tensor  # `m x d` points that decide it
    best_x: Tensor | None = None
    details: dict[str, Any] = field(default_factory=dict)
    precision: float = math.inf  # what `tolerance` bounds
    doubts: Sequence[str] = ()  # the goal's own, beside those of every study
    moot: Collection[int] = ()  # the goal's outputs whose models do not matter to it


class Terms(NamedTuple):
    """The names and units in which an answer is worded."""

    inputs: Sequence[str] = ()
    outputs: Sequence[str] = ()  # the goal's, if they have names
    units: Mapping[str, str] = {}  # of inputs and outputs

    def unit(self, name: str | None = None) -> str:
        """With its leading space; by default that of the goal's first output."""
        unit = self.units.get(name or (self.outputs[0] if self.outputs else ""))
        return f" {unit}" if unit else ""

    @property
    def output(self) -> str:
        return self.outputs[0] if self.outputs else "output"

    def assigned(self, names: Sequence[str], values: Tensor, digits: int = 6) -> str:
        pairs = zip(names, values.tolist(), strict=True)
        return ", ".join(f"{name} = {x:.{digits}g}{self.unit(name)}" for name, x in pairs)


class Proposal(NamedTuple):
    X: Tensor  # `q x d`
    answer: Answer  # a quick one, for the history
    gain: float | None = None


class Goal:
    """A question for a study. Goals hold settings only, so one may serve many studies."""

    CRITERIA: ClassVar[tuple[str, ...]]
    label: str  # what the estimate is, in words
    estimates_output = True  # whether the estimate is a value of the output
    seeks_tail = False  # if so, the starting design is wide, and the model may turn its axes
    judged_by_rmse = False  # if so, the model is chosen for its error everywhere
    output: str | int | None = None

    def __init__(self, criterion: str, tolerance: float | None, output: Any = None) -> None:
        if isinstance(output, bool) or not isinstance(output, str | int | None):
            raise ValueError(
                f"output must be the name of one output, or None; got {output!r:.200}."
            )
        require_choice(criterion, "criterion", self.CRITERIA)
        number = isinstance(tolerance, int | float) and 0 < tolerance < math.inf
        if tolerance is not None and not number:
            raise ValueError(f"tolerance must be a number above zero, or None; got {tolerance!r}.")
        self.criterion, self.tolerance, self.output = criterion, tolerance, output

    @property
    def outputs(self) -> list[str | int | None]:
        """Those that the question needs. None is a study's only one."""
        return [self.output]

    def title(self, terms: Terms) -> str:
        return f"{self.label} of {terms.outputs[0]}" if terms.outputs else self.label

    def describe(self) -> dict[str, Any]:
        """The question as plain data, without its outputs or how it is pursued."""
        raise NotImplementedError

    def check(self, inputs: Inputs) -> None:
        """Refuse inputs that do not suit the goal, before any run."""

    def on(self, inputs: Inputs) -> tuple["Goal", Inputs]:
        """The goal for a study of those inputs, and the inputs that its runs may take."""
        return self, inputs

    def _levels(self, index: int) -> Sequence[float]:
        """Of the limit on `outputs[index]`, if it has one."""
        return []

    def origins(self, index: int, y: Tensor) -> Sequence[float]:
        """From which a model of `outputs[index]` may take its logarithm; none keeps it plain."""
        return [0.0]

    def sets_apart(self, cliff: Cliff) -> bool:
        """Whether runs on a cliff matter only by their side, and so can stay out of the model."""
        return False

    def doubt_from_cliff(self, cliff: Cliff) -> str:
        return (
            f"{cliff}, and were taken at face value. If that is how the simulator gives up, make "
            "it fail or return NaN there instead."
        )

    def propose(self, state: State, q: int) -> Proposal:
        raise NotImplementedError

    def conclude(self, state: State) -> Answer:
        raise NotImplementedError

    def words(self, answer: Answer, terms: Terms) -> list[str]:
        """The answer as lines for the user to read."""
        return estimate_words(self.title(terms), answer.estimate, answer.interval, terms.unit())

    def sentence(self, answer: Answer, terms: Terms) -> str:
        """The answer for someone who knows nothing of the method."""
        value, low, high = (x + terms.unit() for x in briefly(answer))
        return f"{self.title(terms)}: {value}, and with 95% confidence from {low} to {high}."

    def cases(self, inputs: Inputs, answer: Answer, n: int) -> tuple[Tensor, Tensor, str]:
        """Up to n rows over which the output's spread matters, their weights, and their words."""
        X = inputs.sample(n, np.random.default_rng(0))
        return X, torch.ones_like(X[:, 0]), "over the inputs' laws and ranges"

    def conditions_in_words(self, inputs: Inputs) -> list[str]:
        """What the answer assumes beyond the inputs' law, for a report."""
        return []

    def is_met(self, answer: Answer, gains: Sequence[float]) -> bool:
        """Whether `tolerance` is reached, given an answer and every proposal's gain."""
        return self.tolerance is not None and answer.precision <= self.tolerance

    def doubt_from_failures(self) -> str | None:
        """How failed runs may have spoilt the answer."""
        return None

    def __repr__(self) -> str:
        settings = (
            f"{k}={v!r}"
            for k, v in vars(self).items()
            if k not in ("label", "seeks_tail") and k[0] != "_"
        )
        return f"{type(self).__name__}({', '.join(settings)})"


def _told_apart(
    estimate: float, interval: tuple[float, float], extra: int, most: int, least: int = 0
) -> list[str]:
    """The estimate and the ends, with `extra` digits from the first in which those differ."""
    size, width = max(map(abs, interval)), interval[1] - interval[0]
    digits = (
        min(max(math.ceil(math.log10(size / width)) + extra, 2 + extra), most) if width > 0 else 6
    )
    return [f"{x:#.{max(digits, least)}g}".rstrip(".") for x in (estimate, *interval)]


def briefly(answer: Answer) -> list[str]:
    """The estimate and the interval's ends for a sentence, with no exponent if they are modest."""
    texts = _told_apart(answer.estimate, answer.interval, 1, 6)
    return [f"{float(x):,.0f}" if "e+" in x and abs(float(x)) < 1e9 else x for x in texts]


def estimate_words(
    label: str, estimate: float, interval: tuple[float, float], unit: str = "", least: int = 0
) -> list[str]:
    """With at `least` so many digits."""
    value, low, high = _told_apart(estimate, interval, 2, 12, least)
    return [f"{label}: {value}{unit}", f"95% interval: {low} to {high}{unit}"]


def untried(candidates: Tensor, tried: Tensor) -> Tensor:
    """The candidates that are not rows of `tried`; all of them if none is left."""
    if not len(tried):
        return candidates
    fresh = candidates[distances(candidates, tried).amin(1) > 0]
    return fresh if len(fresh) else candidates


def greedy_batch(
    criterion: Criterion, region: Region, candidates: Tensor, q: int, **search: Any
) -> Tensor:
    """q points, each the best of a log-scale criterion with those before it pending."""
    before, chosen = criterion.X_pending, candidates[:0]
    for j in range(q):
        if j:
            criterion.set_X_pending(chosen if before is None else torch.cat([before, chosen]))
        point, _ = best_point(criterion, region, untried(candidates, chosen), **search)
        chosen = torch.cat([chosen, point])
    return chosen


def central_interval(draws: Tensor) -> tuple[float, float]:
    low, high = (
        draws.cpu().quantile(torch.tensor([0.025, 0.975], dtype=draws.dtype, device="cpu")).tolist()
    )
    return low, high
