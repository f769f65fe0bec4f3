"""The repulsion product Π (1 - correlation), in logarithms since it underflows."""

import math

from torch import Tensor

from ..models.moments import Prior


def log_apart(correlation: Tensor) -> Tensor:
    """log(1 - correlation), finite where two points coincide."""
    return (1 - correlation).clamp_min(1e-30).log()


def log_repulsion(prior: Prior, Z: Tensor, correlation: Tensor) -> Tensor:
    """For each of `Z` (`... x q x d`), from the batch's earlier points and from m others, with
    which its `correlation` is `... x q x m`."""
    total = log_apart(correlation).sum(-1)
    if Z.shape[-2] > 1:
        total = total + log_apart(prior.correlation(Z, Z).tril(-1)).sum(-1)
    return total


def log_mean(log_values: Tensor) -> Tensor:
    """The logarithm of a batch's mean value, from `... x q` logarithms."""
    count = log_values.shape[-1]
    return log_values.squeeze(-1) if count == 1 else log_values.logsumexp(-1) - math.log(count)
