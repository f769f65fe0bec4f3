"""Real processes, killed for real."""

import multiprocessing
import os
import random
import signal
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import pytest
from study_support import (
    assert_same,
    instant_advisor,  # noqa: F401
    open_study,
    wave,
)

from seqdesign_torch.errors import StudyError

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
