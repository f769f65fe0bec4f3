"""Each run of a stochastic simulator has a seed of its own, and keeps it."""

import csv
import io
import json
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import wraps

import pandas as pd
import pytest
import torch
from study_support import records
from typer.testing import CliRunner

from seqdesign_torch import Emulate, Output, Program, Simulator, Study
from seqdesign_torch.cli.main import app
from seqdesign_torch.simulators.seeds import run_seed

RANDOM = {"y": Output(stochastic=True)}


def opened(path=None, outputs=RANDOM, seed=0):
    return Study(Emulate(), {"x": (0, 1)}, outputs=outputs, seed=seed, path=path)


def echo(X, seed=None):
    return X[:, 0] if seed is None else seed


class Echo(Simulator):
    def run(self, number, row, seed):
        return seed


def test_no_two_runs_or_studies_share_seeds():
    seeds = [run_seed(study, number) for study in (0, 1) for number in range(5000)]
    assert len(set(seeds)) == len(seeds)
    assert 0 < min(seeds) < max(seeds) < 2**31


@pytest.mark.parametrize("threads", [False, True])
@pytest.mark.parametrize("kind", ["function", "simulator", "program"])
def test_a_simulator_gets_the_seed_that_is_journalled_and_exported(kind, threads, tmp_path):
    program = Program([sys.executable, "-c", "print(${x}, ${seed})"])
    f = {"function": echo, "simulator": Echo(), "program": program}[kind]
    asked = opened(tmp_path / "j")
    asked.ask(2)
    study = opened(tmp_path / "j", outputs=None)
    with ThreadPoolExecutor(2) as pool:
        result = study.run(f, 4, batch_size=2, executor=pool if threads else None, progress=False)
    seeds = dict(zip(study.numbers, study.Y[:, 0].tolist(), strict=True))
    assert asked.seeds.items() < seeds.items()
    asks = [run for x in records(tmp_path / "j") if x["event"] == "ask" for run in x["runs"]]
    assert {run["number"]: run["seed"] for run in asks} == seeds == study.seeds
    exported = csv.DictReader(io.StringIO(study.to_csv()))
    assert {int(row["run"]): int(row["seed"]) for row in exported} == seeds
    assert result.to_frame().set_index("run").seed.to_dict() == seeds


def test_only_a_stochastic_study_gives_seeds(tmp_path):
    study = opened(outputs=None)
    assert torch.equal(study.run(echo, 4, progress=False).Y, study.X)
    assert not study.seeds
    with pytest.raises(ValueError, match="a seed only if an output is declared stochastic"):
        study.run(Program(["echo", "${x}", "${seed}"], folder=tmp_path), 5)
    for f in (lambda X, seed: seed, Echo()):
        with pytest.raises(ValueError, match="f needs a seed"):
            study.run(f, 5)
    with pytest.raises(ValueError, match="no input or output can have that name"):
        Study(Emulate(), {"seed": (0, 1)}, outputs=RANDOM)


def test_a_decorator_may_supply_the_seed_of_a_study_that_has_none():
    def f(X, seed):
        return X[:, 0] + seed

    study = opened(outputs=None)
    result = study.run(wraps(f)(lambda X: f(X, 7)), 4, progress=False)
    assert torch.equal(result.Y, study.X + 7)


def test_a_resumed_study_equals_an_unbroken_one(tmp_path):
    def f(X, seed):
        return X[:, 0] + X.new_tensor(seed) / 2**31

    opened(tmp_path / "j").run(f, 16, progress=False)
    resumed, whole = (opened(path).run(f, 18, progress=False) for path in (tmp_path / "j", None))
    assert torch.equal(resumed.Y, whole.Y)
    assert resumed.interval == whole.interval


def test_a_configs_command_gets_the_seed(tmp_path):
    command = json.dumps([sys.executable, "-c", "print(${x}, ${seed})"])
    (tmp_path / "c.toml").write_text(
        'budget = 4\nseed = 0\n[goal]\nkind = "emulate"\n[inputs]\nx = { low = 0, high = 1 }\n'
        f"[outputs]\ny = {{ stochastic = true }}\n[simulator]\ncommand = {command}\n"
    )
    assert CliRunner().invoke(app, ["run", str(tmp_path / "c.toml")]).exit_code == 0
    study = opened(tmp_path / "c.study" / "journal.jsonl")
    assert dict(zip(study.numbers, study.Y[:, 0].tolist(), strict=True)) == study.seeds


def with_levels(path):
    return Study(Emulate(), {"x": {"values": [1, 2, 3]}}, outputs=RANDOM, seed=0, path=path)


def test_runs_that_must_repeat_are_spread_over_the_settings():
    assert with_levels(None).ask(30).unique(return_counts=True)[1].min() >= 8


@pytest.mark.parametrize("as_file", [False, True])
def test_a_told_seed_says_which_of_equal_runs_a_row_is(as_file, tmp_path):
    asked = with_levels(tmp_path / "j")
    x, seeds = asked.ask(9)[:, 0], list(asked.seeds.values())
    frame = pd.DataFrame({"x": x, "seed": seeds, "y": 1})
    for rows in ([8, 7, 6, 5], [5, 4, 1, 3]):  # one of them twice
        study = with_levels(tmp_path / "j")
        frame.iloc[rows].to_csv(tmp_path / "t.csv", index=False)
        study.tell_csv(tmp_path / "t.csv") if as_file else study.tell(*[frame.iloc[rows]] * 2)
    assert (study.numbers, study.pending_numbers) == ([8, 7, 6, 5, 4, 1, 3], [0, 2])


def test_flags_that_tie_by_chance_are_not_lost(tmp_path):
    X, path = [[1], [2], [3]] * 2, tmp_path / "j"
    with_levels(path).tell(X, [0, 0, 0, 0, 0, 1])
    with pytest.warns(UserWarning, match="by chance: 6. They were skipped.*repeats=True"):
        with_levels(path).tell(X, [0, 0, 0, 0, 0, 1])
    with pytest.warns(UserWarning, match="by chance: 2. They count as new"):
        with_levels(path).tell(X[:3], [1, 0, 0])
    asked = with_levels(path).ask(3)
    with_levels(path).tell(asked, [0, 0, 0])
    assert (len(with_levels(path).Y), with_levels(path).pending_numbers) == (12, [])
