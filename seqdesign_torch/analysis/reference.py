"""A large sample of the inputs, and the quantile over it at the cost of a small one."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..inputs.distributions import Inputs
from ..numerics.quantile_level import quantile_rank
from ..numerics.transfer import together

REPLICATES = 4
# Of each replicate, the points on each side of a guessed level at which the model is asked.
_WINDOW = 1024


def interleaved(inputs: Inputs, n: int, rng: np.random.Generator) -> tuple[Tensor, int]:
    """n rows from independent samples in turn, and the number of those; 1 for a whole table."""
    if inputs.size <= n:
        return inputs.sample(n, rng), 1
    parts = [inputs.sample(n // REPLICATES, rng) for _ in range(REPLICATES)]
    return torch.stack(parts, 1).flatten(0, 1), REPLICATES


def _ranked_between(values: np.ndarray, first: int, last: int) -> np.ndarray:
    """The places of the values from rank `first` to rank `last`."""
    # One partition at both ranks takes five times as long as these two.
    head = values.argpartition(last)[: last + 1]
    return head[values[head].argpartition(first)[first:]]


class Reference:
    """`X` is `n x d` on the CPU, from `replicates` interleaved samples."""

    def __init__(self, inputs: Inputs, n: int, rng: np.random.Generator) -> None:
        self.inputs = inputs
        self.X, self.replicates = interleaved(inputs, n, rng)

    @cached_property
    def _unit(self) -> np.ndarray:
        return self.inputs.in_box(self.X).numpy().astype(np.float32)

    def levels(
        self, f: Callable[[Tensor], Tensor], X: Tensor, y: Tensor, guide: Tensor, alpha: float
    ) -> Tensor:
        """Each replicate's quantile of f, given its values `y` on a smaller interleaved sample `X`.

        A plane through the values `guide` orders the large sample. Near its level f is evaluated;
        on each side, the small sample stands for the rest. However poor the plane, that is fair.
        """
        points, outputs, guide = together([X, y, guide], torch.device("cpu"))
        small, values = self.inputs.in_box(points).numpy(), outputs.numpy()
        centred = small - small.mean(0)
        slopes = np.linalg.lstsq(centred.T @ centred, centred.T @ guide.numpy(), rcond=1e-10)[0]
        slopes /= np.abs(slopes).max() or 1
        guesses, own = self._unit @ slopes.astype(np.float32), small @ slopes
        parts = [slice(k, None, self.replicates) for k in range(self.replicates)]
        size = len(guesses) // self.replicates
        rank = quantile_rank(size, alpha)
        start, stop = max(rank - _WINDOW, 0), min(rank + _WINDOW, size - 1)
        windows = [_ranked_between(guesses[part], start, stop) for part in parts]
        rows = [self.X[part][window] for part, window in zip(parts, windows, strict=True)]
        levels, nearby = [], f(torch.cat(rows).to(X)).view(len(parts), -1).cpu().numpy()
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
        return y.new_tensor(levels)
