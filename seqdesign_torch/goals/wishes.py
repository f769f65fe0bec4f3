"""What an optimum over an environment is to be, as a `Design` on a sample of its conditions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..acquisition.quantile import checked_alpha
from ..inputs.environment import Environment
from ..numerics.checks import require_choice
from ..search.ascent import Region
from ..search.problem import MEAN, Conditions, Design, Term
from .limits import Limit

RISKS = ("mean", "quantile", "cvar")
# Conditions for screening controls, and for a search among them.
COARSE, SEARCH = 128, 512
# A design fails less often than allowed by this share, which covers the finest sample's error.
LEAN = 0.005


@dataclass(frozen=True)
class Wishes:
    """`level` is that of a quantile or CVaR, counted from the good side."""

    sign: float
    environment: Environment
    limits: Sequence[Limit]
    risk: str
    level: float

    @property
    def tail(self) -> float:
        return 1 - max([self.level] + [limit.probability or 0.5 for limit in self.limits])

    def columns(self, dim: int, names: Sequence[str] = ()) -> tuple[list[int], list[int]]:
        """The environment's, and the controls'."""
        columns = self.environment.columns(dim, names)
        return columns, [i for i in range(dim) if i not in columns[self.environment.errors :]]

    def conditions(self, like: Tensor, names: Sequence[str], size: int) -> tuple[Conditions, bool]:
        """For `... x d` rows; and whether they are the whole environment."""
        columns, controls = self.columns(like.shape[1], names)
        points, weights, whole = self.environment.weighted(size, self.tail)
        offsets = like.new_zeros(len(points), like.shape[1])
        offsets[:, columns] = points.to(like)
        return Conditions(Conditions.none(like).placing[controls], offsets, weights.to(like)), whole

    def design(
        self,
        outputs: Sequence[Any],
        region: Region,
        names: Sequence[str],
        size: int,
        lean: float = LEAN,
    ) -> Design:
        """`outputs` have the `moments` and `scale` of the objective, then of each limit.

        `region` is of whole rows, with the nominal values of any that have tolerances.
        """
        (conditions, whole), (first, *rest) = self.conditions(region.bounds, names, size), outputs
        _, controls = self.columns(region.bounds.shape[1], names)

        def quantile(level: float) -> tuple[float, float]:
            # Over a small sample, a mean of nearby quantiles is smoother than one of them.
            half = 1e-10 if whole else min(level, 1 - level) * min(0.4, 200 / size)
            return level - 2e-9 - half, level - 2e-9 + half

        span = {"mean": MEAN, "quantile": quantile(self.level), "cvar": (self.level, 1.0)}[
            self.risk
        ]
        terms = [
            Term(first.moments, first.scale, [(-self.sign, 0.0)], span, self.risk != "quantile")
        ]
        for own, limit in zip(rest, self.limits, strict=True):
            if limit.probability:
                often = 1 - (1 - limit.probability) * (1 if whole else 1 - lean)
                terms.append(Term.of(own.moments, own.scale, limit._sides, quantile(often)))
            else:
                terms += [Term.of(own.moments, own.scale, [x], MEAN, True) for x in limit._sides]
        return Design(
            terms, conditions, _controls(region, conditions, controls), [0.0] * len(terms)
        )


def wishes_of(
    sign: float, environment: Environment | None, limits: Sequence[Limit], risk: str, alpha: Any
) -> Wishes | None:
    """The checked arguments of an optimum; None without an environment."""
    require_choice(risk, "risk", RISKS)
    if (risk == "mean") != (alpha is None):
        raise ValueError("risk='quantile' or 'cvar' and alpha go together, as with alpha=0.95.")
    if environment is None:
        if risk != "mean" or any(limit.probability for limit in limits):
            what = "A limit's probability" if risk == "mean" else f"risk={risk!r}"
            raise ValueError(f"{what} is over an environment; give one, or tolerances.")
        return None
    level = 0.5 if alpha is None else max(checked_alpha(alpha), 1 - checked_alpha(alpha))
    if level > 0.9999 + 1e-12:
        raise ValueError(f"alpha must lie between 0.0001 and 0.9999; got {alpha}.")
    return Wishes(sign, environment, limits, risk, round(level, 12))


def _controls(region: Region, conditions: Conditions, columns: list[int]) -> Region:
    """They are feasible where their likeliest row is."""
    centre, contains = conditions.weights @ conditions.offsets, region.contains
    gaps = (
        (conditions.offsets - centre) / conditions.offsets.std(0).nan_to_num().clamp_min(1e-300)
    ).norm(dim=1)
    typical = conditions._replace(offsets=conditions.offsets[gaps.argmin()][None])
    return Region(
        region.bounds[:, columns],
        region.rng,
        region.scale.columns(columns),
        draw=lambda n: region.candidates(n)[:, columns],
        fixed=None if region.fixed is None else region.fixed[columns],
        contains=contains and (lambda C: contains(typical.rows(C))[..., 0]),
        grid=None if region.grid is None else region.grid[:, columns],
    )
