"""An ensemble as one process: the mean and covariance of the mixture of its members."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .moments import Projection


def _pooled(means: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
    return means.mean(0), variances.mean(0) + means.var(0, correction=0)


class Mixture:
    """Reads like its members, which are `Moments` or `Averaged` on the same runs.

    A projection holds the members' side by side. Their `solves` end with the member's mean.
    """

    def __init__(self, members: Sequence[Any]) -> None:
        self.members = list(members)

    def __getattr__(self, name: str) -> Any:
        """The runs and the like, which the members share."""
        if name.startswith("__") or name == "members":  # as while it is copied or unpickled
            raise AttributeError(name)
        return getattr(self.members[0], name)

    def _joined(self, parts: list[Projection]) -> Projection:
        Z, solves, means, variances = zip(*parts, strict=True)
        solves = tuple(torch.cat([s, m[..., None]], -1) for s, m in zip(solves, means, strict=True))
        mean, variance = _pooled(torch.stack(means), torch.stack(variances))
        return Projection(torch.stack(Z, mean.ndim), torch.stack(solves, -2), mean, variance)

    def _parts(self, points: Projection) -> list[Projection]:
        pairs = zip(points.Z.unbind(points.mean.ndim), points.solves.unbind(-2), strict=True)
        return [Projection(Z, s[..., :-1], s[..., -1], points.variance) for Z, s in pairs]

    def project(self, X: Tensor) -> Projection:
        return self._joined([member.project(X) for member in self.members])

    def project_sample(self, X: Tensor) -> Projection:
        return self._joined([member.project_sample(X) for member in self.members])

    def mean(self, X: Tensor) -> Tensor:
        return torch.stack([member.mean(X) for member in self.members]).mean(0)

    def covariance(self, first: Projection, second: Projection) -> Tensor:
        each = zip(self.members, self._parts(first), self._parts(second), strict=True)
        left, right = (x.solves[..., -1] - x.mean[..., None] for x in (first, second))
        within = sum(member.covariance(a, b) for member, a, b in each)
        return (within + left @ right.mT) / len(self.members)

    def observed(self, X: Tensor, y: Tensor) -> "Mixture":
        return Mixture([member.observed(X, y) for member in self.members])

    def given_pending(self, X: Tensor | None) -> "Mixture":
        return Mixture([member.given_pending(X) for member in self.members])

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        means, variances = zip(*(member.leave_one_out() for member in self.members), strict=True)
        return _pooled(torch.stack(means), torch.stack(variances))


def mixed(members: Sequence[Any]) -> Any:
    return members[0] if len(members) == 1 else Mixture(members)
