"""Probabilities in words, so that none is rounded to never or always."""

import math

# A sum of weights may miss 1 by this much.
_ROUNDING = 1e-13


def decimals_for(share: float, least: int) -> int:
    """`least`; or if those would round it to 0 or 1, enough for two digits of the difference."""
    gap = min(share, 1 - share)
    return math.ceil(-math.log10(gap)) + 1 if _ROUNDING < gap < 10.0**-least else least


def fraction(share: float, decimals: int) -> str:
    return f"{share:.{decimals_for(share, decimals)}f}"


def percent(share: float, decimals: int = 1) -> str:
    return f"{100 * share:.{decimals_for(share, decimals + 2) - 2}f}%"


def often(share: float) -> str:
    """To three digits: in percent, or as one case in so many."""
    if 0.99 < share < 1:
        return percent(share)
    if share >= 0.01:
        return f"{100 * share:.3g}%"
    return f"1 case in {float(f'{1 / max(share, 1e-300):.3g}'):,.0f}"
