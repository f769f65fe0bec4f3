"""An ensemble as one process: the mean and covariance of the mixture of its members."""

from typing import Any

import torch
from torch import Tensor

from .moments import Projection

# The members have the same runs, and the first stands for all in what else is read.
_OF_RUNS, _NUMBERS = ("X", "Z", "y", "train_noise", "whitened_basis"), ("noise", "floor")


def _pooled(means: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
    """From `... x members x m`."""
    return means.mean(-2), variances.mean(-2) + means.var(-2, correction=0)


class Mixture:
    """Reads like one of its `members`, which are a batch of `Moments` or `Averaged`.

    A projection holds the members' after its points. Their `solves` end with the member's mean.
    """

    batch_shape = torch.Size()

    def __init__(self, members: Any) -> None:
        self.members = members

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name == "members":  # as while it is copied or unpickled
            raise AttributeError(name)
        value = getattr(self.members, name)
        if name == "runs":
            return type(value)(*(x[0] for x in value))
        if name == "moments":
            return Mixture(value)
        return value[0] if name in _OF_RUNS else value[0, 0] if name in _NUMBERS else value

    @property
    def noisy(self) -> bool:
        return bool(self.noise > 0)

    def noise_at(self, X: Tensor) -> Tensor:
        return self.members.noise_at(X.unsqueeze(-3)).mean(-2)

    def correlation_with_runs(self, X: Tensor) -> Tensor:
        return self.members.correlation_with_runs(X.unsqueeze(-3)).mean(-3)

    def _joined(self, each: Projection) -> Projection:
        solves, at = torch.cat([each.solves, each.mean[..., None]], -1), each.mean.ndim - 2
        Z, solves = each.Z.transpose(at, at + 1), solves.transpose(at, at + 1)
        return Projection(Z, solves, *_pooled(each.mean, each.variance))

    def _parts(self, points: Projection) -> Projection:
        at = points.mean.ndim - 1
        Z, solves = points.Z.transpose(at, at + 1), points.solves.transpose(at, at + 1)
        return Projection(Z, solves[..., :-1], solves[..., -1], points.variance)

    def project(self, X: Tensor) -> Projection:
        return self._joined(self.members.project(X.unsqueeze(-3)))

    def project_sample(self, X: Tensor) -> Projection:
        return self._joined(self.members.project_sample(X))

    def mean(self, X: Tensor) -> Tensor:
        return self.members.mean(X).mean(0)

    def covariance(self, first: Projection, second: Projection) -> Tensor:
        one, other = self._parts(first), self._parts(second)
        left, right = one.mean - first.mean[..., None, :], other.mean - second.mean[..., None, :]
        return self.members.covariance(one, other).mean(-3) + left.mT @ right / left.shape[-2]

    def observed(self, X: Tensor, y: Tensor) -> "Mixture":
        return Mixture(self.members.observed(X, y))

    def given_pending(self, X: Tensor | None) -> "Mixture":
        return Mixture(self.members.given_pending(X))

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        return _pooled(*self.members.leave_one_out())

    def run_by_run(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.y, *self.leave_one_out()
