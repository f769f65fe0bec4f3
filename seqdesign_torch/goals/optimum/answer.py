"""What the answer of any optimum holds: its interval, and how it stands to each limit."""

import math
from collections.abc import Mapping, Sequence
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...analysis.interval import interval
from ...inputs.space import Space
from ...models.averaged import Averaged
from ...models.limits import Limit
from ...models.moments import Moments
from ...search.ascent import anywhere, best_point
from ..wording import Terms, fraction, percent


class Spread(NamedTuple):
    interval: tuple[float, float]
    mean: float  # of the paths' optima


def optimum_spread(
    sign: float,
    estimate: float,
    values: Tensor,
    meets: Tensor | None = None,
    feasible: bool = True,
    error: float = 0.0,
) -> Spread:
    """The optimum is at least as good as the answer, and at most as good as any path's.

    Args:
        values: `paths x rivals`, of the objective in the user's units; the answer's come first.
        meets: flags of those that meet every limit on their path.
        feasible: whether the answer meets them. If not, the optimum may be worse than it.
        error: how much better the optimum may be than a search can find.
    """
    gains = sign * (values - estimate)
    own = gains[:, 0]
    optima = (gains if meets is None else gains.masked_fill(~meets, -math.inf)).amax(1)
    optima = optima.maximum(own) if feasible else optima.where(optima.isfinite(), own)
    worse = float(interval(0.0, own if feasible else optima)[0])
    better = float(interval(0.0, optima, error)[1])
    low, high = sorted([estimate + sign * worse, estimate + sign * better])
    return Spread((low, high), estimate + sign * float(optima.mean()))


@torch.no_grad()
def peak_of(
    process: Moments | Averaged, sign: float, space: Space, X: Tensor, starts: int, maxiter: int
) -> Tensor:
    """The optimum of the mean, `1 x d`, from the best rows of `X`."""
    mean = process.project_sample(X).mean
    unit, centre = mean.std(correction=0).clamp_min(1e-150), mean.median()
    return best_point(
        lambda X: sign * (process.project(X).mean[:, 0] - centre) / unit,
        anywhere(space),
        X[(sign * mean).topk(min(16, len(mean))).indices],
        num_starts=starts,
        maxiter=maxiter,
        ftol=1e-12,
    )[0]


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


def moot_outputs(details: Mapping[str, Any], space: Space) -> list[int]:
    """Those of the limits that a feasible answer is well within.

    One that does not bind may yet rule out the next step, or another category.
    """
    is_smooth = not (space.discrete or space.categories)
    binding = details["binding"] if details.get("feasible") and is_smooth else ()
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
