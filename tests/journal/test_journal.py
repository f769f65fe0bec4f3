"""Resuming, and all that can go wrong with the file."""

import errno
import json
import math
import os
import signal

import pytest
import torch
from study_support import (
    BOX,
    Counted,
    assert_same,
    instant_advisor,  # noqa: F401
    open_study,
    records,
    wave,
)

from seqdesign_torch import Minimize, Quantile, Study
from seqdesign_torch.errors import StudyError
from seqdesign_torch.journal import file as journal

pytestmark = pytest.mark.usefixtures("instant_advisor")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "new" / "folder" / "journal.jsonl"


def patchy(X):
    return torch.where(X[:, 0] > 0.7, math.nan, wave(X))


@pytest.mark.parametrize("batch_size", [1, 3])
def test_a_journal_cut_anywhere_resumes_to_the_same_bytes(path, batch_size):
    expected = open_study(path).run(patchy, 9, batch_size=batch_size)
    assert expected.failed
    whole = path.read_bytes()
    ends = [i + 1 for i, byte in enumerate(whole) if byte == ord("\n")]
    for cut in [0, 5, *(end - back for end in ends[:-1] for back in (0, 1, 2, 30))]:
        path.write_bytes(whole[:cut])
        study = open_study(path)
        assert path.read_bytes() == whole[:cut]
        assert_same(study.run(patchy, 9, batch_size=batch_size, progress=False), expected)
        assert path.read_bytes() == whole


def test_an_interrupted_study_repeats_no_finished_run(path):
    first, second = Counted(interrupt_at=5), Counted()
    with pytest.raises(KeyboardInterrupt):
        open_study(path).run(first, 8)
    result = open_study(path).run(second, 8)
    assert torch.equal(torch.cat(first.calls + second.calls), result.X)
    assert_same(result, open_study().run(wave, 8))


def test_without_a_journal_the_object_resumes():
    study = open_study()
    with pytest.raises(KeyboardInterrupt) as caught:
        study.run(Counted(interrupt_at=5), 8)
    assert "call run on it again" in caught.value.__notes__[0]
    assert_same(study.run(wave, 8), open_study().run(wave, 8))


def test_ctrl_c_during_a_write_loses_nothing(path, monkeypatch):
    study, fsync = open_study(path), os.fsync

    def f(X):
        monkeypatch.setattr(os, "fsync", lambda fd: (fsync(fd), signal.raise_signal(signal.SIGINT)))
        return wave(X)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            study.run(f, 4)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, previous)
    monkeypatch.setattr(os, "fsync", fsync)
    assert len(study.X) == len(open_study(path).X) == 1
    assert_same(study.run(wave, 4), open_study().run(wave, 4))


def test_a_larger_budget_extends_and_the_same_one_changes_nothing(path):
    open_study(path).run(wave, 6)
    before, f = path.read_bytes(), Counted()
    open_study(path).run(f, 6)
    assert (f.calls, path.read_bytes()) == ([], before)
    assert_same(open_study(path).run(wave, 9), open_study().run(wave, 9))


def test_inherited_runs_are_issued_again_once(path):
    X = open_study(path).ask(3)
    study = open_study(path)
    assert torch.equal(study.ask(2), X[:2])
    mixed = study.ask(2)
    assert torch.equal(study.pending, torch.cat([X, mixed[1:]]))
    assert torch.equal(mixed[0], X[2])
    study = open_study(path)
    assert torch.equal(study.ask(1, reissue=False), study.pending[4:])


def test_a_fresh_seed_and_n_init_are_recorded(path):
    study = open_study(path, seed=None, n_init=7)
    study.ask()
    again = open_study(path, seed=None)
    assert (again.seed, again.n_init) == (study.seed, 7)
    assert len({open_study(seed=None).seed for _ in range(3)}) > 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"inputs": {**BOX, "b": (-2.0, 4.0)}}, "the range or distribution of b has changed"),
        ({"inputs": dict(reversed(BOX.items()))}, "different inputs"),
        ({"seed": 1}, "seed was 0 and is now 1"),
        ({"n_init": 9}, "n_init was 4 and is now 9"),
    ],
)
def test_another_study_is_refused(path, change, message):
    options = {"goal": Quantile(0.9), "inputs": BOX, "seed": 0, "path": path}
    Study(**options).ask()
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        Study(**{**options, **change})
    assert path.read_bytes() == before


def test_the_tolerance_may_change(path):
    X = Study(Quantile(0.9), BOX, path=path).ask()
    assert torch.equal(Study(Quantile(0.9, tolerance=0.1), BOX, path=path).pending, X)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda lines: lines.__setitem__(2, lines[2][:20] + b"\n"), "damaged at line 3"),
        (lambda lines: lines.__setitem__(2, lines[2].replace(b"0.", b"1.", 1)), "at line 3"),
        (lambda lines: lines.__setitem__(6, b"\xff\xfe\n"), "damaged at line 7"),
        (lambda lines: lines.insert(3, b"[]\n"), "damaged at line 4"),
        (lambda lines: lines.insert(3, lines[2]), "damaged at line 4"),
        (lambda lines: lines.pop(2), "damaged at line 3"),
        (lambda lines: lines.pop(0), "not a study's journal"),
        (
            lambda lines: lines.__setitem__(0, lines[0].replace(b'"format":3', b'"format":4')),
            "format 4.*Upgrade",
        ),
    ],
)
def test_damage_is_refused_and_left_as_it_is(path, edit, message):
    open_study(path).run(wave, 3)
    lines = path.read_bytes().splitlines(keepends=True)
    edit(lines)
    path.write_bytes(b"".join(lines))
    with pytest.raises(ValueError, match=message):
        open_study(path)
    assert path.read_bytes() == b"".join(lines)


@pytest.mark.parametrize("content", ["my notes", '{"a": 1}', "a,b,y\n1,2,3\n"])
def test_a_file_of_another_kind_is_not_taken_for_a_torn_journal(tmp_path, content):
    (tmp_path / "other").write_text(content)
    with pytest.raises(ValueError, match="not a study's journal"):
        open_study(tmp_path / "other")


def test_windows_line_ends_are_no_damage(path):
    open_study(path).run(wave, 3)
    path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
    open_study(path).run(wave, 5)
    assert_same(open_study(path).result(), open_study().run(wave, 5))


def test_unusable_paths_are_refused_before_any_run(tmp_path):
    with pytest.raises(ValueError, match="path must name a file"):
        open_study(tmp_path)
    (tmp_path / "file").touch()
    f = Counted()
    with pytest.raises(StudyError, match="cannot be locked"):
        open_study(tmp_path / "file" / "journal.jsonl").run(f, 3)
    assert not f.calls


def test_the_size_limit_holds_for_reading_and_writing(path, monkeypatch):
    study = open_study(path)
    study.ask()
    monkeypatch.setattr(journal, "MAX_JOURNAL_BYTES", path.stat().st_size)
    with pytest.raises(StudyError, match="reached its limit"):
        study.ask()
    monkeypatch.setattr(journal, "MAX_JOURNAL_BYTES", path.stat().st_size - 1)
    with pytest.raises(ValueError, match="larger than a journal may be"):
        open_study(path)


def test_every_line_is_strict_json_and_synced_before_the_study_goes_on(path, monkeypatch):
    synced, fsync = [], os.fsync
    monkeypatch.setattr(os, "fsync", lambda fd: (fsync(fd), synced.append(len(records(path)))))

    def f(X):
        assert synced[-1] == len(records(path))
        return patchy(X)

    result = open_study(path).run(f, 9)
    assert {failure.cause for failure in result.failures} == {"the output was nan"}
    assert set(synced) == set(range(1, 20))
    assert result.history[0].interval[0] == -math.inf
    for line in path.read_text().splitlines():
        json.loads(line, parse_constant=pytest.fail)


def test_opening_writes_nothing(path):
    Study(Minimize(), BOX, path=path)
    assert not path.parent.exists()


def test_a_running_study_can_be_read_but_not_written(path):
    open_study(path).run(wave, 2)

    def f(X):
        before, other = path.read_bytes(), open_study(path)
        assert torch.equal(other.pending, X)
        assert other.result().runs == 2
        for write in (other.ask, lambda: other.tell(X, [0.0]), lambda: other.run(wave, 9)):
            with pytest.raises(StudyError, match="another process is running"):
                write()
        assert path.read_bytes() == before
        return wave(X)

    assert open_study(path).run(f, 3).failures == []


@pytest.mark.parametrize("runs", [0, 2])
def test_a_study_that_is_out_of_date_may_not_write(path, runs):
    if runs:
        open_study(path).run(wave, runs)
    stale = open_study(path)
    X = open_study(path).ask()
    before = path.read_bytes()
    with pytest.raises(StudyError, match="has changed"):
        stale.tell(X, [1.0])
    assert (path.read_bytes(), len(stale.X)) == (before, runs)


@pytest.fixture
def disk(monkeypatch):
    """Setting `full` fails each sync, after the bytes have been written."""
    fsync = os.fsync

    def sync(descriptor):
        if sync.full:
            raise OSError(errno.ENOSPC, "No space left on device")
        fsync(descriptor)

    sync.full = False
    monkeypatch.setattr(os, "fsync", sync)
    return sync


def test_a_failed_write_is_taken_back_and_its_run_shown_and_kept(path, disk):
    study, f, before = open_study(path), Counted(), []

    def filling(X):
        before.append(path.read_bytes())
        disk.full = len(before) == 3
        return f(X)

    with pytest.raises(StudyError, match="No space left") as caught:
        study.run(filling, 6)
    (a, b), y = f.calls[-1][0].tolist(), wave(f.calls[-1]).item()
    assert f"a = {a!r}, b = {b!r}: y = {y!r}" in str(caught.value)
    assert path.read_bytes() == before[-1]
    disk.full = False
    study.run(f, 6)
    assert len(f.calls) == 6
    assert_same(open_study(path).result(), open_study().run(wave, 6))


def test_telling_again_after_a_failed_write_counts_once(path, disk):
    study = open_study(path)
    X = torch.cat([study.ask(2).float(), torch.zeros(1, 2)])
    disk.full = True
    for _ in range(2):
        with pytest.raises(StudyError, match="No space left"):
            study.tell(X, [1.0, math.nan, 3.0])
    disk.full = False
    study.tell(X, [1.0, math.nan, 3.0])
    saved = open_study(path)
    assert (saved.Y.tolist(), len(saved.failures), len(saved.pending)) == ([[1.0], [3.0]], 1, 0)


def test_a_run_is_not_started_unless_its_ask_was_saved(path, disk):
    study, f = open_study(path), Counted()
    disk.full = True
    with pytest.raises(StudyError, match="No space left"):
        study.run(f, 3)
    assert (f.calls, len(study.pending), path.read_bytes()) == ([], 0, b"")
