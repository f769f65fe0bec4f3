"""Where local steps go on from: the best run, or once its basin is exhausted, that of another."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...inputs.categories import with_flags
from ...inputs.space import Space
from ...inputs.space_filling import distances
from ...models.surrogate import Surrogate
from ...numerics.transfer import together
from ..base import Answer, State
from .best_run import Ranking

# Root mean squares in the unit cube. A run this near to a better one is in its basin; and one this
# near to where a basin was exhausted has found nothing new.
_SAME_BASIN, _SAME_PLACE = 0.1, 0.003
_GOOD = 0.25

Marks = Sequence[Sequence[float]]  # in the unit cube, where basins were exhausted


def _places(space: Space, X: Tensor) -> Tensor:
    return with_flags(space.to_unit(X)[..., space.free], X, space.categories)


def _has_ridge(surrogate: Surrogate, space: Space, sign: float, rows: Tensor, to: Tensor) -> Tensor:
    """Whether the model is worse than each of those runs somewhere on the way to the other.

    Between categories there is no way.
    """
    start, end = (space.to_unit(surrogate.X[x]) for x in (rows, to))
    between = torch.cat([start.lerp(end, share) for share in (0.1, 0.3, 0.5, 0.7)])
    y = surrogate.predict(space.from_unit(between)).view(-1, len(rows))
    is_other = (start != end)[:, list(space.categories)].any(1)
    return (sign * (y - surrogate.y[rows]) < 0).any(0) | is_other


def open_basin(state: State, sign: float, ranking: Ranking, exhausted: Marks) -> np.ndarray:
    """The rows for a local model, its centre first; none if no basin is open, or has enough.

    Runs that rank ahead of the centre would only draw it back to their own basins. Those in other
    categories are left to the global model.
    """
    surrogate, space, order, first = state.surrogates[0], state.space, ranking.order, 0
    valued = surrogate.valued[order]
    may_lead = valued & (ranking.feasible & ranking.offered)[order]
    rows, has_value, leads, free = (
        x.numpy() for x in together([order, valued, may_lead, space.free], torch.device("cpu"))
    )
    if not leads[0]:
        return np.arange(0)
    if exhausted:
        unit, root = _places(space, surrogate.X[order]), int(free.sum()) ** 0.5
        behind = torch.ones_like(may_lead).expand(len(unit), -1).triu()
        gaps, ahead = distances(unit, unit).masked_fill(behind, torch.inf).min(1)
        parted = _has_ridge(surrogate, space, sign, order, order[ahead])
        may_lead &= gaps.isinf() | (parted & (gaps > _SAME_BASIN * root))
        may_lead &= distances(unit, unit.new_tensor(exhausted)).amin(1) > _SAME_PLACE * root
        first = int(torch.cat([may_lead, may_lead.new_ones(1)]).nonzero()[0])
    rows = rows[first:][has_value[first:]]
    if space.categories:
        kinds = surrogate.X[:, list(space.categories)].cpu().numpy()[rows]
        rows = rows[(kinds == kinds[:1]).all(1)]
    return rows if len(rows) >= int(free.sum()) + 2 else rows[:0]


def is_bounded(surrogate: Surrogate, space: Space, sign: float, answer: Answer) -> bool:
    """Whether the doubt is less than the answer's lead over the good runs of other basins.

    More says only that the output could be anything elsewhere. The doubt is how far the interval
    reaches beyond the expected optimum: a gain of which the model is sure is no part of it.
    """
    assert answer.best_x is not None
    places = _places(space, torch.cat([answer.best_x[None], surrogate.X]))
    gaps = (places[1:] - places[0]).norm(dim=1)
    others = gaps > _SAME_BASIN * space.free.sum() ** 0.5
    leads = (surrogate.y - answer.estimate).abs()[others & surrogate.valued]
    low, high = answer.interval
    expected = answer.details["posterior_mean"]
    doubt = high - expected if sign > 0 else expected - low
    return low == high or (len(leads) > 0 and doubt <= float(leads.quantile(_GOOD)))


def mark(space: Space, x: Tensor) -> list[float]:
    return [round(u, 6) for u in _places(space, x).tolist()]
