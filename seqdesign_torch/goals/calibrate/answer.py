"""The answer of a calibration, from draws of its posterior."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import stats
from scipy.special import softmax
from torch import Tensor

from ...analysis.diagnostics import unexplored
from ...analysis.posterior_shape import at_the_edge, left_open, modes, ranks
from ...inputs.naming import UNNAMED, listed
from ..base import Answer
from .fit import Fit
from .misfit import degrees_of_freedom, error_groups

_DRAWS, _FEW = 4000, 256
# Shares that draw a warning: of the widths, that are the emulator's; of the draws, beside a region.
_UNSETTLED, _BESIDE = 0.5, 0.05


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
    return sd, (float(low) * max(1 - lower / fit.misfit.dof, 0.0) ** 0.5, float(high))


def _is_promising(fit: Fit, draws: Tensor) -> bool:
    """Whether the emulator expects a far better fit than any run has given."""
    return float(fit.residuals.promised(draws).min()) < fit.misfit.chi2 / 2


def _is_confirmed(fit: Fit, draws: Tensor) -> bool:
    return fit.misfit.is_borne_out and (fit.misfit.fits or not _is_promising(fit, draws))


def quick_answer(fit: Fit, optimistic: bool) -> Answer:
    draws = fit.searched(optimistic)
    answer = _answer(fit, draws, fit.search_temperature, optimistic)
    return answer if _is_confirmed(fit, draws) else replace(answer, precision=math.inf)


def final_answer(fit: Fit) -> Answer:
    misfit, prior = fit.misfit, fit.prior
    # A model that misses its own runs has no ground to favour the places near them.
    temperature, optimistic = misfit.temperature, not misfit.is_borne_out
    draws = fit.draws(temperature, optimistic, _DRAWS, 1.5)
    answer, target = (
        _answer(fit, draws, temperature, optimistic),
        fit.residuals.target(temperature, optimistic),
    )
    elsewhere = fit.draws(temperature, True, _FEW, 1.5)
    share = max(answer.precision, _answer(fit, elsewhere, temperature, True).precision)
    is_confirmed = _is_confirmed(fit, torch.cat([draws, fit.searched(False)]))

    def log_density(rows: np.ndarray) -> np.ndarray:
        return target.log_likelihood(target.terms(torch.from_numpy(rows)), temperature)

    host = draws.cpu()
    labels = modes(host.numpy(), prior, log_density)
    parts = (host[torch.from_numpy(labels == k)] for k in range(labels.max() + 1))
    undetermined, combinations = left_open(host.numpy(), labels, prior)
    names = [own.name or UNNAMED for own in fit.measured]
    bands = (fit.residuals.outputs(Y, draws[:400], fit.space.rng).cpu() for Y in fit.outputs)
    details = {
        "best_names": list(prior.names),
        "samples": draws,
        "parameter_intervals": _intervals(host).to(draws),
        "chi2": misfit.chi2,
        "dof": misfit.dof,
        "fits": misfit.fits,
        "emulator_share": share,
        "undetermined": [prior.names[i] for i in undetermined],
        "combinations": [[prior.names[i] for i in group] for group in combinations],
        "modes": [Mode(len(x) / len(host), x.median(0).values, _intervals(x)) for x in parts],
        "estimated_sd": {
            names[i]: float(fit.errors[i][0]) for group in error_groups(fit.measured) for i in group
        },
        "fitted": {name: Y[fit.row].cpu() for name, Y in zip(names, fit.fitted, strict=True)},
        "fitted_intervals": {name: _intervals(Y) for name, Y in zip(names, bands, strict=True)},
    }
    return replace(
        answer,
        best_x=fit.X[fit.row].clone(),
        details=details,
        precision=share if is_confirmed else math.inf,
        warnings=list(_warnings(fit, draws, share, is_confirmed)),
        moot=range(len(names)),
    )


def _misfit_warning(fit: Fit, is_confirmed: bool) -> str:
    misfit = fit.misfit
    names = listed([fit.measured[i].name or "the output" for i in misfit.culprits])
    seen = f"the best run has χ² = {misfit.chi2:.4g} for {misfit.dof} degrees of freedom"
    widened = (
        f"The errors count as {misfit.temperature**0.5:.3g} times as large, for wider intervals"
    )
    if not is_confirmed:
        seen = f" ({seen})" if misfit.is_large else ""
        return (
            f"The model does not fit {names} so far, and the best runs do not bear out the "
            f"emulator{seen}. {widened}. Make more runs; if the simulator switches or jumps, fit "
            "outputs that change smoothly, such as means or periods."
        )
    seen = seen if misfit.is_large else "neighbouring residuals go together, as errors should not"
    return (
        f"The model does not fit {names}: {seen}. {widened}, but the parameters may still be "
        "biased. Check sd, the inputs' ranges and the residuals; the simulator may lack something."
    )


def _warnings(fit: Fit, draws: Tensor, share: float, is_confirmed: bool) -> Iterator[str]:
    if not fit.misfit.fits:
        yield _misfit_warning(fit, is_confirmed)
    elif not is_confirmed or share > _UNSETTLED:
        yield (
            "The best runs do not yet bear out the emulator everywhere that the posterior may lie, "
            "so the intervals owe much to its uncertainty, and may yet move. Make more runs."
        )
    yield from unexplored(fit.surrogates[0])
    if pressed := [fit.prior.names[i] for i in at_the_edge(draws.cpu().numpy(), fit.prior)]:
        yield (
            f"The measurements push {listed(pressed)} to the end of the range or distribution. If "
            "values beyond are possible, widen it: the other parameters may be making up for it."
        )
    for region in fit.residuals.regions:
        if (beside := float((region.chance(draws) > 0.1).double().mean())) > _BESIDE:
            yield (
                f"{beside:.0%} of the posterior lies beside runs that failed or gave a sentinel "
                "value, and is cut off there. The true parameters may lie beyond; mend those runs."
            )
    for group in (group for group in error_groups(fit.measured) if len(group) > 1):
        yield (
            f"{listed([fit.measured[i].name for i in group])} are taken to have one error of "
            "measurement, since some have too few values for their own. If they differ, give sd."
        )
