"""The optimum of the output's mean over an environment."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..acquisition.integrated import require_plain
from ..inputs.distributions import Inputs
from ..inputs.environment import Environment
from ..models.adapter import members_of, moments_of
from ..models.averaged import averaged
from ..models.output_scale import PLAIN
from ..search.integrated import control_candidates, control_region, search_integrated
from .base import Answer, State
from .optimum_range import Rivals


def check_environment(environment: Environment, inputs: Inputs) -> None:
    columns, first = environment.columns(inputs.dim, inputs.names), environment.errors
    if inputs.size < torch.inf:
        raise ValueError(
            "inputs is a table, so controls and environment cannot be chosen apart; give "
            "ranges or laws, and make the table the environment's points."
        )
    rows = inputs.sample(1, np.random.default_rng(0)).repeat(len(environment.points), 1)
    rows[:, columns[first:]] = environment.points[:, first:]
    # A quadrature of an unbounded law may have a few light nodes outside.
    if (outside := float(environment.weights[~inputs.contains(rows)].sum())) > 0.05:
        raise ValueError(
            f"environment has {outside:.0%} of its weight where inputs allow no run; check "
            "its units, or widen the range of those inputs."
        )


class MeanResponse(NamedTuple):
    sign: float
    environment: Environment
    num_samples: int

    def _indexed(self, inputs: Inputs) -> tuple[list[int], Tensor, Tensor]:
        environment = self.environment
        return (
            environment.columns(inputs.dim, inputs.names),
            environment.points,
            environment.weights,
        )

    def propose(self, state: State, q: int, best: float) -> tuple[Tensor, Tensor]:
        """q runs, and the expected improvement of the first."""
        environment, maximize = Environment(*self._indexed(state.inputs)), self.sign > 0
        X, log_gain = search_integrated(
            state.fitted, environment, state.region, q, maximize, self.num_samples, state.pending
        )
        return X, log_gain.exp()

    def answer(self, state: State, thorough: bool) -> Answer:
        # A mean does not carry over to another scale.
        require_plain(members_of(state.fitted)[1])
        moments, size = moments_of(state.fitted), 4096 if thorough else 256
        state = replace(state, model=state.fitted, moments=moments, scale=PLAIN)
        response = averaged(moments, *self._indexed(state.inputs))
        region = control_region(state.region, response)
        run = region.allowed(moments.X[:, response.controls])
        X = torch.cat([run, control_candidates(region, response, self.sign, size)])
        names = [state.inputs.names[i] for i in response.controls.tolist()]
        rivals = Rivals(state, response, self.sign, X, names)
        peak = rivals.peak(region, *((8, 100) if thorough else (1, 10)))
        estimate, where = (
            float(response.project_sample(peak).mean),
            response.rows(peak[0], response.points),
        )
        return rivals.answer(peak.repeat(2, 1), estimate, size, where, exact=False)
