"""A study's small work takes one thread. The simulator, and all else, keep theirs."""

import re
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from study_support import open_study, wave
from threadpoolctl import threadpool_info, threadpool_limits

from seqdesign_torch import Kriging
from seqdesign_torch.numerics.threads import one_thread


def torch_counts():
    """Its own, OpenMP's and MKL's."""
    found = re.findall(r"get_(?:num|max)_threads\(\) : (\d+)", torch.__config__.parallel_info())
    return {int(count) for count in found}


def counts():
    blas = [pool["num_threads"] for pool in threadpool_info() if pool["internal_api"] == "openblas"]
    return {*torch_counts(), *blas}


@pytest.fixture(autouse=True)
def _two_threads():
    torch.set_num_threads(2)
    with threadpool_limits(2, "blas"):
        yield
    torch.set_num_threads(1)


@pytest.mark.parametrize(("few", "in_the_fit"), [(500, {1}), (3, {2})])
def test_only_a_fit_of_few_runs_loses_its_threads(monkeypatch, few, in_the_fit):
    monkeypatch.setattr("seqdesign_torch.study.runs.HOST_RUNS", few)
    seen = {"fit": set(), "simulator": set()}

    def fit(X, Y):
        seen["fit"] |= counts()
        return Kriging(X, Y)

    def simulator(X):
        seen["simulator"] |= counts()
        return wave(X)

    open_study(model=fit).run(simulator, 7, progress=False)
    assert (seen, counts()) == ({"fit": in_the_fit, "simulator": {2}}, {2})


def test_an_interruption_gives_them_back():
    def fit(X, Y):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        open_study(model=fit).run(wave, 7, progress=False)
    assert counts() == {2}


def test_a_thread_that_starts_meanwhile_gets_its_own():
    with one_thread(), ThreadPoolExecutor(1) as pool:
        assert (torch_counts(), pool.submit(torch_counts).result()) == ({1}, {2})


def test_studies_that_overlap_in_two_threads_leave_nothing_changed():
    entered, may_leave = threading.Event(), threading.Event()

    def second():
        with one_thread():
            entered.set()
            may_leave.wait(60)
            inside = torch_counts()
        return inside, counts()

    with ThreadPoolExecutor(1) as pool:
        with one_thread():
            seen = pool.submit(second)
            entered.wait(60)
        may_leave.set()
        assert (seen.result(), counts()) == (({1}, {2}), {2})
