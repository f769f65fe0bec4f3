"""Several seeds and variants from one config."""

import csv
import json
import re
from pathlib import Path

import pytest
from study_support import load_rows
from typer.testing import CliRunner

from seqdesign_torch.cli.main import app
from seqdesign_torch.config.replications import COLUMNS

CONFIG = """
budget = 7
n_init = 6
goal = { kind = "minimize", criterion = "random" }
model = { kernel = "matern52", trend = "constant" }
inputs = { a = { low = 0, high = 1 } }
simulator = { function = "model.py:f" }
[replications]
seeds = 2
criteria = ["random"]
[replications.variants."=Other, <b>/../"]
seeds = [5]
model = { kernel = "matern32" }
"""
OTHER = "=Other, <b>/../"
MODEL = """
from pathlib import Path
def f(X):
    with Path(__file__).with_name("calls").open("a") as file:
        file.write("." * len(X))
    return (5 * X[:, 0]).sin()
"""


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("model.py").write_text(MODEL)
    Path("r.toml").write_text(CONFIG)
    Path("calls").touch()


def seqdesign(command, *words, status=0):
    result = CliRunner().invoke(app, [command, "r.toml", *words], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def calls():
    return len(Path("calls").read_text())


def test_seed_by_seed_then_from_the_cache(monkeypatch):
    first = seqdesign("run")
    assert re.findall(r"seed (\d):", first.stderr) == ["0", "5", "1"]
    assert calls() == 21
    rows = load_rows("r.toml", "r.study")
    assert [(r["variant"], r["seed"]) for r in rows] == [("random", 0), ("random", 1), (OTHER, 5)]
    assert rows[0]["estimate"] != rows[1]["estimate"]
    header, *lines = csv.reader(Path("r.study/summary.csv").read_text().splitlines())
    assert (tuple(header), lines[2][0]) == (COLUMNS, f"'{OTHER}")
    assert [float(line[2]) for line in lines] == [row["estimate"] for row in rows]
    page = Path("r.study/report.html").read_text(encoding="utf-8")
    assert "<b>" not in page
    assert "data:image/png" in page

    monkeypatch.delattr("seqdesign_torch.study.study.Study")
    assert seqdesign("run").stdout == seqdesign("report").stdout == first.stdout
    assert json.loads(seqdesign("report", "--json").stdout) == rows


def test_a_budget_extends_and_any_other_change_starts_afresh():
    only = ("--variant", OTHER)
    assert re.search(r"random +0/2", seqdesign("run", *only).stdout)
    Path("r.toml").write_text(CONFIG.replace("budget = 7", "budget = 8"))
    assert load_rows("r.toml") == []
    seqdesign("run", *only)
    assert calls() == 8
    Path("r.toml").write_text(CONFIG)
    assert "already has 8 runs" in seqdesign("run", *only, status=1).stderr
    Path("r.toml").write_text(CONFIG.replace("matern32", "rbf"))
    assert "starts afresh" in seqdesign("run", *only).stderr
    assert (calls(), len(load_rows("r.toml"))) == (15, 1)
    Path("model.py").write_text(MODEL.replace("5 *", "6 *"))
    assert load_rows("r.toml") == []


def test_every_variant_is_checked_before_the_first_run():
    assert "Did you mean 'random'" in seqdesign("run", "--variant", "randon", status=1).stderr
    Path("r.toml").write_text(CONFIG.replace("matern32", "smooth"))
    assert f"variant {OTHER!r}: model: kernel" in seqdesign("run", status=1).stderr
    assert calls() == 0


def test_a_study_that_breaks_down_does_not_stop_the_others():
    Path("broken.py").write_text("def f(X):\n    raise KeyError('mesh')\n")
    Path("r.toml").write_text(CONFIG + "simulator = { function = 'broken.py:f' }")
    said = seqdesign("run", status=1).stderr
    assert "KeyError: 'mesh'" in said
    assert [row["variant"] for row in load_rows("r.toml")] == ["random", "random"]


def test_worker_processes_give_the_same_answers():
    seqdesign("run", "--variant", "random")
    seqdesign("run", "--variant", "random", "--workers", "2", "--out", "pool")
    here, there = ([r["estimate"] for r in load_rows("r.toml", out)] for out in ("r.study", "pool"))
    assert len(there) == 2
    assert there == pytest.approx(here)


def test_studies_are_spread_over_a_dask_cluster():
    distributed = pytest.importorskip("distributed")
    Path("model.py").write_text(
        "import distributed\ndef f(X):\n    distributed.get_worker()\n    return X.sum(1)\n"
    )
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address=None,
    ) as cluster:
        Path("r.toml").write_text(f'scheduler = "{cluster.scheduler_address}"' + CONFIG)
        seqdesign("run")
    assert [(row["runs"], row["failed"]) for row in load_rows("r.toml")] == [(7, 0)] * 3


def test_a_problem_gives_errors_and_coverage():
    text = CONFIG.replace("inputs =", "# ").replace('function = "model.py:f"', 'problem = "branin"')
    Path("r.toml").write_text(text)
    table = seqdesign("run", "--variant", "random").stdout
    rows = load_rows("r.toml")
    assert [row["truth"] for row in rows] == pytest.approx([0.397887] * 2, abs=1e-5)
    mean = (rows[0]["error"] + rows[1]["error"]) / 2
    held = sum(row["low"] <= row["truth"] <= row["high"] for row in rows)
    assert table.splitlines()[2].split()[:5] == ["random", "2/2", *[f"{mean:.3g}"] * 2, f"{held}/2"]
