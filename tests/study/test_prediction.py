"""What a result gives beside its answer: predictions, a frame of runs, a card."""

import copy
import math
import pickle
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from math_support import unit_points

from seqdesign_torch import Emulate, KrigingFitter, Minimize, Quantile, Study
from seqdesign_torch.errors import InputWarning

INPUTS = {"a": (0, 1), "b": {"low": 2, "high": 4, "unit": "m"}, "c": {"value": 7}}
QUICK = KrigingFitter(kernel="matern52", trend="constant")
ROWS = np.array([[0.2, 2.5, 7], [0.7, 3.5, 7]])


def f(X):
    return {"wave": (5 * X[:, 0]).sin() + X[:, 1], "growth": (4 * X[:, 0] + X[:, 1]).exp()}


def sample(n, seed=0):
    unit = torch.quasirandom.SobolEngine(3, scramble=True, seed=seed).draw(n).double()
    return unit * torch.tensor([1, 2, 0]) + torch.tensor([0, 2, 7])


def new_study(goal=None, **options):
    options = {"outputs": ["wave", "growth"], "seed": 0, "model": QUICK} | options
    return Study(goal or Emulate(output="wave"), INPUTS, **options)


def told(X, Y, goal=None, **options):
    study = new_study(goal, **options)
    study.tell(X, Y)
    return study


@pytest.fixture(scope="module")
def result():
    return told(sample(20), f(sample(20))).result()


@pytest.mark.parametrize("output", ["wave", "growth"])
def test_any_output_is_predicted_in_its_units_within_a_narrow_band(result, output):
    X = sample(500, 1)
    found, truth = result.predict(X, output), f(X)[output]
    assert (found.mean / truth - 1).abs().mean() < 0.01
    assert ((found.low <= truth) & (truth <= found.high)).double().mean() > 0.93
    assert ((found.high - found.low) / truth).mean() < 0.1
    assert found.outside.double().mean() < 0.02


def test_the_mean_is_the_models_and_no_row_depends_on_the_others(result):
    X = sample(8, 1)
    whole, part = result.predict(X), result.predict(X[3:4])
    torch.testing.assert_close(whole.mean, result.model.posterior(X).mean[:, 0])
    torch.testing.assert_close(whole.high[3:4], part.high)


def test_the_container_comes_back_and_names_decide(result):
    plain = result.predict(ROWS).mean
    assert type(plain) is type(result.predict(ROWS.tolist()).outside) is np.ndarray
    frame = pd.DataFrame({"b (m)": ROWS[:, 1], "note": "x", "a": ROWS[:, 0]}, index=["p", "q"])
    pd.testing.assert_series_equal(
        result.predict(frame).mean, pd.Series(plain, ["p", "q"], name="wave")
    )
    assert result.predict(frame.loc["q", ["a", "b (m)"]]).mean.tolist() == pytest.approx(plain[1:])
    assert result.predict({"b": 2.5, "a": 0.2}).mean == pytest.approx(plain[:1])
    single = result.predict({"b": 2.5, "a": torch.tensor([0.2, 0.3])})
    assert (single.low.dtype, single.outside.dtype) == (torch.float32, torch.bool)
    assert float(single.mean[0]) == pytest.approx(plain[0])


@pytest.mark.parametrize(
    ("X", "output", "words"),
    [
        ({"a": 0.5}, None, "X has no b"),
        ([[0.5, math.nan, 7]], None, "X"),
        (np.ones((2, 5)), None, "X"),
        (ROWS, "waev", "Did you mean 'wave'"),
    ],
)
def test_mistakes_are_named(result, X, output, words):
    with pytest.raises(ValueError, match=words):
        result.predict(X, output)


def test_names_with_other_units_in_another_order_are_not_swapped_in_silence(result):
    other_unit = r"'b \(km\)', but the study's b is in m"
    with (
        pytest.warns(InputWarning, match=other_unit),
        pytest.warns(InputWarning, match="in another order, but their units"),
    ):
        result.predict(pd.DataFrame(ROWS, columns=["b (km)", "a [s]", "c / V"]))
    with pytest.warns(InputWarning, match=other_unit):
        same_order = result.predict(pd.DataFrame(ROWS, columns=["a [s]", "b (km)", "c / V"]))
    assert repr(same_order) == repr(result.predict(ROWS))
    assert repr(same_order).splitlines()[1].split()[::3] == [f"{same_order.mean[0]:.6g}", "False"]


def test_rows_beyond_the_runs_and_among_failures_are_flagged():
    X = sample(32)
    study = told(
        X,
        {"wave": f(X)["wave"].masked_fill((X[:, 0] > 0.6) & (X[:, 1] > 3), math.nan)},
        outputs=["wave"],
    )
    rows = [[0.3, 2.5, 7], [1.5, 2.5, 7], [0.3, 2.5, 8], [0.85, 3.6, 7]]
    assert study.result().predict(rows).outside.tolist() == [False, True, True, True]


@pytest.mark.parametrize("goal", [Quantile(0.5, output="wave"), Minimize(output="growth")])
def test_a_sentinel_is_predicted_where_it_lies_and_spoils_nothing_else(goal):
    X = sample(40)
    Y = f(X) | {"wave": f(X)["wave"].masked_fill(X[:, 0] > 0.8, 1e10)}
    found = told(X, Y, goal).result().predict([[0.3, 3, 7], [0.95, 3, 7], [0.8, 3, 7]], "wave")
    assert found.mean[:2] == pytest.approx([math.sin(1.5) + 3, 1e10], rel=0.01)
    assert found.high[0] < 5
    assert found.low[2] < 5 < 1e10 == found.high[2]


def test_later_runs_change_no_earlier_result(result):
    study = told(sample(20), f(sample(20)))
    earlier = study.result()
    study.tell(sample(5, 2), f(sample(5, 3)))
    assert earlier.predict(ROWS, "growth").mean == pytest.approx(
        result.predict(ROWS, "growth").mean
    )
    assert len(earlier.to_frame()) == 20


def test_a_result_pickles_whatever_fitted_it(result):
    for again in (pickle.loads(pickle.dumps(result)), copy.deepcopy(result)):
        assert again.predict(ROWS, "growth").mean == pytest.approx(
            result.predict(ROWS, "growth").mean
        )
    own = told(sample(8), f(sample(8)), model=lambda X, Y: QUICK(X, Y)).result()
    with pytest.warns(InputWarning, match="cannot be pickled"):
        again = pickle.loads(pickle.dumps(own))
    assert again.estimate == own.estimate
    with pytest.raises(ValueError, match=r"study\.result"):
        again.predict(ROWS)


def test_a_frame_has_every_run_and_is_told_back(monkeypatch):
    X, study = sample(9), new_study()
    Y = torch.stack(list(f(X).values()), 1)
    Y[1, 1] = Y[2] = math.nan
    study.tell(X, Y, causes=[None, "no mesh", "crash", *[None] * 6])
    study.retract(3)
    result = study.result()
    frame = result.to_frame()
    assert list(frame) == ["run", "a", "b", "c", "wave", "growth", "status", "cause"]
    assert frame.run.tolist() == [0, 1, 2, 4, 5, 6, 7, 8]
    assert frame.status[:4].tolist() == ["ok", "partial", "failed", "ok"]
    other = new_study()
    other.tell(frame, frame, causes=frame.cause)
    pd.testing.assert_frame_equal(other.result().to_frame().iloc[:, 1:], frame.iloc[:, 1:])
    assert frame.cause[:3].tolist() == ["", "no mesh", "crash"]
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        result.to_frame()


def test_our_headings_give_way_to_the_users():
    study = Study(Emulate(), {"Run": (0, 1)}, outputs=["status"], seed=0, model=QUICK)
    frame = study.run(lambda X: X[:, 0] ** 2, 5, progress=False).to_frame()
    assert list(frame) == ["run_", "Run", "status", "status_", "cause"]


def test_the_card_opens_with_the_sentence_and_keeps_text_as_text():
    study = Study(Quantile(0.01), {"a": (0, 1)}, outputs={"<b>gain": "dB"}, seed=0, model=QUICK)
    result = study.run(lambda X: 18 + X[:, 0], 6, progress=False)
    assert result.sentence.startswith("99% of cases have a <b>gain above 18.01")
    assert "99% of cases have a &lt;b&gt;gain above 18.01" in result._repr_html_()
    assert "<b>gain" not in result._repr_html_()


def test_a_result_from_an_ensemble_can_be_pickled():
    study, X = (
        Study(Emulate(), {"a": (0, 1), "b": (0, 1)}, seed=0, model=ensemble),
        unit_points(9, 2),
    )
    study.tell(X, X.sum(1))
    result = study.result()
    assert torch.equal(pickle.loads(pickle.dumps(result)).predict(X).high, result.predict(X).high)


def ensemble(X, Y):
    return EnsembleMapSaasSingleTaskGP(X, Y, num_taus=3)
