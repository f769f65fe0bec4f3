"""Nothing becomes a number in a unit that the user did not choose."""

import datetime

import numpy as np
import pandas as pd
import pytest
import torch
from study_support import instant_advisor, open_study  # noqa: F401

from seqdesign_torch import Environment, Kriging, Limit, Minimize, Simulator, Study
from seqdesign_torch.numerics.arrays import as_array

SECONDS = np.array([10, 20, "NaT"], "timedelta64[s]")
DAYS = np.array(["2020-01-01", "2020-03-01", "NaT"], "datetime64[ns]")
SHORT = np.timedelta64(5, "ns")  # which float() takes for 5
FORMS = {
    "array": lambda x: x,
    "one": lambda x: x[0],
    "list": list,
    "among numbers": lambda x: [1.0, x[0]],
    "masked": lambda x: np.ma.masked_array(x, [0, 1, 0]),
    "series": pd.Series,
    "index": pd.Index,
    "categories": pd.Categorical,
    "pandas' own": lambda x: pd.Series(x).tolist(),
    "frame": lambda x: pd.DataFrame({"a": 1.0, "t": x}),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize(("values", "word"), [(SECONDS, "durations"), (DAYS, "dates")])
def test_times_are_refused_with_the_cure(form, values, word):
    with pytest.raises(ValueError, match=f"Y holds {word}.*timedelta64"):
        as_array(form(values), "Y")


@pytest.mark.parametrize(
    "value",
    [
        *(datetime.timedelta(1), datetime.date(2020, 1, 1), pd.Series(DAYS).dt.tz_localize("UTC")),
        *(1j, np.array([1, 1j]), torch.tensor([1j])),
    ],
    ids=repr,
)
def test_so_are_other_times_and_imaginary_parts(value):
    with pytest.raises(ValueError, match="Y holds"):
        as_array(value, "Y")


def test_a_missing_time_is_missing_and_a_real_complex_number_is_real():
    given = [1, SECONDS[2], DAYS[2], pd.NaT, 2 + 0j]
    np.testing.assert_array_equal(as_array(given, "Y"), [1, np.nan, np.nan, np.nan, 2])


class Timed(Simulator):
    def run(self, number, row):
        return SHORT


@pytest.mark.usefixtures("instant_advisor")
@pytest.mark.parametrize(
    "call",
    [
        lambda: open_study().tell(np.zeros((3, 2)), pd.Series(SECONDS)),
        lambda: open_study().tell({"a": DAYS, "b": 0}, [1, 2, 3]),
        lambda: open_study().run(lambda X: SECONDS[:1], 5),
        lambda: open_study().run(Timed(), 5),
        lambda: Study(Minimize(), {"t": (SHORT, 2 * SHORT)}),
        lambda: Study(Minimize(), {"t": {"low": 0, "high": 10, "step": SHORT}}),
        lambda: Study(Minimize(), pd.DataFrame({"t": DAYS, "a": [1, 2, 3]})),
        lambda: Environment(["t"], SECONDS[:2]),
        lambda: Limit(high=SHORT),
        lambda: Kriging(torch.eye(3), torch.tensor([1, 2, 1j])),
    ],
)
def test_every_way_in_refuses_them(call):
    with pytest.raises(ValueError, match=r"holds (durations|dates|complex)|timedelta64"):
        call()


@pytest.mark.usefixtures("instant_advisor")
def test_a_column_of_times_that_is_not_needed_does_no_harm():
    study, frame = open_study(), pd.DataFrame({"when": DAYS, "a": 0.5, "b": 1, "y": [1, 2, 3]})
    for form in (frame, list(frame.itertuples()), frame.to_records()):
        study.tell(form, form)
    assert study.Y[:, 0].tolist() == 3 * [1, 2, 3]
