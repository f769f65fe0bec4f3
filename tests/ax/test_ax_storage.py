"""Clients are saved, and loaded where nothing but `seqdesign_torch.ax` has been imported."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from ax_support import KIND, RUNS, UNIT, client_with, proposed, sources, strategy

import seqdesign_torch as sd

LOAD = """
import gc, json, os, sys
gc.disable()  # this and the abrupt exit save seconds
import seqdesign_torch.ax
from ax.api.client import Client
from ax.api.configs import StorageConfig

*files, url = sys.argv[1:]
clients = [Client.load_from_json_file(file) for file in files]
clients.append(Client.load_from_database("e", StorageConfig(url=url)))
print(json.dumps([list(client.get_next_trials(1).values()) for client in clients]), flush=True)
os._exit(0)
"""


def test_a_loaded_client_proposes_as_the_unsaved_one(tmp_path):
    pytest.importorskip("sqlalchemy")
    from ax.api.configs import StorageConfig
    from ax.storage.sqa_store import db

    storage = StorageConfig(url=f"sqlite:///{tmp_path / 'live.db'}")
    db.init_engine_and_session_factory(url=storage.url, force_init=True)
    db.create_all_tables(db.get_engine())
    kinds = [{"k": "xyz"[i % 3], **run} for i, run in enumerate(RUNS[:4])]
    weather = sd.Environment(["b"], [0.2, 0.5, 0.8], [1, 1, 5])
    X_mc = {"k": list("xyzx"), "a": [0.1, 0.4, 0.6, 0.9], "b": 1 / 3}
    quantile = strategy(sd.LogQuantileVariance, X_mc=X_mc, alpha=0.5, n_init=4, surrogate=None)
    mean = strategy(sd.LogIntegratedExpectedImprovement, environment=weather, n_init=5)
    clients = [
        client_with(strategy(sd.LogPosteriorVariance), runs=[]),
        client_with(quantile, parameters=[KIND, *UNIT], runs=kinds),
        client_with(mean, parameters=[KIND, *UNIT], runs=kinds, storage=storage),
    ]
    files = [str(tmp_path / f"{i}.json") for i in range(len(clients))]
    for client, count, file in zip(clients, (1, 1, 2), files, strict=True):
        proposed(client, count)
        client.save_to_json_file(file)
    # Later releases must know these names too.
    for name in ("StartingDesignDone", "CriterionNode"):
        assert f'"seqdesign_torch.{name}"' in Path(files[-1]).read_text()
    assert '"CriterionAcquisition"' in Path(files[-1]).read_text()
    (tmp_path / "saved.db").write_bytes((tmp_path / "live.db").read_bytes())
    expected = [proposed(client) for client in clients]
    assert [sources(client)[-1] for client in clients] == ["Sobol", "BoTorch", "BoTorch"]

    command = [sys.executable, "-c", LOAD, *files[:2], f"sqlite:///{tmp_path / 'saved.db'}"]
    result = subprocess.run(
        command, capture_output=True, text=True, cwd=Path(sd.__file__).parents[1]
    )
    assert result.returncode == 0, result.stderr
    loaded = json.loads(result.stdout.splitlines()[-1])
    # Ax's JSON keeps ten decimals of each result.
    assert loaded == [[pytest.approx(point, abs=1e-5)] for (point,) in expected]


def test_without_ax_the_import_says_what_to_install():
    code = "import sys; sys.modules['ax'] = None; import seqdesign_torch.ax"
    command = [sys.executable, "-c", code]
    result = subprocess.run(
        command, capture_output=True, text=True, cwd=Path(sd.__file__).parents[1]
    )
    assert "needs Ax, which is not installed: pip install ax-platform" in result.stderr
