"""Names decide, wherever data has them."""

import itertools
import sqlite3
from collections import deque, namedtuple
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from seqdesign_torch import Environment, Minimize, Study
from seqdesign_torch.errors import InputWarning
from seqdesign_torch.inputs.parsing import as_inputs
from seqdesign_torch.problems import PROBLEMS

INPUTS = {"a": (0, 1), "b": (10, 20), "c": (100, 200)}
FRAME = pd.DataFrame({"a": [0.1, 0.2], "b": [11.0, 12.0], "c": [101.0, 102.0]})
ROWS = FRAME.to_numpy().tolist()
FORMS = {
    "frame": lambda frame: frame,
    "dict": lambda frame: frame.to_dict("list"),
    "dict of tensors": lambda frame: {
        k: torch.tensor(v.tolist(), dtype=float) for k, v in frame.items()
    },
    "list of dicts": lambda frame: frame.to_dict("records"),
    "list of series": lambda frame: [row for _, row in frame.iterrows()],
    "record array": lambda frame: frame.to_records(index=False),
    "list of records": lambda frame: list(frame.to_records()),
    "list of named tuples": lambda frame: list(frame.itertuples(index=False)),
    "named tuples with the index": lambda frame: tuple(frame.itertuples()),
    "deque of named tuples": lambda frame: deque(frame.itertuples(name="Run")),
    "series of named tuples": lambda frame: pd.Series(list(frame.itertuples())),
    "rows of a database": lambda frame: database_rows(frame),
    "two levels of headings": lambda frame: frame.groupby(level=0).agg(["mean"]),
    "two levels, ours below": lambda frame: pd.concat({"inputs": frame}, axis=1),
    "tuple of named columns": lambda frame: tuple(frame[name] for name in frame),
    "multi-index": pd.MultiIndex.from_frame,
    "upper case, with notes": lambda frame: frame.rename(columns=str.upper).assign(note="x"),
}


def database_rows(frame):
    with closing(sqlite3.connect(":memory:")) as database:
        frame.to_sql("runs", database)
        database.row_factory = sqlite3.Row
        return database.execute("select * from runs").fetchall()


def study(inputs=INPUTS, **options):
    return Study(Minimize(output=0), inputs, seed=0, **options)


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_columns_in_any_order_and_form_give_the_same_runs(form):
    outputs = pd.DataFrame({"v": [3.0, 4.0], "u": [1.0, 2.0]})
    for order in itertools.permutations("abc"):
        told = study(outputs=["u", "v"])
        told.tell(form(FRAME[list(order)]), form(outputs))
        assert (told.X.tolist(), told.Y.tolist()) == (ROWS, [[1, 3], [2, 4]])


def test_one_run_may_be_a_series_or_a_dict():
    told = study(outputs=["u", "v"])
    told.tell(FRAME.iloc[0][::-1], pd.Series({"v": 3, "u": 1}))
    told.tell(FRAME.iloc[1].to_dict(), {"v": 4, "u": 2})
    assert (told.X.tolist(), told.Y.tolist()) == (ROWS, [[1, 3], [2, 4]])


def test_position_holds_where_no_name_matches_and_warns_where_some_do():
    told = study()
    told.tell(FRAME.set_axis(["p", "q", "r"], axis=1), pd.DataFrame({"cost": [1, 2]}))
    with pytest.warns(UserWarning, match=r"\(b, a, see\) match those expected \(a, b, c\)") as said:
        told.tell(FRAME.set_axis(["b", "a", "see"], axis=1), [1, 2])
    assert told.X.tolist() == 2 * ROWS
    assert said.pop(InputWarning).filename == __file__


def test_indexes_in_different_orders_are_paired_by_position_with_a_warning():
    told = study()
    with pytest.warns(UserWarning, match="by position, not by index"):
        told.tell(FRAME, pd.Series([1.0, 2.0], index=[1, 0]))
    assert told.Y[:, 0].tolist() == [1, 2]


@pytest.mark.parametrize(
    ("X", "Y", "words"),
    [
        (FRAME[["a", "b"]], [1, 2], "X has no c"),
        ({"a": [0.1], "b": [11], "see": [101]}, [1], "X has no c"),
        (pd.concat([FRAME, FRAME.a], axis=1), [1, 2], "2 columns named 'a'"),
        ({"a": [0.1], "b": [11, 12], "c": [101]}, [1], "columns of one length"),
        (FRAME.set_axis(["first", "Total"]), [1, 2], "labelled 'Total'"),
        (FRAME, {"u": [1, 2], "v": [1, 2]}, "Name them in outputs="),
    ],
)
def test_what_cannot_be_matched_is_refused(X, Y, words):
    with pytest.raises(ValueError, match=words):
        study().tell(X, Y)


@pytest.mark.parametrize(
    "Y",
    [
        np.ma.masked_equal([1, -9999], -9999),
        [1, np.ma.masked],
        [1, None],
        [1, pd.NA],
        pd.Series([1, None], dtype="Int64"),
        pd.DataFrame({"y": [1, None]}, dtype="Float64"),
        {"y": np.ma.masked_less([1.0, -1.0], 0)},
    ],
    ids=range(7),
)
def test_masked_and_missing_values_are_failures_told_or_returned(Y):
    told, run = study(), study()
    told.tell(FRAME, Y)
    run.tell(FRAME, [5, 6])
    run.run(lambda X: Y, 4, batch_size=2, progress=False)
    assert (told.Y.tolist(), len(told.failures)) == ([[1]], 1)
    assert (run.Y[2:].tolist(), len(run.failures)) == ([[1]], 1)


def test_two_pairs_keep_their_reading_with_a_warning():
    with pytest.warns(UserWarning, match="0 to 10 and 1 to 20.*0 to 1 and 10 to 20"):
        assert as_inputs([(0, 1), (10, 20)]).bounds.tolist() == [[0, 1], [10, 20]]
    as_inputs(torch.tensor([[0, 1], [10, 20]]))
    with pytest.raises(ValueError, match="For 0 to 1 and 0 to 2, give a dict"):
        as_inputs([(0, 1), (0, 2)])


def test_an_environments_columns_go_by_name():
    points, names = FRAME[["c", "b"]], list(INPUTS)
    by_name = Environment(["b", "c"], points)
    assert by_name.points.tolist() == FRAME[["b", "c"]].to_numpy().tolist()
    assert Environment([1, 2], points).columns(3, names) == [2, 1]
    assert Environment([1, 2], points.set_axis(["p", "q"], axis=1)).columns(3, names) == [1, 2]
    sampled = Environment.sampled(["b", "c"], {"c": INPUTS["c"], "b": INPUTS["b"]})
    assert sampled.points.mean(0).round().tolist() == [15, 150]
    with pytest.warns(UserWarning, match="points and weights have the same index"):
        Environment(["b", "c"], points, pd.Series([1, 3], index=[1, 0]))


def test_a_problem_and_a_distribution_go_by_name():
    flood = PROBLEMS["flood"]
    distribution = as_inputs(pd.Series(flood.inputs))
    X = distribution.sample(3, np.random.default_rng(0))
    frame = pd.DataFrame(X.numpy(), columns=distribution.names)
    assert torch.equal(flood(frame[distribution.names[::-1]]), flood(X))


@pytest.mark.skipif(not hasattr(stats, "make_distribution"), reason="needs SciPy 1.15")
def test_a_new_style_distribution_with_a_pole_is_continuous():
    distribution = as_inputs({"a": stats.make_distribution(stats.beta)(a=2, b=0.1)})
    assert not distribution.fixed.any()
    assert distribution.contains(distribution.sample(512, np.random.default_rng(0))).all()


def test_named_tuples_name_a_table_and_an_environment_but_two_are_bounds():
    frame = pd.DataFrame({"c": [101.0, 102.0, 104.0], "b": [13.0, 12.0, 11.0]})
    rows = list(frame.itertuples())
    assert as_inputs(rows).names == ["c", "b"]
    assert Environment(["b", "c"], rows).points.tolist() == frame[["b", "c"]].to_numpy().tolist()
    Corner = namedtuple("Corner", "p q")
    assert as_inputs([Corner(5, 0), Corner(6, 1)]).size == np.inf


def test_named_tuples_with_other_names_or_among_plain_ones_go_by_position():
    told, Other, Ours = study(), namedtuple("Other", "p q r"), namedtuple("Ours", "a b c")
    told.tell([Other(*row) for row in ROWS], [1, 2])
    with pytest.warns(InputWarning, match="Some rows have names"):
        told.tell([Ours(*ROWS[0]), ROWS[1]], [1, 2])
    assert told.X.tolist() == 2 * ROWS


def test_a_column_in_another_unit_is_named():
    told = study({"a": {"low": 0, "high": 9, "unit": "mm"}}, outputs={"force": "N"})
    with pytest.warns(InputWarning, match=r"'a \(cm\)', but the study's a is in mm"):
        told.tell(pd.DataFrame({"a (cm)": [0.5]}), pd.DataFrame({"force (N)": [1]}))
    with pytest.warns(InputWarning, match=r"'force/kN', but the study's force is in N"):
        told.tell(pd.DataFrame({"a [mm]": [5]}), pd.DataFrame({"force/kN": [1]}))


def test_outputs_and_named_tuples_whose_names_cannot_be_matched_are_not_swapped_in_silence():
    told = study(outputs=["p", "q"])
    with pytest.warns(InputWarning, match=r"X has lost its names \(_0, _1, _2\)"):
        told.tell(list(FRAME.add_suffix(" (mm)").itertuples(index=False)), [[1, 2], [3, 4]])
    with pytest.warns(InputWarning, match="names in Y .* in another order"):
        told.tell(FRAME, pd.DataFrame({"q (N)": [1, 3], "p (N)": [2, 4]}))
    with pytest.raises(ValueError, match="iterator: pass list"):
        told.tell(FRAME.itertuples(), [[1, 2], [3, 4]])
