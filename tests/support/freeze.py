"""Writes what a release must be held to: `python tests/support/freeze.py tests/data/release_X`.

Run it once, with that release's package first on PYTHONPATH. It needs a POSIX shell and awk.
"""

import json
import os
import pickle
import shutil
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import suppress
from pathlib import Path

import torch
from interface_support import (
    all_config_keys,
    attributes,
    command_flags,
    public_modules,
    public_signatures,
)
from release_support import GOALS, contents, examples, open_study, results, two_outputs
from scipy import stats

import seqdesign_torch as sd
from seqdesign_torch.cli.main import app

DATA = Path(__file__).resolve().parents[1] / "data"
COMMAND = [sys.executable, "-m", "seqdesign_torch"]
SOLVER = """awk -v a=${a} -v b=${b} -v n=${n} \\
    'BEGIN { printf "u %.17g v %.17g\\n", (a - 0.3)^2 + b + n / 2, 1 + a * b + n }'
"""
REPLICATIONS = """budget = 7
n_init = 6
goal = { kind = "minimize" }
simulator = { problem = "branin" }
replications = { seeds = 1 }
"""


def save(path, table):
    """An entry to a line."""
    lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in table.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def journal(name, work):
    """A study that has been through all that a user can do to one."""

    def run(script, budget):
        (work / "solver.sh").write_text(script)
        patterns = {"u": r"u (\S+)", "v": r"v (\S+)"}
        program = sd.Program(["sh", "solver.sh"], template="solver.sh", pattern=patterns, base=work)
        study.run(program, budget, progress=False)

    path = work / f"{name}.jsonl"
    # It starts out on another question, unless that is its own.
    study = open_study("emulate", path, seed=5, n_init=8)
    with suppress(sd.StudyError):
        run("exit 1 # ${a} ${b} ${n}", 8)
    run(SOLVER, 9)
    study = open_study(name, path)
    run(f"{SOLVER}# second version", 10)
    study.accept()
    X = torch.tensor([[0.25, 1.0, 2], [0.5, 0.75, 3], [0.75, 1.5, 1]], dtype=torch.float64)
    study.tell(X, [[25.0, 3.25], [2.29, torch.nan], [torch.nan] * 2], causes=[None, "no v", "hung"])
    study.tell(X[:1], two_outputs(X[:1]), replace=True)
    study.retract(study.numbers[2])
    run(f"{SOLVER}# third version", 13)
    study.ask(2)
    return path


def upgraded(work):
    """A journal of the first release, whose output was then named, and joined by another."""
    path = Path(shutil.copy(DATA / "release_0.1.0/minimize.jsonl", work / "upgraded.jsonl"))
    inputs = {"a": (0.0, 1.0), "b": stats.lognorm(0.5)}
    sd.Study(sd.Minimize(), inputs, outputs=["u"], path=path).retract(0)
    study = sd.Study(sd.Minimize(output="u"), inputs, outputs=["u", "v"], path=path)
    study.tell(study.X[:1], {"v": [7.0]})
    return path, contents(study)


def pickles(out):
    found = results()
    X = found["emulate"].X[:3] * 0.99
    stored = {
        name: {"result": result, "text": str(result), "mean": result.predict(X).mean}
        for name, result in found.items()
    }
    (out / "results.pickle").write_bytes(pickle.dumps({"X": X, "goals": stored}))
    fitter = sd.KrigingFitter(input_scale="log", output_scale="log", noise_variance=1e-4)
    model = fitter(found["emulate"].X, found["emulate"].Y[:, 0])
    posterior = model.posterior(X)
    stored = {"model": model, "state_dict": model.state_dict(), "X": X}
    stored |= {"mean": posterior.mean.detach(), "variance": posterior.variance.detach()}
    (out / "kriging.pickle").write_bytes(pickle.dumps(stored))


def killed_program(out, work):
    """The folder of a command that is killed during run 2."""
    home = work / "program"
    shutil.copytree(DATA / "release_0.1.0/program", home, ignore=shutil.ignore_patterns("study"))
    with subprocess.Popen([*COMMAND, "run", "held.toml", "--out", "study"], cwd=home) as command:
        while not (home / "started").exists() or "2" not in (home / "started").read_text():
            time.sleep(0.1)
        os.kill(command.pid, signal.SIGKILL)
    left_out = shutil.ignore_patterns("started", "*.lock", ".control", "0000", "0001")
    shutil.copytree(home, out / "program", ignore=left_out)
    (home / "go").touch()
    time.sleep(2)


def replications(out, work):
    home = work / "replications"
    home.mkdir()
    (home / "r.toml").write_text(REPLICATIONS)
    subprocess.run([*COMMAND, "run", "r.toml", "--out", "study"], cwd=home, check=True)
    left_out = shutil.ignore_patterns("*.lock", "*.html", "*.png", "*.csv")
    shutil.copytree(home, out / "replications", ignore=left_out)


def main(out):
    out.mkdir()
    save(out / "signatures.json", public_signatures())
    save(out / "attributes.json", {name: attributes(x) for name, x in examples().items()})
    save(out / "modules.json", public_modules())
    save(out / "flags.json", command_flags(app))
    save(out / "config_keys.json", all_config_keys())
    pickles(out)
    with tempfile.TemporaryDirectory() as folder:
        work = Path(folder)
        path, shown = upgraded(work)
        shutil.copy(path, out)
        studies = {"upgraded": shown}
        for name in GOALS:
            study = open_study(name, shutil.copy(journal(name, work), out))
            studies[name] = contents(study)
        save(out / "studies.json", studies)
        killed_program(out, work)
        replications(out, work)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    main(Path(sys.argv[1]).resolve())
