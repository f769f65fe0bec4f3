"""The yardstick's truths, and its judgement of what is noise."""

import json

import numpy as np
import pytest
import yardstick
from yardstick_noise import change, change_in_share
from yardstick_problems import GOALS, MORE_BOUNDED
from yardstick_table import table

from seqdesign_torch import Quantile
from seqdesign_torch.inputs.parsing import as_inputs

GROUPS = {f"{goal}, {kind}": cases for goal in GOALS for kind, cases in GOALS[goal].items()}
ROUGH = GOALS["quantile"]["rough"] | GOALS["failure"]["bounded"] | GOALS["failure"]["rough"]
ROUGH |= MORE_BOUNDED
STORED = yardstick.read(yardstick.STORED)


class Sampled:
    """A result from plain sampling."""

    def __init__(self, case):
        y = case.f(as_inputs(case.inputs).sample(2**19, np.random.default_rng(1))).numpy()
        if isinstance(case.goal, Quantile):
            self.estimate = np.quantile(y, case.goal.alpha)
        else:
            low, high = case.goal.limits[0].ends
            self.estimate = np.mean((y < low) | (y > high))
        self.interval = (self.estimate, self.estimate)


@pytest.mark.parametrize("name", ROUGH)
def test_a_rough_problems_truth_is_that_of_plain_sampling(name):
    verdict = ROUGH[name].judge(Sampled(ROUGH[name]))
    tail = min(verdict.truth, 1 - getattr(ROUGH[name].goal, "alpha", 0))
    assert verdict.error < 100 * 2 / (2**19 * tail) ** 0.5  # two standard errors


def test_the_stored_run_has_every_problem_and_fits_a_quarter_of_an_hour():
    names = [name for group in GROUPS.values() for name in group]
    assert sorted(STORED) == sorted((name, seed) for name in names for seed in range(4))
    assert sum(study["seconds"] for study in STORED.values()) < 15 * 60


def test_noise_flags_a_group_at_the_nominal_level_and_its_noisiest_problem_at_twice_it():
    rng, scatters = np.random.default_rng(0), np.array([[0.3], [1], [1], [2]])
    groups = (rng.normal(size=(1000, 4, 4)) * scatters).tolist()
    whole = np.mean([change(group, group).chance < 0.05 for group in groups])
    widest = np.mean([change(group[-1:], group).chance < 0.05 for group in groups])
    assert 0.03 < whole < 0.07
    assert widest < 0.11  # its own few seeds may understate its scatter


def test_intervals_that_stop_holding_are_counted_in_pairs():
    before = [True] * 9 + [False] * 7
    assert change_in_share(before, [False] * 16) == (-9 / 16, pytest.approx(2 * 0.5**9))
    assert change_in_share(before, before) == (0, 1)


def changed(key, factor, names):
    return {
        (name, seed): study | {key: study[key] * factor if name in names else study[key]}
        for (name, seed), study in STORED.items()
    }


@pytest.mark.parametrize(("key", "factor"), [("error", 3), ("seconds", 2), ("held", 0)])
def test_a_change_is_flagged_where_it_is_and_in_its_direction(key, factor):
    studies = changed(key, factor, GROUPS["emulator, smooth"])
    lines, worse = table(GROUPS, studies, STORED)
    assert worse
    assert "emulator, smooth" in lines[-1]
    assert "quantile" not in lines[-1]
    lines, worse = table(GROUPS, STORED, studies)
    assert not worse
    assert "better" in next(line for line in lines if "emulator, smooth" in line)


def test_a_slower_machine_is_not_slower_code():
    slow = {
        key: s | {"seconds": 3 * s["seconds"], "pace": 3 * s["pace"]} for key, s in STORED.items()
    }
    assert not table(GROUPS, slow, STORED)[1]


def test_one_problem_runs_alone_and_is_not_run_twice(tmp_path, capsys):
    out = tmp_path / "out.jsonl"
    for _ in range(2):
        yardstick.main(
            [str(out), "--goals", "optimum", "--problems", "branin", "--seeds", "0", "1"]
        )
    (study,) = map(json.loads, out.read_text().splitlines())
    assert study["error"] < 1
    assert capsys.readouterr().out.count("the stored run has 1 of them") == 2
