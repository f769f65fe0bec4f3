"""Reasons to distrust a calibration."""

from collections.abc import Iterator

from torch import Tensor

from ...analysis.diagnostics import unexplored
from ...analysis.posterior_shape import at_the_edge
from ...inputs.naming import listed
from .fit import Fit
from .misfit import error_groups

# Shares that draw a warning: of the widths, that are the emulator's; of the draws, beside a region.
_UNSETTLED, _BESIDE = 0.25, 0.05
# Of the measurements' own spread.
_NO_NOISE = 1e-4


def _is_noiseless(fit: Fit, index: int) -> bool:
    """Whether an estimated error is so small that it is only the search's last step."""
    own = fit.measured[index]
    return own.sd is None and fit.errors[index][0] < _NO_NOISE * own.values[own.taken].std()


def culprits(fit: Fit) -> list[int]:
    return [i for i in fit.misfit.culprits if not _is_noiseless(fit, i)]


def _fit_warning(fit: Fit, share: float, is_confirmed: bool) -> str | None:
    misfit = fit.misfit
    names = listed([fit.measured[i].name or "the output" for i in culprits(fit)])
    seen = f"the best fit has χ² = {misfit.chi2:.4g} for {misfit.dof} degrees of freedom"
    widened = (
        f"The errors count as {misfit.temperature**0.5:.3g} times as large, for wider intervals"
    )
    if misfit.culprits and not names:
        return (
            "The measurements seem to have no noise, as synthetic ones may not. The estimated "
            "error and the intervals then show only how near the runs have come. Give sd."
        )
    if not is_confirmed:
        opening = f"The model does not fit {names} so far, and the" if names else "The"
        return (
            f"{opening} best runs do not bear out the emulator"
            f"{f' ({seen})' if misfit.is_large else ''}. {widened}, but a better fit may lie "
            "elsewhere. Make more runs; if the simulator switches, jumps or has narrow peaks, fit "
            "outputs that change smoothly, such as means or periods."
        )
    if names:
        seen = (
            seen if misfit.is_large else "neighbouring residuals go together, as errors should not"
        )
        return (
            f"The model does not fit {names}: {seen}. {widened}, but the parameters may still be "
            "biased. Check sd, the inputs' ranges and the residuals; the simulator may lack "
            "something."
        )
    if share > _UNSETTLED:
        return (
            "The runs have not settled the emulator everywhere that the posterior may lie, so the "
            "intervals may yet move. Make more runs."
        )
    return None


def warnings_on(fit: Fit, draws: Tensor, share: float, is_confirmed: bool) -> Iterator[str]:
    if warning := _fit_warning(fit, share, is_confirmed):
        yield warning
    yield from unexplored(fit.surrogates[0])
    pressed = [fit.prior.names[i] for i in at_the_edge(draws.cpu().numpy(), fit.prior)]
    if pressed and is_confirmed:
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
