"""Where the inputs that a picture does not show are held, within the constraints."""

import textwrap

import torch
from torch import Tensor

from ..inputs.columns import Columns
from ..inputs.space import Space
from ..study.result import Result

# More held inputs than this would make the caption larger than the picture.
_MOST_LISTED = 8


def _space(result: Result) -> Space | None:
    """The nominal one, if it has constraints."""
    behind = result._background
    if behind is None or behind.nominal.constraints is None:
        return None
    return Space.of(behind.nominal, 0, result.X.device)


def middle_of(result: Result) -> Tensor:
    median = result.X.median(0).values
    if (space := _space(result)) is None:
        return median
    runs = space.allowed(result.X)
    return runs[(space.position(runs) - space.position(median)).norm(dim=1).argmin()]


def on_the_equalities(result: Result, rows: Tensor, shown: list[int]) -> Tensor:
    moving = _moving(result, shown)
    if (space := _space(result)) is None or not moving:
        return rows
    held = space.free.new_tensor([i not in moving for i in range(rows.shape[1])])
    return space.holding(held).projected(rows)


def barred_rows(result: Result, rows: Tensor) -> Tensor:
    """Flags of the rows that break a constraint; none if nearly all do, as off an equality."""
    if (space := _space(result)) is None:
        return torch.zeros_like(rows[:, 0], dtype=torch.bool)
    flags = ~space.permits(space.holding_discrete().snapped(rows))
    return flags & (flags.double().mean() < 0.98)


def _moving(result: Result, shown: list[int]) -> set[int]:
    """The inputs that cannot be held, since an equality ties them to one that is shown."""
    space = _space(result)
    equalities = space.constraints.equalities if space and space.constraints else ()
    return {i for x in equalities if {*x.columns} & {*shown} for i in x.columns} - {*shown}


def caption(result: Result, held: list[float], shown: list[int]) -> str | None:
    values = Columns(result.names, labels=result.categories or {}).written(held)
    moving = _moving(result, shown)
    others = [
        f"{name} as needed" if i in moving else f"{name}={x:{'' if isinstance(x, str) else '.4g'}}"
        for i, (name, x) in enumerate(values.items())
        if i not in shown
    ]
    if not others:
        return None
    if len(others) > _MOST_LISTED:
        others[_MOST_LISTED:] = ["…"]
    return textwrap.fill(f"All runs, over the model at {', '.join(others)}", 60)
