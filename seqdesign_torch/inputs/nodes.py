"""One input of an environment, as listed points or as the nodes of a quadrature."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from scipy.linalg import eigh_tridiagonal
from scipy.special import ndtr

from .labels import Label, as_label
from .marginals import Marginal
from .naming import columns_of, found_in
from .scale import Scale
from .settings import as_setting


def gauss_rule(marginal: Marginal, count: int, scaled: bool) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for a mean over one input; if `scaled`, a wide one on its own scale."""
    if marginal.discrete:
        values, counts = np.unique(
            marginal.quantile((np.arange(2**16) + 0.5) / 2**16), return_counts=True
        )
        return values, counts if marginal.mass is None else marginal.mass(values)
    if not np.isfinite(marginal.support).all():
        # On the normal scale the nodes stay where the mass is, however heavy the tail.
        nodes, weights = np.polynomial.hermite_e.hermegauss(count)
        return marginal.quantile(ndtr(nodes).clip(1e-15, 1 - 1e-15)), weights
    # Its own Gauss rule: Stieltjes' recurrence on a fine grid, then Golub and Welsch.
    z = np.linspace(-7, 7, 4001)
    x, mass = marginal.quantile(ndtr(z)), np.exp(-0.25 * z**2)
    scale = Scale.of(torch.from_numpy(marginal.quantile(np.linspace(0, 1, 1001)))[:, None])
    scale = scale if scaled and scale.decades else Scale.linear(scale.unit)
    x = scale(torch.from_numpy(x)).numpy()
    previous, current, diagonal, beside = np.zeros_like(x), mass / np.linalg.norm(mass), [], [0.0]
    for _ in range(count):
        diagonal.append(current @ (x * current))
        following = (x - diagonal[-1]) * current - beside[-1] * previous
        beside.append(float(np.linalg.norm(following)))
        previous, current = current, following / beside[-1]
    nodes, vectors = eigh_tridiagonal(diagonal, beside[1:-1])
    return scale.inverse(torch.from_numpy(nodes)).numpy(), vectors[0] ** 2


def as_table(spec: Any) -> tuple[Any, Any] | None:
    """The points and weights of a marginal that lists them."""
    if isinstance(spec, list) and all(map(np.isscalar, spec)):
        return spec, None
    listed = isinstance(spec, tuple | list) and len(spec) == 2 and np.ndim(spec[0]) > 0
    return (spec[0], spec[1]) if listed else None


def as_indices(marginals: Mapping[Any, Any]) -> tuple[dict[Any, Any], dict[Any, Sequence[Label]]]:
    """With each list of categories as a table of their indices; and those lists."""
    tables = dict(marginals)
    texts: dict[Any, Sequence[Label]] = {}
    for column, spec in marginals.items():
        if (table := as_table(spec)) and any(isinstance(x, str) for x in table[0]):
            spec = {"values": table[0], "weights": table[1]}
        if isinstance(spec, Mapping) and "values" in spec:
            marginal = as_setting(spec, f"marginals[{column!r}]")
            if marginal.labels and marginal.mass:
                texts[column], indices = marginal.labels, np.arange(len(marginal.labels))
                tables[column] = indices, marginal.mass(indices)
    return tables, texts


def texts_in(points: Any, names: Sequence[str]) -> dict[str, Sequence[Label]]:
    """The values of each named column that has text."""
    if columns := columns_of(points, names):
        found = found_in(columns, names, "points", {})
    elif isinstance(points, list | tuple) and points:
        rows = np.array(points, dtype=object).reshape(len(points), -1)
        found = dict(zip(names, rows.T, strict=False))
    else:
        return {}
    texts = {k: x for k, x in found.items() if np.ndim(x) and any(isinstance(v, str) for v in x)}
    return {k: list(dict.fromkeys(as_label(v, "points") for v in x)) for k, x in texts.items()}
