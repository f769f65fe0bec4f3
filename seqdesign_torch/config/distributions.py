"""How the config describes inputs and environments."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Discriminator, Field, Tag, model_validator

from ..capacity import MAX_INPUTS
from .section import BadKey, NonNegative, Positive, Section, Text, check_choice

# The required and the optional parameters. All but the last also take low and high.
PARAMETERS: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "uniform": (("low", "high"), ()),
    "normal": (("mean", "sd"), ()),
    "lognormal": (("mean", "sd"), ()),
    "loguniform": (("low", "high"), ()),
    "gumbel": (("location", "scale"), ()),
    "triangular": (("low", "high"), ("mode",)),
    "weibull": (("shape", "scale"), ("location",)),
    "gamma": (("shape", "scale"), ("location",)),
    "exponential": (("scale",), ("location",)),
    "beta": (("a", "b"), ()),
    "dirichlet": (("alpha",), ()),
}

_EXTRAS = ("step", "unit", "earlier")


def _number_or_text(value: Any) -> Any:
    if type(value) in (int, float) and math.isfinite(value):
        return float(value)
    if not isinstance(value, str):
        raise ValueError(f"should be a number or text in quotes, not {value!r:.80}.")
    return value


Numbers = Annotated[list[float], Field(min_length=1)]
Value = Annotated[Any, AfterValidator(_number_or_text)]


def _check_names(names: Any) -> Any:
    if not 1 <= len(names) <= MAX_INPUTS:
        raise ValueError(f"needs from 1 to {MAX_INPUTS} inputs, not {len(names)}.")
    for name in names:
        if not name or name != name.strip() or not name.isprintable():
            raise ValueError(f"the name {name!r} should be printable, with no space at its ends.")
    if len(set(names)) < len(names):
        raise ValueError("has a name twice; give each input its own.")
    return names


Names = Annotated[list[str], AfterValidator(_check_names)]


def _check_weights(weights: list[float] | None, size: int) -> None:
    if weights is not None and (len(weights) != size or sum(weights) <= 0):
        raise BadKey("weights", f"should be {size} numbers, not all zero.")


def _check_square(key: str, matrix: list[list[float]], size: int) -> None:
    if [len(row) for row in matrix] != [size] * size:
        raise BadKey(key, f"should be {size} lists of {size} numbers.")


class Distribution(Section):
    """One input: a range, a named distribution, a list of values or a fixed one."""

    distribution: str = "uniform"
    low: float | None = None
    high: float | None = None
    mean: float | None = None
    sd: Positive | None = None
    log_mean: float | None = None
    log_sd: Positive | None = None
    location: float = 0.0
    scale: Positive | None = None
    shape: Positive | None = None
    mode: float | None = None
    a: Positive | None = None
    b: Positive | None = None
    alpha: Positive | None = None
    values: Annotated[list[Value], Field(min_length=1)] | None = None
    weights: list[NonNegative] | None = None
    costs: list[Positive] | None = None
    ordered: bool | None = None
    value: float | None = None
    step: Positive | None = None
    unit: Text | None = None
    earlier: Value | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.value is not None:
            self.allow_only(["value", "unit", "earlier"], "a fixed value")
            return self
        if self.costs is not None:
            self.allow_only(["values", "costs", "unit", "earlier"], "a fidelity")
            if self.values is None:
                raise BadKey("values", "should list the levels, one for each cost.")
            if len(self.values) != len(self.costs):
                raise BadKey("costs", f"should have {len(self.values)}, one for each of values.")
            return self
        if self.values is not None:
            self.allow_only(["values", "weights", "ordered", "unit", "earlier"], "a list of values")
            _check_weights(self.weights, len(self.values))
            if len(set(self.values)) < max(len(self.values), 2):
                raise BadKey(
                    "values", "should be two or more, all different. For one, write value."
                )
            return self
        name, given = self.distribution, self.model_fields_set
        check_choice("distribution", name, PARAMETERS)
        if "distribution" not in given and given - {"low", "high", *_EXTRAS}:
            raise BadKey("distribution", f"is missing. Choose from: {', '.join(PARAMETERS)}.")
        required, optional = PARAMETERS[name]
        if name == "lognormal" and given & {"log_mean", "log_sd"}:
            required = ("log_mean", "log_sd")
        others = ("unit", "earlier") if name == "dirichlet" else ("low", "high", *_EXTRAS)
        keys = dict.fromkeys(["distribution", *required, *optional, *others])
        self.allow_only(keys, f"this {name} distribution")
        for key in required:
            if key not in given:
                raise BadKey(key, f"is missing; {name} needs {' and '.join(required)}.")
        self._check_ranges()
        return self

    def _check_ranges(self) -> None:
        name = self.distribution
        low, high = self._ends(*((0, 1) if name == "beta" else (-math.inf, math.inf)))
        if low >= high:
            raise BadKey("high", f"should be above low, which is {low:g}.")
        if self.mode is not None and not low <= self.mode <= high:
            raise BadKey("mode", "should lie between low and high.")
        if name == "loguniform" and low <= 0:
            raise BadKey("low", "should be positive for a loguniform distribution.")
        if name == "lognormal" and self.mean is not None and self.mean <= 0:
            raise BadKey("mean", "should be positive; for the logarithm give log_mean and log_sd.")
        if self.log_mean is not None and abs(self.log_mean) > 300:
            raise BadKey("log_mean", "is too large for a logarithm; did you mean mean and sd?")

    def _ends(self, low: float, high: float) -> tuple[float, float]:
        return low if self.low is None else self.low, high if self.high is None else self.high

    def build(self) -> Any:
        """As `Study` takes it."""
        if self.value is not None or self.values is not None:
            return self.given()
        extras = {key: x for key, x in self.given().items() if key in _EXTRAS}
        return {"distribution": self._marginal(), **extras} if extras else self._marginal()

    def _marginal(self) -> Any:
        """`(low, high)` or a frozen SciPy distribution."""
        from scipy import stats

        if self.alpha is not None:
            from ..inputs.mixtures import Part

            return Part(self.alpha, "inputs")
        low, high = self._ends(0.0, 1.0)
        p = dict(self)
        # For these four, low and high are the support; they truncate the others.
        match self.distribution:
            case "uniform":
                return low, high
            case "loguniform":
                return stats.loguniform(low, high)
            case "triangular":
                peak = 0.5 if self.mode is None else (self.mode - low) / (high - low)
                return stats.triang(peak, low, high - low)
            case "beta":
                return stats.beta(self.a, self.b, low, high - low)
            case "normal":
                whole = stats.norm(self.mean, self.sd)
            case "lognormal" if self.log_mean is not None:
                whole = stats.lognorm(self.log_sd, scale=math.exp(self.log_mean))
            case "lognormal":
                variance = math.log1p((p["sd"] / p["mean"]) ** 2)
                whole = stats.lognorm(variance**0.5, scale=p["mean"] * math.exp(-variance / 2))
            case "gumbel":
                whole = stats.gumbel_r(self.location, self.scale)
            case "weibull":
                whole = stats.weibull_min(self.shape, self.location, self.scale)
            case "gamma":
                whole = stats.gamma(self.shape, self.location, self.scale)
            case _:
                whole = stats.expon(self.location, self.scale)
        if self.low is None and self.high is None:
            return whole
        from ..inputs.marginals import truncated

        return truncated(whole, *self._ends(-math.inf, math.inf))


class JointNormal(Section):
    """Correlated normal inputs."""

    distribution: Literal["multivariate_normal"]
    names: Names
    mean: Numbers
    covariance: list[Numbers]

    @model_validator(mode="after")
    def _check(self) -> Self:
        size = len(self.names)
        if len(self.mean) != size:
            raise BadKey("mean", f"should have {size} numbers, one for each name.")
        _check_square("covariance", self.covariance, size)
        return self


class JointDirichlet(Section):
    """The parts of a mixture, with no other input."""

    distribution: Literal["dirichlet"]
    names: Names
    alpha: list[Positive]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.alpha) != len(self.names):
            raise BadKey("alpha", f"should have {len(self.names)} numbers, one for each name.")
        return self


class Correlation(Section):
    """Of the normal scores of the inputs in `names`, or of them all."""

    names: Names | None = None
    matrix: list[Numbers]

    def check(self, inputs: Any) -> None:
        if not isinstance(inputs, dict):
            raise BadKey("correlation", "needs a distribution for each input under [inputs].")
        for name in self.names or ():
            check_choice("correlation.names", name, inputs)
        _check_square("correlation.matrix", self.matrix, len(self.names or inputs))


class Observed(Section):
    """Rows of a CSV file."""

    table: Text
    names: Names | None = None
    decimal: Literal[".", ","] | None = None


class Points(Section):
    """The values that one environmental input takes."""

    points: Annotated[list[Value], Field(min_length=1)]
    weights: list[NonNegative] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        _check_weights(self.weights, len(self.points))
        return self


class JointPoints(Section):
    """The values that the environmental inputs take together."""

    names: Names
    points: Annotated[list[list[Value]], Field(min_length=1)]
    weights: list[NonNegative] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if any(len(row) != len(self.names) for row in self.points):
            raise BadKey("points", f"each point should have {len(self.names)} numbers.")
        _check_weights(self.weights, len(self.points))
        return self


def _form(**tag_by_key: str) -> Discriminator:
    """Tell a table's form by a key with a plain value: an input of that name would be a table."""

    def tag(value: Any) -> str:
        if isinstance(value, dict):
            for key, found in tag_by_key.items():
                if not isinstance(value.get(key, {}), dict):
                    return found
        return "<each>"

    return Discriminator(tag)


Inputs = Annotated[
    Annotated[dict[str, Distribution], AfterValidator(_check_names), Tag("<each>")]
    | Annotated[Observed, Tag("<table>")]
    | Annotated[JointNormal, Tag("<joint>")]
    | Annotated[JointDirichlet, Tag("<mixture>")],
    _form(table="<table>", alpha="<mixture>", distribution="<joint>", covariance="<joint>"),
]
_Marginal = Annotated[
    Annotated[Distribution, Tag("<each>")] | Annotated[Points, Tag("<points>")],
    _form(points="<points>"),
]
Marginals = Annotated[dict[str, _Marginal], AfterValidator(_check_names)]
Environments = Annotated[
    Annotated[Marginals, Tag("<each>")]
    | Annotated[Observed, Tag("<table>")]
    | Annotated[JointPoints, Tag("<joint>")],
    _form(table="<table>", names="<joint>", points="<joint>"),
]
