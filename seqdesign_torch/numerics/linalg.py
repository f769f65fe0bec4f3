"""Factorisations of covariance matrices that are singular to working precision."""

from collections.abc import Callable

import torch
from torch import Tensor

from .folding import mean_of_runs


def nugget_cholesky(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The Cholesky factor of `matrix` (`batch x n x n`) plus a nugget, and that nugget.

    The nugget, one number or `batch x 1`, starts just above the factorisation's own rounding
    error, since anything larger costs accuracy, and grows only if it must.
    """
    diagonal = matrix.diagonal(dim1=-2, dim2=-1)
    nugget = 2e-15 * max(matrix.shape[-1], 20) * mean_of_runs(diagonal.detach())
    for _ in range(9):
        factor, failed = torch.linalg.cholesky_ex(
            matrix.diagonal_scatter(diagonal + nugget, dim1=-2, dim2=-1)
        )
        if not failed.any():
            return factor, nugget
        nugget = nugget.where(failed.view_as(nugget) == 0, 10 * nugget)
    raise torch.linalg.LinAlgError(
        "The covariance of the runs is not positive definite; check the kernel and its parameters."
    )


def sequential_cholesky(covariance: Tensor, added: Tensor, floor: Tensor) -> tuple[Tensor, Tensor]:
    """Condition q variables on each other in order, skipping those already known.

    Args:
        covariance: `batch x q x (q + m)`, of the variables with themselves and then m others.
        added: the noise variance with which each variable is observed; it broadcasts to
            `batch x q`.
        floor: an observation with no more variance than this tells nothing; one number, or
            `batch x 1`.

    Returns:
        `batch x q x (q + m)` loadings, whose row j is the effect on every variable of the
        standardised surprise in variable j; and `batch x q` variances, of each variable given
        those before it.
    """
    loadings: list[Tensor] = []
    variances, added = [], added.expand(covariance.shape[:-1])
    for j in range(covariance.shape[-2]):
        row = covariance[..., j, :]
        for earlier in loadings:
            row = row - earlier[..., j, None] * earlier
        variances.append(row[..., j, None].clamp_min(0))
        observed = variances[-1] + added[..., j, None]
        loadings.append(row * (observed.clamp_min(floor).rsqrt() * (observed > floor)))
    return torch.stack(loadings, -2), torch.cat(variances, -1)


def low_rank_factor(
    variance: Tensor, columns: Callable[[Tensor], Tensor], rank: int, floor: Tensor
) -> tuple[Tensor, Tensor]:
    """A randomly pivoted Cholesky factor (`m x rank` at most) and the variance it leaves (`m`).

    `columns(rows)` gives those rows of the covariance, so the whole matrix is never formed.
    Pivots come in blocks, spread over the points in proportion to their remaining variance.
    """
    factor = variance.new_zeros(len(variance), 0)
    block = 32
    spread = (torch.arange(block, dtype=variance.dtype, device=variance.device) + 0.5) / block
    left = variance
    while factor.shape[1] < rank and left.sum() > torch.maximum(1e-4 * variance.sum(), floor):
        mass = left.cumsum(0)
        rows = torch.searchsorted(mass, spread * mass[-1])  # a repeat adds only a zero eigenvalue
        residual = columns(rows) - factor[rows] @ factor.T
        values, vectors = torch.linalg.eigh(residual[:, rows])
        if not (useful := int((values > torch.maximum(1e-8 * values[-1], floor)).sum())):
            break
        new = residual.T @ (vectors[:, -useful:] * values[-useful:].rsqrt())
        factor = torch.cat([factor, new], 1)
        left = (left - new.square().sum(1)).clamp_min(0)
    return factor, left
