"""Curves on their way in and out: functions, tables, programs and the journal."""

import math
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch

from seqdesign_torch import (
    Calibrate,
    Emulate,
    FailureProbability,
    Limit,
    Minimize,
    Output,
    Program,
    Quantile,
    Simulator,
    Study,
    StudyError,
    write_report,
)
from seqdesign_torch.errors import InputWarning
from seqdesign_torch.models.fitting import fit_single_task_gp
from seqdesign_torch.simulators.reading import CurveSource

INPUTS = {"a": (0, 1), "b": (1, 2)}
OUTPUTS = {"v": Output("V", size=3), "peak": None}
X = torch.tensor([[0.25, 1.5], [0.75, 1.25]], dtype=torch.float64)
V, PEAK = np.array([[1.0, 2, 3], [4, 5, 6.5]]), np.array([7.0, 8])
Y = torch.from_numpy(np.column_stack([V, PEAK]))


def opened(outputs=OUTPUTS, **options):
    return Study(Emulate("v"), INPUTS, outputs=outputs, n_init=8, seed=0, **options)


def ramp(X):
    return {"v": X[:, :1] + X[:, 1:].sqrt() * torch.arange(3), "peak": X.prod(1)}


@pytest.mark.parametrize(
    "given",
    [
        {"peak": PEAK, "v": V},
        {"v": [torch.tensor(row) for row in V], "peak": PEAK.tolist()},
        (torch.from_numpy(V), PEAK),
        Y,
        [{"v": row, "peak": x} for row, x in zip(V, PEAK, strict=True)],
        pd.DataFrame({"peak": PEAK, "v": list(V)}),
        pd.DataFrame({"v_10": V[:, 2], "peak": PEAK, "v_2": V[:, 0], "v_9": V[:, 1]}),
    ],
)
def test_every_form_gives_the_same_runs(given):
    study = opened()
    study.tell(X, given)
    assert torch.equal(study.Y, Y)


@pytest.mark.parametrize("given", [V[0], V[:1], V[0].tolist(), V[0][:, None], pd.Series(V[0])])
def test_one_run_may_give_a_flat_curve(given):
    study = opened({"v": Output(size=3)})
    study.tell(X[:1], given)
    assert study.Y.tolist() == V[:1].tolist()


def test_a_curve_on_its_side_is_refused():
    with pytest.raises(ValueError, match="a row of 3 values of v for each of the 2 rows"):
        opened({"v": Output(size=3)}).tell(X, V.T)


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        ([1, 2], "v has 2 values, but its size is 3"),
        ([1, math.inf, 3], "value 2 of 3 in v was inf"),
    ],
)
def test_a_faulty_curve_fails_its_own_run_alone(bad, cause):
    study = opened({"v": Output(size=3)})
    with pytest.warns(InputWarning, match=cause):
        study.tell(X, [bad, V[1]])
    assert [failure.cause for failure in study.failures] == [cause]
    assert study.Y.tolist() == V[1:].tolist()


def test_a_function_whose_curves_are_all_short_is_stopped_with_the_cause():
    with pytest.raises(StudyError, match="v has 2 values, but its size is 3"):
        opened({"v": Output(size=3)}).run(lambda X: X, 8, progress=False)


def test_a_simulator_on_an_executor_equals_a_function():
    class Ramp(Simulator):
        def run(self, number, row):
            return {k: x[0].numpy() for k, x in ramp(torch.tensor([row], dtype=X.dtype)).items()}

    with ThreadPoolExecutor(1) as pool:
        result = opened().run(Ramp(), 8, executor=pool, progress=False)
    assert torch.equal(result.Y, torch.column_stack(list(ramp(result.X).values())))
    assert result.sizes == {"v": 3}


def test_the_journal_keeps_curves_and_their_size(tmp_path):
    path = tmp_path / "journal.jsonl"
    opened(path=path).ask()
    opened(None, path=path).tell(X, {"v": V / 3, "peak": PEAK})
    assert opened(None, path=path).Y[:, :3].tolist() == (V / 3).tolist()
    for size in (4, None):
        with pytest.raises(
            ValueError, match=f"size={size}, but in the journal's runs it has size=3"
        ):
            opened({"v": Output(size=size)}, path=path)


def test_tables_read_back_and_are_not_told_twice(tmp_path):
    study, file = opened(), tmp_path / "runs.csv"
    study.tell(X[:1], {"v": [math.nan] * 3, "peak": 1.0})
    frame = study.run(ramp, 8, progress=False).to_frame()
    file.write_text(study.to_csv())
    assert file.read_text().startswith("run,a,b,v[0],v[1],v[2],peak,status")
    assert len(study.tell_csv(file).skipped) == 8
    by_file, by_frame = opened(), opened()
    by_file.tell_csv(file)
    by_frame.tell(frame, frame)
    for other in (by_file, by_frame):
        assert torch.equal(other.Y.nan_to_num(-1), study.Y.nan_to_num(-1))
    frame[1:].to_csv(file, float_format="%.5f")
    assert len(study.tell_csv(file).skipped) == 7


def test_a_file_with_short_rows_too_few_columns_or_another_curve(tmp_path):
    study, file = opened({"v": Output(size=3)}), tmp_path / "runs.csv"
    file.write_text("a;b;v 1;v 2;v 3\n0,5;1,5;1,5;2;3\n0,25;1;1;2;\n0,75;2;;;\n")
    with pytest.warns(InputWarning, match="line 3: v has 2 values, but its size is 3"):
        assert study.tell_csv(file).unfinished == 1
    assert study.Y.tolist() == [[1.5, 2, 3]]
    for text, words in [
        ("a,b,v1,v2\n0,1,1,2\n", "2 columns are named 'v', but its size is 3"),
        ("a,b,v\n0,1,1\n", r"needs a, b, v\[0\] to v\[2\]"),
        ("a,b,v1,v2,v3\n0.5,1.5,1.5,2,4\n", "already gave another curve"),
        ("a,b,v1,v2,v3\n0,1,1,>2,4\n", "takes no bound"),
    ]:
        file.write_text(text)
        with pytest.raises(ValueError, match=words):
            study.tell_csv(file)


PAGED = "Run 7\n42\nIndex time v\n0 0.1 5\n1 0.2 6\n\f\nIndex time v\n2 0.3 7D0\ndone in 3 s\n"


@pytest.mark.parametrize(
    ("text", "pattern", "column", "expected"),
    [
        ("5\n6\n7\n", None, -1, (5, 6, 7)),
        ("5, 6, 7\n", None, -1, (5, 6, 7)),
        (PAGED, None, -1, (5, 6, 7)),
        (PAGED, None, 2, (0.1, 0.2, 0.3)),
        (PAGED, None, "time", (0.1, 0.2, 0.3)),
        ('"t","v"\r\n1,5\r\n2,6\r\n3,7\r\n', None, "v", (5, 6, 7)),
        ("# t v\n1 5\n2 6\n3 7\n", None, "t", (1, 2, 3)),
        ("#t v\n1 5\n2 6\n3 7\n", None, "t", (1, 2, 3)),
        ("1;0,5\n2;0,6\n3;0,7\n", None, -1, (0.5, 0.6, 0.7)),
        ("0\t1,5\n1\t2,6\n2\t3,7\n", None, -1, (1.5, 2.6, 3.7)),
        ("0\t1e3\t1.5,\t5\n1\t2e3\t2.5,\t6\n2\t3e3\t3.5,\t7\n", None, 3, (1.5, 2.5, 3.5)),
        ("t,u,v,w\n0,,1,7\n1,,2,8\n2,,3,9\n", None, 3, (1, 2, 3)),
        (",v,w\n0,1,7\n1,2,8\n2,3,9\n", None, "v", (1, 2, 3)),
        ("t (s),v (V)\n0,1\n1,2\n2,3\n", None, "v", (1, 2, 3)),
        ("wall time  v  w\ns V A\n0 1 7\n1 2 8\n2 3 9\n", None, "v", (1, 2, 3)),
        ("# Columns: t db(v)\n0 1\n1 2\n2 3\n", None, "db(v)", (1, 2, 3)),
        ("i v\n0 1\n1 2\n2 3\ni w\n0 7\n1 8\n2 9\n", None, "v", (1, 2, 3)),
        ("v = 5, u = 1\nv = 6\nv = 7\n", r"v = (\S+)", -1, (5, 6, 7)),
        ("5\n6\n", None, -1, "has 2 values, but its size is 3"),
        ("1 5 9\n", None, 2, "has 1 value, but"),
        ("5\nnan\n7\n", None, -1, "value 2 of 3"),
        ("nan\nnan\nnan\n", None, -1, "no finite number"),
        (PAGED, None, 4, "no column 4"),
        (PAGED, None, "volts", "no table with the heading 'volts'"),
        ("diverged\n", None, -1, "no line of numbers"),
    ],
)
def test_a_curve_in_what_a_program_wrote(text, pattern, column, expected, tmp_path):
    (tmp_path / "out").write_text(text)
    found = CurveSource("out", pattern, column, 3).read(tmp_path)
    assert expected in found.note if isinstance(expected, str) else found == expected


def test_a_program_is_read_again_in_another_column(tmp_path):
    code = "for i in range(3): print(${a} * i, ${b} + i)\nprint('peak', ${a})"

    def program(column):
        command = [sys.executable, "-S", "-c", code]
        return Program(command, pattern={"peak": r"peak (\S+)"}, column={"v": column})

    study = opened(path=tmp_path / "journal.jsonl")
    result = study.run(program(1), 4, progress=False)
    assert torch.equal(result.Y[:, :3], result.X[:, :1] * torch.arange(3))
    study.reconcile(program(2))
    assert torch.equal(study.Y[:, :3], result.X[:, 1:] + torch.arange(3))


def test_two_curves_of_one_table_need_their_columns():
    study = opened({"v": Output(size=3), "w": Output(size=2)})
    with pytest.raises(ValueError, match="column: 'w' needs one of its own"):
        study.run(Program(["echo", "${a} ${b}"]), 8)
    with pytest.raises(ValueError, match="column: should be a heading, or a place counted from 1"):
        Program(["echo", "${a}"], column=0)


@pytest.mark.parametrize("size", [0, 5001, 2.0, True, "3"])
def test_a_bad_size_is_refused(size):
    with pytest.raises(ValueError, match="size must be a whole number from 1 to 5,000"):
        Output(size=size)


def test_what_takes_no_curve_says_so():
    for goal in (Quantile(0.9, output="v"), FailureProbability(Limit("v", high=1))):
        with pytest.raises(ValueError, match="only Emulate and Calibrate take"):
            Study(goal, INPUTS, outputs=OUTPUTS)
    for settings in ({"floor": 0}, {"stochastic": True}):
        with pytest.raises(ValueError, match="takes no floor"):
            Output(size=3, **settings)
    with pytest.raises(ValueError, match="model cannot fit 'v'"):
        opened(model=fit_single_task_gp)


def test_another_goal_records_and_predicts_a_curve():
    study = Study(Minimize(output="peak"), INPUTS, outputs=OUTPUTS, n_init=10, seed=0)
    result = pickle.loads(pickle.dumps(study.run(ramp, 10, progress=False)))
    assert torch.equal(result._y, result.X.prod(1))
    found = result.predict(pd.DataFrame(X.numpy(), ["p", "q"], list(INPUTS)), "v")
    assert list(found.mean.columns) == ["v[0]", "v[1]", "v[2]"]
    assert found.mean.loc["q"].tolist() == pytest.approx(ramp(X)["v"][1].tolist(), abs=0.01)
    with pytest.raises(ValueError, match="sensitivity needs an output that is one number"):
        result.sensitivity("v")


def test_the_longest_curve_goes_out_to_a_file_and_back(tmp_path):
    first, second = (opened({"v": Output(size=5000)}) for _ in range(2))
    first.tell(X, np.random.default_rng(0).normal(size=(2, 5000)))
    (tmp_path / "runs.csv").write_text(first.to_csv())
    second.tell_csv(tmp_path / "runs.csv")
    assert torch.equal(first.Y, second.Y)


@pytest.mark.parametrize(
    ("goal", "titles"),
    [
        (Emulate("v"), ["The spread of the v", "How well the model predicts the v"]),
        (Calibrate({"peak": 0.7}, 0.1), ["The fit to peak", "The parameters in pairs"]),
    ],
)
def test_a_report_draws_them_and_leaves_their_values_out_of_its_table(goal, titles, tmp_path):
    result = Study(goal, INPUTS, outputs=OUTPUTS, seed=0).run(ramp, 6, progress=False)
    page = write_report(result, tmp_path / "report.html").read_text("utf-8")
    assert [title for title in titles if f'alt="{title}"' not in page] == []
    assert "v[0]" not in page
