"""Real processes, killed for real."""

import errno
import multiprocessing
import os
import random
import shutil
import signal
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import pytest
from scipy import stats
from study_support import (
    assert_same,
    instant_advisor,  # noqa: F401
    open_study,
    wave,
)

from seqdesign_torch import Maximize, Minimize, Study
from seqdesign_torch.errors import StudyError
from seqdesign_torch.simulators import locks

# Forked, so that a child starts at once and inherits the instant advisor.
pytestmark = [
    pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and SIGKILL"),
    pytest.mark.usefixtures("instant_advisor"),
]
PATIENCE = 60  # seconds; reached only by a test that is failing


def start(target):
    child = multiprocessing.get_context("fork").Process(target=target)
    child.start()
    return child


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.001)


def test_sigkill_at_random_moments_changes_nothing(tmp_path):
    path, calls, draw = tmp_path / "journal.jsonl", tmp_path / "calls", random.Random(0)
    kills, budget = 12, 150
    calls.touch()

    def f(X):
        with calls.open("a") as file:
            file.write("x")
        return wave(X)

    for kill in range(1, kills + 1):
        # Each child has a few runs to make, then waits for its end, however slow this test is.
        def work(limit=kill * 12):
            open_study(path).run(f, limit, progress=False)
            time.sleep(PATIENCE)

        begun = calls.stat().st_size
        child = start(work)
        wait_until(lambda begun=begun: calls.stat().st_size > begun)
        time.sleep(draw.uniform(0, 0.01))
        child.kill()
        child.join()
        assert child.exitcode == -signal.SIGKILL
    result = open_study(path).run(f, budget, progress=False)
    assert_same(result, open_study().run(wave, budget, progress=False))
    assert calls.stat().st_size <= budget + kills


RELEASED = Path(__file__).parents[1] / "data" / "release_0.1.0" / "minimize.jsonl"


def go_on(path, rounds):
    """Names, corrects and questions the runs of a format 1 journal. It may be run again."""

    def f(X):
        return {"y": wave(X), "z": X[:, 0]}

    inputs = {"a": (0.0, 1.0), "b": stats.lognorm(0.5)}
    for turn in range(rounds):
        goal = (Minimize, Maximize)[turn % 2](output="yz"[turn % 2])
        study = Study(goal, inputs, outputs=["y", "z"], path=path)
        study.retract(3)
        study.tell([[turn / 100, 1.0]], [[turn, turn]], replace=True)
        if 2 * turn + 14 > len(study.X) + len(study.failures):
            study.run(f, 2 * turn + 14, progress=False)
        study.tell(study.X[:1], [[max(turn, float(study.Y[0, 0])), 0.5]], replace=True)
    return study


def test_an_upgrade_and_the_new_records_survive_a_cut_at_any_byte_of_a_line(tmp_path):
    path = Path(shutil.copy(RELEASED, tmp_path))
    old, expected = path.read_bytes(), go_on(path, 2).Y.nan_to_num()
    whole = path.read_bytes()
    assert whole.startswith(old + b'{"event":"upgrade","format":3')
    ends = [i + 1 for i, byte in enumerate(whole) if byte == ord("\n") and i >= len(old)]
    for cut in [*range(len(old), ends[0], 9), *(end - back for end in ends for back in (1, 20))]:
        path.write_bytes(whole[:cut])
        assert go_on(path, 2).Y.nan_to_num().tolist() == expected.tolist()
        assert path.read_bytes().rstrip() == whole.rstrip()


def test_sigkill_during_an_upgrade_and_the_new_records_changes_nothing(tmp_path):
    path, unbroken = (Path(shutil.copy(RELEASED, tmp_path / name)) for name in "ab")
    draw = random.Random(0)
    for kill in range(1, 9):
        size = path.stat().st_size
        child = start(lambda kill=kill: (go_on(path, 3 * kill), time.sleep(PATIENCE)))
        wait_until(lambda size=size: path.stat().st_size != size)
        time.sleep(draw.uniform(0, 0.004) * (kill > 1))
        child.kill()
        child.join()
    go_on(path, 25), go_on(unbroken, 25)
    assert path.read_bytes() == unbroken.read_bytes()


def test_without_flock_a_live_job_holds_the_journal_and_a_dead_one_does_not(tmp_path, monkeypatch):
    import fcntl

    def flock(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(locks, "LEASE_SECONDS", 2.0)
    path = tmp_path / "journal.jsonl"

    def on_another_node():
        monkeypatch.setattr("socket.gethostname", lambda: "another-node")
        open_study(path).run(partial(hang, tmp_path), 3, progress=False)

    child = start(on_another_node)
    try:
        wait_until((tmp_path / "pid").exists)
        with pytest.raises(StudyError, match="another process is running"):
            open_study(path).ask()
    finally:
        child.kill()
        child.join()
    assert open_study(path).run(wave, 3).runs == 3


def hang(folder, X):
    (folder / "pid.part").write_text(str(os.getpid()))
    (folder / "pid.part").rename(folder / "pid")
    time.sleep(PATIENCE)


def test_the_lock_dies_with_its_process_though_a_worker_lives_on(tmp_path):
    path = tmp_path / "journal.jsonl"

    def work():
        pool = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
        open_study(path).run(partial(hang, tmp_path), 3, executor=pool, progress=False)

    child = start(work)
    try:
        wait_until((tmp_path / "pid").exists)
        with pytest.raises(StudyError, match="another process is running"):
            open_study(path).ask()
        child.kill()
        wait_until(lambda: child.exitcode is not None)
        assert open_study(path).run(wave, 3).runs == 3
    finally:
        child.kill()
        if (tmp_path / "pid").exists():
            os.kill(int((tmp_path / "pid").read_text()), signal.SIGKILL)


def test_a_write_cut_short_by_the_system_leaves_whole_lines(tmp_path):
    import resource

    path = tmp_path / "journal.jsonl"

    def work():
        resource.setrlimit(resource.RLIMIT_FSIZE, (1500, 1500))
        with pytest.raises(StudyError, match="Could not write"):
            open_study(path).run(wave, 20, progress=False)
        os._exit(0)  # before the captured output, a file under the same limit, is flushed

    child = start(work)
    child.join()
    assert child.exitcode == 0
    assert path.read_bytes().endswith(b"}\n")
    assert_same(open_study(path).run(wave, 20), open_study().run(wave, 20))
