"""The commands, for one study."""

import csv
import json
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import typer.main
from typer.testing import CliRunner

from seqdesign_torch.cli.main import app

CONFIGS = Path(__file__).parents[2] / "configs"
STUDY = """
seed = 0
n_init = 6
[goal]
kind = "minimize"
[model]
kernel = "matern52"
trend = "constant"
[inputs]
a = { low = 0, high = 1 }
b = { low = 0, high = 1 }
"""
FUNCTION = '[simulator]\nfunction = "model.py:bowl"\n'
posix = pytest.mark.skipif(sys.platform == "win32", reason="uses a POSIX shell and signals")


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("model.py").write_text("def bowl(X):\n    return ((X - 0.3) ** 2).sum(1)\n")
    Path("s.toml").write_text(STUDY)


def seqdesign(*words, status=0):
    result = CliRunner().invoke(app, [str(word) for word in words], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def answer(*words):
    return json.loads(seqdesign("report", "s.toml", "--json", *words).stdout)


def asked(*words):
    header, *rows = csv.reader(seqdesign("ask", "s.toml", *words).stdout.splitlines())
    assert header == ["a", "b"]
    return [[float(cell) for cell in row] for row in rows]


def shell(script):
    return f"[simulator]\ncommand = ['sh', '-c', '{script}']\n"


@pytest.mark.parametrize(
    ("words", "said"),
    [(["--help"], "report"), (["run", "s.toml"], "Error: budget: is missing")],
)
def test_help_and_mistakes_come_without_torch(words, said):
    command = [sys.executable, "-X", "importtime", "-m", "seqdesign_torch", *words]
    done = subprocess.run(command, capture_output=True, text=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"torch", "scipy", "matplotlib"}
    assert said in done.stdout + done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize("command", typer.main.get_command(app).commands)
def test_each_command_has_help_and_needs_its_config(command):
    assert "--out" in seqdesign(command, "--help").stdout
    assert "Missing argument" in seqdesign(command, status=2).stderr


def test_a_larger_budget_ends_as_an_unbroken_study_does():
    Path("s.toml").write_text("budget = 7" + STUDY + FUNCTION)
    assert "Runs: 7" in seqdesign("run", "s.toml").stdout
    Path("s.toml").write_text("budget = 8" + STUDY + FUNCTION)
    assert "already holds 7 runs" in seqdesign("run", "s.toml").stderr
    seqdesign("run", "s.toml", "--out", "other")
    found = answer()
    assert found == answer("--out", "other")
    assert (found["runs"], found["failed"], found["best_names"]) == (8, 0, ["a", "b"])
    assert found["estimate"] == pytest.approx(sum((x - 0.3) ** 2 for x in found["best_x"]))
    Path("s.toml").write_text("budget = 8" + STUDY.replace("high = 1", "high = 2") + FUNCTION)
    assert "different inputs" in seqdesign("run", "s.toml", status=1).stderr


@pytest.mark.parametrize(
    ("words", "text", "said"),
    [
        (["run", "absent.toml"], "", "Cannot read absent.toml"),
        (["run", "s.toml"], "", "simulator: is missing"),
        (["run", "s.toml"], FUNCTION.replace("bowl", "bolw"), "Did you mean 'bowl'?"),
        (["run", "s.toml", "--workers", 0], FUNCTION, "workers: should be greater"),
        (["run", "s.toml", "--variant", "a"], FUNCTION, "has no [replications]"),
        (["report", "s.toml"], "", "There is no study in s.study"),
        (["ask", "s.toml"], "[replications]", "ask serves one study"),
        (["tell", "s.toml", "r.csv"], "y = { low = 0, high = 1 }", "--column"),
    ],
)
def test_a_refusal_leaves_nothing_behind(words, text, said):
    Path("s.toml").write_text("budget = 6" + STUDY + text)
    assert said in seqdesign(*words, status=1).stderr
    assert not Path("s.study").exists()


def test_ask_and_tell_through_a_spreadsheet():
    points = asked("-n", 4) + asked("-n", 2)
    assert len(set(map(tuple, points))) == 6
    lines = [f"{b:.4f};{a:.4f};{a + b:.6f}".replace(".", ",") for a, b in points[:5]]
    text = "\r\n".join(["Results", "B;A;Y", *lines, f"{points[5][1]};{points[5][0]};", ""])
    journal = Path("s.study/journal.jsonl")

    before = journal.read_bytes()
    Path("r.csv").write_text(text + "0,5;half;1", encoding="utf-16", newline="")
    assert "r.csv, line 9: a is 'half'" in seqdesign("tell", "s.toml", "r.csv", status=1).stderr
    assert journal.read_bytes() == before

    Path("r.csv").write_text(text + "0,01;0,02;0,03\r\n1;1;failed", encoding="utf-16", newline="")
    assert "5 asked for, 2 imported, 1 of" in seqdesign("tell", "s.toml", "r.csv").stdout
    before = journal.read_bytes()
    assert "Added 0 runs" in seqdesign("tell", "s.toml", "r.csv").stdout
    assert journal.read_bytes() == before
    assert asked("--pending") == points[5:]
    found = answer()
    assert (found["runs"], found["failed"], found["best_x"]) == (7, 1, [0.02, 0.01])


@posix
def test_the_report_is_one_page_in_which_text_stays_text():
    script = '[ $SEQDESIGN_RUN = 2 ] && echo "<script>" >&2 && exit 1; echo ${a} ${<i>$\\x$}'
    text = STUDY.replace("b =", "'<i>$\\x$' =") + shell(script)
    Path("s.toml").write_text("budget = 8\nworkers = 2" + text)
    assert "of which 1 failed" in seqdesign("run", "s.toml").stdout
    assert len(list(Path("s.study/runs").glob("000?/stdout.txt"))) == 8
    seqdesign("report", "s.toml")
    page = Path("s.study/report.html").read_text(encoding="utf-8")
    assert page.count('src="data:image/png') == page.count("src=") == 6
    assert "exit status 1: &lt;script&gt;" in page
    assert "<i>" not in page


def test_predict_keeps_the_rows_with_their_labels_and_names_those_outside():
    Path("s.toml").write_text("budget = 12" + STUDY.replace('"minimize"', '"emulate"') + FUNCTION)
    Path("new.csv").write_text("B;note;a;outside\n0,5;=x;0,25;007\n0,5;far;3;-2.5\n")
    assert "no study" in seqdesign("predict", "s.toml", "new.csv", status=1).stderr
    seqdesign("run", "s.toml")
    done = seqdesign("predict", "s.toml", "new.csv")
    near, far = csv.DictReader(done.stdout.splitlines())
    assert list(near) == ["a", "b", "note", "outside", "y predicted", "y low", "y high", "outside_"]
    assert (near["note"], near["outside"], far["outside"]) == ("'=x", "007", "-2.5")
    assert float(near["y low"]) < 0.0425 < float(near["y high"]) < 0.1
    assert (near["a"], near["outside_"], far["outside_"]) == ("0.25", "no", "yes")
    assert "do not cover 1 row of new.csv, at line 3." in done.stderr
    Path("new.csv").write_text("a,b\n0.5,\n")
    assert "line 2: b is empty" in seqdesign("predict", "s.toml", "new.csv", status=1).stderr


def test_an_export_is_told_back_and_runs_no_formula():
    Path("model.py").write_text(
        "from seqdesign_torch import RunFailed\ndef bowl(X):\n"
        "    if X[0, 0] > 0.8: raise RunFailed('=1+1')\n    return X.sum(1)\n"
    )
    Path("s.toml").write_text("budget = 6" + STUDY + FUNCTION)
    seqdesign("run", "s.toml")
    seqdesign("ask", "s.toml")
    Path("all.csv").write_text(text := seqdesign("export", "s.toml").stdout)
    rows = list(csv.DictReader(text.splitlines()))
    assert sorted(row["status"] for row in rows) == ["failed", *["ok"] * 5, "pending"]
    assert [(row["y"], row["cause"]) for row in rows if row["cause"]] == [("failed", "'=1+1")]
    assert "Added 0 runs" in seqdesign("tell", "s.toml", "all.csv").stdout
    assert (
        "6 imported, 1 of them failed"
        in seqdesign("tell", "s.toml", "all.csv", "--out", "o").stdout
    )
    again = csv.DictReader(seqdesign("export", "s.toml", "--out", "o").stdout.splitlines())
    assert [row | {"cause": ""} for row in again] == [row | {"cause": ""} for row in rows[:6]]


@posix
def test_a_broken_program_stops_the_study_and_shows_why():
    Path("s.toml").write_text("budget = 30" + STUDY + shell("echo no licence; exit 2 ${a} ${b}"))
    assert "exit status 2: no licence" in seqdesign("run", "s.toml", status=1).stderr
    assert not Path("s.study/runs/0005").exists()


@posix
@pytest.mark.parametrize(("workers", "sent"), [(1, signal.SIGINT), (2, signal.SIGTERM)])
def test_an_interrupted_study_says_how_to_resume_and_repeats_nothing(workers, sent):
    script = (
        'cd "$SEQDESIGN_CONFIG_DIR"; if [ $SEQDESIGN_RUN = 3 ] && [ ! -e hung ]; then '
        'trap "touch ended; exit" TERM; touch hung; sleep 100 & wait; fi; echo ${b} ${a}'
    )
    Path("s.toml").write_text("budget = 6" + STUDY + shell(script))
    words = ["run", "s.toml", "--workers", str(workers)]
    # A test runner in the background passes on an ignored SIGINT, which a terminal does not.
    code = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
        "from seqdesign_torch.cli.main import app; app()"
    )
    with subprocess.Popen([sys.executable, "-c", code, *words], stderr=subprocess.PIPE) as process:
        while not Path("hung").exists():
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.05)
        process.send_signal(sent)
        said = process.communicate()[1].decode()
    assert process.returncode == 130
    assert said.endswith(f"To resume:\n    seqdesign run s.toml --workers {workers}\n")
    assert Path("ended").exists()
    assert "Runs: 6" in seqdesign(*words).stdout
    repeated = {path.name for path in Path("s.study/runs").glob("*.old*")}
    assert "0003.old1" in repeated
    assert len(repeated) <= workers  # only those in flight


@pytest.mark.parametrize(
    ("goal", "said"),
    [
        ('"minimize"', "Limit output >= 0.5: 0.5"),
        ('"failure_probability"', "Failure probability: 0.12"),
        ('"minimize"\ntolerances.a = { low = -0.1, high = 0.1 }', "on average: 0.5"),
    ],
)
def test_a_function_under_limits_on_a_dask_scheduler(goal, said):
    distributed = pytest.importorskip("distributed")
    Path("model.py").write_text(
        "import distributed\ndef bowl(X):\n    distributed.get_worker()\n    return X.sum(1)\n"
    )
    with distributed.LocalCluster(
        n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    ) as cluster:
        top = f'budget = 12\nbatch_size = 2\nscheduler = "{cluster.scheduler_address}"'
        text = STUDY.replace('"minimize"', goal) + "[limits]\ny = { low = 0.5 }\n"
        Path("s.toml").write_text(top + text + FUNCTION)
        printed = seqdesign("run", "s.toml").stdout
    assert said in printed
    assert "Runs: 12\n" in printed
    assert answer()["details"]["limits"][0]["low"] == 0.5


@pytest.mark.skipif(shutil.which("ngspice") is None, reason="needs ngspice")
def test_the_tolerance_study_of_a_filter():
    shutil.copy(CONFIGS / "filter.cir", ".")
    text = (CONFIGS / "filter.toml").read_text("utf-8")
    Path("s.toml").write_text(text.replace("budget = 50", "budget = 30"), "utf-8")
    seqdesign("run", "s.toml")
    found = answer()
    assert (found["runs"], found["failed"]) == (30, 0)
    assert found["estimate"] == pytest.approx(filter_quantile(), abs=0.08)


def filter_quantile():
    """From the circuit's transfer function."""
    rng, n = np.random.default_rng(0), 100_000
    R1, R2, Rf, Rg = np.array([[10e3], [10e3], [15.8e3], [10e3]]) * rng.normal(1, 0.01, (4, n))
    C1, C2 = rng.uniform(15.2e-9, 16.8e-9, (2, n))
    peak = np.zeros(n)
    for s in 2j * np.pi * np.linspace(850, 1100, 100):
        gain = 1 / (Rg / (Rf + Rg) + (1 + s * 15.9e-3) / 1e5)
        poles = s**2 * R1 * R2 * C1 * C2 + s * ((R1 + R2) * C2 + R1 * C1 * (1 - gain)) + 1
        peak = np.maximum(peak, abs(gain / poles))
    return 20 * np.log10(np.quantile(peak, 0.99))


OVEN = """
seed = 1
[goal]
kind = "maximize"
output = "crust"
[inputs]
temp = { low = 150, high = 220, step = 5, unit = "°C" }
rack = { value = 2 }
[outputs]
crust = { unit = "points", model = { noise_variance = "estimate" } }
cost = {}
"""


def test_an_experiment_by_spreadsheet_with_a_typo():
    Path("s.toml").write_text(OVEN, encoding="utf-8")
    header, row = seqdesign("ask", "s.toml", "--numbered").stdout.split()
    assert header == "run,temp,rack"
    assert row in [f"0,{temp},2" for temp in range(150, 221, 5)]
    rows = (
        "batch,temp (°C),crust,cost\n1,156,51,1\n2,181,74,\n3,181,74,2\n4,201,660,3\n5,230,45,4\n"
    )
    Path("r.csv").write_text(rows + "Average,189.8,180.8,2.5\n", encoding="utf-8")
    assert (
        "line 7: a row labelled 'Average'" in seqdesign("tell", "s.toml", "r.csv", status=1).stderr
    )
    Path("r.csv").write_text(rows, encoding="utf-8")
    told = seqdesign("tell", "s.toml", "r.csv")
    assert "New: runs 1-5." in told.stdout
    assert "Warning: r.csv, line 6: temp = 230 is outside 150 to 220" in told.stderr
    assert "Still pending: run 0" in told.stderr
    Path("r.csv").write_text(rows.replace("660", "66"), encoding="utf-8")
    assert "Corrected: run 4." in seqdesign("tell", "s.toml", "r.csv", "--replace").stdout
    assert "not a run's number" in seqdesign("retract", "s.toml", "5-", status=1).stderr
    assert "no run 6" in seqdesign("retract", "s.toml", "0-999999999", status=1).stderr
    assert "4 finished runs and 0 pending" in seqdesign("retract", "s.toml", "0,5").stdout
    said = seqdesign("report", "s.toml").stdout
    assert re.match(r"Maximum of crust: 7[34][.\d]* points", said)
    page = Path("s.study/report.html").read_text(encoding="utf-8")
    assert "<td>2</td><td>181</td><td>2</td><td>74</td><td" in page


@posix
def test_report_reads_a_new_output_from_the_folders_and_run_answers_a_new_question():
    text = "budget = 6" + STUDY + shell("echo u ${a}; echo v ${b}")
    Path("s.toml").write_text(text + "pattern = 'u (.*)'")
    assert "Inputs: a, b\nOutputs: y" in seqdesign("run", "s.toml").stderr
    outputs = "[outputs]\nu = { pattern = 'u (.*)' }\nv = { pattern = 'v (.*)', unit = 'V' }"
    Path("s.toml").write_text(text.replace('"minimize"', '"maximize"\noutput = "v"') + outputs)
    before, found = Path("s.study/journal.jsonl").read_bytes(), answer()
    assert found["estimate"] == found["best_x"][1] > 5 / 6
    assert Path("s.study/journal.jsonl").read_bytes() == before
    said = seqdesign("run", "s.toml").stderr
    assert "Outputs: u, v (V)" in said
    assert "another question (minimize)" in said
    assert "runs 0-5 were read again" in said


def test_an_edited_function_is_reported_until_the_earlier_runs_are_accepted():
    Path("s.toml").write_text("budget = 6" + STUDY + FUNCTION)
    seqdesign("run", "s.toml")
    Path("model.py").write_text("def bowl(X):\n    return X.sum(1)\n")
    assert "changed at run 6 (the function model.py:bowl)" in answer()["warnings"][0]
    assert "changed" not in seqdesign("report", "s.toml", "--json").stderr
    assert "Warning: The simulator changed" in seqdesign("export", "s.toml").stderr
    assert "Warning: The simulator changed" in seqdesign("run", "s.toml").stderr
    assert "Accepted runs 0-5" in seqdesign("accept", "s.toml").stdout
    assert not any("changed" in warning for warning in answer()["warnings"])


def test_a_run_that_kills_its_process_is_the_only_one_that_fails():
    Path("model.py").write_text(
        "import os\ndef bowl(X):\n    return os._exit(1) if X[0, 0] < 1 / 6 else X.sum(1)\n"
    )
    Path("s.toml").write_text("budget = 6\nworkers = 2" + STUDY + FUNCTION)
    assert "Runs: 6, of which 1 failed" in seqdesign("run", "s.toml").stdout


def test_a_column_that_counts_the_rows_of_a_table_is_pointed_out():
    Path("t.csv").write_text("id,wind\n" + "".join(f"{i},{i * 37 % 20}\n" for i in range(20)))
    Path("s.toml").write_text('[goal]\nkind = "emulate"\n[inputs]\ntable = "t.csv"')
    assert "'id' counts the rows" in seqdesign("ask", "s.toml").stderr
