"""What draws of a posterior show: its modes, and what the data leave open. On the CPU."""

from collections.abc import Callable
from itertools import combinations_with_replacement

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from scipy.spatial.distance import cdist

from ..inputs.distributions import Inputs

_MOST_DRAWS = 1000
# Modes lie so many standard deviations apart, or so many times as far as neighbours do within
# them, with such a fall in log density between.
_GAP, _WIDER, _VALLEY = 0.5, 10.0, 4.0
_LEAST_SHARE = 0.02
# In shares of the prior's width: a parameter that is not determined; one that is still wide.
_OPEN, _WIDE = 0.8, 0.3
# Given the others, a parameter that is tied to them keeps less than this share of its width.
_TIED = 0.25
_MOST_QUADRATIC = 12


def ranks(X: np.ndarray, prior: Inputs) -> np.ndarray:
    """Each value's place in its prior, on a scale on which that has a standard deviation of 1."""
    columns = []
    for x, typical in zip(X.T, np.sort(prior.typical.numpy(), 0).T, strict=True):
        values, counts = np.unique(typical, return_counts=True)
        places = counts.cumsum() - counts / 2
        columns.append(np.interp(x, values, places) / (np.repeat(places, counts).std() or 1))
    return np.stack(columns, 1)


def modes(
    X: np.ndarray, prior: Inputs, log_density: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """For each draw the index of its mode, from the likeliest.

    The shortest tree through the draws is cut where it crosses both a gap and a valley.
    """
    Z = np.delete(ranks(X, prior), list(prior.categories), 1)
    Z = (Z - Z.mean(0)) / np.where(Z.std(0) > 1e-12, Z.std(0), 1)
    few, count = Z[:_MOST_DRAWS], min(len(Z), _MOST_DRAWS)
    if not Z.any():
        return np.zeros(len(X), int)
    tree = minimum_spanning_tree(cdist(few, few) + 1e-6).tocoo()
    is_cut = tree.data > min(_GAP, _WIDER * np.quantile(tree.data, 0.95))
    if is_cut.any():
        first, second = X[tree.row[is_cut]], X[tree.col[is_cut]]
        middle = (first + second) / 2
        middle[:, list(prior.categories)] = first[:, list(prior.categories)]
        ends = np.minimum(log_density(first), log_density(second))
        is_cut[is_cut] = log_density(middle) < ends - _VALLEY
    kept = np.ones((~is_cut).sum()), (tree.row[~is_cut], tree.col[~is_cut])
    labels = connected_components(coo_array(kept, (count, count)), directed=False)[1]
    sizes = np.bincount(labels)
    is_member = (sizes >= min(_LEAST_SHARE * count, sizes.max()))[labels]
    labels = labels[is_member][cdist(Z, few[is_member]).argmin(1)]
    return (-np.bincount(labels)).argsort(kind="stable").argsort()[labels]


def _left(Z: np.ndarray, column: int, others: list[int]) -> float:
    """The share of a column's width that a quadratic in the others does not explain."""
    pairs = combinations_with_replacement(others, 2) if len(others) < _MOST_QUADRATIC else ()
    basis = np.stack([np.ones(len(Z)), *Z.T[others], *(Z[:, i] * Z[:, j] for i, j in pairs)], 1)
    return float((Z[:, column] - basis @ np.linalg.lstsq(basis, Z[:, column], None)[0]).std())


def left_open(
    X: np.ndarray, labels: np.ndarray, prior: Inputs
) -> tuple[list[int], list[list[int]]]:
    """The columns that the data do not determine, and groups that they do only in combination.

    Both are judged within the likeliest mode, and against what the prior says by itself.
    """
    Z, before = ranks(X[labels == 0][:_MOST_DRAWS], prior), ranks(prior.typical.numpy(), prior)
    widths, before = Z.std(0), before[:_MOST_DRAWS]
    varied = np.flatnonzero(widths > 1e-9).tolist()
    Z, links = (Z - Z.mean(0)) / np.where(widths > 1e-9, widths, 1), np.eye(len(widths), dtype=bool)
    for i in (i for i in varied if widths[i] > _WIDE):
        others = [j for j in varied if j != i]
        # An equality among the inputs ties them without any data.
        while _left(before, i, others) < _TIED and others:
            others.remove(
                max(others, key=lambda j: _left(before, i, [k for k in others if k != j]))
            )
        if (left := _left(Z, i, others)) < _TIED:
            for j in others:
                is_needed = _left(Z, i, [k for k in others if k != j]) > 1.5 * left
                links[i, j] = is_needed or _left(Z, i, [j]) < 0.5
    groups = connected_components(links, directed=False)[1]
    tied = [np.flatnonzero(groups == k).tolist() for k in np.flatnonzero(np.bincount(groups) > 1)]
    return [i for i in varied if widths[i] > _OPEN and (groups == groups[i]).sum() == 1], tied


def at_the_edge(X: np.ndarray, prior: Inputs) -> list[int]:
    """The columns whose draws press against an end of their range, or go beyond its usual one."""
    unit = prior.in_box(prior.bounds.new_tensor(X)).numpy()
    # A normal distribution that is cut at its centre has its mean 1.32 of its deviations inside.
    pressed = np.minimum(unit.mean(0), 1 - unit.mean(0)) < 1.25 * unit.std(0)
    is_narrow = ranks(X, prior).std(0) < _WIDE
    return np.flatnonzero(pressed & is_narrow & ~prior.stepped.numpy()).tolist()
