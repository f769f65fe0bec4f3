"""The optimum of the output itself."""

from typing import NamedTuple

import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.acquisition.objective import LinearMCObjective
from botorch.optim import optimize_acqf
from torch import Tensor

from ..models.adapter import empty_like_model
from ..numerics.multipoint import MAX_POINTS
from ..numerics.normal import log_expected_improvement
from ..numerics.seeding import seeded_torch
from ..search.batches import STRATEGIES
from .base import Answer, State
from .optimum_range import Rivals


class BestRun(NamedTuple):
    sign: float
    criterion: str

    def propose(self, state: State, q: int, best: float) -> tuple[Tensor, Tensor]:
        """q runs, and the expected improvement of the most promising, in the user's units."""
        level = state.scale(state.y.new_tensor(best))
        X = (self._stock if self.criterion == "monte_carlo" else self._batch)(
            state, q, float(level)
        )
        points = state.moments.project_sample(X.double())
        sd = points.variance.maximum(state.moments.floor).sqrt()
        log_gain = log_expected_improvement(self.sign * (points.mean - level), sd).max()
        return X, log_gain.exp() * state.scale.slope(level)

    def _batch(self, state: State, q: int, best: float) -> Tensor:
        # The closed form takes only so many points, and the liars any number.
        too_many = self.criterion == "stepwise" and q + len(state.pending) > MAX_POINTS
        return STRATEGIES["cl_mix" if too_many else self.criterion](
            state.model,
            state.region,
            q,
            best_f=best,
            maximize=self.sign > 0,
            X_pending=state.pending,
        )

    def _stock(self, state: State, q: int, best: float) -> Tensor:
        like = empty_like_model(state.model)
        with seeded_torch(state.rng):
            stock = qLogExpectedImprovement(
                state.model,
                like.new_tensor(self.sign * best),
                objective=LinearMCObjective(like.new_tensor([self.sign])),
                X_pending=state.pending.to(like) if len(state.pending) else None,
            )
            bounds = state.region.bounds.to(like)
            X, _ = optimize_acqf(stock, bounds, q, num_restarts=10, raw_samples=512)
        return X.double().clamp(*state.region.bounds)

    def answer(self, state: State, thorough: bool) -> Answer:
        moments, region, size = state.moments, state.region, 4096 if thorough else 256
        values = moments.mean(moments.X) if moments.noisy else moments.y
        # Imported runs inform the model wherever they lie, but cannot be the answer.
        allowed = state.inputs.admits(moments.X)
        merit = (self.sign * values).masked_fill(~allowed & allowed.any(), -torch.inf)
        leaders = merit.topk(min(5, len(values))).indices
        near = region.around(moments.X[leaders], size // 2)
        X = torch.cat([region.candidates(size // 2), near])
        rivals = Rivals(state, moments, self.sign, X, state.inputs.names)
        best, peak = moments.X[leaders[:1]], rivals.peak(region, 8 * thorough, 100)
        # Without noise it is the run's very output, not that output's way back from the scale.
        own = state.y[(state.X - best).abs().amax(1).argmin()]
        estimate = state.in_units(values[leaders[0]])[0] if moments.noisy else float(own)
        return rivals.answer(torch.cat([best, peak]), estimate, size, peak, exact=not moments.noisy)
