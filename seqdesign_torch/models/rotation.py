"""Axes along which an output changes, for kernels that are products over their inputs.

The edge of a failing region is often a kink across the inputs, as where the worse of two modes
counts. A product kernel follows it only if its axes do.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .kriging import Kriging

# Added to -2 log likelihood for each angle, and once.
_HANDICAP = 4.0


@torch.enable_grad()
def _slopes(model: Kriging, frame: Tensor | None) -> Tensor:
    """Of the mean at the runs, in the inputs before they are turned by `frame`."""
    moments = model.own_moments
    prior, Z = moments.prior, moments.Z.clone().requires_grad_()
    mean = moments.mean_from(prior.covariance(Z, moments.Z), prior.basis(Z), prior.mean(Z))
    slopes = torch.autograd.grad(mean.sum(), Z)[0] / model.warp[1].unit
    return slopes if frame is None else slopes @ frame.T


def _frame(slopes: Tensor, spread: Tensor, columns: list[int]) -> Tensor:
    """From the inputs to the principal axes of the slopes' directions."""
    directions = torch.nn.functional.normalize((slopes * spread)[:, columns], dim=1)
    axes = torch.linalg.eigh(directions.T @ directions)[1]
    frame = torch.eye(len(spread), dtype=spread.dtype, device=spread.device)
    index = torch.tensor(columns, device=spread.device)
    frame[index[:, None], index] = axes / spread[index, None]
    return frame


def turned(
    model: Kriging,
    fit: Callable[[str, Tensor], Kriging],
    spread: Tensor,
    columns: list[int],
    last: Any,
) -> tuple[Kriging, str, Tensor] | None:
    """A likelier model on other axes, with its kernel and its frame; or None.

    `fit(kernel, frame)` gives a model, `spread` is each input's, and `last` an earlier frame.
    """
    dim = len(columns)
    if dim < 2 or len(model.train_X) < dim * (dim + 1) / 2 + 3 * dim:
        return None
    frame = (
        _frame(_slopes(model, None), spread, columns) if last is None else spread.new_tensor(last)
    )
    rivals = [(fit("matern52", frame), "matern52", frame)]
    frame = _frame(_slopes(rivals[0][0], frame), spread, columns)
    rivals += [(fit(kernel, frame), kernel, frame) for kernel in ("matern52", "matern32")]
    best = min(rivals, key=lambda rival: rival[0].loss or 0.0)
    handicap = _HANDICAP * (1 + dim * (dim - 1) / 2)
    return best if (best[0].loss or 0.0) + handicap < (model.loss or 0.0) else None
