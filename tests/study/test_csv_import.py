"""How the rows of a file are matched to a study's runs."""

import math
import warnings

import pytest
from scipy import stats

from seqdesign_torch import KrigingFitter, Minimize, Study
from seqdesign_torch.errors import InputWarning, UserError
from seqdesign_torch.journal.records import ask_record

PENDING = [[0.123456789, 0.87654321], [0.31, 0.79]]
NOISY = {"model": KrigingFitter(noise_variance=None)}


@pytest.fixture
def tell(tmp_path):
    def tell(study, rows, header="a,b,y", **how):
        (tmp_path / "runs.csv").write_text(f"{header}\n{rows}")
        return study.tell_csv(tmp_path / "runs.csv", **how)

    return tell


@pytest.fixture
def warnings_of(tell):
    def warnings_of(*arguments, **how):
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always", InputWarning)
            tell(*arguments, **how)
        return [str(each.message) for each in said]

    return warnings_of


def study_with(pending=(), finished=(), a=(0, 1), **options):
    study = Study(Minimize(output=0), {"a": a, "b": (0, 1)}, **options)
    study._recorder.commit(ask_record(0, pending, None, None, []))
    for x, y in finished:
        study.tell([x], [y])
    return study


def test_rounded_rows_settle_their_runs_and_others_are_imported(tell):
    study = study_with(PENDING)
    told = tell(study, "0.1235,8.77E-01,5\n0.1236,0.877,6\n0.31,0.79,\n0.1235,0.877,5\n")
    assert study.X.tolist() == [PENDING[0], [0.1236, 0.877], PENDING[0]]
    assert (study.numbers, study.pending_numbers, told.unfinished) == ([0, 2, 3], [1], 1)
    assert (told.settled, told.imported, told.corrected, told.skipped) == ([0], [2, 3], [], [])


@pytest.mark.parametrize(
    ("pending", "row", "a"),
    [
        (PENDING[1:], "0,1,5", (0, 1)),
        ([[0.501, 0.5001], [0.502, 0.5002]], "0.50,0.50,5", (0, 1)),
        ([[1.4e-3, 0.5]], "0.00,0.5,5", stats.loguniform(1e-6, 1e6)),
    ],
    ids=["coarse", "two runs", "near only in linear units"],
)
def test_too_few_digits_are_refused_unless_exact(tell, warnings_of, pending, row, a):
    study = study_with(pending, a=a)
    with pytest.raises(UserError, match="line 2: too few digits"):
        tell(study, row)
    said = warnings_of(study, row, exact=True)
    assert ["a = 0 is outside" in remark for remark in said] == ([] if a == (0, 1) else [True])
    assert (study.numbers, len(study.pending)) == ([len(pending)], len(pending))


def test_finished_runs_are_known_even_when_rounded(tell):
    study = study_with([], [(PENDING[0], 5.4321), (PENDING[1], math.nan)])
    told = tell(study, "0.123,0.877,5.43\n0.31,0.79,FAILED\n0,1,5\n")
    assert (told.skipped, told.imported, study.X[1:].tolist()) == ([0, 1], [2], [[0, 1]])


def test_another_output_needs_noise_or_replace(tell, warnings_of, tmp_path):
    study = study_with([], [(PENDING[1], 5.0)], path=tmp_path / "journal")
    with pytest.raises(UserError, match=r"line 2: these inputs already gave 5\.0.*--replace"):
        tell(study, "0.31,0.79,6\n")
    with pytest.raises(UserError, match=r"line 3: these inputs already gave 1\.0"):
        tell(study, "0.5,0.5,1\n0.5,0.5,2\n")
    assert tell(study, "0.31,0.79,6\n", replace=True).corrected == [0]
    assert (study.numbers, study.Y.tolist()) == ([0], [[6]])
    study = Study(
        Minimize(output=0), {"a": (0, 1), "b": (0, 1)}, path=tmp_path / "journal", **NOISY
    )
    (remark,) = warnings_of(study, "0.31,0.79,7\n")
    assert "line 2: added as a repeat of run 0" in remark
    assert study.Y.tolist() == [[6], [7]]


def test_true_repeats_all_count_once(tell):
    study, rows = study_with(**NOISY), "0.5,0.5,74\n0.5,0.5,73\n0.5,0.5,74\n"
    for text, count in ((rows, 3), (rows, 3), (rows + "0.5,0.5,74\n", 4)):
        tell(study, text)
        assert len(study.X) == count


def test_replace_finds_the_one_repeat_that_changed_or_refuses(tell):
    study = study_with([], [([0.5, 0.5], y) for y in (74, 730, 75)], **NOISY)
    with pytest.raises(UserError, match="line 2: this row could replace any of runs 0-2"):
        tell(study, "0.5,0.5,73\n", replace=True)
    tell(study, "0.5,0.5,75\n0.5,0.5,73\n0.5,0.5,74\n", replace=True)
    assert study.Y[:, 0].tolist() == [74, 73, 75]


def test_a_retracted_row_stays_out_unless_it_is_asked_for(tell, warnings_of):
    study = study_with([], [([0.5, 0.5], 1)])
    study.retract(0)
    (remark,) = warnings_of(study, "0.5,0.5,1\n")
    assert ("retracted" in remark, study.numbers) == (True, [])
    tell(study, "0.5,0.5,1\n", replace=True)
    assert study.numbers == [1]


def test_failures_are_told_in_so_many_words(tell):
    study = study_with(PENDING)
    tell(study, "0.31,0.79,failed\n1,1,NaN\n0,0,-inf\n0.5,0,#N/A\n", exact=True)
    assert [failure.number for failure in study.failures] == [1, 2, 3, 4]
    assert study.failures[0].cause == "told as 'failed'"
    with pytest.raises(UserError, match=r"line 2: y is '#REF!'"):
        tell(study, "0.31,0.79,#REF!\n")


def test_outputs_may_arrive_one_at_a_time(tell):
    study = study_with(PENDING, outputs={"gain": "dB", "cost": None})
    tell(study, "0.31,0.79,,5\n", "a,b,cost,Gain (dB)")
    assert study.Y.nan_to_num(-1).tolist() == [[5, -1]]
    with pytest.warns(UserWarning, match="no column gain"):
        tell(study, "0.31,0.79,9\n", "a,b,cost")
    assert (study.numbers, study.Y.tolist()) == ([1], [[5, 9]])


@pytest.mark.parametrize("exact", [False, True])
def test_replace_takes_a_correction_however_small(warnings_of, exact):
    study = study_with([], [(PENDING[1], 249.6), ([0.5, 0.5], 1 / 3)])
    said = warnings_of(
        study, "0.31,0.79,250\n0.5,0.5,0.333333333333333\n", replace=True, exact=exact
    )
    assert study.Y[:, 0].tolist() == [250, 1 / 3]
    assert ["250.0 replaces 249.6" in remark for remark in said] == ([] if exact else [True])


def test_replace_keeps_the_digits_of_a_rounded_row_and_says_so(warnings_of):
    study = study_with([], [(PENDING[0], [249.6, 5])], outputs=["y", "z"])
    (remark,) = warnings_of(study, "0.123,0.877,250,6\n", "a,b,y,z", replace=True)
    assert study.Y.tolist() == [[249.6, 6]]
    assert "line 2: run 0 keeps y = 249.6" in remark
    assert not warnings_of(study, "0.123,0.877,250.0,6\n", "a,b,y,z", replace=True)
    assert study.Y.tolist() == [[250, 6]]


def test_the_unit_of_a_renamed_output_is_checked(tell):
    study = study_with(outputs={"force": "N"})
    with pytest.raises(UserError, match="line 2: F is given in 'kN'"):
        tell(study, ",,kN\n0.5,0.5,1\n", "a,b,F", column="F")


def test_a_row_that_may_be_a_pending_repeat_says_how_to_settle_it(warnings_of):
    study = Study(Minimize(), {"a": {"low": 1, "high": 3, "step": 1}}, seed=0)
    study.tell([[1], [2], [3]], [1, 2, 3])
    with pytest.warns(UserWarning, match="repeat"):
        row = "{0},{0}\n".format(study.ask().item())
    (remark,) = warnings_of(study, row, "a,y")
    assert "run 3 is pending at these inputs" in remark
    assert not warnings_of(study, 2 * row, "a,y")
    assert (len(study.X), len(study.pending)) == (4, 0)


def test_noise_is_each_outputs_own(tell, warnings_of):
    options = {"outputs": ["y", "z"], "model": {"y": NOISY["model"]}}
    study = study_with([], [([0.5, 0.5], [1, 2])], **options)
    with pytest.raises(UserError, match=r"already gave 2\.0, not 3\.0, for z.*KrigingFitter"):
        tell(study, "0.5,0.5,1,3\n", "a,b,y,z")
    warnings_of(study, "0.5,0.5,4,2\n", "a,b,y,z")
    assert study.Y.tolist() == [[1, 2], [4, 2]]


def test_likely_typos_draw_warnings_but_no_flood(warnings_of):
    rows = "".join(f"0.{i},0.5,{y}\n" for i, y in enumerate([1, 2, 3, 2, 1, 900]))
    (said,) = warnings_of(study_with(), rows)
    assert "Run 5 was told with y = 900" in said
    said = warnings_of(study_with(), "".join(f"1.{i + 10},0.5,{i}\n" for i in range(13)))
    assert (len(said), said[-1]) == (11, "and 3 more like these.")


def test_wrong_arguments_are_named(tell, tmp_path):
    study = study_with()
    for how in ({"decimal": ";"}, {"column": 2}):
        with pytest.raises(ValueError, match=f"^{next(iter(how))}"):
            tell(study, "0.5,0.5,1\n", **how)
    with pytest.raises(ValueError, match="path must be the name of a CSV file"):
        study.tell_csv([[0.5, 0.5, 1]])
    with pytest.raises(ValueError, match="Cannot read"):
        study.tell_csv(str(tmp_path / "absent.csv"))
