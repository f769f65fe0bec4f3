"""The bar of `Study.run`."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from tqdm.std import TqdmDefaultWriteLock

from seqdesign_torch import Minimize, Study


@pytest.mark.parametrize("shown", [False, True])
def test_a_study_does_not_wait_for_a_forked_process_that_died_while_drawing(shown, capsys):
    study = Study(Minimize(), {"a": (0, 1)}, seed=0)
    # This thread plays that process: it holds the lock that forks share.
    with ThreadPoolExecutor(1) as pool, TqdmDefaultWriteLock().mp_lock:
        running = pool.submit(study.run, lambda X: (5 * X).sin(), 6, progress=shown)
        assert running.result(60).runs == 6
    assert ("6/6" in capsys.readouterr().err) == shown
