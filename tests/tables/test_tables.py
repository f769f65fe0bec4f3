"""CSV as spreadsheets save it."""

import pytest

from seqdesign_torch.errors import UserError
from seqdesign_torch.tables.files import read_bytes
from seqdesign_torch.tables.sheets import read_sheet, to_csv

PLAIN = "a,b,y\n0.5,1200,-3e-05\n1.25,7,2\n"
VALUES = [[0.5, 1200, -3e-5], [1.25, 7, 2]]


@pytest.fixture
def sheet(tmp_path):
    def read(text, names=("a", "b", "y"), encoding="utf-8", **options):
        (tmp_path / "runs.csv").write_bytes(text.encode(encoding))
        return read_sheet(tmp_path / "runs.csv", names, **options)

    return read


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
def test_encodings(sheet, encoding):
    text = PLAIN.replace("a", "débit").replace("\n", "\r\n")
    assert sheet(text, ["débit", "b", "y"], encoding).values() == VALUES


@pytest.mark.parametrize("names", [("a", "b", "y"), None])
@pytest.mark.parametrize(
    "text",
    [
        PLAIN.replace(",", ";").replace(".", ","),
        PLAIN.replace(",", "\t"),
        PLAIN.replace("\n", "\r"),
        "sep=,\n" + PLAIN,
        "Runs of May, by Ann\n,,\n" + PLAIN + ",,\n\n",
        'a,b,y\n"0,5",1 200,−3E-05\n\na,b,y\n"1,25", 7 ,+2\n',
        ",a,b,y\n0,0.5,1.2D+03,-3e-05\n1,1.25,7,2",
        'a,b,y\n0.5,"1,200.0",-3e-05\n1.25,7,2',
    ],
)
def test_layouts(sheet, text, names):
    assert sheet(text, names).values() == VALUES


def test_columns_are_found_by_name(sheet):
    assert sheet('Y,note, B ,A\n3,"two\nlines",2,1\n').values() == [[1, 2, 3]]
    assert sheet("B,b\n1,2\n", ["b", "B"]).values() == [[2, 1]]


def test_a_mark_before_three_digits_needs_evidence(sheet):
    assert sheet("a;b;y\n0,5;2;1,234\n").values() == [[0.5, 2, 1.234]]
    assert sheet("a;b;y\n1;2;1.234\n1;2;0,5\n").values()[0] == [1, 2, 1234]
    assert sheet("a;b;y\n1;2;1.234\n", decimal=",").values() == [[1, 2, 1234]]
    for text in ["a;b;y\n1;2;1.234\n", "a;b;y\n0.5;2;1,234\n"]:
        with pytest.raises(UserError, match=r"line 2: y = 1.234 may be .* --decimal"):
            sheet(text).values()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("PK\x03\x04", "Save the sheet as CSV"),
        ("Title\na,b,out\n1,2,3\n", "line 2: no column is named 'y'"),
        ("a,b,y,Y\n1,2,3,4\n", "2 columns are named 'y'"),
        ("a,b,y\n1,2,3,5\n", "line 2: 4 cells under a header of 3"),
        ("a,b,y\n1,2,3\n\n1,two,3\n", "line 4: b is 'two'"),
        ("a,b,y\n1,nan,3\n", "line 2: b is 'nan'"),
        ("a,b,y\n1,1_0,3\n", "line 2: b is '1_0'"),
        ('a,b,y,note\n1,2,3,"oops\n4,5,6,\n', "line 2: a quote is never closed"),
    ],
)
def test_refusals(sheet, text, message):
    with pytest.raises(UserError, match=message):
        sheet(text).values()


def test_limits(sheet, tmp_path):
    with pytest.raises(UserError, match="limit of 1 rows"):
        sheet(PLAIN, max_rows=1)
    with pytest.raises(UserError, match="larger than the limit"):
        read_bytes(tmp_path / "runs.csv", limit=10)


def test_written_names_stay_text_and_read_back(sheet):
    names, row = ["=1+1", "-x", 'a;=b,"c"'], [-0.1, 1 / 3, 1e-300]
    text = to_csv([names, row])
    assert text.startswith('\'=1+1,\'-x,"a;=b,""c"""\n-0.1,')
    assert sheet(text, names).values() == [row]


def test_a_header_may_give_the_unit_but_not_another(sheet):
    assert sheet("A (mW),b [s],y\n1,2,3\n", units={"a": "mW", "b": "s"}).values() == [[1, 2, 3]]
    with pytest.raises(UserError, match="no column is named 'a'"):
        sheet("a (MW),b,y\n1,2,3\n", units={"a": "mW"})


@pytest.mark.parametrize("label", ["Average", "TOTAL:", "Std. dev.", "Mean of 3", "Mittelwert"])
def test_a_summary_row_is_noticed_but_a_rating_is_not(sheet, label):
    rows = f"n,a,b,y,quality\n1,1,2,3,average\n2,1,2,3,average\n{label},1,2,3,\n"
    assert sheet(rows).summaries == [(4, label)]


def test_a_negative_number_kept_as_text_is_written_as_it_came():
    assert to_csv([["-1.50", "-2e-3", "-0,5", "-1+1", "-"]]) == "-1.50,-2e-3,\"-0,5\",'-1+1,'-\n"


UNITS = {"a": "µm", "y": "mW"}


@pytest.mark.parametrize("row", ["µm,,", "[μm],-,(mW)", "in µm,kg,mW", ",1,/ mW"])
def test_a_row_of_the_right_units_is_no_run(sheet, row):
    assert sheet(f"a,b,y\n{row}\n1,2,3\n", units=UNITS).values() == [[1, 2, 3]]


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("a,b,y\nmm,,\n1,2,3", 2),
        ("a,b,y\n,1,MW\n1,2,3", 2),
        ("what,a,b,y\nunit,[mm],,\nfirst,1,2,3", 2),
        ("a,b,y\nµm,,\n1,2,3\na,b,y\nmm,,\n1,2,3", 5),
        ("a,b,y\n1,2,3\nmm,,mW\n1,2,3", 3),
    ],
)
def test_a_row_of_other_units_is_refused(sheet, text, line):
    with pytest.raises(UserError, match=f"line {line}: . is given in '(mm|MW)', but the study"):
        sheet(text, units=UNITS)


def test_a_word_among_the_runs_may_be_a_unit_but_a_comment_or_a_failure_is_not(sheet):
    with pytest.warns(UserWarning, match="line 3: a is given in 'mm'"):
        sheet("a,b,y\n1,2,3\nmm,,\n", units=UNITS)
    assert len(sheet("a,b,y\n# Monday,,\n1,1,failed\n", units=UNITS).rows) == 2


def test_units_above_the_header_are_checked_but_a_title_is_not(sheet):
    with pytest.raises(UserError, match="line 2: a is given in 'mm'"):
        sheet("Trial\nmm,,mW\na,b,y\n1,2,3", units=UNITS)
    with pytest.warns(UserWarning, match="line 1: . is given in '(mm|W)'"):
        sheet("mm,,W\na,b,y\n1,2,3", units=UNITS)
    for above in ("µm,,mW", "Results,,", "Results", "Made by,Ops,"):
        assert sheet(f"{above}\na,b,y\n1,2,3", units=UNITS).values() == [[1, 2, 3]]
