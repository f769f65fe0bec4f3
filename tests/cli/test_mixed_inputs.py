"""Categories, constraints, mixtures and amendments, from a config."""

import csv
import io
import json
from pathlib import Path

import pytest
from mixed import lightest
from typer.testing import CliRunner

from seqdesign_torch.cli.main import app

CONFIGS = Path(__file__).parents[2] / "configs"
STUDY = """
seed = 0
constraints = ["a + b == 1"]
[goal]
kind = "minimize"
[inputs]
a = { low = 0, high = 1 }
b = { low = 0, high = 1 }
metal = { values = ["steel", "tin"] }
teeth = { values = [12, 9], ordered = false }
"""


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def seqdesign(*words, status=0):
    result = CliRunner().invoke(app, [str(word) for word in words], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def rows_of(*words):
    return list(csv.DictReader(io.StringIO(seqdesign(*words).stdout)))


def test_by_hand_with_second_thoughts():
    Path("s.toml").write_text(STUDY)
    rows = rows_of("ask", "s.toml", "-n", 9)
    assert {(row["metal"], row["teeth"]) for row in rows} >= {("tin", "9"), ("steel", "12")}
    assert all(float(row["a"]) + float(row["b"]) == pytest.approx(1) for row in rows)
    outputs = [float(row["a"]) + len(row["metal"]) for row in rows]
    lines = [",".join([*row.values(), str(y)]) for row, y in zip(rows, outputs, strict=True)]
    Path("runs.csv").write_text("\n".join(["a,b,metal,teeth,y", *lines]))
    assert "9 asked for" in seqdesign("tell", "s.toml", "runs.csv").output
    assert json.loads(seqdesign("report", "s.toml", "--json").stdout)["best"]["metal"] == "tin"
    assert rows_of("predict", "s.toml", "runs.csv")[0]["metal"] == rows[0]["metal"]

    added = 'coat = { values = ["wax", "none"], earlier = "none" }\n'
    Path("s.toml").write_text(STUDY.replace('"tin"]', '"tin", "zinc"]') + added)
    assert "--amend" in seqdesign("ask", "s.toml", status=1).output
    asked = seqdesign("ask", "s.toml", "--amend")
    assert "coat was none in the earlier runs" in asked.output
    assert asked.stdout.endswith(",wax\n")
    assert ",zinc," in asked.stdout
    assert [row["coat"] for row in rows_of("export", "s.toml")] == ["none"] * 9 + ["wax"]


@pytest.mark.parametrize(
    "inputs",
    [
        'distribution = "dirichlet"\nnames = ["a", "b"]\nalpha = [90, 10]',
        'a = { distribution = "dirichlet", alpha = 90, unit = "kg/kg" }\n'
        "T = { low = 1, high = 2 }\n"
        'b = { distribution = "dirichlet", alpha = 10 }',
    ],
)
def test_a_dirichlet_mixture(inputs):
    Path("s.toml").write_text(f'seed = 0\n[goal]\nkind = "emulate"\n[inputs]\n{inputs}')
    for row in rows_of("ask", "s.toml", "-n", 4):
        assert float(row["a"]) == pytest.approx(1 - float(row["b"])) == pytest.approx(0.9, abs=0.1)


def test_a_bad_constraint_is_named_with_its_position():
    Path("s.toml").write_text(STUDY.replace("a + b ==", "a + c =="))
    assert (
        "constraints[0], 'a + c == 1', at character 5"
        in seqdesign("ask", "s.toml", status=1).output
    )


def test_the_bracket_comes_near_the_lightest_in_half_its_budget():
    text = (CONFIGS / "bracket.toml").read_text("utf-8").replace("budget = 45", "budget = 22")
    Path("s.toml").write_text(text.replace("bracket.py", (CONFIGS / "bracket.py").as_posix()))
    seqdesign("run", "s.toml")
    answer = json.loads(seqdesign("report", "s.toml", "--json").stdout)
    assert answer["estimate"] == pytest.approx(lightest("al6061", (70, 20, 6)), rel=0.03)
    assert answer["best"]["material"] == "al6061"
    for row in rows_of("export", "s.toml"):
        assert float(row["h1"]) <= float(row["h0"]) <= 15 * float(row["th"])
