"""External programs: real processes in real folders."""

import json
import math
import pickle
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from filelock import FileLock
from scipy import stats

from seqdesign_torch import Minimize, Program, Quantile, RunFailed, Study, StudyError
from seqdesign_torch.inputs.columns import Columns
from seqdesign_torch.simulators.base import Setting
from seqdesign_torch.simulators.reading import Source

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="uses a POSIX shell")


@pytest.fixture
def program(tmp_path):
    def make(command, whole=(), unfinished=(), local=False, **keys):
        command = ["sh", "-c", command] if isinstance(command, str) else command
        setting = Setting(
            Columns(["x"], whole=whole), tmp_path / "journal.jsonl", unfinished, local
        )
        return Program(command, base=tmp_path, **keys)._for_study(setting)

    return make


def wait_for(path):
    for _ in range(3000):
        if path.exists():
            return
        time.sleep(0.02)
    pytest.fail(f"{path} never appeared")


@pytest.fixture
def hanging(tmp_path):
    """A command whose child holds a lock for as long as it lives."""
    (tmp_path / "hold.py").write_text(
        "import fcntl, signal, time\nsignal.signal(signal.SIGTERM, signal.SIG_IGN)\n"
        "file = open('held', 'w')\nfcntl.flock(file, fcntl.LOCK_EX)\n"
        "open('started', 'w').close()\ntime.sleep(120)\n"
    )
    return ["sh", "-c", '"$0" -S "$1" ${x} & wait', sys.executable, "hold.py"]


def assert_child_ended(folder):
    assert (folder / "started").exists()
    with FileLock(folder / "held", timeout=30):
        pass


@pytest.mark.parametrize(
    ("text", "pattern", "value"),
    [
        ("step 1\nresult: -1.5D+03\n", None, -1500),
        ("y=.25e-1 on node7", None, 0.025),
        ("  0.1234-100", None, 0.1234e-100),
        ("It took 3 steps to reach 4.5.", None, 4.5),
        ("info: 7 bananas", None, 7),
        ("y = 1\ny = 2d0, ok\n3 s", r"^y = (\S+)", 2),
    ],
)
def test_numbers_are_read(text, pattern, value, tmp_path):
    (tmp_path / "out").write_text(text, encoding="utf-8")
    assert Source("out", pattern).read(tmp_path) == value


@pytest.mark.parametrize(
    ("text", "pattern"),
    [("step 3: NaN", None), ("3 -Infinity", None), ("done", None), ("y ****", r"y (\S+)")],
)
def test_unreadable_output_is_a_failure(text, pattern, tmp_path):
    (tmp_path / "out").write_text(text, encoding="utf-8")
    reading = Source("out", pattern).read(tmp_path)
    assert math.isnan(reading)
    assert reading.note.startswith("out ")


def test_a_template_keeps_its_bytes_and_numbers_their_digits(program, tmp_path):
    (tmp_path / "case.in").write_bytes(b"caf\xe9 $HOME $${HOME}\r\n${x}\r\n")
    copy = pickle.loads(pickle.dumps(program(["cat", "case.in"], template="case.in")))
    assert copy.run(7, [0.1 + 0.2]) == 0.1 + 0.2
    expected = b"caf\xe9 $HOME ${HOME}\r\n0.30000000000000004\r\n"
    assert (tmp_path / "runs/0007/case.in").read_bytes() == expected
    assert (tmp_path / "runs/0007/stdout.txt").read_bytes() == expected


def test_no_shell_reads_the_arguments(program, tmp_path):
    assert program(["echo", "$(touch made); *", "${x}"], whole=["x"]).run(0, [3.0]) == 3
    assert (tmp_path / "runs/0000/stdout.txt").read_text() == "$(touch made); * 3\n"


def test_a_script_beside_the_config_and_an_output_file(program, tmp_path):
    (tmp_path / "solve").write_text('#!/bin/sh\necho "$1$SEQDESIGN_RUN" > "$2"; echo 99\n')
    (tmp_path / "solve").chmod(0o755)
    (tmp_path / "y.txt").write_text("mine")
    assert program(["./solve", "${x}", "y.txt"], output="y.txt").run(2, [1.5]) == 1.52
    assert (tmp_path / "y.txt").read_text() == "mine"


@pytest.mark.parametrize(
    ("command", "keys", "cause"),
    [
        ("echo ${x}; printf 'no mesh\\n=====\\n' >&2; exit 3", {}, "exit status 3: no mesh"),
        ("echo ${x}; echo no mesh >&2; exit 3", {}, r"exit status 3: no mesh \(see .*runs/0000"),
        ("echo ${x}; kill -9 $$", {}, "ended by signal 9"),
        ("echo ${x}", {"output": "y.txt"}, "wrote no y.txt"),
        (["./absent", "${x}"], {}, "could not start"),
    ],
)
def test_failures_have_their_cause(program, command, keys, cause):
    with pytest.raises(RunFailed, match=cause):
        program(command, **keys).run(0, [1.0])


def test_mistakes_are_refused_before_any_run(program, tmp_path):
    (tmp_path / "case.in").write_text("title\n${X}\n")
    with pytest.raises(ValueError, match=r"case.in, line 2: .* Did you mean 'x'"):
        program("true", template="case.in")
    with pytest.raises(ValueError, match="no input reaches the program"):
        program("echo $x")
    with pytest.raises(ValueError, match=r"template: Cannot read"):
        program("true", template="absent.in")
    with pytest.raises(ValueError, match="is not on the PATH"):
        program(["echo ${x}"], local=True)
    assert not (tmp_path / "runs").exists()


def test_a_timeout_ends_the_children(program, hanging, tmp_path):
    with pytest.raises(RunFailed, match="timed out after 2 s"):
        program(hanging, timeout=2).run(0, [1.0])
    assert_child_ended(tmp_path / "runs/0000")


def test_stop_reaches_a_copy_on_another_worker(program, hanging, tmp_path):
    original = program(hanging)
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(pickle.loads(pickle.dumps(original)).run, 0, [1.0])
        wait_for(tmp_path / "runs/0000/started")
        original.stop()
        with pytest.raises(RunFailed, match="was stopped"):
            future.result()
    assert_child_ended(tmp_path / "runs/0000")


def test_only_an_unfinished_run_with_the_same_inputs_is_recovered(program, tmp_path):
    def count_after(x, unfinished):
        again = program("echo >> ../count; echo ${x}", unfinished=unfinished)
        assert again.run(0, [x]) == x
        return len((tmp_path / "runs/count").read_text())

    assert count_after(1.0, []) == 1
    assert count_after(1.0, [[1.0]]) == 1
    assert count_after(1.0, []) == 2
    assert count_after(2.0, [[2.0]]) == 3
    assert json.loads((tmp_path / "runs/0000.old1/run.json").read_text())["inputs"] == {"x": 1}


def test_a_run_outlives_a_killed_command_and_is_collected(program, tmp_path):
    script = "echo >> ../count; until [ -e ../go ]; do sleep 0.05; done; echo ${x}"
    code = "import pickle, sys; pickle.load(sys.stdin.buffer).run(0, [4.0])"
    with subprocess.Popen([sys.executable, "-c", code], stdin=subprocess.PIPE) as driver:
        driver.stdin.write(pickle.dumps(program(script, timeout=60)))
        driver.stdin.flush()
        wait_for(tmp_path / "runs/count")
        driver.send_signal(signal.SIGKILL)
    again = program(script, timeout=60, unfinished=[[4.0]])
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(again.run, 0, [4.0])
        (tmp_path / "runs/go").touch()
        assert future.result() == 4
    assert (tmp_path / "runs/count").read_text() == "\n"


INPUTS = {"a": (0, 1), "n": stats.randint(1, 4)}
SUM = ["awk", 'BEGIN { printf "y = %.17g s 7", ${a} + ${n} }']


@pytest.mark.parametrize(
    ("path", "folder", "runs"),
    [
        ("s/journal.jsonl", None, "s/runs"),
        ("s.jsonl", None, "s.runs"),
        ("s.jsonl", "scratch", "scratch"),
        (None, None, "seqdesign-runs-*"),
    ],
)
def test_a_study_drives_a_program_in_its_folders(tmp_path, monkeypatch, path, folder, runs):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    program = Program(SUM, pattern=r"y = (\S+)", folder=folder)
    with ThreadPoolExecutor(2) as pool:
        study = Study(Minimize(), INPUTS, seed=0, path=path)
        result = study.run(program, 4, batch_size=2, executor=pool)
    assert result.Y[:, 0].tolist() == result.X.sum(1).tolist()
    records = [json.loads(file.read_text()) for file in tmp_path.glob(f"{runs}/*/run.json")]
    assert len(records) == 4
    assert all(record["command"][1][-4:] in (" 1 }", " 2 }", " 3 }") for record in records)


def test_a_program_that_was_stopped_serves_the_next_call(tmp_path):
    script = "test -e ../../licence && echo ${a} ${n}"
    program = Program(["sh", "-c", script])
    study = Study(Minimize(), INPUTS, seed=0, path=tmp_path / "journal.jsonl")
    with pytest.raises(StudyError, match="exit status 1"):
        study.run(program, 3)
    (tmp_path / "licence").touch()
    assert study.run(program, 3).failed == 0


def test_a_study_checks_its_program_before_any_run(tmp_path):
    study = Study(Quantile(0.5), INPUTS, seed=0, path=tmp_path / "j")
    with pytest.raises(ValueError, match=r"command: \$\{A\} is not an input. Did you mean 'a'"):
        study.run(Program(["echo", "${A}"]), 5)
    with pytest.raises(ValueError, match="'ngspcie' is not on the PATH"):
        study.run(Program(["ngspcie", "${a}"]), 5)
    assert not list(tmp_path.iterdir())
    with pytest.warns(UserWarning, match="never given n"):
        study.run(Program(["echo", "${a}"]), 3)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"command": "solve -i case.in"}, "command: should be a list of words"),
        ({"command": []}, "command: should be a list of words"),
        ({"command": ["solve", 4]}, "command: should be text"),
        ({"pattern": "(a)(b)"}, "pattern: should have one group"),
        ({"pattern": "("}, "pattern: is not a regular expression"),
        ({"timeout": -1}, "timeout: should be seconds"),
        ({"output": "../y.txt"}, "output: should be a file inside"),
        ({"folder": 3}, "folder: should be text"),
    ],
)
def test_bad_arguments_are_named(arguments, words):
    with pytest.raises(ValueError, match=words):
        Program(**{"command": ["solve"], **arguments})


def test_a_program_runs_only_in_a_study():
    with pytest.raises(ValueError, match=r"pass it to Study\.run"):
        Program(SUM).run(0, [0.5, 1])


def test_a_program_that_is_a_template_is_started_by_its_full_path(program, tmp_path):
    (tmp_path / "go.sh").write_text("#!/bin/sh\necho ${x}\n")
    (tmp_path / "go.sh").chmod(0o755)
    assert program(["./go.sh"], template="go.sh").run(0, [2.5]) == 2.5
    (record,) = tmp_path.rglob("run.json")
    assert json.loads(record.read_text())["command"] == [str(record.with_name("go.sh"))]
