"""Inputs that are given whole: a multivariate normal, a distribution's draws, or a table."""

import hashlib
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.special import ndtr, ndtri
from scipy.stats import norm, rankdata
from torch import Tensor
from torch.distributions import Distribution

from ..numerics.checks import as_double, as_points
from .distributions import Inputs
from .marginals import (
    TAIL,
    as_marginal,
    in_support,
    rounded,
    seeded_sample,
    torch_identity,
)
from .normal_space import NormalSpace
from .space_filling import maximin_latin_hypercube


class MultivariateNormal(Inputs):
    def __init__(self, mean: Any, covariance: Any, names: Sequence[str] | None = None) -> None:
        self.mean = as_points(as_double(mean, "mean", "cpu").reshape(1, -1), "mean")[0]
        super().__init__(names, len(self.mean))
        self.covariance = as_points(covariance, "covariance", self.dim, "cpu")
        square = len(self.covariance) == self.dim
        if not (square and torch.allclose(self.covariance, self.covariance.T, atol=0, rtol=1e-5)):
            raise ValueError(f"covariance must be a symmetric {self.dim} x {self.dim} matrix.")
        self.factor, failed = torch.linalg.cholesky_ex(self.covariance)
        if failed:
            raise ValueError(
                "covariance must be positive definite; drop an input that the others determine."
            )
        self.is_independent = not self.factor.tril(-1).any()
        reach = -ndtri(TAIL) * self.covariance.diagonal().sqrt()
        self.bounds = torch.stack([self.mean - reach, self.mean + reach])

    @cached_property
    def normal_space(self) -> NormalSpace:
        sd = self.covariance.diagonal().sqrt()
        dists = map(norm, self.mean.tolist(), sd.tolist())
        return NormalSpace(
            [as_marginal(x, "inputs") for x in dists], (self.factor / sd[:, None]).numpy()
        )

    def _from_unit(self, unit: np.ndarray, rng: np.random.Generator) -> Tensor:
        return self.mean + torch.from_numpy(ndtri(unit)) @ self.factor.T

    def _identity(self) -> Any:
        sd = self.covariance.diagonal().sqrt()
        return {
            "mean": [rounded(m, s)[0] for m, s in zip(self.mean, sd.tolist(), strict=True)],
            "sd": [rounded(s, s)[0] for s in sd.tolist()],
            "correlation": rounded(self.covariance / sd / sd[:, None], 1.0),
        }


def nearest_in_rank(rows: Tensor, n: int, rng: np.random.Generator) -> Tensor:
    """The rows whose ranks are closest to a Latin hypercube with their correlation."""
    ranks = (rankdata(rows.numpy(), axis=0) - 0.5) / len(rows)
    scores = ndtri(ranks)
    values, vectors = np.linalg.eigh(scores.T @ scores / len(rows))
    root = (vectors * np.sqrt(values.clip(0))) @ vectors.T
    free, chosen = np.ones(len(rows), dtype=bool), []
    for target in ndtr(ndtri(maximin_latin_hypercube(n, rows.shape[1], rng)) @ root):
        distance = np.square(ranks - target).sum(1)
        chosen.append(int(np.argmin(np.where(free, distance, distance + rows.shape[1]))))
        free[chosen[-1]] = False
    return rows[chosen]


class Sampled(Inputs):
    """Any torch distribution that can be sampled."""

    def __init__(self, dist: Distribution) -> None:
        self.law, self.shape = dist, dist.batch_shape + dist.event_shape
        super().__init__(None, self.shape.numel())
        rows = self.sample(2**14, np.random.default_rng(0))
        self.bounds = torch.stack([rows.amin(0), rows.amax(0)])
        # A declared support can be wider than the true one, as a mixture's is: run draws only.
        self.fixed = torch.ones_like(self.fixed)

    def sample(self, n: int, rng: np.random.Generator) -> Tensor:
        return seeded_sample(self.law, n, rng).reshape(n, -1)

    def draws(self, unit: np.ndarray, rng: np.random.Generator) -> Tensor:
        return self.sample(len(unit), rng)

    def design(self, n: int, rng: np.random.Generator) -> Tensor:
        return nearest_in_rank(self.sample(max(2**13, 4 * n), rng), n, rng)

    def _contains(self, X: Tensor) -> Tensor:
        return in_support(self.law, X.reshape(-1, *self.shape))

    def _identity(self) -> Any:
        return torch_identity(self.law)


class Table(Inputs):
    """Observed inputs, `n x d`: the distribution that gives each row the same weight."""

    def __init__(self, rows: Any, names: Sequence[str] | None = None) -> None:
        self.rows = as_points(rows, "inputs", device="cpu").clone()
        super().__init__(names, self.rows.shape[1])
        if len(self.rows) < 3:
            raise ValueError(f"inputs, as a table, needs at least 3 rows; got {len(self.rows)}.")
        self.size = len(self.rows)
        self.bounds = torch.stack([self.rows.amin(0), self.rows.amax(0)])
        self.fixed = torch.ones_like(self.fixed)

    def sample(self, n: int, rng: np.random.Generator) -> Tensor:
        return self.rows[rng.choice(len(self.rows), min(n, len(self.rows)), replace=False)]

    def design(self, n: int, rng: np.random.Generator) -> Tensor:
        return nearest_in_rank(self.sample(max(2**13, 4 * n), rng).unique(dim=0), n, rng)

    @cached_property
    def _listed(self) -> set[tuple[float, ...]]:
        return {tuple(row) for rows in (self.rows, self.rows.float()) for row in rows.tolist()}

    def _contains(self, X: Tensor) -> Tensor:
        return X.new_tensor([tuple(x) in self._listed for x in X.tolist()], dtype=torch.bool)

    def _identity(self) -> Any:
        data = np.ascontiguousarray(self.rows.numpy(), dtype="<f8").tobytes()
        return {"rows": len(self.rows), "sha256": hashlib.sha256(data).hexdigest()}
