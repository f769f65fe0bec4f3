"""Dependent inputs with any marginals."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri
from torch import Tensor

from ..legacy import ReleasedCopula
from ..numerics.arrays import as_array
from .distributions import Independent, checked_names
from .marginals import rounded
from .naming import Labelled, in_order
from .settings import as_setting


class GaussianCopula(Independent, ReleasedCopula):
    """Inputs whose normal scores, Φ⁻¹ of each one's CDF, are jointly normal.

    Args:
        marginals: a dict from name to range or distribution, as `Study` takes it.
        correlation: `d x d`, of the normal scores, in the order of `marginals`; a frame is matched
            by name. For a rank correlation r of Spearman's, give 2 sin(πr/6).

    Example:
        >>> GaussianCopula({"load": stats.gumbel_r(), "gust": (0, 5)}, [[1, 0.6], [0.6, 1]])
    """

    def __init__(self, marginals: Mapping[str, Any], correlation: Any) -> None:
        if not isinstance(marginals, Mapping):
            raise ValueError(
                f"marginals must be a dict from names to distributions; got {marginals!r:.200}."
            )
        names = checked_names(list(marginals), len(marginals))
        super().__init__([as_setting(marginals[k], f"marginals[{k!r}]") for k in names], names)
        self.correlation = _checked(correlation, names)
        self._factor: np.ndarray = np.linalg.cholesky(self.correlation)
        self.is_independent = not np.tril(self._factor, -1).any()

    def _from_unit(self, unit: np.ndarray, rng: np.random.Generator) -> Tensor:
        dependent = ndtr(ndtri(unit) @ self._factor.T)
        return super()._from_unit(dependent.clip(1e-16, 1 - 2e-16), rng)

    def _identity(self) -> Any:
        return {"marginals": super()._identity(), "correlation": rounded(self.correlation, 1.0)}


def _checked(correlation: Any, names: Sequence[str]) -> np.ndarray:
    matrix, size = as_array(in_order(correlation, names, "correlation"), "correlation"), len(names)
    if hasattr(correlation, "iloc") and matrix.ndim == 2:
        named = all(isinstance(label, str) for label in correlation.index)
        rows = Labelled(correlation.index if named else correlation.columns, matrix.T)
        matrix = as_array(in_order(rows, names, "correlation"), "correlation").T
    if matrix.shape != (size, size):
        raise ValueError(
            f"correlation must be {size} x {size}, a row and a column for each marginal; got shape "
            f"{matrix.shape}."
        )
    faults = {
        "must lie between -1 and 1": ~(np.abs(matrix) <= 1 + 1e-6),
        "must be 1 on its diagonal": np.diag(np.abs(matrix.diagonal() - 1) > 1e-6),
        "must be symmetric": np.abs(matrix - matrix.T) > 1e-6,
    }
    for rule, broken in faults.items():
        for i, j in np.argwhere(broken):
            raise ValueError(
                f"correlation {rule}; that of {names[i]} and {names[j]} is {matrix[i, j]:g}."
            )
    matrix = (matrix + matrix.T) / 2
    np.fill_diagonal(matrix, 1)
    if (least := np.linalg.eigvalsh(matrix)[0]) < 1e-10:
        raise ValueError(
            f"correlation must be positive definite, but has the eigenvalue {least:.3g}: no inputs "
            "can be so related. Weaken it, or drop an input that the others determine."
        )
    return matrix
