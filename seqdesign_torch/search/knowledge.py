"""The next runs towards the best mean of a noisy output, by the knowledge gradient."""

import torch
from torch import Tensor

from ..acquisition.knowledge_gradient import LogKnowledgeGradient
from ..inputs.space import Space
from ..models.surrogate import Surrogate
from .greedy import greedy_batch

_SAMPLE, _CANDIDATES = 256, 96


@torch.no_grad()
def search_knowledge(own: Surrogate, space: Space, sign: float, q: int) -> tuple[Tensor, Tensor]:
    """`q x d` runs, and the log knowledge gradient of the best of them, on the model's scale."""
    runs = space.allowed(space.snapped(own.moments.runs.X))
    leaders = runs[(sign * own.moments.mean(runs)).topk(min(5, len(runs))).indices]
    X = torch.cat([space.candidates(1024), space.around(leaders, _SAMPLE // 2)])
    points = own.moments.project_sample(X)
    hope = sign * points.mean + 2 * points.variance.sqrt()
    sample = torch.cat([leaders, X[hope.topk(min(_SAMPLE, len(X))).indices]])
    criterion = LogKnowledgeGradient(own.model, sample, maximize=sign > 0, X_pending=own.pending)
    candidates = sample[:: max(len(sample) // max(_CANDIDATES, 2 * q), 1)]
    X = greedy_batch(criterion, space, candidates, q, num_starts=1, maxiter=6, ftol=1e-2)
    criterion.set_X_pending(own.pending)
    return X, criterion(X[:, None]).double().max()
