"""The input constructors alone. `tests/ax` tries them through a real client."""

import re

import numpy as np
import pytest
import torch
from botorch.acquisition.input_constructors import get_acqf_input_constructor
from botorch.acquisition.objective import IdentityMCObjective, ScalarizedPosteriorTransform
from botorch.exceptions.errors import UnsupportedError
from criteria_support import RUNS, each, make_model
from math_support import BOUNDS, assert_close, double, points, response
from scipy import stats

import seqdesign_torch as sd


def constructed(case, model, weights=(1.0,), **more):
    """The criterion as Ax builds it."""
    arguments = {
        "model": model,
        "training_data": None,
        "X_baseline": RUNS,
        "posterior_transform": ScalarizedPosteriorTransform(double(weights)),
    }
    arguments |= {"bounds": BOUNDS.T.tolist()} | more
    options = {k: v for k, v in case.options.items() if k not in ("bounds", "best_f")}
    return case.kind(**get_acqf_input_constructor(case.kind)(**arguments, **options))


@pytest.mark.parametrize("case", each(lambda case: case.in_ax), ids=str)
@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_a_constructor_builds_the_criterion_that_a_user_would(case, sign):
    model, X, pending = make_model("kriging"), points(3, seed=2)[:, None], points(1, seed=3)
    more = {"X_pending": pending}
    if sign < 0 and re.search("(Analytic|Integrated)Expected|Knowledge", case.name):
        more["maximize"] = False
        if "best_f" in case.options:
            more["best_f"] = float(response(RUNS).min())
    expected = case.build(model, **more)(X[..., : case.columns])
    assert_close(constructed(case, model, [sign], X_pending=pending)(X), expected, 1e-6)


@pytest.mark.parametrize("case", each(lambda case: case.in_ax), ids=str)
def test_what_cannot_be_honoured_is_refused(case):
    model = make_model("kriging")
    with pytest.raises(UnsupportedError, match="constraints on outcomes"):
        constructed(case, model, constraints=[lambda samples: samples[..., 0]])
    with pytest.raises(UnsupportedError, match="objective is not supported"):
        constructed(case, model, objective=IdentityMCObjective())
    with pytest.raises(UnsupportedError, match="objective lists several metrics"):
        constructed(case, model, ref_point=double([0.0, 0.0]))
    if case in each(lambda case: "Analytic" not in case.name):
        with pytest.raises(UnsupportedError, match="posterior_transform may only scale"):
            constructed(case, model, [1.0, 2.0])


@pytest.mark.parametrize(
    ("kind", "name"),
    [(sd.LogWeightedIntegratedVariance, "X_mc"), (sd.LogMutualInformation, "candidates")],
)
def test_default_samples_fill_the_box(kind, name):
    arguments = get_acqf_input_constructor(kind)(model=None, bounds=BOUNDS.T.tolist())
    assert_close(torch.stack(arguments[name].aminmax(dim=0)), BOUNDS, 0.01)


def in_unit_box(kind, **options):
    return get_acqf_input_constructor(kind)(model=None, bounds=[(0.0, 1.0)], **options)


def test_tails_may_pass_the_box():
    X_mc = double(stats.t(3, 0.5, 0.25).ppf((np.arange(200) + 0.5) / 200))[:, None]
    assert X_mc.max() > 2
    assert in_unit_box(sd.LogQuantileVariance, X_mc=X_mc, alpha=0.9)["X_mc"] is X_mc
    # It is the weight that counts, and points that only repel may lie just outside.
    in_unit_box(sd.LogExcursionVariance, X_mc=double([[0.5], [5], [9]]), weights=[98, 1, 1])
    in_unit_box(sd.LogPseudoExpectedImprovement, pseudo_points=double([[-0.1], [1.1]]))


@pytest.mark.parametrize(
    ("kind", "name", "values"),
    [
        (sd.LogQuantileVariance, "X_mc", [0.9, 1.1, 1.2]),
        (sd.LogMutualInformation, "candidates", [0.1, 0.5, 0.9, 8]),
        (sd.LogPseudoExpectedImprovement, "X_initial", [1, 10]),
    ],
)
def test_points_outside_the_box_are_refused(kind, name, values):
    with pytest.raises(ValueError, match=f"{name} runs from .* outside Ax's box of 0 to 1"):
        in_unit_box(kind, **{name: double(values)[:, None]})


def test_an_environment_outside_the_box_is_refused():
    construct = get_acqf_input_constructor(sd.LogIntegratedExpectedImprovement)
    with pytest.raises(ValueError, match="environment runs from 10 to 20 in column 1"):
        construct(model=None, bounds=[(0, 30), (0, 2)], environment=sd.Environment([-1], [10, 20]))
