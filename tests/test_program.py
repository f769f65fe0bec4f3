"""External programs: real processes in real folders."""

import json
import pickle
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from filelock import FileLock

from seqdesign_torch.cli.messages import UserError
from seqdesign_torch.cli.program import Program, read_output
from seqdesign_torch.cli.schema import SimulatorSection
from seqdesign_torch.study.simulator import RunFailed

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="uses a POSIX shell")


@pytest.fixture
def program(tmp_path):
    def make(command, whole=(), **keys):
        command = ["sh", "-c", command] if isinstance(command, str) else command
        section = SimulatorSection(command=command, **keys)
        return Program(section, ["x"], tmp_path, tmp_path / "runs", whole)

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
def test_numbers_are_read(text, pattern, value):
    assert read_output(text, pattern, "out") == value


@pytest.mark.parametrize(
    ("text", "pattern"),
    [("step 3: NaN", None), ("3 -Infinity", None), ("done", None), ("y ****", r"y (\S+)")],
)
def test_unreadable_output_is_a_failure(text, pattern):
    with pytest.raises(RunFailed, match=r"^out "):
        read_output(text, pattern, "out")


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
    with pytest.raises(UserError, match=r"case.in, line 2: .* Did you mean 'x'"):
        program("true", template="case.in")
    with pytest.raises(UserError, match="no input reaches the program"):
        program("echo $x")
    with pytest.raises(UserError, match=r"simulator\.template: Cannot read"):
        program("true", template="absent.in")
    with pytest.raises(UserError, match="is not on the PATH"):
        program(["echo ${x}"]).check_installed()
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
        again = program("echo >> ../count; echo ${x}")
        again.unfinished = unfinished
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
    again = program(script, timeout=60)
    again.unfinished = [[4.0]]
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(again.run, 0, [4.0])
        (tmp_path / "runs/go").touch()
        assert future.result() == 4
    assert (tmp_path / "runs/count").read_text() == "\n"
