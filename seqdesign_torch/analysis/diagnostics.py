"""Reasons to distrust an answer. Each check gives a sentence with its cure, or nothing."""

from collections.abc import Sequence
from itertools import compress

import torch
from torch import Tensor

from ..inputs.columns import Columns
from ..inputs.naming import listed
from ..models.inflation import local_mean
from ..models.leave_one_out import misses, standardised_squared_errors
from ..models.surrogate import Surrogate
from .noise import noise_warning

# In multiples of the outputs' range.
_FAR = 0.5
# The runs next to the answer, each left out, are missed by this many of the model's standard
# deviations, or by this share of the outputs' own.
_OVERCONFIDENT, _UNSKILLED = 3.0, 0.8
# Any one run is missed by this many, and by this share.
_SURPRISE, _SURPRISE_SIZE = 4.0, 0.5
# Equal outputs within this share of the outputs' range from a limit.
_NEAR = 0.1
# Outputs within this share of their range differ in their last digits only.
_LAST_DIGITS = 1e-12
# A range whose ends differ by this factor, and the share of it that is too small to search.
_DECADES, _CORNER = 1e4, 1e-3


def _equal_outputs(surrogate: Surrogate) -> str | None:
    if not surrogate.all_equal:
        return None
    return (
        "Every run gave the same output, so the interval cannot allow for any other. Check that "
        "the inputs reach the simulator, and that the right number is read from it."
    )


def _no_run_inside(surrogate: Surrogate) -> str | None:
    unit = surrogate.inputs.in_box(surrogate.seen)
    if ((unit - 0.5).abs() <= 0.5 + 1e-6).all(1).any():
        return None
    return (
        "No run lies inside the inputs' range, so the answer is from outside it or extrapolated. "
        "Check the runs' units and the order of their columns, or make runs inside."
    )


def unvaried(surrogate: Surrogate) -> list[int]:
    """The inputs that the runs have held nearly fixed, though their distribution does not."""
    return surrogate.inputs.unvaried_in(surrogate.on_host)


def _never_varied(surrogate: Surrogate) -> str | None:
    if not (names := [surrogate.inputs.names[i] for i in unvaried(surrogate)]):
        return None
    return (
        f"The runs hardly vary {listed(names)}, so the effect is unknown, and the answer and its "
        "interval leave it out. Make runs at other values."
    )


def _uncovered(surrogate: Surrogate) -> str | None:
    inputs = surrogate.inputs
    flags = inputs.uncovered_in(torch.cat([surrogate.seen, surrogate.spent]).cpu())
    if not (names := list(compress(inputs.names, flags.any(0).tolist()))):
        return None
    return (
        f"{float(flags.any(1).double().mean()):.0%} of cases lie far beyond every run in "
        f"{listed(names)}, so there the answer rests on the model's trend alone. Make more runs."
    )


def _never_run(surrogate: Surrogate) -> str | None:
    inputs = surrogate.inputs
    missing = inputs.missing_from(surrogate.X.cpu())
    unseen = [Columns.of(inputs).assigned([x], [inputs.names[i]]) for i, x in missing]
    if not unseen:
        return None
    level = " at the dearest level" if inputs.levels else ""
    return (
        f"No run with an output has {listed(unseen)}{level}, so the answer and its interval only "
        "guess at it from the other runs. Make runs there."
    )


def squeezed(surrogate: Surrogate, x: Tensor) -> list[str]:
    """If the point `x` lies in the lowest decades of an input that is searched in linear units."""
    inputs, x = surrogate.inputs, x.cpu()
    low, high = inputs.bounds
    flags = (low > 0) & (high > _DECADES * low) & (x < _CORNER * high)
    flags &= (inputs.scale.unit == 0) & ~inputs.fixed
    if not (names := [inputs.names[i] for i in flags.nonzero()[:, 0].tolist()]):
        return []
    return [
        f"The best run lies in the lowest decades of {listed(names)}, which a plain range squeezes "
        "into a corner, so a better one may be missed there. Use a loguniform distribution."
    ]


def _beyond_bounds(surrogate: Surrogate, levels: Sequence[float]) -> str | None:
    sight, kind = surrogate.sight, surrogate.kind
    for level in levels:
        if kind.floor <= level < sight.floor or sight.ceiling < level <= kind.ceiling:
            end = sight.floor if level < sight.floor else sight.ceiling
            return (
                f"Beyond {end:.6g} the runs gave only a bound, so what is said of {level:.6g} "
                "rests on the model's trend alone. Let the simulator go further."
            )
    return None


def _overlapping(surrogate: Surrogate) -> str | None:
    if len(surrogate.sentinels) < 2:
        return None
    X = surrogate.inputs.typical.to(surrogate.X)
    both = torch.stack([region.holds(X) for _, region in surrogate.sentinels]).all(0)
    if (share := float(both.double().mean())) < 1e-3:
        return None
    return (
        f"In about {100 * share:.2g}% of cases the runs do not show which of the two sentinel "
        "values applies, and the interval leaves that out. Make runs where their regions meet."
    )


def unseen_warnings(surrogate: Surrogate, X: Tensor, what: str) -> list[str]:
    """For `what`, a mean over the cases `X`, which depends on how far beyond a bound they lie."""
    if surrogate.sides is None or (share := float(surrogate.unseen(X).double().mean())) < 1e-3:
        return []
    return [
        f"In about {100 * share:.2g}% of cases a run would give only a bound. What lies beyond it "
        f"is the model's guess, so {what} may be far off. Let the simulator go further, or ask "
        "for a quantile or a probability."
    ]


def _outputs_seen(surrogate: Surrogate) -> Tensor:
    if surrogate.moments.prior.levels is None:
        return surrogate.y
    return torch.cat([surrogate.y, surrogate.predict(surrogate.seen)])


def _extrapolated(surrogate: Surrogate, output: float | None) -> str | None:
    least, most = torch.stack(_outputs_seen(surrogate).aminmax()).tolist()
    if output is None or least == most:
        return None
    low, high, estimate = map(surrogate.on_scale, (least, most, output))
    if max(low - estimate, estimate - high) <= _FAR * (high - low):
        return None
    return (
        f"The estimate lies far beyond every output seen, which run from {least:.6g} to "
        f"{most:.6g}, so it rests on the model's trend alone. Make more runs."
    )


def _badly_validated(surrogate: Surrogate, where: Tensor) -> str | None:
    moments = surrogate.moments
    bounds = None if surrogate.bounds is None else surrogate.scale(surrogate.bounds)
    if (spread := float((moments.y if bounds is None else moments.mean(moments.X)).std())) == 0:
        return None
    where = where[:: max(len(where) // 256, 1)]
    if surrogate.scatter and (where[:, None] == moments.X).all(2).any(1).all():
        return None  # each of those settings has runs of its own, whatever the others say of it
    noises = moments.train_noise if bounds is None else moments.noise.expand_as(moments.y)
    each = misses(moments, bounds).square(), noises, standardised_squared_errors(moments)
    miss, noise, ratio = (float(local_mean(moments, where, x).mean()) for x in each)
    ratio **= 0.5
    if max(miss - noise, 0) ** 0.5 > _UNSKILLED * spread:
        fault = "about as much as the outputs vary"
    elif ratio > _OVERCONFIDENT and miss**0.5 > 1e-4 * spread:
        fault = f"{ratio:.0f} times what the model expects"
    else:
        return None
    return (
        f"The model cross-validates badly where the answer is: it misses the runs there by "
        f"{fault}. Make more runs; if the output has kinks or jumps, try the kernel 'matern32'."
    )


@torch.no_grad()
def surprises(surrogate: Surrogate) -> list[str]:
    """For a rare event, one run that the others cannot explain may be the tip of a second one."""
    moments = surrogate.moments
    bounds = None if surrogate.bounds is None else surrogate.scale(surrogate.bounds)
    large = misses(moments, bounds).abs() > _SURPRISE_SIZE * moments.mean(moments.X).std()
    ratio, row = (standardised_squared_errors(moments).sqrt() * large).max(0)
    if ratio < _SURPRISE or surrogate.kind.is_flag:
        return []
    at = Columns.of(surrogate.inputs).assigned(moments.X[row].tolist(), digits=4)
    return [
        f"The other runs miss the one at {at} by {ratio:.0f} times what the model expects. If the "
        "output has a kink or a jump there, more of the tail may lie beyond it. Make more runs."
    ]


def unexplored(surrogate: Surrogate) -> list[str]:
    """Those of the warnings that hold for any model of its runs."""
    checks = _equal_outputs, _no_run_inside, _never_varied, _never_run
    return [warning for check in checks if (warning := check(surrogate))]


@torch.no_grad()
def diagnose(
    surrogate: Surrogate, output: float | None, levels: Sequence[float], where: Tensor
) -> list[str]:
    """`output` is the estimate, if that is a value of the output; the points `where` decide it."""
    said = [_equal_outputs(surrogate), _no_run_inside(surrogate), _extrapolated(surrogate, output)]
    said += [
        _never_varied(surrogate),
        _uncovered(surrogate),
        _never_run(surrogate),
        _overlapping(surrogate),
        _beyond_bounds(surrogate, [*levels, *filter(None, [output])]),
    ]
    said += [noise_warning(surrogate), _badly_validated(surrogate, where)]
    return [warning for warning in said if warning]


def ties(surrogate: Surrogate, levels: Sequence[float]) -> list[str]:
    """Where different inputs gave one output that is on a limit or near it, yet counts as exact.

    A search brings smooth outputs to a limit too. If they tie there it is by chance, and others
    then differ from them in the last digits only.
    """
    X, y = surrogate.X, surrogate.y
    exact = surrogate.sight.cell(y).diff()[:, 0] == 0
    for sentinel, _ in surrogate.sentinels:
        exact &= ~sentinel.rows.to(y.device)
    if not (levels and exact.any()):
        return []
    runs = torch.cat([X, y[:, None]], 1)[exact].cpu().unique(dim=0)
    X, y = runs[:, :-1], runs[:, -1]
    values, counts = y.unique(return_counts=True)
    span, said = y.max() - y.min(), []
    alone = ((values[:, None] - values).abs() <= _LAST_DIGITS * span).sum(1) == 1
    for level in levels:
        near = (counts > 1) & alone & ((values - level).abs() <= _NEAR * span)
        on = (counts > 1) & ((values - level).abs() <= 1e-7 * abs(level))  # as a float32
        # Runs also tie where they share the only inputs that the output depends on.
        flat = [x for x in values[near] if _varied(X[y == x]) == _varied(X)]
        if tied := [*values[on], *flat]:
            where = "a limit" if on.any() else f"near the limit {level:.6g}"
            said.append(
                f"{int((y == tied[0]).sum())} runs gave exactly {tied[0]:.6g}, which is {where}. "
                "The model takes the output for smooth. If it is clipped, rounded or a flag, then "
                "how often the limit holds may be wrong by tens of times. Declare that, as with "
                "Output(floor=0), and use the default model; or return the value from before."
            )
    return said


def _varied(X: Tensor) -> list[bool]:
    return (X[0] != X).any(0).tolist()
