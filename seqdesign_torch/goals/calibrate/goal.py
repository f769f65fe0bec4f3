"""The goal, its next runs, and the posterior behind both."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...acquisition.weighted_variance import LogWeightedIntegratedVariance
from ...inputs.distributions import Inputs
from ...inputs.measurements import Measured, as_measurements, digest
from ...inputs.naming import UNNAMED, listed
from ...inputs.space import Space
from ...models.needs import Needs, OutputNeeds
from ...models.output import Output
from ...search.greedy import greedy_batch
from ..base import Answer, Goal, Proposal, State
from ..wording import Terms
from . import words
from .answer import final_answer, quick_answer
from .fit import Fit
from .misfit import degrees_of_freedom, error_groups

# A run goes to the emulator's best fit if that promises to lower χ² by this much.
_GAIN = 0.05


class Calibrate(Goal):
    """The posterior of the inputs given measured outputs, with their distribution as the prior.

    Args:
        observed: by output, a number or a curve; or just that, for the only output. NaN is missing.
        sd: the standard deviation of the measurements' errors, which are independent and normal:
            one number, one for each value, or a dict of those by output. None estimates it.
        criterion: "posterior_variance", or "random" as a yardstick.
        tolerance: stop when the emulator's uncertainty is less than this share of every
            parameter's standard deviation, such as 0.1.
    """

    CRITERIA = ("posterior_variance", "random")

    def __init__(
        self,
        observed: Any,
        sd: Any = None,
        *,
        criterion: str = "posterior_variance",
        tolerance: float | None = None,
    ) -> None:
        super().__init__(criterion, tolerance)
        if tolerance is not None and tolerance >= 1:
            raise ValueError(f"tolerance is a share of the widths, such as 0.1; got {tolerance}.")
        self._measured = as_measurements(observed, sd)
        is_known = any(own.sd is not None and own.count for own in self._measured)
        self.label = "χ² of the best fit" if is_known else "Estimated error of measurement"

    def describe(self) -> dict[str, Any]:
        return {"kind": "calibrate", "measurements": digest(self._measured)}

    def __repr__(self) -> str:
        return f"<Calibrate to {sum(own.count for own in self._measured)} measurements>"

    @property
    def _needs(self) -> Needs:
        return Needs(
            [
                OutputNeeds(own.name, harmless=_level(own), measured=len(own.values))
                for own in self._measured
            ],
            by_rmse=True,
            estimates_output=False,
            idles=True,
            takes_curves=True,
            on_sentinels="Parameters that give those are left out of the posterior.",
            on_failures="Any region in which runs fail is left out of the posterior.",
        )

    @property
    def _implied_outputs(self) -> dict[str, Output] | None:
        each = self._measured
        if each[0].name is None and not each[0].is_curve:
            return None
        return {x.name or UNNAMED: Output(size=len(x.values) if x.is_curve else None) for x in each}

    def check(self, inputs: Inputs) -> None:
        if inputs.size == math.inf and inputs.whole_space is None:
            raise ValueError(
                "inputs can only be sampled, but Calibrate must move within its prior. Give each "
                "input a distribution, or use a GaussianCopula or a multivariate normal."
            )
        dim = inputs.dim - len(inputs.constants)
        for group in error_groups(self._measured):
            if degrees_of_freedom(self._measured, group, dim) < 2:
                names = listed([self._measured[i].name or "the output" for i in group])
                raise ValueError(
                    f"sd cannot be estimated for {names}: there are too few measurements beside "
                    f"{dim} parameters. Give it."
                )

    def _check_stochastic(self, flags: Sequence[bool]) -> None:
        if any(flags):
            raise ValueError(
                "Calibrate takes no stochastic output. To fit the mean of a noisy one, drop that "
                "declaration, and give the study model=KrigingFitter(noise_variance=None)."
            )

    def _estimate(self, state: State, thorough: bool) -> Answer:
        fit = Fit(self._measured, state, thorough)
        if thorough:
            return final_answer(fit.polished())
        return quick_answer(fit, _is_optimistic(_turn(state)))

    def _next_runs(self, state: State, answer: Answer, q: int) -> Proposal:
        """In turn: the best fit, what is not yet ruled out, and the posterior."""
        fit, space, first = answer.workings, state.space, _turn(state)
        turns, held = range(first, first + q), state.surrogates[0].spent
        chosen = held[:0]
        if any(turn % 3 == 0 for turn in turns):
            chosen = fit.better(answer.where, _GAIN)
        exploring = min(sum(map(_is_optimistic, turns)), q - len(chosen))
        for optimistic, count in ((False, q - len(chosen) - exploring), (True, exploring)):
            if count:
                draws = fit.searched(optimistic)
                more = _most_telling(fit, space, draws, count, torch.cat([held, chosen]))
                chosen = torch.cat([chosen, more])
        memory = {"residuals": fit.residuals.memory}
        return Proposal(chosen, answer, memory=memory, models=[fit.residuals.moments])

    def title(self, terms: Terms) -> str:
        return self.label

    def words(self, answer: Answer, terms: Terms) -> list[str]:
        return words.lines(answer, terms)

    def sentence(self, answer: Answer, terms: Terms) -> str:
        return words.sentence(answer, terms)

    def cases(self, inputs: Inputs, answer: Answer, n: int) -> tuple[Tensor, Tensor, str]:
        X = answer.details["samples"][:n].cpu()
        return X, torch.ones_like(X[:, 0]), "over the posterior of the parameters"

    def conditions_in_words(self, inputs: Inputs) -> list[str]:
        count = sum(own.count for own in self._measured)
        return [
            f"The inputs' distribution is the prior. The {count:,} measurements are taken to have "
            "independent, normal errors."
        ]


def _level(own: Measured) -> tuple[float, float]:
    """The range of the measurements and their errors, in which no value is a sentinel."""
    values, reach = own.values[own.taken], 0.0 if own.sd is None else 4 * own.sd[own.taken]
    low, high = (values - reach).min(initial=math.inf), (values + reach).max(initial=-math.inf)
    return float(low), float(high)


def _turn(state: State) -> int:
    return len(state.surrogates[0].seen) + len(state.surrogates[0].spent)


def _is_optimistic(turn: int) -> bool:
    return turn % 3 == 1


def _most_telling(fit: Fit, space: Space, draws: Tensor, q: int, pending: Tensor) -> Tensor:
    """The draws whose runs would take most variance from all of them."""
    weights = torch.ones_like(draws[:, 0])
    criterion = LogWeightedIntegratedVariance(
        fit.residuals.shared, draws, weights=weights, X_pending=pending
    )
    # With steps, the draws may all have been run.
    candidates = torch.cat([space.allowed(draws), space.around(draws, 16 + q)])
    return greedy_batch(criterion, space, candidates, q, num_starts=0)
