"""A journal goes on with other inputs, if that is asked for."""

import shutil
from pathlib import Path

import pytest
import torch
from scipy import stats
from study_support import records

from seqdesign_torch import Emulate, Minimize, Study
from seqdesign_torch.errors import InputWarning

DATA = Path(__file__).parents[1] / "data"
BEFORE = {"a": (0, 1), "metal": {"values": ["steel", "tin"]}}
AFTER = {
    "gap": {"low": 0, "high": 1e-3, "earlier": 5e-4},
    "metal": {"values": ["zinc", "tin", "steel"]},
    "a": (0, 2),
}


def cost(a, metal, gap):
    return (a - 1.4) ** 2 + {"steel": 1, "tin": 2, "zinc": 0}[metal] + (1e3 * gap - 0.2) ** 2


def before(X):
    return [cost(a, BEFORE["metal"]["values"][int(k)], 5e-4) for a, k in X.tolist()]


def after(X):
    return [cost(a, AFTER["metal"]["values"][int(k)], gap) for gap, k, a in X.tolist()]


def opened(path, inputs, **options):
    return Study(Minimize(), inputs, path=path, seed=0, **options)


def amended(path, inputs, words="amended", **options):
    with pytest.warns(InputWarning, match=words):
        return opened(path, inputs, amend=True, **options)


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    path = tmp_path_factory.mktemp("amend") / "journal.jsonl"
    opened(path, BEFORE).run(before, 8, progress=False)
    return path.read_bytes()


@pytest.fixture
def path(first, tmp_path):
    (tmp_path / "journal.jsonl").write_bytes(first)
    return tmp_path / "journal.jsonl"


def test_a_new_range_category_and_input_all_at_once(path, first):
    words = (
        r"metal were steel, tin, and are now zinc.*was 0 to 1, and is now 0 to 2.*gap was 0.0005"
    )
    study = amended(path, AFTER, words)
    assert path.read_bytes() == first
    assert after(study.X) == study.Y[:, 0].tolist()
    result = study.run(after, 30, progress=False)
    assert result.best["metal"] == "zinc"
    assert result.estimate < 1e-3
    assert path.read_bytes().startswith(first)
    for amend in (False, True):
        assert torch.equal(opened(path, AFTER, amend=amend).X, study.X)
    assert [line["event"] for line in records(path)].count("amend") == 1


@pytest.mark.parametrize(
    ("inputs", "constraints", "words"),
    [
        (BEFORE | {"a": stats.beta(2, 2)}, [], "the range or distribution of a has changed"),
        (BEFORE | {"metal": {"values": ["tin", "steel"]}}, [], "the categories of metal were"),
        (BEFORE | {"b": {"value": 3}}, [], "names was"),
        (BEFORE, ["a <= 0.5"], "the constraint a<=0.5 is new"),
        (BEFORE, [lambda X: X[:, 0] - 0.5], "the constraint given as a function is new"),
    ],
)
def test_without_it_each_change_is_refused_and_the_cure_named(path, inputs, constraints, words):
    with pytest.raises(ValueError, match=f"{words}.*amend=True, or --amend"):
        opened(path, inputs, constraints=constraints)
    study = amended(path, inputs, words, constraints=constraints)
    study.ask()
    assert len(opened(path, inputs, constraints=constraints).X) == 8


def test_a_changed_function_is_noticed(tmp_path):
    opened(tmp_path / "j", BEFORE, constraints=[lambda X: X[:, 0] - 0.5]).ask()
    assert len(opened(tmp_path / "j", BEFORE, constraints=[lambda Z: Z[:, 0] - 0.5]).pending) == 1
    with pytest.raises(ValueError, match="given as a function has changed"):
        opened(tmp_path / "j", BEFORE, constraints=[lambda X: X[:, 0] - 0.501])


@pytest.mark.parametrize(
    ("inputs", "words"),
    [
        ({"a": (0, 1), "b": (0, 1)}, "cannot drop or rename the input metal"),
        (BEFORE | {"b": (0, 1)}, "new input b had in the earlier runs.*'earlier'"),
        (BEFORE | {"metal": {"values": ["steel", "zinc"]}}, "no value 'tin'.*a weight of 0"),
    ],
)
def test_what_would_lose_a_run_is_refused(path, first, inputs, words):
    with pytest.raises(ValueError, match=words):
        opened(path, inputs, amend=True)
    assert path.read_bytes() == first


@pytest.mark.parametrize("earlier", [["a <= 1"], ["a + b <= 1.5"]])
def test_a_tolerance_is_not_met_on_what_the_earlier_inputs_allowed(earlier, tmp_path):
    def f(X):
        return X[:, 0] + X[:, 1] + 3 * (X[:, 0] - 1.5).relu() ** 3

    goal, inputs = Emulate(tolerance=0.02), {"a": (0, 3), "b": (0, 1)}
    Study(goal, inputs, constraints=earlier, path=tmp_path / "j", seed=0).run(f, 40, progress=False)
    with pytest.warns(InputWarning, match="amended"):
        study = Study(goal, inputs, path=tmp_path / "j", amend=True)
    assert "of cases lie far beyond every run in a" in " ".join(study.result().warnings)
    result, X = study.run(f, 40, progress=False), torch.tensor([[2.0, 0.5], [2.8, 0.5]]).double()
    assert result.predict(X).mean.tolist() == pytest.approx(f(X).tolist(), abs=0.1)


def test_a_pending_run_that_is_ruled_out_is_not_issued_but_may_be_told(tmp_path):
    X = opened(tmp_path / "j", BEFORE).ask(6)
    study = amended(tmp_path / "j", BEFORE, "not pending: runs", constraints=["a <= 0.5"])
    assert torch.equal(study.pending, X[X[:, 0] <= 0.5])
    assert (study.ask(5)[:, 0] <= 0.5).all()
    with pytest.warns(InputWarning, match="break a <= 0.5"):
        study.tell(X, before(X))
    assert len(study.X) == 6


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])
def test_a_released_journal_is_amended_and_survives_a_cut_anywhere(release, tmp_path):
    path = Path(shutil.copy(DATA / f"release_{release}/minimize.jsonl", tmp_path))
    old, lines = path.read_bytes(), records(path)
    told = {run["number"]: run["x"] for x in lines if x["event"] == "tell" for run in x["runs"]}
    gone = [number for x in lines if x["event"] == "retract" for number in x["numbers"]]
    dismissed = [i for i, x in enumerate(lines) if x["event"] == "dismiss"]
    for line in lines[: max(dismissed, default=0)]:
        gone += [run["number"] for run in line.get("runs", ())]
    finished = [x for number, x in told.items() if number not in gone]
    inputs = dict.fromkeys(lines[0]["names"], (-20, 20)) | {"new": {"value": 4}}
    goal = Minimize(output="u" if release == "0.2.0" else None)
    with pytest.warns(InputWarning, match="amended"):
        study = Study(goal, inputs, path=path, amend=True)
    study.retract(study.numbers[0])
    whole = path.read_bytes()
    assert [line["event"] for line in records(path)[len(lines) :]][:2] == ["upgrade", "amend"]
    for end in range(len(old), whole.index(b'"checksum', whole.index(b'"amend"')), 41):
        path.write_bytes(whole[:end])
        with pytest.warns(InputWarning, match="amended"):
            again = Study(goal, inputs, path=path, amend=True)
        rows = [*again.X.tolist(), *(list(failure.x) for failure in again.failures)]
        assert sorted(rows) == sorted([*x, 4] for x in finished)
