"""Which differences between two runs on the same seeds are beyond noise."""

import math
from collections.abc import Sequence
from statistics import fmean, variance
from typing import NamedTuple

from scipy import stats

# The nominal chance that noise alone flags one cell. There are far more problems than groups.
GROUP_LEVEL, PROBLEM_LEVEL = 0.005, 0.0005


class Change(NamedTuple):
    size: float  # the mean difference
    chance: float  # of one as large from noise alone


def change(problems: Sequence[Sequence[float]], group: Sequence[Sequence[float]]) -> Change:
    """A t test of the mean of some problems' differences, each problem with one for each seed.

    The noise is the scatter between seeds. A few seeds can agree by chance, so it is taken as no
    less than that of the whole `group`, which also gives Satterthwaite's degrees of freedom.
    """
    size, count = fmean(x for each in problems for x in each), sum(map(len, problems))
    variances = [(variance(each), len(each) - 1) for each in group if len(each) > 1]
    own = [variance(each) for each in problems if len(each) > 1]
    if not own:
        return Change(size, 1.0)
    noise = max(fmean(own), fmean(v for v, _ in variances))
    if not noise:
        return Change(size, float(size == 0))
    freedom = sum(v for v, _ in variances) ** 2 / sum(v**2 / n for v, n in variances)
    return Change(size, 2 * float(stats.t.sf(abs(size) / math.sqrt(noise / count), freedom)))


def change_in_share(before: Sequence[bool], after: Sequence[bool]) -> Change:
    """McNemar's exact test: only the pairs that differ are evidence."""
    gained = sum(new and not old for old, new in zip(before, after, strict=True))
    lost = sum(old and not new for old, new in zip(before, after, strict=True))
    chance = stats.binomtest(gained, gained + lost).pvalue if gained + lost else 1.0
    return Change((gained - lost) / len(before), float(chance))
