"""From whatever a user passes as `inputs` to a distribution."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor, distributions

from ..errors import warn
from ..numerics.checks import as_bounds, as_double
from .distributions import Independent, Inputs, checked_names
from .joint import MultivariateNormal, Sampled, Table
from .marginals import as_marginal
from .mixtures import Part
from .naming import columns_of, folded, is_series, side_by_side, without_names
from .settings import as_setting

# Two columns with fewer rows than this are more likely SciPy's form of bounds than a table.
_FEW_ROWS = 20
_BOUNDS_COLUMNS = (["low", "high"], ["lower", "upper"], ["min", "max"], ["lb", "ub"])
# Those whose parameters all broadcast, so that a batch of them can be split into its columns.
_SEPARABLE = {
    distributions.Normal: ("loc", "scale"),
    distributions.LogNormal: ("loc", "scale"),
    distributions.Gumbel: ("loc", "scale"),
    distributions.Uniform: ("low", "high"),
}


def _from_torch(dist: Any) -> Inputs:
    if isinstance(dist, distributions.MultivariateNormal) and not dist.batch_shape:
        return MultivariateNormal(dist.mean, dist.covariance_matrix)
    base = dist.base_dist if type(dist) is distributions.Independent else dist
    if type(base) in _SEPARABLE:
        parameters = [getattr(base, name).double().flatten() for name in _SEPARABLE[type(base)]]
        columns = [type(base)(*each) for each in zip(*parameters, strict=True)]
        return Independent([as_marginal(column, "inputs") for column in columns], None)
    if (dist.batch_shape + dist.event_shape).numel() == 1:
        return Independent([as_marginal(dist, "inputs")], None)
    return Sampled(dist)


def _check_two_pairs(rows: Tensor) -> None:
    as_box, as_pairs = (
        " and ".join(f"{low:g} to {high:g}" for low, high in ranges.tolist())
        for ranges in (rows.T, rows)
    )
    cure = "give a dict from names to (low, high)"
    if (rows[0] >= rows[1]).any():
        raise ValueError(
            f"inputs must have shape 2 x d, lower bounds first. For {as_pairs}, {cure}."
        )
    if as_box != as_pairs:
        warn(
            f"inputs was read as 2 x d bounds, with the ranges {as_box}. As two (low, high) pairs "
            f"it would be {as_pairs}. To be clear, {cure}."
        )


def _is_dirichlet(spec: Any) -> bool:
    return type(spec).__name__ == "dirichlet_frozen"


def _with_parts(spec: Any) -> dict[Any, Any]:
    """A tuple of names with a Dirichlet distribution becomes an input for each name."""
    pairs: list[tuple[Any, Any]] = []
    for key, own in spec.items():
        if not _is_dirichlet(own):
            pairs.append((key, own))
        elif isinstance(key, tuple) and len(key) == len(own.alpha) > 1:
            pairs += [(name, Part(float(x), key)) for name, x in zip(key, own.alpha, strict=True)]
        else:
            raise ValueError(
                f"inputs[{key!r}] is a mixture of {len(own.alpha)} parts; its key must be a tuple "
                "of as many names, and at least two."
            )
    checked_names([name for name, _ in pairs], len(pairs))
    return dict(pairs)


def as_inputs(spec: Any) -> Inputs:
    """A `2 x d` box, a dict of ranges and distributions, a joint one, or a table of 3+ rows."""
    if isinstance(spec, Inputs):
        return spec
    if _is_dirichlet(spec):
        spec = {tuple(checked_names(None, len(spec.alpha))): spec}
    if isinstance(spec, Mapping) or (is_series(spec) and spec.dtype == object):
        spec = _with_parts(spec)
        return Independent([as_setting(spec[x], f"inputs[{x!r}]") for x in spec], list(spec))
    if isinstance(spec, distributions.Distribution):
        return _from_torch(spec)
    if type(spec).__name__ == "multivariate_normal_frozen":
        return MultivariateNormal(spec.mean, spec.cov)
    if hasattr(spec, "ppf") or hasattr(spec, "icdf"):
        return Independent([as_marginal(spec, "inputs")], None)
    if isinstance(spec, list | tuple) and len(spec) == 2:
        spec = without_names(spec)  # two tuples are bounds, not a table
    if not is_series(spec) and (columns := columns_of(spec)):
        names = checked_names([name for name, _ in columns], len(columns))
        if [folded(name) for name in names] in _BOUNDS_COLUMNS:
            warn(
                f"inputs was read as a table of observations of two inputs, {names[0]} and "
                f"{names[1]}. If each row is an input's range, give a dict from names to pairs."
            )
        for name in (name for name, x in columns if isinstance(next(iter(x), 0), str)):
            raise ValueError(
                f"inputs is a table, which holds numbers only, but {name} has text. Make a "
                'column of 0 and 1 for each value, or give a dict with {"values": [...]}.'
            )
        return Table(side_by_side(dict(columns), "inputs"), names)
    rows = as_double(spec, "inputs", "cpu")
    if rows.ndim != 2:
        raise ValueError(
            "inputs must be 2 x d bounds, a dict from names to (low, high) or distributions, a "
            f"joint distribution, or an n x d table; got shape {tuple(rows.shape)}."
        )
    if 2 < len(rows) < _FEW_ROWS and rows.shape[1] == 2 and (rows[:, 0] < rows[:, 1]).all():
        raise ValueError(
            f"inputs looks like {len(rows)} (low, high) pairs, but bounds are 2 x d: transpose "
            "it, or give a dict from names to pairs. Give so small a table as a data frame."
        )
    if len(rows) != 2:
        return Table(rows)
    checked_names(None, rows.shape[1])
    # A tensor follows BoTorch's convention; a list or an array may as well follow SciPy's.
    if rows.shape[1] == 2 and (rows[:, 0] < rows[:, 1]).all() and not isinstance(spec, Tensor):
        _check_two_pairs(rows)
    return Independent([as_marginal(x, "inputs") for x in as_bounds(rows, "inputs").T], None)
