"""The answer of a calibration, from draws of its posterior."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import stats
from scipy.special import softmax
from torch import Tensor

from ...analysis.posterior_shape import left_open, modes, ranks
from ...inputs.naming import UNNAMED
from ..base import Answer
from .diagnostics import culprits, warnings_on
from .fit import Fit
from .misfit import degrees_of_freedom, error_groups

_DRAWS, _FEW = 4000, 256


@dataclass(frozen=True)
class Mode:
    """A separate part of the posterior: its `share`, its `d` medians, and `d x 2` 95% intervals."""

    share: float
    median: Tensor
    intervals: Tensor


def _intervals(draws: Tensor) -> Tensor:
    """Of each column, at values that were drawn."""
    levels = draws.new_tensor([0.025, 0.975])
    return draws.quantile(levels, dim=0, interpolation="nearest").T


def _answer(fit: Fit, draws: Tensor, temperature: float, optimistic: bool) -> Answer:
    """Its precision is how far the means move, over their deviations, from one path to the next."""
    few, target = draws[:_FEW], fit.residuals.target(temperature, optimistic)
    chi2 = fit.residuals.chi2_on_paths(few, fit.space.rng)
    own = target.log_likelihood(target.terms(few), temperature)
    Z = ranks(few.cpu().numpy(), fit.prior)
    shifts = softmax(-chi2 / (2 * temperature) - own.clip(-1e300), 1) @ (Z - Z.mean(0))
    share = float((np.sqrt(np.square(shifts).mean(0)) / Z.std(0).clip(1e-9)).max())
    lower = max(fit.misfit.chi2 - float(np.quantile(chi2.min(1), 0.025)), 0.0)
    estimate, interval = _headline(fit, lower)
    return Answer(estimate, interval, draws, precision=min(share, 1.0), workings=fit)


def _headline(fit: Fit, lower: float) -> tuple[float, tuple[float, float]]:
    """The best χ² where errors are given, which a further run may `lower`; else the first error."""
    known = [r for r, own in zip(fit.each, fit.measured, strict=True) if own.sd is not None]
    if sum(map(len, known)):
        chi2 = float(sum(r @ r for r in known))
        return chi2, (max(chi2 - lower, 0.0), chi2)
    group = error_groups(fit.measured)[0]
    sd, dof = float(fit.errors[group[0]][0]), degrees_of_freedom(fit.measured, group, fit.dim)
    low, high = sd * np.sqrt(dof / stats.chi2.isf([0.025, 0.975], dof))
    return sd, (float(low) * max(1 - lower / dof, 0.0) ** 0.5, float(high))


def _is_promising(fit: Fit, draws: Tensor) -> bool:
    """Whether the emulator expects a far better fit than any run has given."""
    return float(fit.residuals.promised(draws).min()) < fit.misfit.chi2 / 2


def _is_confirmed(fit: Fit, draws: Tensor) -> bool:
    return fit.misfit.is_borne_out and not (fit.misfit.culprits and _is_promising(fit, draws))


def quick_answer(fit: Fit, optimistic: bool) -> Answer:
    draws = fit.searched(optimistic)
    answer = _answer(fit, draws, fit.search_temperature, optimistic)
    return answer if _is_confirmed(fit, draws) else replace(answer, precision=math.inf)


def final_answer(fit: Fit) -> Answer:
    misfit, prior = fit.misfit, fit.prior
    # A model that misses its own runs has no ground to favour the places near them.
    temperature, optimistic = misfit.temperature, not misfit.is_borne_out
    draws = fit.draws(temperature, optimistic, _DRAWS, 1.5)
    answer = _answer(fit, draws, temperature, optimistic)
    target = fit.residuals.target(temperature, optimistic)
    elsewhere = fit.draws(temperature, True, _FEW, 1.5)
    share = max(answer.precision, _answer(fit, elsewhere, temperature, True).precision)
    is_confirmed = _is_confirmed(fit, fit.searched(False))

    def log_density(rows: np.ndarray) -> np.ndarray:
        return target.log_likelihood(target.terms(torch.from_numpy(rows)), temperature)

    host = draws.cpu()
    labels = modes(host.numpy(), prior, log_density)
    parts = (host[torch.from_numpy(labels == k)] for k in range(labels.max() + 1))
    # What an emulator has failed to resolve must not be blamed on the measurements.
    undetermined, combinations = (
        left_open(host.numpy(), labels, prior) if is_confirmed else ([], [])
    )
    names = [own.name or UNNAMED for own in fit.measured]
    bands = (fit.residuals.outputs(Y, draws[:400], fit.space.rng).cpu() for Y in fit.outputs)
    details = {
        "best_names": list(prior.names),
        "samples": draws,
        "parameter_intervals": _intervals(host).to(draws),
        "chi2": misfit.chi2,
        "dof": misfit.dof,
        "fits": is_confirmed and not culprits(fit),
        "is_confirmed": is_confirmed,
        "best_is_a_run": not fit.is_guessed,
        "emulator_share": share,
        "undetermined": [prior.names[i] for i in undetermined],
        "combinations": [[prior.names[i] for i in group] for group in combinations],
        "modes": [Mode(len(x) / len(host), x.median(0).values, _intervals(x)) for x in parts],
        "estimated_sd": {
            names[i]: float(fit.errors[i][0]) for group in error_groups(fit.measured) for i in group
        },
        "fitted": {name: y.cpu() for name, y in zip(names, fit.fitted, strict=True)},
        "fitted_intervals": {name: _intervals(Y) for name, Y in zip(names, bands, strict=True)},
    }
    return replace(
        answer,
        best_x=fit.best_x,
        details=details,
        precision=share if is_confirmed else math.inf,
        warnings=list(warnings_on(fit, draws, share, is_confirmed)),
        moot=range(len(names)),
    )
