"""The best mean over an environment's points, with no limits: Williams, Santner and Notz."""

from typing import NamedTuple

import torch

from ...acquisition.integrated import require_plain
from ...inputs.environment import Environment, support_of
from ...models.adapter import moments_of, read
from ...models.averaged import averaged
from ...models.inflation import widening
from ...models.paths import sample_errors
from ...search.integrated import control_candidates, controls_of, search_integrated
from ..base import Answer, Proposal, State
from .answer import optimum_spread, peak_of


class MeanResponse(NamedTuple):
    sign: float
    environment: Environment
    num_samples: int

    @torch.no_grad()
    def estimate(self, state: State, thorough: bool) -> Answer:
        (surrogate,), space, _ = state
        # A mean does not carry over to another scale.
        require_plain(read(surrogate.fitted).scale)
        moments, size = moments_of(surrogate.fitted), 4096 if thorough else 256
        environment = self.environment._indexed(space.inputs)
        response = averaged(moments, *support_of(environment, moments.dim))
        controls = controls_of(space, environment)
        run = controls.allowed(controls.snapped(moments.runs.X[:, response.controls]))
        C = torch.cat([run, control_candidates(controls, response, self.sign, size)])
        peak = peak_of(response, self.sign, controls, C, *((8, 100) if thorough else (1, 10)))
        where, points = response.rows(peak[0], response.points), response.project_sample(C)
        hope = self.sign * points.mean + 3 * points.variance.sqrt()
        hopeful = C[hope.topk(min(size // 4, len(hope))).indices]
        points = response.project_sample(torch.cat([peak, hopeful]))
        errors = sample_errors(response, points, size // 4, space.rng) * widening(moments, where)
        estimate = float(points.mean[0])
        if not surrogate.kind.is_exact:  # the rounding errors of a few conditions do not cancel
            widths = surrogate.kind.width(moments.mean(where)) * response.weights
            errors += (
                errors.new_tensor(space.rng.normal(size=errors.shape)) * widths.norm() / 12**0.5
            )
        spread = optimum_spread(self.sign, estimate, points.mean + errors)
        return Answer(estimate, spread.interval, where, peak[0], {"posterior_mean": spread.mean})

    def next_runs(self, state: State, answer: Answer, q: int) -> Proposal:
        (surrogate,), space, _ = state
        model, pending = surrogate.fitted, surrogate.pending
        environment = self.environment._indexed(space.inputs)
        X, log_gain = search_integrated(
            model, environment, space, q, self.sign > 0, self.num_samples, pending
        )
        return Proposal(X, answer, float(log_gain.exp()))
