"""How an optimum stands to each of its limits, as a result's details and in words."""

import math
from collections.abc import Mapping, Sequence
from itertools import islice
from typing import Any

from ...models.limits import Limit
from ..wording import Terms, fraction, percent


def limit_details(
    limits: Sequence[Limit],
    values: Sequence[float],
    chances: Sequence[float] | None,
    binding: Sequence[bool] | None,
    counts: Sequence[int],
    feasible: bool,
) -> dict[str, Any]:
    """`binding` has flags for the limits' terms, of which each has one of `counts`."""
    flags, pairs = iter(binding or ()), zip(limits, values, strict=True)
    return {
        "limits": tuple(limits),
        "feasible": feasible,
        "limit_values": list(values),
        "margins": [min(y - limit.ends[0], limit.ends[1] - y) for limit, y in pairs],
        "binding": [True in list(islice(flags, count)) for count in counts],
        "probabilities": chances,
    }


def moot_outputs(details: Mapping[str, Any]) -> list[int]:
    """Those of the limits that a feasible answer is well within."""
    binding = details["binding"] if details.get("feasible") else ()
    return [i for i, binds in enumerate(binding, 1) if not binds]


def limit_lines(details: Mapping[str, Any], terms: Terms) -> list[str]:
    lines, intervals = [], details.get("probability_intervals")
    for i, limit in enumerate(details.get("limits", ())):
        name, margin = terms.outputs[i + 1] if terms.outputs else "output", details["margins"][i]
        unit = terms.unit(name)
        heading = f"Limit {limit._words(name, unit)}"
        words = [
            f"{details['limit_values'][i]:.6g}{unit}",
            f"margin {margin:.3g}{unit}" if margin >= 0 else f"broken by {-margin:.3g}{unit}",
        ]
        if details["binding"][i]:
            words.append("binds")
        if intervals and limit.probability:
            heading += f" in {100 * limit.probability:.6g}% of cases"
            digits = math.ceil(-math.log10(1 - limit.probability))
            chance, low, high = (
                percent(x, digits) for x in (details["probabilities"][i], *intervals[i])
            )
            words.append(f"holds in {chance} ({low} to {high})")
        elif intervals:
            heading += " on average"
        elif details["probabilities"]:
            words.append(f"holds with probability {fraction(details['probabilities'][i], 3)}")
        lines.append(f"{heading}: {'; '.join(words)}")
    return lines
