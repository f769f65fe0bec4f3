"""Numbers in words. No probability is rounded to never or always."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from torch import Tensor

from ..inputs.columns import Columns
from ..inputs.naming import listed
from ..models.needs import Needs
from ..models.output_kind import EXACT
from ..models.surrogate import Surrogate

# A sum of weights may miss 1 by this much.
_ROUNDING = 1e-13


class Terms(NamedTuple):
    """The names and units in which an answer is worded."""

    inputs: Columns = Columns(())
    outputs: Sequence[str] = ()  # the goal's, if they have names
    units: Mapping[str, str] = {}  # of inputs and outputs
    stochastic: Sequence[str] = ()  # those of the goal's outputs that are

    @property
    def scatter(self) -> str:
        """A further sentence for an answer that is about single runs, with its leading space."""
        return " That includes the scatter from run to run." if self.stochastic else ""

    def unit(self, name: str | None = None) -> str:
        """With its leading space; by default that of the goal's first output."""
        unit = self.units.get(name or (self.outputs[0] if self.outputs else ""))
        return f" {unit}" if unit else ""

    @property
    def output(self) -> str:
        return self.outputs[0] if self.outputs else "output"

    def assigned(self, values: Tensor, names: Sequence[str] | None = None, digits: int = 6) -> str:
        """Of all inputs, or of `names`."""
        return self.inputs.assigned(values.tolist(), names, digits)


def _told_apart(
    estimate: float, interval: tuple[float, float], extra: int, most: int, least: int = 0
) -> list[str]:
    """The estimate and the ends, with `extra` digits from the first in which those differ."""
    size, width = max(map(abs, interval)), interval[1] - interval[0]
    digits = (
        min(max(math.ceil(math.log10(size / width)) + extra, 2 + extra), most) if width > 0 else 6
    )
    return [f"{x:#.{max(digits, least)}g}".rstrip(".") for x in (estimate, *interval)]


def briefly(estimate: float, interval: tuple[float, float]) -> list[str]:
    """The estimate and the interval's ends for a sentence, with no exponent if they are modest."""
    texts = _told_apart(estimate, interval, 1, 6)
    return [f"{float(x):,.0f}" if "e+" in x and abs(float(x)) < 1e9 else x for x in texts]


def estimate_words(
    label: str, estimate: float, interval: tuple[float, float], unit: str = "", least: int = 0
) -> list[str]:
    """With at `least` so many digits."""
    value, low, high = _told_apart(estimate, interval, 2, 12, least)
    return [f"{label}: {value}{unit}", f"95% interval: {low} to {high}{unit}"]


def decimals_for(share: float, least: int) -> int:
    """`least`; or if those would round it to 0 or 1, enough for two digits of the difference."""
    gap = min(share, 1 - share)
    return math.ceil(-math.log10(gap)) + 1 if _ROUNDING < gap < 10.0**-least else least


def fraction(share: float, decimals: int) -> str:
    return f"{share:.{decimals_for(share, decimals)}f}"


def percent(share: float, decimals: int = 1) -> str:
    return f"{100 * share:.{decimals_for(share, decimals + 2) - 2}f}%"


def often(share: float) -> str:
    """To three digits: in percent, or as one case in so many."""
    if 0.99 < share < 1:
        return percent(share)
    if share >= 0.01:
        return f"{100 * share:.3g}%"
    return f"1 case in {float(f'{1 / max(share, 1e-300):.3g}'):,.0f}"


def kind_in_words(surrogate: Surrogate, needs: Needs) -> str:
    """What an output was taken for."""
    kind = EXACT if len(surrogate.kind.levels) == 1 else surrogate.kind
    words = [str(kind)]
    if surrogate.scatter is not None:
        words = ["stochastic", *([] if kind.is_exact else words)]
    if surrogate.sides is not None:
        words.append(f"{int(surrogate.sides.count_nonzero())} of the runs gave only a bound")
    words += [needs.sentinel_words(each, apart=True).rstrip(".") for each, _ in surrogate.sentinels]
    return "; ".join(words)


def mean_words(surrogates: Mapping[str, Surrogate], named: bool, needs: Needs) -> list[str]:
    """That an answer leaves out the noise, if any model has some."""
    noisy = [name for name, own in surrogates.items() if own.moments.noisy and not own.scatter]
    if not noisy:
        return []
    said = f"This is about the mean {listed(noisy) if named else 'output'} at each setting"
    if needs.outputs[0].measured or any(surrogates[name].declared.size for name in noisy):
        return [f"{said}."]  # none of those can be stochastic
    return [
        f"{said}: noise is taken for error of measurement. If the scatter is part of the outcome, "
        "declare Output(stochastic=True)."
    ]


def short_table(rows: int, error: str) -> str:
    return (
        f"The interval is for these {rows:,} rows of inputs. If they are a sample, its own error "
        f"is larger: {error}. Give more rows, or the inputs' distribution."
    )
