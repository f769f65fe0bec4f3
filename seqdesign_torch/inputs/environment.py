"""The inputs that cannot be controlled, and their distribution."""

import math
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, Self

import numpy as np
import torch
from scipy import stats
from scipy.special import ndtri
from torch import Tensor

from ..numerics.checks import as_count, as_double, as_points
from ..numerics.modes import outside_inference
from ..numerics.normal import sobol_normal
from .conditioned import Displaced
from .distributions import Independent, Inputs
from .labels import Label, indices_of
from .marginals import Marginal, as_marginal, rounded
from .naming import Labelled, check_rows_agree, columns_of, in_order
from .nodes import as_indices, as_table, gauss_rule, texts_in
from .parsing import as_inputs
from .sample import Sample
from .settings import as_setting

MAX_SUPPORT = 100_000
# A product of quadratures larger than this gives way to as many Sobol points.
_LARGEST_GRID = 1024


def _marginal_of(spec: Any, column: Any) -> Marginal:
    if table := as_table(spec):
        listed = Environment([0], *table)
        values, index = np.unique(listed.points.numpy(), return_inverse=True)
        masses = np.bincount(index.ravel(), listed.weights.numpy())
        spec = (
            stats.rv_discrete(values=(values, masses))()
            if len(values) > 1
            else {"value": values[0]}
        )
    return as_setting(spec, f"marginals[{column!r}]")


class Environment:
    """Environmental inputs, as a weighted table of their values.

    Args:
        dims: the columns, by index, or by input name in a `Study`.
        points: `m x len(dims)` support points; `m` for a single column. The columns of a frame
            or dict are matched by name.
        weights: `m`, not negative; normalised to sum to 1. Equal by default.
    """

    _fingerprint: dict[str, Any] | None = None
    # The distribution that the points stand for, and its column for each of theirs.
    _law: tuple[Inputs, list[int]] | None = None
    errors: int = 0  # how many of the leading `dims` are errors that are added to controls
    _labels: Sequence[str] = ()  # of the points' columns, until a study gives the inputs' names
    # By column, the categories whose indices it holds.
    _texts: Mapping[Any, Sequence[Label]] = MappingProxyType({})

    @outside_inference
    def __init__(self, dims: Sequence[int | str], points: Any, weights: Any = None) -> None:
        given: list[Any] = [dims] if np.isscalar(dims) else list(dims)
        self.dims = [x if isinstance(x, str) else as_count(x, "dims", least=-100) for x in given]
        if not self.dims or len(set(self.dims)) < len(self.dims):
            raise ValueError(f"dims must list one or more columns, each once; got {self.dims}.")
        check_rows_agree(points=points, weights=weights)
        if all(isinstance(column, str) for column in self.dims):
            names = [str(column) for column in self.dims]
            if texts := texts_in(points, names):
                self._texts = texts
                points = {names[0]: points} if np.ndim(points) == 1 == len(names) else points
            points = in_order(points, names, "points", texts=texts)
        elif columns := columns_of(points):
            self._labels = [label for label, _ in columns]
            points = in_order(points, self._labels, "points")
        table = as_double(points, "points", "cpu")
        table = table[:, None] if table.ndim == 1 == len(self.dims) else table
        self.points = as_points(table, "points", len(self.dims)).clone()
        as_count(len(table), "The number of points", most=MAX_SUPPORT)
        mass = torch.ones_like(table[:, 0]) if weights is None else as_double(weights, "weights")
        if mass.shape != (len(table),):
            raise ValueError(
                f"weights must have one entry for each of the {len(table)} points; got shape "
                f"{tuple(mass.shape)}."
            )
        if not (mass.isfinite().all() and (mass >= 0).all() and mass.sum() > 0):
            raise ValueError("weights must be finite, not negative, and not all zero.")
        self.weights = (mass / mass.sum()).cpu()

    @classmethod
    def independent(cls, marginals: Mapping[Any, Any], *, num_nodes: int = 8) -> Self:
        """The product of one distribution for each column.

        Args:
            marginals: from a column to a list of points or `(points, weights)`; or to the tuple
                `(low, high)` or a SciPy or torch distribution, which becomes a Gauss rule.
            num_nodes: of each Gauss rule. If the product of such rules would pass 1,024 points,
                that many Sobol points replace it.
        """
        num_nodes = as_count(num_nodes, "num_nodes", most=64)
        marginals, texts = as_indices(marginals)
        environment = cls._product(marginals, num_nodes, scaled=True)
        # Journals know it by its rule in linear units, which later methods must not change.
        environment._fingerprint = cls._product(marginals, num_nodes, scaled=False).describe()
        dists = {column: _marginal_of(spec, column) for column, spec in marginals.items()}
        if not all(dist.fixed and dist.discrete for dist in dists.values()):
            joint = Independent([dists[column] for column in environment.dims], None)
            environment._law = joint, list(range(joint.dim))
        return environment._with_texts(texts)

    @classmethod
    def tolerances(
        cls, errors: Mapping[Any, Any], *, conditions: Mapping[Any, Any] | None = None
    ) -> Self:
        """The controls are nominal values, and the simulator gets each with an error added.

        Args:
            errors: from a control to its error's distribution, as `independent` takes them.
            conditions: the same for inputs that cannot be controlled at all.
        """
        if not isinstance(errors, Mapping) or not errors:
            raise ValueError(
                f"errors must be a dict from controls to distributions; got {errors!r:.200}."
            )
        if not isinstance(conditions, Mapping | None):
            raise ValueError(f"conditions must be a dict like errors; got {conditions!r:.200}.")
        conditions, texts = as_indices(conditions or {})
        given = [*errors.items(), *conditions.items()]
        joint = Independent([_marginal_of(spec, column) for column, spec in given], None)
        points = joint.sample(_LARGEST_GRID, np.random.default_rng(0))
        environment = cls([column for column, _ in given], points)
        environment._law, environment.errors = (joint, list(range(joint.dim))), len(errors)
        environment._fingerprint = {
            "dims": environment.dims,
            "errors": len(errors),
            "law": joint.describe()["law"],
        }
        return environment._with_texts(texts)

    def _with_texts(self, texts: Mapping[Any, Sequence[Label]]) -> Self:
        if texts:
            self._texts = texts
        return self

    def weighted(self, size: int, tail: float) -> tuple[Tensor, Tensor, bool]:
        """Up to `size` points that show such a tail, their weights, and whether they are all.

        A Gauss rule serves a mean but not a quantile, so it gives way to a sample, always the same.
        """
        rng = np.random.default_rng(0)
        if self._law is None:
            if len(self.points) <= size:
                return self.points, self.weights, True
            rows = torch.from_numpy(rng.choice(len(self.points), size, p=self.weights.numpy()))
            return self.points[rows], self.weights.new_full((size,), 1 / size), False
        dist, columns = self._law
        if dist.normal_space is None:
            points = dist.sample(size, rng)[:, columns]
            weights = points.new_full((len(points),), 1 / len(points))
            return points, weights, len(points) >= dist.size
        variance = min(1 + ndtri(min(tail, 0.5)) ** 2 / (2 * dist.dim), 4.0)
        U = sobol_normal(size, dist.dim, rng) * variance**0.5
        weights = torch.from_numpy(np.square(U).sum(1) * (1 / variance - 1) / 2).softmax(0)
        return dist.normal_space(U)[:, columns], weights, False

    def _controls(self, dim: int, names: Sequence[str] = ()) -> list[int]:
        uncontrolled = self.columns(dim, names)[self.errors :]
        return [i for i in range(dim) if i not in uncontrolled]

    def _rows(self, inputs: Inputs, points: Tensor) -> Tensor:
        """Its `points` as whole rows, with zeros for the controls and the inputs' own indices."""
        columns = self.columns(inputs.dim, inputs.names)
        rows = points.new_zeros(len(points), inputs.dim)
        rows[:, columns] = points
        for dim, column in zip(self.dims, columns, strict=True) if inputs.names else ():
            name, texts = inputs.names[column], self._texts.get(dim)
            if name in inputs.labels:
                found, index = rows[:, column].unique(return_inverse=True)
                values = [texts[int(x)] if texts else x for x in found.tolist()]
                own = indices_of(values, inputs.labels[name], f"environment: the input {name}")
                rows[:, column] = rows.new_tensor(own)[index]
            elif texts:
                raise ValueError(f"environment has categories for {name}; list them in inputs too.")
        return rows

    def _indexed(self, inputs: Inputs) -> "Environment":
        """With its columns and categories by their indices in `inputs`, as a criterion needs."""
        columns = self.columns(inputs.dim, inputs.names)
        points, names = self._rows(inputs, self.points)[:, columns], inputs.names
        texts = {i: inputs.labels[names[i]] for i in columns if names[i] in inputs.labels}
        return Environment(columns, points, self.weights)._with_texts(texts)

    def _conditions(self, inputs: Inputs, size: int | None = None, tail: float = 0.5) -> Sample:
        """Whole rows, to which the controls are to be added. With no `size`, of all its points."""
        points, weights, whole = (
            (self.points, self.weights, True) if size is None else self.weighted(size, tail)
        )
        rows = self._rows(inputs, points)
        # Each stretch of a Sobol sequence is even by itself, and so serves as a replicate.
        replicates = 1 if whole else math.gcd(len(rows), 8)
        order = torch.arange(len(rows), device="cpu").view(replicates, -1).T.flatten()
        return Sample(rows[order], weights[order], replicates)

    def _with_errors(self, inputs: Inputs) -> Inputs:
        """The inputs that the simulator sees: those with tolerances reach past their range."""
        if not self.errors:
            return inputs
        nominal, inputs = inputs, inputs.base
        if not isinstance(inputs, Independent) or inputs._factor is not None or not self._law:
            raise ValueError(
                "With tolerances, inputs must be bounds, or a dict of ranges and values."
            )
        columns = self.columns(inputs.dim, inputs.names)[: self.errors]
        marginals, errors = list(inputs.marginals), self._law[0].bounds.T.tolist()
        added = torch.zeros_like(inputs.bounds)
        for column, (least, most) in zip(columns, errors, strict=False):
            if marginals[column].labels:
                raise ValueError(
                    f"The tolerances add an error to {inputs.names[column]}, which is a category."
                )
            added[0, column], added[1, column] = least, most
            (low, high), unit = marginals[column].box(), marginals[column].unit
            marginals[column] = as_marginal((low + min(least, 0), high + max(most, 0)), "inputs")
            marginals[column].unit = unit
        wide = inputs._with_marginals(marginals)
        return wide if nominal.constraints is None else Displaced(wide, nominal, added)

    @classmethod
    def _product(cls, marginals: Mapping[Any, Any], num_nodes: int, scaled: bool) -> Self:
        tables = {column: as_table(spec) for column, spec in marginals.items()}
        parts = [cls([column], *table) for column, table in tables.items() if table]
        dists = {
            c: as_setting(marginals[c], f"marginals[{c!r}]") for c in marginals if not tables[c]
        }
        rules = [cls([c], *gauss_rule(dist, num_nodes, scaled)) for c, dist in dists.items()]
        if math.prod(len(rule.points) for rule in rules) > _LARGEST_GRID:
            joint = Independent(list(dists.values()), None)
            rules = [cls(list(dists), joint.sample(_LARGEST_GRID, np.random.default_rng(0)))]
        parts += rules
        if not parts:
            raise ValueError("marginals is empty; give the distribution of at least one column.")
        as_count(math.prod(len(p.points) for p in parts), "The number of points", most=MAX_SUPPORT)
        grid = np.indices([len(part.points) for part in parts]).reshape(len(parts), -1)
        rows = list(zip(parts, torch.from_numpy(grid), strict=True))
        return cls(
            [column for part in parts for column in part.dims],
            torch.cat([part.points[index] for part, index in rows], 1),
            torch.stack([part.weights[index] for part, index in rows]).prod(0),
        )

    @classmethod
    def sampled(
        cls, dims: Sequence[int | str], law: Any, *, num_points: int = 256, seed: int = 0
    ) -> Self:
        """Equally weighted Sobol points of a joint distribution, in any form that `Study` takes."""
        count = as_count(num_points, "num_points", most=MAX_SUPPORT)
        joint = as_inputs(law)
        points = joint.sample(count, np.random.default_rng(seed))
        named = isinstance(law, Mapping | Independent) or columns_of(law)
        environment = cls(dims, Labelled(joint.names, points.numpy()) if named else points)
        same = (environment.points[:, :, None] == points[:, None]).all(0)
        environment._law = joint, same.int().argmax(1).tolist()
        return environment._with_texts(joint.labels)

    def columns(self, dim: int, names: Sequence[str] = ()) -> list[int]:
        """The indices of `dims` among `dim` inputs, checked to leave a control."""
        columns = []
        for column in self.dims:
            if isinstance(column, str) and column not in names:
                cure = f"use one of {list(names)}" if names else "outside a Study, use its index"
                raise ValueError(f"environment names the input {column!r}; {cure}.")
            index = names.index(column) if isinstance(column, str) else column
            if not -dim <= index < dim:
                raise ValueError(f"environment has column {index}, but there are {dim} inputs.")
            columns.append(index % dim)
        if len(set(columns)) < len(columns):
            raise ValueError(f"environment lists a column twice: {self.dims}.")
        if len(columns) - self.errors == dim:
            raise ValueError("environment covers every input; leave at least one as a control.")
        if not (names and len(self._labels) == len(columns)):
            return columns
        labelled = Labelled(self._labels, np.arange(len(columns))[None])
        order = as_double(in_order(labelled, [names[i] for i in columns], "environment"), "")[0]
        return [columns[i] for i in order.argsort().tolist()]

    def describe(self) -> dict[str, Any]:
        """Plain data that tells environments apart without listing their points."""
        texts = [[dim, list(labels)] for dim, labels in self._texts.items()]
        return (self._fingerprint or self._summary()) | ({"categories": texts} if texts else {})

    def _summary(self) -> dict[str, Any]:
        points, weights = self.points.numpy(), self.weights.numpy()
        mean, spread = weights @ points, np.ptp(points, axis=0)
        unit = (points - mean) / np.where(spread > 0, spread, 1)
        slanted = unit @ np.sqrt(np.arange(1, len(mean) + 1))
        return {
            "dims": self.dims,
            "size": len(points),
            "columns": [rounded([m, s], s or abs(m)) for m, s in zip(mean, spread, strict=True)],
            "moments": rounded([weights @ slanted**k for k in (2, 3, 4)], 1.0),
        }

    def _stored(self) -> dict[str, Any]:
        """Plain data with all that a criterion reads. Ax's saved clients hold these keys."""
        points, weights = self.points.tolist(), self.weights.tolist()
        return {"dims": self.dims, "points": points, "weights": weights, "errors": self.errors}

    @classmethod
    def _restored(cls, dims: list[Any], points: Any, weights: Any, errors: int) -> Self:
        environment = cls(dims, points)
        # Normalising the weights again would change their last digits.
        environment.weights, environment.errors = as_double(weights, "weights", "cpu"), errors
        return environment

    def __repr__(self) -> str:
        return f"Environment(dims={self.dims}, {len(self.points)} points)"


def require_environment(environment: Any) -> Environment:
    if not isinstance(environment, Environment):
        raise ValueError(
            f"environment must be an Environment(dims, points, weights); got {environment!r}."
        )
    return environment


def support_of(environment: Any, dim: int) -> tuple[list[int], Tensor, Tensor]:
    """The columns, points and weights of a user's `environment` argument."""
    if require_environment(environment).errors:
        raise ValueError(
            "environment holds tolerances, which this criterion does not take; use propose_design."
        )
    return environment.columns(dim), environment.points, environment.weights
