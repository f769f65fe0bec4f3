"""A command cannot keep in memory what it failed to save."""

import errno
import os
from pathlib import Path

import pytest
from study_support import instant_advisor  # noqa: F401
from typer.testing import CliRunner

from seqdesign_torch.cli.main import app

CONFIG = """
budget = 5
seed = 0
goal = { kind = "minimize", output = "cost" }
inputs = { a = { low = 0, high = 1 } }
outputs = { cost = {}, mass = {} }
simulator = { function = "model.py:f" }
"""
MODEL = """
from pathlib import Path
def f(X):
    with open("calls", "a") as calls:
        calls.write(".")
        if calls.tell() == 3:
            Path("full").touch()
    return {"cost": X[:, 0] / 3, "mass": X[:, 0] * float("nan")}
"""
pytestmark = [
    pytest.mark.usefixtures("instant_advisor"),
    pytest.mark.filterwarnings("ignore:No run so far has given mass"),
]


@pytest.fixture(autouse=True)
def _a_disk_that_fills(tmp_path, monkeypatch):
    def failing_when_full(write):
        def checked(*arguments):
            if Path("full").exists():
                raise OSError(errno.ENOSPC, "No space left on device")
            return write(*arguments)

        return checked

    monkeypatch.chdir(tmp_path)
    Path("model.py").write_text(MODEL)
    Path("s.toml").write_text(CONFIG)
    monkeypatch.setattr(os, "fsync", failing_when_full(os.fsync))
    monkeypatch.setattr(Path, "replace", failing_when_full(Path.replace))


def seqdesign(command, *words, status=0):
    result = CliRunner().invoke(app, [command, "s.toml", *words], catch_exceptions=False)
    assert result.exit_code == status, result.output
    assert "Study object" not in result.output
    return result


def test_run_lists_what_it_could_not_save_as_a_file_for_tell():
    said = seqdesign("run", status=1).stderr
    assert "No space left" in said
    Path("lost.csv").write_text(said[said.index("a,cost,mass") :])
    assert "Nothing was added" in seqdesign("tell", "lost.csv", status=1).stderr
    Path("full").unlink()
    assert "Added 1 run: 1 asked for" in seqdesign("tell", "lost.csv").stdout
    seqdesign("run")
    assert Path("calls").read_text() == "....."
    rows = [line.split(",") for line in seqdesign("export").stdout.splitlines()[1:]]
    assert [float(row[1]) / 3 for row in rows] == [float(row[2]) for row in rows]


def test_so_do_replications():
    Path("s.toml").write_text(CONFIG + "replications = { seeds = 1 }")
    assert "not in the journal" in seqdesign("run", status=1).stderr
