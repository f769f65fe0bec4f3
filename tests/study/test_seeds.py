"""Each run of a stochastic simulator has a seed of its own, and keeps it."""

import csv
import io
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from study_support import records

from seqdesign_torch import Emulate, Output, Program, Simulator, Study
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
    with pytest.raises(ValueError, match="no input or output can have that name"):
        Study(Emulate(), {"seed": (0, 1)}, outputs=RANDOM)


def test_a_resumed_study_equals_an_unbroken_one(tmp_path):
    def f(X, seed):
        return X[:, 0] + X.new_tensor(seed) / 2**31

    opened(tmp_path / "j").run(f, 16, progress=False)
    resumed, whole = (opened(path).run(f, 18, progress=False) for path in (tmp_path / "j", None))
    assert torch.equal(resumed.Y, whole.Y)
    assert resumed.interval == whole.interval
