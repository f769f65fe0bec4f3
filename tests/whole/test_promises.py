"""What was written against a release, or stored with it, still works. Its files never change."""

import json
import pickle
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import pandas as pd
import pytest
import release_support
import torch
from filelock import FileLock
from interface_support import all_config_keys, command_flags, public_signatures
from math_support import assert_close, double
from release_support import contents, examples, two_outputs
from scipy import stats
from study_support import Counted, load_rows, records, wave
from typer.testing import CliRunner

from seqdesign_torch import (
    Emulate,
    Environment,
    GaussianCopula,
    KrigingFitter,
    Limit,
    LogPosteriorVariance,
    Maximize,
    Minimize,
    Quantile,
    Study,
    legacy,
)
from seqdesign_torch.cli.main import app
from seqdesign_torch.errors import InputWarning
from seqdesign_torch.models.needs import FitOptions
from seqdesign_torch.models.sentinels import Sentinel

FIRST, SECOND = (Path(__file__).parents[1] / "data" / f"release_{x}" for x in ("0.1.0", "0.2.0"))
FIRST_INPUTS = {"a": (0.0, 1.0), "b": stats.lognorm(0.5)}
GOALS = {
    "quantile": Quantile(0.9),
    "minimize": Minimize(),
    "maximize": Maximize(),
    "mean_response": Minimize(Environment(["b"], [0.5, 1, 2], [1, 2, 1])),
    "mean_over_a_law": Minimize(Environment.independent({"b": stats.loguniform(0.1, 3)})),
    "emulate": Emulate(criterion="es_loo"),
}


# Arguments whose place has gone to a new name. They are still taken, there and by name.
SUPERSEDED = {"KrigingFitter.least_runs": "dim", "KrigingFitter.refit": "quantiles"}
each_release = pytest.mark.parametrize("release", [FIRST, SECOND], ids=lambda path: path.name)


def released(release, name):
    """A table; that of signatures is in two files for the first release."""
    files = sorted(release.glob(f"*{name}.json"))
    assert files
    return {key: x for file in files for key, x in json.loads(file.read_text()).items()}


def unpickled(name, release=FIRST):
    return pickle.loads((release / f"{name}.pickle").read_bytes())


@each_release
def test_every_released_call_still_binds_alike(release):
    today = public_signatures()
    for name, old in released(release, "signatures").items():
        new = {p[0]: p for p in today[name]}
        for place, (argument, kind, default) in enumerate(old):
            assert argument in new, name
            assert default in (None, new[argument][2]), name
            if SUPERSEDED.get(name.partition(".")[2]) == argument:
                assert today[name][place][1] == kind, name
            else:
                assert new[argument][1] == kind, name
                assert not kind.startswith("POSITIONAL") or today[name][place][0] == argument, name
        added = [p for p in new.values() if p[0] not in [argument for argument, *_ in old]]
        assert [p for p in added if p[2] is None and "VAR_" not in p[1]] == [], name


def test_every_released_attribute_remains():
    today = examples()
    for release in (FIRST, SECOND):
        for name, old in released(release, "attributes").items():
            assert [member for member in old if not has(today[name], member)] == [], name


def has(instance, member):
    # The class first, since a property may take long or refuse.
    return hasattr(type(instance), member) or hasattr(instance, member)


def test_the_fitter_takes_the_calls_of_both_releases():
    distribution = stats.lognorm(2.0)
    sample = torch.tensor(distribution.ppf(stats.qmc.Sobol(2, seed=0).random(1024)))
    quantiles = sample.quantile(sample.new_tensor([0.05, 0.5, 0.95]), dim=0)
    fitter, X = KrigingFitter(trend="linear"), sample[:16]
    assert {fitter.least_runs(x) for x in (2, sample)} == {5}
    assert fitter.least_runs(dim=2) == fitter.least_runs(sample=sample) == 5
    Y = X.log().sum(1, keepdim=True).tanh()
    model, memory = fitter.refit(X, Y, sample=sample, last=None)
    assert memory["input_scale"] == "own"
    for twin, _ in (
        fitter.refit(X, Y, quantiles=quantiles, last=None),
        fitter.refit(X, Y, quantiles, None, thorough=True),
    ):
        assert_close(twin.posterior(sample[16:24]).mean, model.posterior(sample[16:24]).mean, 1e-3)


@each_release
def test_every_released_flag_and_key_remains(release):
    for today, name in ((command_flags(app), "flags"), (all_config_keys(), "config_keys")):
        for owner, old in released(release, name).items():
            assert set(old) <= set(today[owner]), owner


@pytest.mark.parametrize("name", release_support.GOALS)
def test_a_journal_of_format_2_opens_whole_and_goes_on(tmp_path, name):
    path = Path(shutil.copy(SECOND / f"{name}.jsonl", tmp_path))
    before, study = path.read_bytes(), release_support.open_study(name, path)
    assert contents(study) == released(SECOND, "studies")[name]
    assert path.read_bytes() == before
    pending = study.pending.tolist()
    with pytest.warns(InputWarning, match="simulator changed.* uses runs 5-6, 8-16 from before"):
        result = study.run(two_outputs, 16, progress=False)
    assert (result.runs, result.X[-3:-1].tolist()) == (16, pending)
    # So the correction holds, and the wrong value that it replaced is gone.
    assert_close(result.Y[:, 0], two_outputs(result.X)["u"])
    assert path.read_bytes().startswith(before)


def test_an_upgraded_journal_opens_whole(tmp_path):
    path = shutil.copy(SECOND / "upgraded.jsonl", tmp_path)
    study = Study(Minimize(output="u"), FIRST_INPUTS, path=path)
    assert contents(study) == released(SECOND, "studies")["upgraded"]


def test_a_journal_that_knew_no_names_for_a_table_of_named_tuples_opens(tmp_path):
    rows = list(pd.DataFrame({"a": range(9), "b": [3, 1, 2] * 3}).itertuples(index=False))
    asked = Study(Minimize(), [tuple(row) for row in rows], path=tmp_path / "j").ask(2)
    assert torch.equal(Study(Minimize(), rows, path=tmp_path / "j").pending, asked)


def test_released_replications_are_found_finished(tmp_path):
    home = Path(shutil.copytree(SECOND / "replications", tmp_path / "home"))
    (row,) = load_rows(home / "r.toml", home / "study")
    assert (row["runs"], row["estimate"]) == (7, pytest.approx(18.1662, abs=1e-4))


@pytest.mark.parametrize("name", GOALS)
def test_a_journal_of_format_1_opens_whole_and_goes_on(tmp_path, name):
    path = Path(shutil.copy(FIRST / f"{name}.jsonl", tmp_path))
    stored, before = records(path), path.read_bytes()
    told = [run for record in stored if record["event"] == "tell" for run in record["runs"]]
    steps = [record["step"] for record in stored if record.get("step")]
    study = Study(GOALS[name], FIRST_INPUTS, path=path)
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


@each_release
def test_each_pickled_kernel_predicts_as_it_did_and_is_fitted_alike(release):
    data = unpickled("kernels", release)
    for name, stored in data["models"].items():
        model = pickle.loads(pickle.dumps(stored["model"]))
        for _ in range(2):
            assert_close(model.posterior(data["new"]).mean, stored["mean"], 1e-6)
            assert_close(model.posterior(data["new"]).variance, stored["variance"], 1e-5)
            assert model.fit().loss == pytest.approx(stored["loss"], abs=0.01), name
            model.load_state_dict(stored["state_dict"])


def test_a_pickled_fitter_goes_on_from_the_memory_of_a_rotated_model():
    data, options = unpickled("kernels", SECOND), FitOptions(may_rotate=True)
    last = data["memory"]
    model, memory = data["fitter"].refit(data["X"], data["Y"], data["sample"], last, hints=options)
    assert memory | {"start": last["start"]} == last
    assert memory["start"].keys() == last["start"].keys()
    assert_close(model.posterior(data["new"]).mean, data["models"]["rotated"]["mean"], 1e-3)


def test_a_model_of_the_first_release_can_be_pickled_again():
    stored = unpickled("kriging")
    assert "Unskew" in str(stored["model"].warp)
    twin = pickle.loads(pickle.dumps(stored["model"]))
    assert_close(twin.posterior(stored["X"]).mean, stored["mean"], 1e-6)


@pytest.mark.parametrize("path", legacy._RENAMED)
def test_every_old_path_leads_to_a_class(path):
    module, _, name = f"seqdesign_torch.{path}".rpartition(".")
    assert isinstance(getattr(import_module(module), name), type)
    assert not hasattr(import_module(module), "NeverReleased")


@each_release
def test_every_released_name_is_found_where_a_pickle_looks_for_it(release):
    for module, names in released(release, "modules").items():
        assert [getattr(import_module(module), name).__name__ for name in names] == names


def test_old_paths_open_before_anything_else_is_imported():
    script = "import pickle, sys; pickle.load(open(sys.argv[1], 'rb'))"
    command = [sys.executable, "-c", script, SECOND / "kernels.pickle"]
    subprocess.run(command, check=True, cwd=Path(legacy.__file__).parents[1])


def test_a_pickled_result_keeps_its_fields():
    emulator, minimum = unpickled("result_emulate"), unpickled("result_minimize")
    assert emulator.q2 == pytest.approx(0.990829, abs=1e-6)
    assert str(minimum).startswith("Minimum: -0.7495\n95% interval: -0.7802 to -0.7495")
    assert minimum.best_x.tolist() == pytest.approx([1, 0.155749], abs=1e-6)
    assert minimum.history[-1].successes == 10


def test_a_pickled_kriging_on_logarithmic_scales_predicts_as_it_did():
    stored = unpickled("kriging", SECOND)
    model, X = stored["model"], stored["X"]
    for _ in range(2):
        assert_close(model.posterior(X).mean, stored["mean"], 1e-6)
        assert_close(model.posterior(X).variance, stored["variance"], 1e-5)
        model.fit().load_state_dict(stored["state_dict"])


@pytest.mark.parametrize("name", release_support.GOALS)
def test_a_pickled_result_of_each_goal_still_speaks_and_predicts(name):
    stored = unpickled("results", SECOND)
    X, (result, text, mean) = stored["X"], stored["goals"][name].values()
    assert str(result) == text
    assert_close(result.predict(X).mean, mean, 1e-6)
    for output, truth in two_outputs(X).items():  # the goal may not have needed it
        assert_close(result.predict(X, output).mean, truth, 0.05)
    assert result.to_frame()[["u", "v"]].to_numpy().tolist() == result.Y.tolist()


@pytest.mark.skipif(sys.platform == "win32", reason="uses a POSIX shell")
@each_release
def test_a_program_under_the_released_supervisor_is_awaited_and_collected(tmp_path, release):
    """The folder is that of a command killed during run 2. This test plays its supervisor."""
    home = Path(shutil.copytree(release / "program", tmp_path / "program"))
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


def test_a_pickled_result_keeps_its_regions_of_sentinels_and_crashes():
    stored = unpickled("rough_result", SECOND)
    for result in (stored["result"], pickle.loads(pickle.dumps(stored["result"]))):
        found = result.predict(stored["X"])
        assert str(result) == stored["text"]
        assert_close(found.mean, stored["mean"], 1e-6)
        assert found.mean[0] == 1e10
        assert found.outside.tolist() == stored["outside"].tolist() == [False, False, True]


@each_release
def test_pickled_criteria_and_their_state_dicts_open(release):
    for criterion, state, X, with_pending, without in unpickled("criteria", release):
        # J^prob's quadrature is good to 1e-6, and 0.1.0 had another rule.
        assert_close(criterion(X), with_pending, 1e-6, 1e-6)
        criterion.set_X_pending(None)
        criterion.load_state_dict(state)
        assert_close(criterion(X), without, 1e-6, 1e-6)


def test_the_released_members_of_goals_say_what_they_did():
    limited = Minimize(output="f", subject_to=[Limit("g", high=2), Limit("h", high=0)])
    y, far = torch.ones(3, 1), Quantile(1e-6)
    assert [limited.origins(i, -y / 2) for i in range(3)] == [[0], [], [-1, 1]]
    assert (far.seeks_tail, Quantile(0.5).seeks_tail, Emulate().judged_by_rmse) == (
        True,
        False,
        True,
    )
    assert (far.estimates_output, Emulate().estimates_output) == (True, False)
    high = Sentinel(1.0, torch.tensor([True, False]), 1e10, 1e10)
    assert (limited.sets_apart(high), Maximize().sets_apart(high)) == (True, False)
    assert "left out" in far.doubt_from_cliff(high)
    assert "face value" in Maximize().doubt_from_cliff(high)
    assert "biased" in far.doubt_from_failures()
    copula = GaussianCopula({"a": {"low": 0, "high": 1, "step": 0.5}, "b": (0, 1)}, torch.eye(2))
    assert far.on(copula) == (far, copula)
    assert copula.snapped(double([[0.6, 0.6]])).tolist() == [[0.5, 0.6]]


def test_a_subclass_of_a_goal_is_heeded_or_told_that_it_is_not():
    class Marked(Minimize):
        def conclude(self, state):
            answer = super().conclude(state)
            return replace(answer, details={**answer.details, "mark": 7})

    assert Study(Marked(), FIRST_INPUTS, seed=0).run(wave, 7, progress=False).mark == 7
    with pytest.warns(InputWarning, match="overrides seeks_tail"):
        type("Wide", (Minimize,), {"seeks_tail": True})


def test_the_released_key_for_an_inputs_distribution_opens_the_same_journal(tmp_path):
    old, new = ({"a": {key: stats.norm(), "step": 0.1}} for key in ("law", "distribution"))
    asked = Study(Minimize(), old, path=tmp_path / "j").ask(2)
    assert torch.equal(Study(Minimize(), new, path=tmp_path / "j").pending, asked)
