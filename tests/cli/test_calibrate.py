"""A calibration from its config and its file of measurements."""

import csv
import io
import json
import math
import shutil
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from seqdesign_torch.cli.main import app
from seqdesign_torch.config.measurements import read_measurements
from seqdesign_torch.models.output import Output
from seqdesign_torch.simulators.outputs import Outputs

CONFIGS = Path(__file__).parents[2] / "configs"
OUTPUTS = Outputs.of({"v": Output("V", size=3), "peak": None, "cost": None}, ["a"])


def read(text, tmp_path, sd=0.1):
    (tmp_path / "data.csv").write_text(text)
    return read_measurements(tmp_path / "data.csv", OUTPUTS, sd, None)


def test_gaps_keep_their_places_and_an_empty_column_is_not_measured(tmp_path):
    text = "t;V (V);error;peak;cost\n0;1,5;0,1;7\n1;;\n2;3;0,3\n"
    observed, sd = read(text, tmp_path, {"v": "error", "peak": "estimate", "cost": 1})
    np.testing.assert_equal(observed, {"v": [1.5, math.nan, 3], "peak": [7]})
    np.testing.assert_equal(sd, {"v": [0.1, math.nan, 0.3], "peak": None})


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("v,peak,cost\n1,7\n\n3\n", "2 rows of v, but its size is 3. Write NA"),
        ("v,peak,cost\n1,7\n2,8\n3\n", "line 3: peak has more than the 1 value"),
        ("v,peek,cost\n1,7\n2\n3\n", "no column is named 'peak'"),
        ("v,peak,cost\n1,high\n2\n3\n", "line 2: peak is 'high'"),
        ("v,peak,cost\nmV,,\n1,7\n2\n3\n", "is given in 'mV'"),
    ],
)
def test_a_faulty_file_is_refused(text, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        read(text, tmp_path)


@pytest.mark.skipif(not shutil.which("ngspice"), reason="needs ngspice")
def test_the_parts_of_a_filter_are_found_reported_and_predicted(tmp_path):
    for path in CONFIGS.glob("response*.*"):
        shutil.copy(path, tmp_path)
    config = tmp_path / "response.toml"
    config.write_text(config.read_text("utf-8").replace("budget = 40", "budget = 20"), "utf-8")
    (tmp_path / "rows.csv").write_text("R,L,C,ESR\n2.2,330e-6,1e-6,0.8\n")

    def printed(command, *words):
        done = CliRunner().invoke(app, [command, str(config), *words], catch_exceptions=False)
        assert done.exit_code == 0, done.output
        return done.stdout

    printed("run")
    details = json.loads(printed("report", "--json"))["details"]
    for (low, high), true in zip(
        details["parameter_intervals"], (2.2, 330e-6, 1e-6, 0.8), strict=True
    ):
        assert low < true < high < 1.5 * low
    printed("report")
    page = (tmp_path / "response.study" / "report.html").read_text("utf-8")
    for title in (
        "The fit to gain",
        "The fit to phase",
        "The residuals",
        "The parameters in pairs",
    ):
        assert f'alt="{title}"' in page
    (row,) = csv.DictReader(io.StringIO(printed("predict", str(tmp_path / "rows.csv"))))
    s = 2j * math.pi * 1e5
    load = 1 / (1 / 50 + 1 / (0.8 + 1 / (s * 1e-6)))
    gain = 20 * math.log10(abs(load / (load + 2.2 + s * 330e-6)))
    assert float(row["gain low[40]"]) < gain < float(row["gain high[40]"]) < gain + 1
