"""Axes along which an output changes, for kernels that are products over their inputs.

The edge of a failing region is often a kink across the inputs, as where the worse of two modes
counts. A product kernel follows it only if its axes do.
"""

import torch
from torch import Tensor

from .in_step import Fitting
from .selection import Fit, Trials

# Added to -2 log likelihood for each angle, and once.
_HANDICAP = 4.0


@torch.enable_grad()
def _slopes(fit: Fit) -> Tensor:
    """Of the mean at the runs, `n x d`, in the inputs before their rotation."""
    moments = fit.model.own_moments
    Z = moments.Z.clone().requires_grad_()
    unit = fit.model.warp[1].unit
    slopes = torch.autograd.grad(moments.warped_mean(Z).sum(), Z)[0][:, : len(unit)] / unit
    rotation = fit.choice.rotation
    return slopes if rotation is None else slopes @ slopes.new_tensor(rotation).T


def _principal_axes(fit: Fit, spread: Tensor, columns: list[int]) -> list[list[float]]:
    """The `d x d` rotation to those of the slopes' directions. `spread` is each input's."""
    directions = torch.nn.functional.normalize((_slopes(fit) * spread)[:, columns], dim=1)
    axes = torch.linalg.eigh(directions.T @ directions)[1]
    rotation = torch.eye(len(spread), dtype=spread.dtype, device=spread.device)
    index = torch.tensor(columns, device=spread.device)
    rotation[index[:, None], index] = axes / spread[index, None]
    return rotation.tolist()


def best_rotation(trials: Trials, fit: Fit, sample: Tensor) -> Fitting[Fit]:
    """`fit`, or a likelier one on other axes. `sample`, `n x d`, is of the inputs."""
    dim = len(trials.columns)
    if dim < 2 or len(fit.model.train_X) < dim * (dim + 1) / 2 + 3 * dim:
        return fit
    scale = trials.candidates.input_scales[fit.choice.input_scale]
    spread = (sample if scale is None else scale(sample)).std(0)
    last = trials.last.choice.rotation if trials.last else None
    axes = last or _principal_axes(fit, spread, trials.columns)
    first = yield from trials.fit(fit.choice._replace(kernel="matern52", rotation=axes))
    refined = first.choice._replace(rotation=_principal_axes(first, spread, trials.columns))
    second = yield from trials.fit(refined)
    rough = yield from trials.fit(refined._replace(kernel="matern32"))
    best = min(first, second, rough, key=lambda rival: rival.loss)
    handicap = _HANDICAP * (1 + dim * (dim - 1) / 2)
    return best if best.loss + handicap < fit.loss else fit
