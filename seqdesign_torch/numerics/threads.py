"""One thread for work in many small steps, with every setting given back.

Threads gain nothing there, and each step waits for the slowest: severalfold if a simulator has one
of their cores. `torch.set_num_threads` will not do, as it also sets, for good, what threads that
start later get.
"""

import ctypes
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401, so that its BLAS is loaded before the libraries are listed
import torch
from threadpoolctl import ThreadpoolController


@cache
def _pools(kind: str) -> ThreadpoolController:
    return ThreadpoolController().select(internal_api=kind)


@cache
def _mkl_setter() -> Any:
    """Of the MKL inside torch, which threadpoolctl does not see. It returns the setting before."""
    return getattr(ctypes.CDLL(torch._C.__file__), "MKL_Set_Num_Threads_Local", None)


class _SharedBlasLimit:
    """OpenBLAS has one setting for the process, so the last thread to leave gives it back."""

    def __init__(self) -> None:
        self._lock, self._inside, self._limit = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._limit.enter_context(_pools("openblas").limit(limits=1))
            self._inside += 1

    def __exit__(self, *_: Any) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._limit.close()


# For SciPy's optimisers, whose idle BLAS threads spin and slow torch's down.
ONE_BLAS_THREAD = _SharedBlasLimit()


@contextmanager
def one_thread(wanted: bool = True) -> Iterator[None]:
    """For torch in the calling thread, and for NumPy and SciPy."""
    with ExitStack() as stack:
        if wanted:
            # A thread's first use of torch fixes its count, which must not see the limit.
            torch.get_num_threads()
            stack.enter_context(_pools("openmp").limit(limits=1))
            if set_mkl := _mkl_setter():
                stack.callback(set_mkl, set_mkl(1))
            stack.enter_context(ONE_BLAS_THREAD)
        yield
