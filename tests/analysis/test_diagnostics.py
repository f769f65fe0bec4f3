"""Each warning is raised where it is due, with its cure, and a sound study raises none."""

import numpy as np
import pytest
import torch
from math_support import double, unit_points
from scipy import stats

from seqdesign_torch import (
    Emulate,
    Environment,
    FailureProbability,
    KrigingFitter,
    Limit,
    Maximize,
    Minimize,
    Output,
    Quantile,
    Study,
)
from seqdesign_torch.problems import PROBLEMS

SQUARE = {"a": (0, 1), "b": (0, 1)}
X = unit_points(30, 2)
SMOOTH = Output(floor=-np.inf, ceiling=np.inf, step=0)
NOISE = double(np.random.default_rng(0).normal(size=30))


def warned(goal, X, y, inputs=SQUARE, **options):
    study = Study(goal, inputs, seed=0, **options)
    study.tell(X, y)
    return "\n".join(study.result().warnings)


def smooth(X):
    return (3 * X[:, 0]).sin() + X[:, 1] ** 2


@pytest.mark.parametrize("goal", [Quantile(0.9), Minimize(), Emulate()], ids=repr)
def test_noise_is_noticed_unless_it_is_allowed_for(goal):
    noisy, allowing = smooth(X) + 0.05 * NOISE, KrigingFitter(noise_variance=None)
    assert not warned(goal, X, smooth(X))
    assert "noise_variance=None" in warned(goal, X, noisy)
    assert not warned(goal, X, noisy, model=allowing)


def test_close_pairs_tell_noise_from_detail():
    def ripples(X):
        return smooth(X) + 0.07 * (400 * X[:, 0] + 300 * X[:, 1] ** 2).sin()

    pairs, again = torch.cat([X, X[:4] + 1e-5]), torch.cat([X, X[:1]])
    scatter = 0.05 * torch.cat([NOISE, NOISE[-4:]])
    assert "look noisy" in warned(Minimize(), pairs, smooth(pairs) + scatter)
    assert "Repeat a run" in (undecided := warned(Minimize(), X, ripples(X)))
    assert "noisy" not in undecided
    for runs in (pairs, again):
        assert "nois" not in warned(Minimize(), runs, ripples(runs))


def test_slight_noise_is_shown_by_the_runs_that_crowd_at_an_optimum():
    runs = torch.cat([X, 0.4 + 1e-4 * X[:12]])
    bowl = 30 * (runs - 0.4).square().sum(1)
    assert "look noisy" in warned(Minimize(), runs, bowl + 0.003 * torch.cat([NOISE, NOISE[:12]]))
    assert not warned(Minimize(), runs, bowl)


def test_an_optimum_in_the_lowest_decades_of_a_plain_range_is_warned_of():
    runs = torch.stack([10 ** (-9 * X[:, 0]), X[:, 1]], 1)
    y = (X[:, 0] - 0.7).square() + X[:, 1]
    plain, decades = ({**SQUARE, "a": a} for a in ((1e-9, 1), stats.loguniform(1e-9, 1)))
    assert "lowest decades of a," in warned(Minimize(), runs, y, plain)
    assert "decades" not in warned(Minimize(), runs, -runs[:, 0] + X[:, 1], plain)
    assert not warned(Minimize(), runs, y, decades)


def test_detail_that_the_model_predicts_is_not_noise():
    # Only the ANOVA kernel follows the first input's fast waves; to the others they are 13% noise.
    problem, runs = PROBLEMS["gramacy_lee"], (1 - (torch.pi * unit_points(110, 6)).cos()) / 2
    assert not warned(Emulate(), runs, problem(runs), problem.inputs)


def test_an_estimate_far_beyond_the_outputs():
    inputs, near = {"a": stats.norm(), "b": stats.norm()}, X - 0.5
    assert "far beyond every output" in warned(Quantile(0.999), near, near.sum(1), inputs)
    # The median is among the outputs, though the runs leave most of the inputs' range out.
    assert warned(Quantile(0.5), near, near.sum(1), inputs) == (
        "81% of cases lie far beyond every run in a, b, so there the answer rests on the model's "
        "trend alone. Make more runs."
    )
    assert not warned(Quantile(0.5), 6 * near, 6 * near.sum(1), inputs)


def test_a_model_that_cross_validates_badly():
    assert "cross-validates badly" in warned(Quantile(0.5), X, (90 * X.prod(1)).sin())


def test_no_run_inside():
    outside = X - double([1.05, 0])
    with pytest.warns(UserWarning, match="outside the range"):
        assert "No run lies inside" in warned(Minimize(), outside, smooth(outside))


def test_a_float32_rounding_at_a_bound_is_inside():
    levels = torch.tensor([0, 0.1, 0.2, 0.3], dtype=torch.float32)
    grid = torch.cartesian_prod(levels, levels)
    study = Study(Maximize(), {"a": (0, 0.3), "b": (0, 0.3)}, seed=0)
    study.tell(grid, grid.sum(1))
    result = study.result()
    assert result.estimate == pytest.approx(0.6)
    assert not result.warnings


def test_a_short_table_gives_the_size_of_its_own_error():
    table = double(np.random.default_rng(0).normal(size=(400, 2)))
    said = warned(Quantile(0.9), table[:12], table[:12].sum(1), table)
    # The standard error of a sample's quantile, for a normal distribution of variance 2.
    expected = 1.96 * (0.09 / 400) ** 0.5 / stats.norm.pdf(stats.norm.ppf(0.9)) * 2**0.5
    assert float(said.split("±")[1].split(",")[0]) == pytest.approx(expected, rel=0.35)


@pytest.mark.parametrize(
    "goal",
    [
        FailureProbability(Limit("c", high=0.1)),
        FailureProbability(Limit("m", high=9), Limit("c", low=0.1, high=5)),
        Minimize(output="m", subject_to=Limit("c", high=0.1)),
        Minimize(output="c", subject_to=Limit("c", low=0.1)),
        Minimize(
            Environment(["b"], [0.2, 0.8]),
            output="m",
            subject_to=Limit("c", high=0.1, probability=0.9),
        ),
    ],
    ids=["failure", "second limit", "optimum", "limit on the objective", "chance"],
)
@pytest.mark.usefixtures("short_searches")
def test_outputs_that_equal_a_limit_are_noticed_if_the_model_takes_them_for_smooth(goal):
    def said(c, declared=SMOOTH):
        outputs = {"m": None, "c": declared}
        return warned(goal, X[:12], {"m": smooth(X[:12]), "c": c}, outputs=outputs)

    clipped = X[:12, 0].clamp_min(X[:12, 0].sort().values[3])
    clipped = (clipped - clipped.min() + 0.1).float()  # float32's 0.1 is not the limit's
    assert "4 runs gave exactly 0.1, which is a limit" in said(clipped)
    assert "which is a limit" not in said(clipped - 0.05)
    assert "gave exactly" not in said(clipped, None)


def test_outputs_that_a_search_holds_just_inside_a_limit_tie_by_chance():
    def said(last_digits):
        c = torch.cat([X[:12, 0] - 0.5, double([-3e-7, -3e-7, -3e-7 + last_digits])])
        goal, outputs = (
            Minimize(output="m", subject_to=Limit("c", high=0)),
            {"m": None, "c": SMOOTH},
        )
        return warned(goal, X[:15], {"m": smooth(X[:15]), "c": c}, outputs=outputs)

    assert "3 runs gave exactly" in said(0.0)
    assert "gave exactly" not in said(2e-16)


def test_one_run_on_a_limit_told_twice_is_no_tie():
    rows = torch.cat([X[:10], X[:1]])
    goal = FailureProbability(Limit(high=float(smooth(rows)[0])))
    assert "which is a limit" not in warned(goal, rows, smooth(rows))


def test_a_limit_just_off_a_clip_is_noticed_but_not_a_distant_clip_or_an_unused_input():
    def said(level, y, rows=X[:12]):
        return warned(FailureProbability(Limit(high=level)), rows, y, outputs={"y": SMOOTH})

    clipped = (X[:12].sum(1) - 1).clamp_min(0)
    for level in (1e-6, 0.01):
        assert f"gave exactly 0, which is near the limit {level}" in said(level, clipped)
    assert "gave exactly" not in said(0.4, clipped)
    rows = torch.stack([X[:12, 0].round(decimals=1), X[:12, 1]], 1)
    rows[1, 0] = rows[0, 0]
    assert "gave exactly" not in said(float(rows[0, 0]) + 0.01, rows[:, 0], rows)


def test_two_sentinel_values_whose_regions_may_overlap_are_noticed():
    rows = unit_points(60, 2)
    rows = rows[(rows < 0.7).any(1)]
    y = rows.sum(1).masked_fill(rows[:, 0] > 0.7, 1e10)
    said = warned(Quantile(0.5), rows, y.masked_fill(rows[:, 1] > 0.7, -9999))
    assert "which of the two sentinel values applies" in said
    assert "two sentinel" not in warned(Quantile(0.5), rows, y.masked_fill(rows[:, 0] < 0.2, -9999))


def test_one_run_that_the_others_cannot_explain_is_noticed_for_a_rare_event():
    y = X.sum(1) + 0.1 * (5 * X[:, 0]).sin()
    row, goal = (X - 0.3).norm(dim=1).argmin(), FailureProbability(Limit(high=1.7))
    assert "The other runs miss" not in warned(goal, X, y)
    said = warned(goal, X, y.index_fill(0, row, 1.6))
    assert f"The other runs miss the one at a = {X[row, 0]:.4g}" in said


def test_a_peak_that_is_taken_for_a_sentinel_value_is_noticed():
    y = X.sum(1).where(X[:, 0] < 0.9, 1e4 * (1 + X[:, 1]))
    assert "though they differ" in warned(Quantile(0.5), X, y)
    assert not warned(Quantile(0.5), X, y.clamp_max(1e4))
