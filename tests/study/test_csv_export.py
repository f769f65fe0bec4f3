"""What a study shows of itself: its runs as CSV, and those that it could not save."""

import errno
import math
import os
from contextlib import contextmanager

import pytest
import torch
from study_support import instant_advisor, open_study, wave  # noqa: F401

from seqdesign_torch import Minimize, Study, StudyError

pytestmark = pytest.mark.usefixtures("instant_advisor")
INPUTS = {"t": {"low": 150, "high": 220, "unit": "°C"}, "run": {"value": 2}}


def oven():
    return Study(Minimize(output="cost"), INPUTS, outputs={"cost": "€", "mass": None}, seed=0)


@contextmanager
def full_disk():
    def fail(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", fail)
        yield


def test_a_whole_number_is_written_with_all_its_digits_wherever_it_is_shown():
    inputs = {"n": {"low": 0, "high": 10**7, "step": 1}, "x": (0, 1)}
    study = Study(Minimize(), inputs, seed=0)
    study.tell([[1_234_567, 0.123456789]], [1.0])
    result = study.result()
    assert "At: n = 1234567, x = 0.123457" in str(result)
    assert "at n = 1234567, x = 0.1235." in result.sentence
    assert "0,1234567,0.123456789," in study.to_csv()
    assert result.to_frame()["n"].dtype == float


def test_the_table_of_runs_is_told_back(tmp_path):
    study = oven()
    study.tell([[160, 2], [170.5, 2]], [[1 / 3, 4], [math.nan, math.nan]], causes=[None, "burnt"])
    asked = study.ask()[0, 0].item()
    assert study.to_csv().splitlines() == [
        "run_,t,run,cost,mass,status,cause",
        f"0,160,2,{1 / 3},4,ok,",
        "1,170.5,2,failed,failed,failed,burnt",
        f"2,{asked},2,,,pending,",
    ]
    file, other = tmp_path / "runs.csv", oven()
    file.write_text(study.to_csv(), encoding="utf-8")
    assert (study.tell_csv(file).skipped, other.tell_csv(file).imported) == ([0, 1], [0, 1])
    assert torch.equal(other.Y, study.Y)


@pytest.mark.parametrize("same_object", [False, True])
def test_unsaved_runs_are_rescued_as_a_file_and_count_once(tmp_path, same_object):
    path, file = tmp_path / "journal.jsonl", tmp_path / "lost.csv"
    study = open_study(path)
    X = study.ask(2)
    assert study.unsaved is None
    with full_disk(), pytest.raises(StudyError):
        study.tell(X, wave(X))
    assert "No space left" in study.unsaved.reason
    file.write_text(study.unsaved.csv)
    study = study if same_object else open_study(path)
    study.tell_csv(file)
    assert study.unsaved is None
    assert torch.equal(open_study(path).Y[:, 0], wave(X))


def test_a_file_that_could_not_be_saved_is_simply_told_again(tmp_path):
    study, file = open_study(tmp_path / "journal.jsonl"), tmp_path / "runs.csv"
    file.write_text("a,b,y\n0.5,0.5,1\n")
    with full_disk(), pytest.raises(StudyError, match=r"No space left.*Nothing was added"):
        study.tell_csv(file)
    assert (study.unsaved, study.numbers) == (None, [])
    assert study.tell_csv(file).imported == [0]


def test_a_run_that_was_saved_late_is_not_counted_again(tmp_path):
    study = open_study(tmp_path / "journal.jsonl")
    X = study.ask()
    with full_disk(), pytest.raises(StudyError):
        study.tell(X, wave(X))
    study.ask()
    study.tell(X, wave(X))
    assert study.numbers == [0]


def test_the_error_holds_whatever_a_study_could_not_keep(tmp_path):
    study = open_study(tmp_path / "journal.jsonl")
    study.tell([[0.1, 0]], [1.0])
    with full_disk():
        with pytest.raises(StudyError, match="corrections were not made"):
            study.tell([[0.1, 0], [0.2, 0]], [5.0, 2.0], replace=True)
        with pytest.raises(StudyError) as caught:
            study.tell([[0.3, 0]], [0.123456789012])
    assert "again:\n  a = 0.3, b = 0.0: y = 0.123456789012" in caught.value.__notes__[0]


def test_an_output_that_was_not_sought_is_not_listed_as_failed(tmp_path):
    study = Study(Minimize(output="u"), {"a": (0, 1)}, outputs=["u", "v"], path=tmp_path / "j")
    with full_disk(), pytest.raises(StudyError), pytest.warns(UserWarning, match="has no v"):
        study.tell([[0.5], [0.6]], {"u": [1.0, math.nan]})
    assert study.unsaved.csv == "a,u,v\n0.5,1.0,\n0.6,failed,failed\n"
