"""Retracting, replacing, telling twice, and a simulator that changes."""

import pickle
import shutil
import sys

import numpy as np
import pytest
import torch
from study_support import BOX, instant_advisor, open_study, wave  # noqa: F401

from seqdesign_torch import ConflictingRunsError, Minimize, Program, Study
from seqdesign_torch.errors import InputWarning

instant = pytest.mark.usefixtures("instant_advisor")
posix = pytest.mark.skipif(sys.platform == "win32", reason="uses a POSIX shell")
OLD = np.random.default_rng(0).random((5, 2))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "journal.jsonl"


@instant
def test_a_retraction_appends_frees_the_budget_and_drops_the_steps_that_saw_the_run(path):
    study = open_study(path)
    first = study.run(wave, 8)
    study.ask(2)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="no run 10 to retract; the study has runs 0-9"):
        study.retract([5, 10])
    assert study.retract(torch.tensor([5, 9])) == [5, 9]
    assert study.retract(5) == []
    assert path.read_bytes().startswith(before)
    again = open_study(path)
    assert (again.numbers, again.pending_numbers) == ([0, 1, 2, 3, 4, 6, 7], [8])
    assert again.history == first.history[:2]
    assert again.run(wave, 9).numbers == [0, 1, 2, 3, 4, 6, 7, 8, 10]


def test_a_corrected_study_answers_as_if_there_had_been_no_typo():
    y, clean, mended = wave(torch.tensor(OLD)), open_study(), open_study()
    clean.tell(OLD, y)
    mended.tell(OLD, y * torch.tensor([1, 1, -100, 1, 1]))
    mended.retract(mended.ask().shape[0] + 4)
    mended.tell(OLD, y, replace=True)
    assert (mended.numbers, mended.history) == (clean.numbers, [])
    assert mended.result().interval == clean.result().interval


def test_runs_that_conflict_are_named_by_number():
    study = open_study()
    study.tell(OLD[[0, 1, 2, 3, 1]], [np.nan, 2, 3, 4, 5])
    with pytest.raises(ConflictingRunsError, match="retract one of the runs 1, 4"):
        study.result()
    assert pickle.loads(pickle.dumps(study.failures[0])).number == 0


@instant
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_script_that_is_run_again_adds_nothing(path, dtype):
    X = OLD[[0, 1, 1, 2]].astype(dtype)
    for budget in (6, 6, 8):
        study = open_study(path)
        study.tell(X, [1, 2, 2, np.nan])
        study.tell(X[:1], [1])
        assert study.run(wave, budget).runs == budget
        assert [len(study.X[(torch.tensor(x) == study.X).all(1)]) for x in X[:2]] == [2, 2]
    study = open_study(path)
    study.tell(X[:1], [1], repeats=True)
    assert study.numbers[-1] == 8


@instant
def test_a_script_run_again_neither_undoes_a_correction_nor_hides_an_edit(path):
    study = open_study(path)
    study.tell(OLD, [1, 2, 3, 4, 5])
    study.retract(0)
    study.tell(OLD[1:2], [20], replace=True)
    with pytest.warns(UserWarning, match="runs 0-1 as before a retraction or correction"):
        open_study(path).tell(OLD, [1, 2, 3, 4, 5])
    assert open_study(path).Y[:, 0].tolist() == [20, 3, 4, 5]
    with pytest.warns(UserWarning, match="run 4 then had other outputs"):
        open_study(path).tell(OLD[2:], [3, 4, 50])


def printing(pattern, extra=""):
    return Program(["sh", "-c", f"echo gain = ${{a}}; echo bw = ${{b}}{extra}"], pattern=pattern)


GAIN, BW = r"gain = (\S+)", r"bw = (\S+)"


@posix
@instant
def test_another_pattern_or_a_new_output_is_read_from_the_kept_folders(path):
    open_study(path).run(printing(GAIN), 5)
    result = open_study(path).run(printing(BW), 6)
    assert torch.equal(result.Y, result.X[:, 1:])
    assert ([step.successes for step in result.history], result.warnings) == ([5, 6], [])
    both = Study(Minimize(output="bw"), BOX, outputs=["gain", "bw"], path=path)
    result = both.run(printing({"bw": BW, "gain": GAIN}), 6)
    assert torch.equal(result.Y, result.X)
    assert torch.equal(Study(Minimize(output="gain"), BOX, path=path).Y, result.X)


@posix
@instant
def test_runs_that_cannot_be_read_again_are_refused(path):
    study = open_study(path)
    study.run(printing(GAIN), 3)
    study.tell([[0.5, 0.5]], [0.5])
    study.run(printing(r"gain =\s*(\S+)"), 4)  # it reads the same, so the told run stands
    before = path.read_bytes()
    with pytest.raises(ValueError, match="no folder for run 3"):
        study.run(printing("gian = (.*)"), 5)
    shutil.rmtree(path.with_name("runs") / "0001")
    with pytest.raises(ValueError, match=r"no folder for runs 1, 3.*retract"):
        study.run(printing(BW), 5)
    assert path.read_bytes() == before
    study.retract([1, 3])
    with pytest.raises(ValueError, match=r"no earlier run has y: stdout\.txt has no match"):
        study.run(printing("gian = (.*)"), 5)
    assert torch.equal(study.run(printing(BW), 3).Y, study.X[:, 1:])


@posix
@instant
@pytest.mark.parametrize("cure", [Study.accept, lambda study: study.retract(range(3))])
def test_a_changed_command_is_said_at_once_and_in_every_result_until_it_is_settled(path, cure):
    open_study(path).run(printing(GAIN), 3)
    words = r"changed at run 3 \(the command\).*runs 0-2.*retract\(range\(0, 3\)\).*accept"
    with pytest.warns(UserWarning, match=words):
        open_study(path).run(printing(GAIN, "; true"), 5)
    study = open_study(path)
    assert "changed at run 3" in study.result().warnings[0]
    cure(study)
    assert open_study(path).run(printing(GAIN, "; true"), 6).warnings == []


@posix
@instant
def test_reconciling_reads_the_folders_again_but_runs_and_writes_nothing(path):
    open_study(path).run(printing(GAIN), 3)
    before, study = path.read_bytes(), open_study(path)
    study.reconcile(wave)  # a plain function leaves no trace to compare with
    assert torch.equal(study.Y, study.X[:, :1])
    study.reconcile(printing(BW))
    assert torch.equal(study.Y, study.X[:, 1:])
    assert (study.numbers, path.read_bytes()) == ([0, 1, 2], before)
    study.ask()
    assert torch.equal(open_study(path).Y, study.Y)
    with pytest.raises(ValueError, match="f must be a function"):
        study.reconcile("solver")


@posix
@instant
def test_a_change_is_noticed_and_accepted_without_a_run(path):
    open_study(path).run(printing(GAIN), 3)
    study, changed = open_study(path), printing(GAIN, "; true")
    assert study.accept() == []
    with pytest.warns(InputWarning, match="changed at run 3"):
        study.reconcile(changed)
    assert (study.accept(), study.accept()) == ([0, 1, 2], [])
    assert open_study(path).run(changed, 4).warnings == []


@posix
@instant
def test_a_template_and_a_script_count_but_their_line_ends_and_a_log_do_not(path, tmp_path):
    def run(script, template):
        (tmp_path / "go.sh").write_text(script)
        (tmp_path / "in").write_bytes(template)
        program = Program(["sh", "go.sh", tmp_path / "log"], template="in", base=tmp_path)
        return open_study(path).run(program, 2)

    run("cat in; date >> $1", b"${a} ${b}\n")
    assert run("cat in; date >> $1", b"${a} ${b}\r\n").warnings == []
    with pytest.warns(UserWarning, match=r"\(the template in, the script go.sh\)"):
        run("cat in", b"${b} ${a}\n")


@posix
@instant
def test_five_equal_outputs_show_the_text_that_was_read(path):
    with pytest.warns(UserWarning, match="All 5 runs.*39.*'solver-39 done' in stdout.txt") as said:
        open_study(path).run(printing(None, "; echo solver-39 done"), 7)
    assert sum(each.category is InputWarning for each in said) == 1


@pytest.mark.parametrize(
    ("pattern", "words"),
    [
        (GAIN, "'bw' needs one of its own"),
        ({"gain": GAIN}, "'bw' needs one of its own"),
        ({"gain": GAIN, "bww": BW}, "Did you mean 'bw'"),
    ],
)
def test_each_output_needs_its_pattern(pattern, words):
    with pytest.raises(ValueError, match=words):
        Study(Minimize(output="bw"), BOX, outputs=["gain", "bw"]).run(printing(pattern), 6)
