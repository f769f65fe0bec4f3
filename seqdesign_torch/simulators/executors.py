"""Local pools and Dask clients, behind one interface."""

import multiprocessing
import os
import signal
import threading
import time
import warnings
from collections.abc import Collection, Iterator
from concurrent.futures import (
    FIRST_COMPLETED,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
    wait,
)
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from typing import Any

from ..errors import StudyWarning, UserError, warn
from .user_warnings import show_warning

# Seconds without a worker before that is said. Dask takes a few to replace one that died.
_GRACE = 5.0


def as_executor(executor: Any) -> Any:
    """Something whose `submit` returns `concurrent.futures` futures, or None."""
    if executor is None:
        return None
    if isinstance(executor, type) or not callable(getattr(executor, "submit", None)):
        raise ValueError(
            "executor must be a concurrent.futures executor, such as ProcessPoolExecutor(4), or a "
            f"Dask client; got {executor!r}."
        )
    if hasattr(executor, "get_executor"):
        # Dask would otherwise answer a repeated call from its cache.
        return executor.get_executor(pure=False)
    return executor


def first_done(executor: Any, futures: Collection[Future[Any]]) -> list[Future[Any]]:
    """Wait until some are done, for good if need be: a queue may yet bring a worker."""
    last_seen, said = time.time(), False
    while not (done := [future for future in futures if future.done()]):
        # In short waits: a cancelled future may wake nobody, nor does Ctrl-C on Windows.
        if wait(futures, 1.0, FIRST_COMPLETED).done or not _has_no_worker(executor):
            last_seen, said = time.time(), False
        elif not said and time.time() - last_seen > _GRACE:
            said = True
            # With the time, since Python shows equal warnings only once.
            warn(
                f"The Dask cluster has had no worker for this study since {time.ctime(last_seen)}. "
                "The study goes on waiting. If no worker is on its way, start one; or interrupt "
                "the study, which keeps its finished runs.",
                StudyWarning,
            )
    return done


def _has_no_worker(executor: Any) -> bool:
    """Whether a Dask cluster runs nothing: it has no worker, or none with the resources."""
    # Dask's executor has no public way to its client, and users may pass either.
    tasks_by_worker = getattr(getattr(executor, "_client", None), "processing", None)
    try:
        return tasks_by_worker is not None and not any(tasks_by_worker().values())
    except Exception:  # the scheduler is gone, and the futures will say so
        return False


def killed_its_worker(error: BaseException) -> bool:
    """Dask and process pools say this of every task that shared a worker with the real cause."""
    return isinstance(error, BrokenProcessPool) or type(error).__name__ == "KilledWorker"


@contextmanager
def open_executor(workers: int, scheduler: str | None, *, threads: bool = False) -> Iterator[Any]:
    """A Dask client, a local pool, or None for one worker.

    Threads suffice when the work is done by external programs.
    """
    if scheduler:
        with _connect(scheduler) as client:
            yield client
    elif workers == 1:
        yield None
    elif threads:
        with ThreadPoolExecutor(workers) as pool:
            yield pool
    else:
        with _RenewedPool(workers) as pool:
            yield pool


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise UserError("scheduler: needs Dask; pip install 'seqdesign-torch[dask]'.") from None
    try:
        return Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise UserError(f"scheduler: no Dask scheduler answers at {address}: {error}") from error


class _RenewedPool(Executor):
    """A process pool that a dead worker does not end for good."""

    def __init__(self, workers: int) -> None:
        self.workers, self.others = workers, set(multiprocessing.active_children())
        self.pool = self._new_pool()

    def _new_pool(self) -> Executor:
        # Forking is unsafe once torch has started threads or CUDA.
        context = multiprocessing.get_context("spawn")
        return ProcessPoolExecutor(self.workers, context, initializer=_start_worker)

    def submit(self, task: Any, /, *args: Any, **kwargs: Any) -> Future[Any]:
        try:
            return self.pool.submit(task, *args, **kwargs)
        except BrokenProcessPool:
            self.pool.shutdown()
            self.pool = self._new_pool()
            return self.pool.submit(task, *args, **kwargs)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self.pool.shutdown(wait, cancel_futures=cancel_futures)

    def __exit__(self, error: Any, *_: Any) -> None:
        if error is not None:  # shutting down would wait for tasks that may take hours
            for process in set(multiprocessing.active_children()) - self.others:
                process.terminate()
        self.shutdown()


def _start_worker() -> None:
    # Ctrl-C is the parent's to handle. Unlike SIG_IGN, a handler is not passed on to programs.
    signal.signal(signal.SIGINT, lambda *_: None)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    warnings.showwarning = show_warning
    import torch
    from threadpoolctl import threadpool_limits
    from tqdm import tqdm

    torch.set_num_threads(1)
    threadpool_limits(1)
    # Its default lock is a semaphore, which a terminated worker would leak with a warning.
    tqdm.set_lock(threading.RLock())


def _exit_with_parent() -> None:
    """An orphaned worker would live for ever, holding the lock of its journal."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
