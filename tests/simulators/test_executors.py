"""Runs on threads, processes and a Dask cluster on the loopback interface."""

import multiprocessing
import os
import threading
import time
import warnings
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import pytest
import torch
from study_support import (
    BOX,
    assert_same,
    instant_advisor,  # noqa: F401
    open_study,
    records,
    wave,
)

from seqdesign_torch import Minimize, Study
from seqdesign_torch.errors import StudyError, StudyWarning
from seqdesign_torch.journal.records import numbers_record
from seqdesign_torch.simulators.base import RunFailed, Simulator

PATIENCE = 60  # seconds; reached only by a test that is failing
instant = pytest.mark.usefixtures("instant_advisor")


@instant
def test_one_run_in_flight_is_the_serial_study():
    with ThreadPoolExecutor(1) as pool:
        assert_same(open_study().run(wave, 8, executor=pool), open_study().run(wave, 8))


@instant
def test_a_slow_run_does_not_hold_up_the_others(tmp_path):
    together, last_started = threading.Barrier(3, timeout=PATIENCE), threading.Event()

    class FirstIsSlow(Simulator):
        def run(self, number, row):
            if number < 3:
                together.wait()
            if number == 11:
                last_started.set()
            assert number or last_started.wait(PATIENCE)
            return sum(row)

    with ThreadPoolExecutor(8) as pool:
        result = open_study(tmp_path / "j").run(FirstIsSlow(), 12, batch_size=3, executor=pool)
    assert (result.runs, result.failures) == (12, [])
    assert result.Y[:, 0].tolist() == result.X.sum(1).tolist()
    flying, after_asks = 0, []
    for record in records(tmp_path / "j")[1:]:
        flying += len(record["runs"]) * (1 if record["event"] == "ask" else -1)
        after_asks += [flying] * (record["event"] == "ask")
    assert set(after_asks[:-1]) == {3}
    assert after_asks[-1] <= 3


@instant
def test_quick_failures_wait_for_the_slow_runs_before_the_study_gives_up():
    study = open_study()

    class QuickToFail(Simulator):
        def run(self, number, row):
            if 1 <= number <= 5:
                raise RunFailed("no mesh")
            for _ in range(100 * PATIENCE):
                if len(study.failures) == 5:
                    return sum(row)
                threading.Event().wait(0.01)

    with ThreadPoolExecutor(6) as pool:
        result = study.run(QuickToFail(), 14, batch_size=6, executor=pool)
    assert (result.runs, result.failed) == (14, 5)


@instant
def test_ctrl_c_keeps_outputs_that_arrived_and_ends_the_rest(tmp_path):
    futures, stops = [], []

    class Interrupted(Executor):
        def submit(self, task):
            if len(futures) == 3:
                raise KeyboardInterrupt
            futures.append(Future())
            if len(futures) < 3:
                futures[-1].set_result(task())
            return futures[-1]

    class SecondIsKilled(Simulator):
        def run(self, number, row):
            if number == 1:
                raise RunFailed("ended by SIGINT")
            return 1.0

        def stop(self):
            stops.append(futures[-1].cancelled())

    with pytest.raises(KeyboardInterrupt):
        open_study(tmp_path / "j").run(SecondIsKilled(), 9, batch_size=4, executor=Interrupted())
    study = open_study(tmp_path / "j")
    assert (len(study.X), study.failures, len(study.pending), stops) == (1, [], 3, [True])


@instant
def test_a_closed_executor_or_a_cancelled_run_costs_no_budget():
    class Cancelling(Executor):
        def submit(self, task):
            future = Future()
            future.cancel()
            return future

    closed, study = ThreadPoolExecutor(1), open_study()
    closed.shutdown()
    for executor in (closed, Cancelling()):
        with pytest.raises(StudyError, match="The executor failed"):
            study.run(wave, 9, batch_size=2, executor=executor)
        assert (study.failures, len(study.pending)) == ([], 2)


@instant
def test_a_wrong_shape_is_an_error_on_an_executor_too():
    with ThreadPoolExecutor(2) as pool, pytest.raises(ValueError, match="must have shape 1"):
        open_study().run(lambda X: X, 9, batch_size=2, executor=pool)


class CrashesAtThree(Simulator):
    def run(self, number, row):
        return os._exit(1) if number == 3 else sum(row)


@instant
@pytest.mark.skipif(not hasattr(os, "fork"), reason="spawned workers would each import torch")
def test_a_broken_process_pool_costs_only_the_run_that_breaks_it_alone(tmp_path):
    new_pool = partial(ProcessPoolExecutor, 3, multiprocessing.get_context("fork"))
    for failures in ([], [3]):
        with new_pool() as pool, pytest.raises(StudyError, match="new executor"):
            open_study(tmp_path / "j").run(CrashesAtThree(), 5000, batch_size=3, executor=pool)
        study = open_study(tmp_path / "j")
        assert [failure.number for failure in study.failures] == failures
    with new_pool() as pool:
        with pytest.raises(StudyError, match="top level of a module"):
            study.run(lambda X: X[:, 0], 5000, executor=pool)
        budget = len(study.X) + 10
        result = study.run(CrashesAtThree(), budget, batch_size=3, executor=pool)
    assert (result.runs, result.failed, len(study.pending)) == (budget, 1, 0)


class CrashesOnArrival(Simulator):
    def __reduce__(self):
        return os._exit, (1,)


@instant
@pytest.mark.skipif(not hasattr(os, "fork"), reason="spawned workers would each import torch")
def test_workers_that_cannot_load_the_simulator_fail_no_run():
    study = open_study()
    for _ in range(3):
        pool = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
        with pool, pytest.raises(StudyError, match="executor failed"):
            study.run(CrashesOnArrival(), 5, executor=pool)
    assert (study.failures, study.pending_numbers) == ([], [0])


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    dask = pytest.importorskip("dask")
    settings = {
        "distributed.scheduler.allowed-failures": 1,
        # By default a cluster gives up, for good, on a worker that takes 15 s to come back.
        "distributed.deploy.lost-worker-timeout": "1h",
    }
    with (
        dask.config.set(settings),
        distributed.LocalCluster(
            n_workers=1, threads_per_worker=3, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.mark.filterwarnings("ignore:The Dask cluster has had no worker")  # on a busy machine
def test_dask_survives_killed_workers(client, tmp_path):
    # Defined here so that it travels by value, and the workers need not import this module.
    class Deadly(Simulator):
        def run(self, number, row):
            with open(tmp_path / f"{number}.attempts", "a") as attempts:
                attempts.write("x")
                first = attempts.tell() == 1
            time.sleep(0.2)
            if number == 8 or (number == 2 and first):
                os.kill(os.getpid(), 9)
            time.sleep(0.2)
            return (row[0] - 0.3) ** 2 + row[1] ** 2

    study = open_study(n_init=6)
    assert study.run(Deadly(), 8, batch_size=2, executor=client).failures == []
    assert (tmp_path / "2.attempts").read_text() == "xx"
    # Dask blames the two that share the worker as well.
    result = study.run(Deadly(), 11, batch_size=3, executor=client)
    assert (result.runs, [failure.number for failure in result.failures]) == (11, [8])
    assert result.failures[0].cause.startswith("KilledWorker")
    assert torch.allclose(result.Y[:, 0], (result.X[:, 0] - 0.3) ** 2 + result.X[:, 1] ** 2)


@instant
def test_dask_runs_a_plain_function_a_row_at_a_time(client):
    def f(X):
        assert (X.shape, X.dtype) == ((1, 2), torch.float64)
        return {"product": X.prod(1), "sum": X.sum(1)}

    study = partial(Study, Minimize(output="sum"), BOX, outputs=["sum", "product"], seed=0)
    assert_same(study().run(f, 4, executor=client), study().run(f, 4))


@pytest.fixture
def empty_cluster(monkeypatch):
    """A client, and what was said. A worker starts only once the study has said that none is."""
    distributed, said = pytest.importorskip("distributed"), []
    monkeypatch.setattr("seqdesign_torch.simulators.executors._GRACE", 0.0)
    local = {
        "processes": False,
        "protocol": "tcp",
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with (
        distributed.LocalCluster(n_workers=0, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
        warnings.catch_warnings(),
    ):

        def start_a_worker(message, category, *_):
            if category is StudyWarning:
                said.append(str(message))
                cluster.scale(1)

        warnings.simplefilter("always", StudyWarning)
        warnings.showwarning = start_a_worker
        yield client, said


@instant
@pytest.mark.parametrize("suspect", [False, True])
def test_a_cluster_without_a_worker_is_named_once_and_awaited(empty_cluster, suspect):
    (client, said), study = empty_cluster, open_study()
    if suspect:  # such a run has a wait of its own, before it is sent
        study.ask(1)
        study._recorder.commit(numbers_record("suspect", [0]))
    result = study.run(wave, 5, executor=client.get_executor(pure=False) if suspect else client)
    assert (result.runs, result.failed, len(said)) == (5, 0, 1)
    assert "no worker for this study" in said[0]


@instant
def test_a_long_run_is_not_taken_for_a_missing_worker(empty_cluster):
    client, said = empty_cluster
    client.cluster.scale(1)
    client.wait_for_workers(1)
    open_study().run(lambda X: time.sleep(2.5) or wave(X), 1, executor=client)
    assert said == []
