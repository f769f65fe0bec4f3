"""What was written against a release, or stored with it, still works. Its files never change."""

import json
import pickle
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from filelock import FileLock
from interface_support import command_flags, config_keys, public_signatures
from math_support import assert_close
from scipy import stats
from study_support import Counted, records, wave
from typer.testing import CliRunner

from seqdesign_torch import (
    Emulate,
    Environment,
    LogPosteriorVariance,
    Maximize,
    Minimize,
    Quantile,
    Study,
)
from seqdesign_torch.cli.main import app
from seqdesign_torch.config.schema import Config, Replicated

RELEASE = Path(__file__).parents[1] / "data" / "release_0.1.0"
GOALS = {
    "quantile": Quantile(0.9),
    "minimize": Minimize(),
    "maximize": Maximize(),
    "mean_response": Minimize(Environment(["b"], [0.5, 1, 2], [1, 2, 1])),
    "mean_over_a_law": Minimize(Environment.independent({"b": stats.loguniform(0.1, 3)})),
    "emulate": Emulate(criterion="es_loo"),
}


def released(name):
    return json.loads((RELEASE / f"{name}.json").read_text())


def unpickled(name):
    return pickle.loads((RELEASE / f"{name}.pickle").read_bytes())


def test_every_released_call_still_binds_alike():
    today = public_signatures()
    for name, old in released("signatures").items():
        new = today[name]
        positional = [p for p in old if p[1].startswith("POSITIONAL")]
        assert new[: len(positional)] == positional, name
        assert [p for p in old if p not in new] == [], name
        required = [p for p in new if p not in old and p[2] is None and "VAR_" not in p[1]]
        assert required == [], name


def test_every_released_flag_and_key_remains():
    shared = config_keys(Replicated)
    keys = shared | {"Replicated": shared["Config"]} | config_keys(Config)
    for today, name in ((command_flags(app), "flags"), (keys, "config_keys")):
        for owner, old in released(name).items():
            assert set(old) <= set(today[owner]), owner


@pytest.mark.parametrize("name", GOALS)
def test_a_released_journal_opens_whole_and_goes_on(tmp_path, name):
    path = Path(shutil.copy(RELEASE / f"{name}.jsonl", tmp_path))
    stored, before = records(path), path.read_bytes()
    told = [run for record in stored if record["event"] == "tell" for run in record["runs"]]
    steps = [record["step"] for record in stored if record.get("step")]
    study = Study(GOALS[name], {"a": (0.0, 1.0), "b": stats.lognorm(0.5)}, path=path)
    assert (study.seed, study.n_init, len(study.pending)) == (5, 8, 2)
    assert study.X.tolist() == [run["x"] for run in told[:10]]
    assert study.Y[:, 0].tolist() == [run["y"] for run in told[:10]]
    assert study.failures == [(tuple(told[10]["x"]), "timed out after 60 s")]
    assert [step.estimate for step in study.history] == [step["estimate"] for step in steps]
    pending, f = study.pending, Counted()
    result = study.run(f, 14)
    assert torch.equal(torch.cat(f.calls[:2]), pending)
    assert (len(f.calls), result.runs, result.failed) == (3, 14, 1)
    assert_close(result.Y[:, 0], wave(result.X))
    assert path.read_bytes().startswith(before)


def test_a_pickled_kriging_predicts_as_it_did_and_can_be_fitted_again():
    stored = unpickled("kriging")
    model, X = stored["model"], stored["X"]
    for _ in range(2):
        assert_close(model.posterior(X).mean, stored["mean"], 1e-6)
        assert_close(LogPosteriorVariance(model)(X[:, None]).exp(), stored["variance"][:, 0], 1e-5)
        model.fit().load_state_dict(stored["state_dict"])


def test_a_pickled_result_keeps_its_fields():
    emulator, minimum = unpickled("result_emulate"), unpickled("result_minimize")
    assert emulator.q2 == pytest.approx(0.990829, abs=1e-6)
    assert str(minimum).startswith("Minimum: -0.7495\n95% interval: -0.7802 to -0.7495")
    assert minimum.best_x.tolist() == pytest.approx([1, 0.155749], abs=1e-6)
    assert minimum.history[-1].successes == 10


@pytest.mark.skipif(sys.platform == "win32", reason="uses a POSIX shell")
def test_a_program_under_the_released_supervisor_is_awaited_and_collected(tmp_path):
    """The folder is that of a command killed during run 2. This test plays its supervisor."""
    home = Path(shutil.copytree(RELEASE / "program", tmp_path / "program"))
    run, control = home / "study/runs/0002", home / "study/runs/.control"
    words = ["run", str(home / "held.toml"), "--out", str(home / "study")]
    (home / "go").touch()
    with ThreadPoolExecutor(1) as pool:
        with FileLock(control / "0002.lock"):
            command = pool.submit(CliRunner().invoke, app, words)
            with pytest.raises(TimeoutError):
                command.result(3)
            (run / "stdout.txt").write_text("1 -42.5\n")
            record = json.loads((run / "run.json").read_text()) | {"status": 0, "seconds": 9.0}
            (run / "run.json").write_text(json.dumps(record))
        assert "Minimum: -42.5" in command.result().stdout
    assert (home / "started").read_text().split() == ["3", "4"]
