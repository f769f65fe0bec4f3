"""The yardstick's table: a row for each group of problems, then one for each of them."""

import math
from collections.abc import Callable, Collection, Mapping
from statistics import fmean, geometric_mean
from typing import NamedTuple

from yardstick_noise import GROUP_LEVEL, PROBLEM_LEVEL, change, change_in_share

Studies = dict[tuple[str, int], dict]  # by the problem's name and the seed


class Ratio(NamedTuple):
    """A positive figure, which is compared by its logarithm."""

    of: Callable[[dict], float]
    least: float  # the factor below which a change is not flagged, however steady
    words: tuple[str, str] = ("better", "WORSE")


ERROR = Ratio(lambda study: study["error"], 1.1)
# Neither way is bad in itself: that depends on whether the intervals hold.
WIDTH = Ratio(lambda study: study["width"], 1.1, ("narrower", "wider"))
# The pace follows a machine's drift only so well.
TIME = Ratio(lambda study: study["seconds"] / study["pace"], 1.25)


class Row(NamedTuple):
    names: Collection[str]
    group: Collection[str]
    level: float
    studies: Studies
    stored: Studies

    def pairs(self, names: Collection[str]) -> list[tuple[dict, dict]]:
        keys = [key for key in self.studies if key[0] in names and key in self.stored]
        return [(self.stored[key], self.studies[key]) for key in keys]

    def ratio(self, figure: Ratio) -> str:
        differences = {
            name: [math.log(figure.of(new) / figure.of(old)) for old, new in pairs]
            for name in self.group
            if (pairs := self.pairs([name]))
        }
        own = [each for name, each in differences.items() if name in self.names]
        if not own:
            return ""
        size, chance = change(own, list(differences.values()))
        flagged = chance < self.level and abs(size) > math.log(figure.least)
        word = f" {figure.words[size > 0]}" if flagged else ""
        return f" (×{math.exp(size):.3g}{word})"

    def share(self) -> str:
        pairs = self.pairs(self.names)
        if not pairs:
            return ""
        before, after = ([pair[i]["held"] for pair in pairs] for i in (0, 1))
        size, chance = change_in_share(before, after)
        word = f" {'better' if size > 0 else 'WORSE'}" if chance < self.level else ""
        return f" ({sum(after) - sum(before):+d}{word})"

    def cells(self) -> list[str]:
        own = [study for (name, _), study in self.studies.items() if name in self.names]
        return [
            f"{_short(geometric_mean(map(ERROR.of, own)))}{self.ratio(ERROR)}",
            f"{sum(study['held'] for study in own)} of {len(own)}{self.share()}",
            str(sum(not (study["held"] or study["warned"]) for study in own)),
            f"{_short(geometric_mean(map(WIDTH.of, own)))}{self.ratio(WIDTH)}",
            f"{fmean(study['seconds'] for study in own):.1f}{self.ratio(TIME)}",
        ]


def _short(value: float) -> str:
    return f"{float(f'{value:.2g}'):,g}"


def table(
    groups: Mapping[str, Collection[str]], studies: Studies, stored: Studies
) -> tuple[list[str], bool]:
    """Lines of Markdown, and whether any cell is worse than in `stored` beyond noise."""
    rows, made = {}, {name for name, _ in studies}
    for title, group in groups.items():
        names = [name for name in group if name in made]
        if len(names) > 1:
            rows[f"**{title}**"] = Row(names, names, GROUP_LEVEL, studies, stored)
        rows |= {name: Row([name], names, PROBLEM_LEVEL, studies, stored) for name in names}
    if len(groups) > 1 and len(made) > 1:
        rows["**all**"] = Row(made, made, GROUP_LEVEL, studies, stored)
    cells = {title: row.cells() for title, row in rows.items()}
    worse = [title.strip("*") for title, each in cells.items() if "WORSE" in "".join(each)]
    paired = len(studies.keys() & stored.keys())
    verdict = f"Worse beyond noise: {'; '.join(worse) or 'none'}." if paired else ""
    minutes = sum(study["seconds"] for study in studies.values()) / 60
    return [
        "| Problem | Error, % | Held | Missed unwarned | Width over error | Seconds |",
        "|---" * 6 + "|",
        *(f"| {title} | {' | '.join(each)} |" for title, each in cells.items()),
        "",
        f"{len(studies)} studies in {minutes:.1f} minutes; the stored run has {paired} of them. "
        + verdict,
    ], bool(worse)
