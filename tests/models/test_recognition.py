"""What an output is taken for, from its runs and its declaration."""

import math

import numpy as np
import pytest
import torch
from math_support import double, unit_points
from scipy.stats import qmc

from seqdesign_torch import Output
from seqdesign_torch.inputs.parsing import as_inputs
from seqdesign_torch.models.output_kind import EXACT, OutputKind
from seqdesign_torch.models.recognition import Evidence, recognised, with_declared

SQUARE = as_inputs({"a": (0, 1), "b": (0, 1)})


def kind_of(X, y, sides=()):
    return recognised(Evidence.of(SQUARE, X, y.double()), sides, len(X))


def printed(y, digits):
    return double([float(f"{x:.{digits}g}") for x in y])


KINDS = {
    "clipped below at 0": lambda s: (s - 1).clamp_min(0),
    "clipped below at 0.7, clipped above at 1.2": lambda s: s.clamp(0.7, 1.2),
    "clipped above at 1.1": lambda s: s.clamp_max(1.1).float(),
    "a flag, 0 or 1": lambda s: s > 1.2,
    "a flag, -1 or 5": lambda s: 6 * (s > 1) - 1,
    "rounded to steps of 1": lambda s: (100 * s).floor() + 1,
    "rounded to steps of 0.02": lambda s: (50 * s).round() / 50,
    "rounded to steps of 0.01745329": lambda s: (40 * s).round().deg2rad(),
    "rounded to 3 significant digits": lambda s: printed((9 * s).exp(), 3),
    "clipped below at 0, rounded to steps of 0.01": lambda s: (s - 1).relu().round(decimals=2),
    "one of 3 values seen, from 10 to 47": lambda s: 10 + 12 * (s > 0.8) + 25 * (s > 1.2),
    "one of 3 values seen, from 0 to 5": lambda s: 1 * (s > 0.8) + 4 * (s > 1.2),
    "exact": lambda s: s.sin().float(),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("words", KINDS)
def test_each_kind_is_recognised(words, seed):
    X = double(np.random.default_rng(seed).random((20, 2)))
    assert str(kind_of(X, KINDS[words](X.sum(1)))) == words


@pytest.mark.parametrize(
    "f",
    [
        lambda a, b: a + 2 * b,
        lambda a, b: a * b,
        lambda a, b: (a - 0.5) ** 2 + (b - 0.5) ** 2,
        lambda a, b: 100 * a,
    ],
)
@pytest.mark.parametrize("levels", [2, 3, 5, 11])
def test_round_or_equal_outputs_on_a_typed_grid_are_no_evidence(f, levels):
    ticks = torch.linspace(0, 1, levels, dtype=torch.float64).round(decimals=2)
    X = torch.cartesian_prod(ticks, ticks)
    assert kind_of(X, f(*X.T)) == EXACT


@pytest.mark.parametrize(
    "f", [lambda a, b: 3 * a + 3 * b + 7, lambda a, b: a * b, lambda a, b: (a - 8) ** 2 + b**2]
)
def test_a_grid_that_is_coarser_than_the_inputs_steps_is_no_evidence(f):
    inputs = as_inputs({name: {"low": 0, "high": 20, "step": 1} for name in "ab"})
    X = torch.cartesian_prod(*[double([0, 5, 10, 15, 20])] * 2)
    assert recognised(Evidence.of(inputs, X, f(*X.T)), (), 25) == EXACT


def test_decibels_on_a_grid_of_decades_and_a_sum_on_a_centred_design_are_no_evidence():
    X = torch.cartesian_prod(*[double([1e-3, 1e-2, 0.1, 1])] * 2)
    assert kind_of(X, 20 * (X[:, 0] / X[:, 1]).log10()) == EXACT
    X = double(qmc.LatinHypercube(2, scramble=False, seed=0).random(12))
    assert kind_of(X, 24 * X.sum(1)) == EXACT


def test_evenly_spaced_inputs_explain_a_step_but_not_round_outputs():
    X = unit_points(20, 2)
    assert kind_of(X, 3 * X[:, 0]) == EXACT
    assert kind_of(X, X.sum(1).round(decimals=2)) == OutputKind(step=0.01)


def test_a_converged_search_is_no_clip():
    X = torch.cat([unit_points(10, 2), 0.4 + 1e-9 * unit_points(4, 2)])
    assert kind_of(X, 1 + (X - 0.4).square().sum(1)) == EXACT


def test_a_limit_that_a_flag_could_not_break_shows_a_count():
    X = unit_points(12, 2)
    kind = kind_of(X, X[:, 0] > 0.7, [(1.0, 1.0)])
    assert (kind.step, kind.ceiling) == (1, math.inf)


@pytest.mark.parametrize("seed", range(5))
def test_a_value_lies_in_its_outputs_cell_and_beyond_an_edge_just_if_that_breaks_the_limit(seed):
    rng = np.random.default_rng(seed)
    values = double(rng.normal(0, 3, 2000))
    for kind in (
        OutputKind(floor=-1.0, ceiling=2.5),
        OutputKind(floor=0.0, step=0.1),
        OutputKind(step=2.0, origin=1.0),
        OutputKind(digits=2),
        OutputKind.of_levels(-2.0, 0.0, 5.0),
    ):
        y = kind.output(values)
        low, high = kind.cell(y).T
        assert ((low <= values) & (values <= high)).all()
        for level in [*y[:5].tolist(), *rng.normal(0, 3, 5).tolist()]:
            for sign in (-1.0, 1.0):
                beyond = sign * (values - kind.edge(sign, level)) > 0
                assert torch.equal(beyond, sign * (y - level) > 0)


def test_a_declaration_takes_the_place_of_what_was_seen_unless_the_runs_contradict_it():
    seen, y = OutputKind(floor=0.0, step=1.0), np.array([0.0, 2, 3])
    assert with_declared(seen, Output(floor=-math.inf, step=0), y) == (EXACT, "")
    assert with_declared(seen, Output(ceiling=9), y)[0] == OutputKind(0.0, 9.0, 1.0)
    assert with_declared(seen, Output(ceiling=2), y) == (seen, "ceiling=2, but a run gave 3")
    assert "step=2" in with_declared(seen, Output(step=2), y)[1]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"unit": 0}, "unit must be text"),
        ({"floor": "0"}, "floor must be a number"),
        ({"ceiling": math.nan}, "ceiling must be a number"),
        ({"floor": 1, "ceiling": 1}, "floor must be below ceiling"),
        ({"step": -1}, "step must be"),
        ({"floor": 0, "ceiling": 1, "step": 2}, "step must be"),
    ],
)
def test_a_bad_declaration_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        Output(**options)
