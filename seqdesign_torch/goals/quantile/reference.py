"""The quantile over a study's large sample, at the cost of a step's small one."""

import numpy as np
import torch

from ...inputs.sample import Sample, standard_error
from ...numerics.quantile_level import quantile_rank
from ...numerics.transfer import together
from .level import Level

# Of each replicate, the points on each side of a guessed level at which the model is asked.
_WINDOW = 1024


def _ranked_between(values: np.ndarray, first: int, last: int) -> np.ndarray:
    """The places of the values from rank `first` to rank `last`."""
    # One partition at both ranks takes five times as long as these two.
    head = values.argpartition(last)[: last + 1]
    return head[values[head].argpartition(first)[first:]]


def guided_quantile(large: Sample, level: Level) -> tuple[float, float]:
    """The quantile over `large`, and its standard error, given that on a small sample.

    A plane through the small sample orders the large one. Near its level the model is asked; on
    each side, the small sample stands for the rest. However poor the plane, that is fair.
    """
    assert large.unit is not None
    X, z, guide = together([level.sample.X, level.z, level.points.mean], torch.device("cpu"))
    small, values = level.surrogate.inputs.in_box(X).numpy(), z.numpy()
    centred = small - small.mean(0)
    slopes = np.linalg.lstsq(centred.T @ centred, centred.T @ guide.numpy(), rcond=1e-10)[0]
    slopes /= np.abs(slopes).max() or 1
    guesses, own = large.unit @ slopes.astype(np.float32), small @ slopes
    parts = [slice(k, None, large.replicates) for k in range(large.replicates)]
    size = len(guesses) // large.replicates
    rank = quantile_rank(size, level.alpha)
    start, stop = max(rank - _WINDOW, 0), min(rank + _WINDOW, size - 1)
    windows = [_ranked_between(guesses[part], start, stop) for part in parts]
    rows = torch.cat([large.X[part][window] for part, window in zip(parts, windows, strict=True)])
    levels, nearby = [], level.output(rows.to(level.z)).view(len(parts), -1).cpu().numpy()
    for part, window, near in zip(parts, windows, nearby, strict=True):
        guess = guesses[part][window]
        # A side with no point of the small sample is taken to be on its side.
        below, above = (
            side if len(side) else np.array([end])
            for side, end in (
                (values[part][own[part] <= guess.min()], near.min()),
                (values[part][own[part] >= guess.max()], near.max()),
            )
        )
        strata = ((below, start), (near, len(near)), (above, size - 1 - stop))
        found = np.concatenate([stratum for stratum, _ in strata])
        weights = np.concatenate([np.full(len(s), count / len(s)) for s, count in strata])
        rising = found.argsort()
        levels.append(found[rising[weights[rising].cumsum().searchsorted(rank + 0.5)]])
    return float(np.mean(levels)), standard_error(z.new_tensor(levels))
