"""A category is its text in frames, files, templates, the journal, answers and pages."""

import csv
import io
import pickle
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from study_support import records

from seqdesign_torch import Minimize, Program, Study, plots, write_report

TEXTS = ["max", "7075", "=1+2", "<b>$x^$</b>", 'a, "b"; ç']
INPUTS = {"x": (0, 1), "kind": {"values": TEXTS}}


def f(X):
    return (X[:, 0] - 0.3) ** 2 + X.new_tensor([1, 3, 2, 0, 4])[X[:, 1].long()]


def study_of(inputs=INPUTS, **options):
    return Study(Minimize(), inputs, seed=0, **options)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    path = tmp_path_factory.mktemp("texts") / "journal.jsonl"
    study = study_of(path=path, constraints=["x <= 0.9"])
    return study, study.run(f, 14, progress=False), path


def test_the_journal_and_the_answer(finished):
    study, result, path = finished
    assert {run["x"][1] for line in records(path) for run in line.get("runs", ())} == set(TEXTS)
    assert torch.equal(study_of(path=path, constraints=["x<=0.9"]).X, study.X)
    assert pickle.loads(pickle.dumps(result)).best["kind"] == TEXTS[3]
    assert f"kind = {TEXTS[3]}" in str(result)


def test_a_frame_and_a_file_go_to_a_study_with_another_order(finished, tmp_path):
    study, result, _ = finished
    frame, text = result.to_frame(), study.to_csv()
    assert "'=1+2" in [row["kind"] for row in csv.DictReader(io.StringIO(text))]
    (tmp_path / "runs.csv").write_text(text, encoding="utf-8")
    first, second = (study_of(INPUTS | {"kind": {"values": TEXTS[::-1]}}) for _ in range(2))
    first.tell(frame.astype({"kind": "category"}), frame)
    second.tell_csv(tmp_path / "runs.csv")
    for other in (first, second):
        assert torch.equal(other.X[:, 1], 4 - study.X[:, 1])
    assert result.predict(frame).mean.to_numpy() == pytest.approx(frame.y, abs=1e-4)


@pytest.mark.parametrize(
    "X",
    [
        {"kind": "7075", "x": 0.5},
        [{"kind": 7075, "x": 0.5}],
        [[0.5, "7075"]],
        np.array([[0.5, 1]]),
        pd.Series({"x": 0.5, "kind": "7075"}),
        pd.DataFrame([[0.5, "7075"]]),
        {"x": torch.tensor([0.5]), "kind": torch.tensor([1.0])},
    ],
)
def test_the_forms_of_a_row(X):
    study = study_of()
    study.tell(X, [1.0])
    assert study.X.tolist() == [[0.5, 1]]


@pytest.mark.parametrize(
    ("X", "words"),
    [
        ({"x": 0.5, "kind": "mxa"}, "kind has no value 'mxa'. Did you mean 'max'"),
        ({"x": 0.5, "kind": 1}, "kind has no value 1"),
        ({"x": [0.5], "kind": [None]}, "kind has no value None"),
        ([[0.5, 1.5]], "an index from 0 to 4"),
        ([[0.5, 5]], "an index from 0 to 4"),
    ],
)
def test_a_value_that_is_none_of_them_is_refused(X, words):
    with pytest.raises(ValueError, match=words):
        study_of().tell(X, [1.0])


def test_a_misspelt_one_in_a_file_is_refused_with_its_line(tmp_path):
    (tmp_path / "runs.csv").write_text("x;kind;y\n0,5;7075,0;1\n0,2;Max;2\n")
    with pytest.raises(ValueError, match=r"line 3: kind has no value 'Max'. Did you mean 'max'"):
        study_of().tell_csv(tmp_path / "runs.csv")


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        (["steel", "tin"], 'write {"values"'),
        ({"values": "steel"}, "must be a list"),
        ({"values": ["steel"]}, "two or more"),
        ({"values": ["3", 3]}, "all different"),
        ({"values": ["a", "b\n"]}, "printable"),
        ({"values": [True, False]}, "text or finite numbers"),
        ({"values": ["a", "b"], "weights": [1]}, "2 numbers"),
        ({"values": ["a", "b"], "ordered": "no"}, "True or False"),
        ({"values": ["a", "b"], "step": 1}, "a list of values"),
        ({"values": [f"k{i}" for i in range(51)]}, "the limit is 50"),
    ],
)
def test_bad_values_are_refused(setting, words):
    with pytest.raises(ValueError, match=rf"inputs\['kind'\].*{words}"):
        study_of({"x": (0, 1), "kind": setting})


def test_plots_and_the_page(finished, tmp_path):
    _, result, _ = finished
    design = plots.plot_design(result, ax=Figure().add_subplot())
    effect = plots.plot_main_effect(result, "kind", ax=Figure().add_subplot())
    for ticks in (design.get_yticklabels(), effect.get_xticklabels()):
        assert [tick.get_text() for tick in ticks] == TEXTS
    page = write_report(result, tmp_path / "page.html").read_text("utf-8")
    assert "&lt;b&gt;$x^$&lt;/b&gt;" in page
    assert "<b>$x" not in page
    assert "meet these constraints: x &lt;= 0.9" in page
    assert "not ranked" not in page
    assert "could not" not in page


def test_a_program_gets_the_text_and_no_shell_reads_it(tmp_path):
    (tmp_path / "case.txt").write_text("${kind}")
    code = (
        "import sys; assert sys.argv[1] == open('case.txt', encoding='utf-8').read(); print(${x})"
    )
    program = Program([sys.executable, "-c", code, "${kind}"], template="case.txt", base=tmp_path)
    study = study_of(path=tmp_path / "journal.jsonl", n_init=5)
    assert study.run(program, 5, progress=False).failed == 0
    assert {x.read_text("utf-8") for x in tmp_path.glob("runs/*/case.txt")} == set(TEXTS)
    if sys.platform != "win32":
        with pytest.raises(ValueError, match="a shell would read kind = '<b>"):
            study.run(Program(["sh", "-c", "echo ${kind} ${x}"]), 6)
