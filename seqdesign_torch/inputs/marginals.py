"""The distribution of one input, from a range, a SciPy distribution or a torch distribution."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor
from torch.distributions import (
    AffineTransform,
    Distribution,
    MixtureSameFamily,
    TransformedDistribution,
    Uniform,
)

from ..numerics.arrays import as_float
from ..numerics.modes import seeded_torch
from .labels import Label

# An unbounded input is searched between these quantiles.
TAIL = 1e-4
_PROBES = np.array([0.01, 0.25, 0.5, 0.75, 0.99])
_FAMILIES = {
    "norm": "normal",
    "lognorm": "lognormal",
    "gumbel_r": "Gumbel",
    "weibull_min": "Weibull",
    "expon": "exponential",
    "triang": "triangular",
}


def rounded(values: Any, spread: float) -> list[float]:
    """To a millionth of a distribution's spread: later digits vary by library."""
    digits = 6 - math.floor(math.log10(spread or 1.0) + 0.123)
    return [round(float(x), digits) + 0.0 for x in np.ravel(values)]


def seeded_sample(dist: Distribution, n: int, rng: np.random.Generator) -> Tensor:
    """`n x ...` draws on the CPU, leaving torch's global random state as it was."""
    with seeded_torch(rng):
        return dist.sample(torch.Size([n])).detach().cpu().double()


def torch_identity(dist: Distribution) -> list[Any]:
    """The name and moments of a distribution; its draws may change between versions of torch."""
    try:
        moments = torch.cat([dist.mean.flatten(), dist.variance.flatten()]).nan_to_num().tolist()
    except NotImplementedError:
        moments = []
    return [type(dist).__name__, *(float(f"{x:.5g}") for x in moments)]


def in_support(dist: Distribution, X: Tensor) -> Tensor:
    """Which rows of `X` (`n x ...`, on the CPU) a torch distribution allows."""
    try:
        support = dist.support
    except NotImplementedError:
        support = None
    if support is None or not len(X):
        return torch.ones(len(X), dtype=torch.bool, device="cpu")
    X = X.to(_device_of(dist))
    if isinstance(dist, MixtureSameFamily):
        # Torch's own check of a mixture wants a point in every component, not in one.
        parts: Any = dist.component_distribution.support
        each = parts.check(X.unsqueeze(-1 - len(dist.event_shape)))
        return each.any(-1).reshape(len(X), -1).all(1).cpu()
    return support.check(X).reshape(len(X), -1).all(1).cpu()


class Marginal:
    """A distribution given by its quantile function."""

    unit = ""
    family = ""  # what its library calls the distribution
    from_top: Callable[[np.ndarray], np.ndarray] | None = None  # the quantile at 1 - u
    grid = (0.0, 0.0)  # the origin and the step of its values, if they have one
    labels: tuple[Label, ...] = ()  # if it has any, its values are their indices
    listed: tuple[np.ndarray, np.ndarray] | None = None  # its values and chances, if given so
    is_category = False  # whether those have no order
    costs: Mapping[float, float] | None = None  # by value, if it is a fidelity; the dearest last
    earlier: Label | None = None  # its value in the runs from before it was an input

    def __init__(
        self,
        quantile: Callable[[np.ndarray], np.ndarray],
        support: tuple[float, float],
        mass: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> None:
        self.quantile, self.support, self.mass = quantile, support, mass
        self.discrete = self.fixed = mass is not None
        # Given only if there are gaps inside its range, as a histogram with empty bins has.
        self.density: Callable[[np.ndarray], np.ndarray] | None = None

    def draw(self, u: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Values in the order of the probabilities `u`."""
        return np.clip(self.quantile(u), *self.support)

    def from_normal(self, z: np.ndarray) -> np.ndarray:
        """The quantiles at Φ(z), for rising z, with all their digits in the upper tail too."""
        with np.errstate(all="ignore"):
            x = np.array(self.quantile(ndtr(z)), dtype=float)
            if self.from_top is not None and not self.discrete:
                x[z > 3] = self.from_top(ndtr(-z[z > 3]))
        # Where a distribution's own arithmetic gives out, it keeps its last value.
        finite = np.isfinite(x)
        return np.interp(z, z[finite], x[finite]).clip(*self.support)

    @cached_property
    def _listed(self) -> np.ndarray:
        if self.listed is not None:
            return self.listed[0]
        return np.unique(self.from_normal(np.linspace(-8, 8, 8193)))

    @property
    def rare_values(self) -> np.ndarray:
        """Those of a list that have far less than their share of its weight."""
        values, chances = self.listed or (np.zeros(1), np.ones(1))
        return values[chances < min(0.05, 0.25 / len(chances))]

    def snapped(self, x: np.ndarray, lean: Any = 0.0) -> np.ndarray:
        """The nearest values that it takes, after a move of `lean` times the gap between them."""
        if not self.fixed:
            return x
        places = np.arange(len(self._listed))
        nearest = np.rint(np.interp(x, self._listed, places) + lean).astype(int)
        values = self._listed[nearest.clip(0, places[-1])]
        # A value may be too rare for the list.
        return values if self.mass is None else np.where(self.mass(x) > 0, x, values)

    def contains(self, x: np.ndarray) -> np.ndarray:
        if self.mass is not None:
            return self.mass(x) > 0
        inside = (x >= self.support[0]) & (x <= self.support[1])
        return inside if self.density is None else inside & (self.density(x) > 0)

    def is_on_a_step(self, x: np.ndarray) -> np.ndarray:
        """To the digits of a float32."""
        origin, step = self.grid
        if not step:
            return np.ones_like(x, dtype=bool)
        gap = np.abs(x - origin - step * np.rint((x - origin) / step))
        return gap <= np.minimum(1e-9 * step + 1e-7 * np.abs(x), 1e-2 * step)

    def box(self) -> np.ndarray:
        """The range to search: the support if that is finite, else all but the tails."""
        if np.isfinite(self.support).all():
            return np.array(self.support)
        return self.quantile(np.array([TAIL, 1 - TAIL]))

    def describe(self) -> list[Any]:
        # The two means notice a change to any value or mass between the quantiles.
        u = (np.arange(1024) + 0.37) / 1024
        x, middle = self.quantile(u), self.quantile(_PROBES)
        means = [middle[2] + np.mean(w * (x - middle[2])) for w in (1, u)]
        return rounded([*self.box(), *middle, *means], float(x[-1] - x[0]))


class SampledMarginal(Marginal):
    """A torch distribution with no quantile function."""

    def __init__(self, dist: Distribution) -> None:
        self.law = dist
        self.sorted = np.sort(seeded_sample(dist, 2**16, np.random.default_rng(0)).numpy().ravel())
        super().__init__(self._quantile, (self.sorted[0], self.sorted[-1]))
        self.discrete = bool(getattr(dist.support, "is_discrete", False))
        # These may have gaps that their declared support does not show, so only draws are run.
        self.fixed = self.discrete or isinstance(dist, MixtureSameFamily | TransformedDistribution)

    def _quantile(self, u: np.ndarray) -> np.ndarray:
        return self.sorted[np.minimum((u * len(self.sorted)).astype(int), len(self.sorted) - 1)]

    def draw(self, u: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        # A larger sample, thinned in order, is nearly stratified.
        fresh = np.sort(seeded_sample(self.law, max(4 * len(u), 2**14), rng).numpy().ravel())
        return fresh[(u * len(fresh)).astype(int)]

    def contains(self, x: np.ndarray) -> np.ndarray:
        return in_support(self.law, torch.from_numpy(x)).numpy()

    def describe(self) -> list[Any]:
        return torch_identity(self.law)


class _Truncated:
    def __init__(self, dist: Any, low: float, high: float) -> None:
        least, most = dist.support()
        self.law, self.ends = dist, (max(low, float(least)), min(high, float(most)))
        # In the upper tail the survival function keeps the digits that the CDF loses.
        self.upper = bool(dist.cdf(self.ends[0]) > 0.5)
        self.masses = (dist.sf if self.upper else dist.cdf)(np.array(self.ends))

    def support(self) -> tuple[float, float]:
        return self.ends

    def ppf(self, u: Any) -> np.ndarray:
        mass = self.masses[0] + np.asarray(u) * (self.masses[1] - self.masses[0])
        return np.clip((self.law.isf if self.upper else self.law.ppf)(mass), *self.ends)


def truncated(dist: Any, low: float | None, high: float | None) -> Any:
    """A continuous SciPy distribution restricted to [low, high]; None leaves that side open."""
    result = _Truncated(dist, -np.inf if low is None else low, np.inf if high is None else high)
    if not (result.ends[0] < result.ends[1] and result.masses[0] != result.masses[1]):
        raise ValueError(
            f"The distribution has no mass between low={low} and high={high}; widen them."
        )
    return result


class _TorchQuantile:
    def __init__(self, dist: Distribution) -> None:
        self.law = dist
        self.device = _device_of(dist)

    def __call__(self, u: np.ndarray) -> np.ndarray:
        return self.law.icdf(torch.from_numpy(u).to(self.device)).detach().cpu().double().numpy()


def _device_of(dist: Distribution) -> torch.device:
    """Where a torch distribution keeps its parameters."""
    for value in vars(dist).values():
        if isinstance(value, Tensor):
            return value.device
        if isinstance(value, Distribution):
            return _device_of(value)
    return torch.device("cpu")


def _from_torch(dist: Distribution, name: str) -> Marginal:
    if (dist.batch_shape + dist.event_shape).numel() != 1:
        raise ValueError(
            f"{name} is a distribution of several numbers; pass it as the whole of inputs, or give "
            "each input its own distribution."
        )
    quantile = _TorchQuantile(dist)
    try:
        quantile(_PROBES)
    except (NotImplementedError, RuntimeError):
        return SampledMarginal(dist)
    low, high = (
        float(getattr(dist.support, side, end))
        for side, end in (("lower_bound", -np.inf), ("upper_bound", np.inf))
    )
    if type(dist) is TransformedDistribution and _is_affine_uniform(dist):
        # Torch declares the whole line as the support of any affine image.
        low, high = quantile(np.array([0.0, 1.0])).tolist()
    return Marginal(quantile, (low, high))


def _is_affine_uniform(dist: TransformedDistribution) -> bool:
    affine = all(type(step) is AffineTransform for step in dist.transforms)
    return affine and type(dist.base_dist) is Uniform


class _Linear:
    def __init__(self, low: float, high: float) -> None:
        self.low, self.high = low, high

    def __call__(self, u: np.ndarray) -> np.ndarray:
        return self.low + u * (self.high - self.low)


def as_marginal(spec: Any, name: str) -> Marginal:
    """The distribution that a user means by `spec`. `name` is what errors call it."""
    marginal = (
        _from_torch(spec, name) if isinstance(spec, Distribution) else _from_scipy(spec, name)
    )
    marginal.family = _family(spec)
    if hasattr(table := getattr(spec, "dist", spec), "xk"):  # SciPy's listed values
        taken = table.pk > 0
        values = table.xk[taken] + (marginal.support[0] - table.xk[0])
        marginal.listed = values.astype(float), table.pk[taken]
    return marginal


def _family(spec: Any) -> str:
    if isinstance(spec, _Truncated):
        return f"truncated {_family(spec.law)}"
    if not hasattr(spec, "support"):
        return "uniform"
    name = getattr(getattr(spec, "dist", spec), "name", None) or type(spec).__name__
    if hasattr(spec, "iccdf") and name.endswith("Distribution"):
        return " ".join(str(spec).split())  # SciPy's own formula, as "exp(StandardNormal())"
    return _FAMILIES.get(name, str(name).strip("_").lower())


def _is_continuous(dist: Any, values: np.ndarray) -> bool:
    if not hasattr(dist, "pdf"):
        return False
    # SciPy's newer classes all have a pmf, but that of a transformed one recurses without end.
    # Their density is infinite wherever there is a mass.
    if hasattr(dist, "iccdf") and np.isfinite(dist.pdf(values)).any():
        return True
    return not (hasattr(dist, "pmf") and dist.pmf(values).any())


def _from_scipy(spec: Any, name: str) -> Marginal:
    """Or from a range."""
    quantile = getattr(spec, "ppf", None) or getattr(spec, "icdf", None)
    try:
        if quantile is None:
            low, high = map(as_float, spec)
            if not (low < high and np.isfinite(high - low)):
                raise ValueError
            return Marginal(_Linear(low, high), (low, high))
        low, high = map(float, spec.support())
        continuous = _is_continuous(spec, quantile(_PROBES))
        marginal = Marginal(
            quantile, (low, high), None if continuous else getattr(spec, "pmf", None)
        )
        if not (np.isfinite(marginal.box()).all() and low < high):
            raise ValueError
        marginal.from_top = getattr(spec, "isf", None) or getattr(spec, "iccdf", None)
        first, last = quantile(_PROBES[[0, -1]])
        if continuous and not spec.pdf(np.linspace(first, last, 1024)).all():
            marginal.density = spec.pdf
    except (TypeError, ValueError):
        fixed = (
            f' To hold it fixed, write {{"value": {spec}}}.'
            if isinstance(spec, int | float)
            else ""
        )
        raise ValueError(
            f"{name} must be two numbers (low, high) with low below high, or a SciPy or torch "
            f"distribution of one number with valid parameters; got {spec!r}.{fixed}"
        ) from None
    return marginal
