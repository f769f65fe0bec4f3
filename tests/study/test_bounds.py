"""Outputs that are told as bounds, such as ">50", by every way in and out; and declarations."""

import json
import pickle
import sys

import pandas as pd
import pytest
from math_support import unit_points
from typer.testing import CliRunner

from seqdesign_torch import Emulate, Output, Program, Quantile, Study, write_report
from seqdesign_torch.cli.main import app
from seqdesign_torch.models.fitting import fit_single_task_gp

SQUARE = {"a": (0, 1), "b": (0, 1)}
X = unit_points(12, 2)
CELLS = [">1.4" if y > 1.4 else "<0.6" if y < 0.6 else y for y in X.sum(1).tolist()]


def cells(study):
    return [row.split(",")[3] for row in study.to_csv().splitlines()[1:]]


def new_study(**options):
    return Study(Quantile(0.5), SQUARE, seed=0, **options)


def test_bounds_outlast_the_journal_a_sheet_a_frame_a_pickle_and_the_report(tmp_path):
    new_study(path=tmp_path / "j.jsonl").tell(X, CELLS)
    study = new_study(path=tmp_path / "j.jsonl")
    study.tell(X, CELLS)  # as when the script is run again
    assert cells(study) == list(map(str, CELLS))
    assert {">1.4", "<0.6"} < set(cells(study))
    (tmp_path / "runs.csv").write_text(study.to_csv())
    result = pickle.loads(pickle.dumps(study.result()))
    from_sheet, from_frame = new_study(), new_study()
    from_sheet.tell_csv(tmp_path / "runs.csv")
    from_frame.tell(result.to_frame(), result.to_frame())
    assert cells(from_sheet) == cells(from_frame) == cells(study)
    assert result.estimate == pytest.approx(1, abs=0.01)
    assert "of the runs gave only a bound" in result.kinds["y"]
    assert "&gt;1.4" in write_report(result, tmp_path / "r.html").read_text("utf-8")


@pytest.mark.parametrize("text", [">50", "> 50", ">=50", "≥ 5e1"])
def test_a_bound_may_be_spelt_in_several_ways(text):
    study = new_study()
    study.tell(X[:2], pd.Series([text, 3.0]))
    assert cells(study) == [">50", "3"]
    assert study.Y.flatten().tolist() == [50, 3]


@pytest.mark.parametrize("text", [">", ">>5", "<a", "5>"])
def test_other_text_is_refused(text):
    with pytest.raises(ValueError, match=r"Y must be .* such as '>50'"):
        new_study().tell(X[:1], [text])


def test_a_sheet_with_decimal_commas_takes_them_in_bounds_too(tmp_path):
    (tmp_path / "runs.csv").write_text("a;b;y\n0,1;0,2;<0,01\n0,3;0,4;2,5\n")
    study = new_study()
    study.tell_csv(tmp_path / "runs.csv")
    assert cells(study) == ["<0.01", "2.5"]


def test_a_bound_can_be_corrected_to_a_value():
    study = new_study()
    study.tell(X[:1], [">50"])
    study.tell(X[:1], [50], replace=True)
    assert cells(study) == ["50"]


@pytest.mark.parametrize(
    ("line", "pattern", "cell"),
    [
        ("delay = >50", None, ">50"),
        ("delay = <0.01", r"delay = (\S+)", "<0.01"),
        ("delay -> 50", None, "50"),
        ("delay => 50", None, "50"),
    ],
)
def test_a_program_may_print_one_but_an_arrow_is_none(line, pattern, cell, tmp_path):
    study = new_study(path=tmp_path / "journal.jsonl")
    command = [sys.executable, "-c", f"print({line!r})", "${a}", "${b}"]
    study.run(Program(command, pattern=pattern), 3, progress=False)
    assert cells(study) == [cell] * 3


def test_a_model_that_takes_no_bounds_warns_of_told_ones_and_refuses_declared_ones():
    study = new_study(model=fit_single_task_gp)
    study.tell(X, CELLS)
    assert any("taken for that value" in x for x in study.result().warnings)
    with pytest.raises(ValueError, match="floor, ceiling or step"):
        new_study(model=fit_single_task_gp, outputs={"y": Output(floor=0)})


def test_a_declared_floor_holds_before_any_run_has_reached_it():
    study = Study(Emulate(), SQUARE, outputs={"depth": Output("m", floor=0)}, seed=0)
    study.tell(0.5 + X / 2, (0.5 + X / 2).sum(1) - 0.9)
    result = study.result()
    assert result.predict([[0.1, 0.1]]).mean == 0
    assert result.units == {"depth": "m"}


def test_a_config_declares_the_same(tmp_path):
    config = tmp_path / "study.toml"
    config.write_text(
        '[goal]\nkind = "quantile"\nalpha = 0.5\n[inputs]\na = { low = 0, high = 1 }\n'
        "b = { low = 0, high = 1 }\n[outputs]\ny = { floor = 0, ceiling = 9 }\n"
    )
    rows = [f"{a},{b},{y}" for (a, b), y in zip(X.tolist(), CELLS, strict=True)]
    (tmp_path / "runs.csv").write_text("\n".join(["a,b,y", *rows]))
    assert CliRunner().invoke(app, ["tell", str(config), str(tmp_path / "runs.csv")]).exit_code == 0
    kinds = json.loads(CliRunner().invoke(app, ["report", str(config), "--json"]).stdout)["kinds"]
    assert kinds["y"].startswith("clipped below at 0, clipped above at 9")
