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

# OpenBLAS has one setting for the process. A second thread would take the limit for the original.
_BLAS_OWNER = threading.Lock()


@cache
def _pools(kind: str) -> ThreadpoolController:
    return ThreadpoolController().select(internal_api=kind)


@cache
def _mkl_setter() -> Any:
    """Of the MKL inside torch, which threadpoolctl does not see. It returns the setting before."""
    return getattr(ctypes.CDLL(torch._C.__file__), "MKL_Set_Num_Threads_Local", None)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """For SciPy's optimisers, whose idle BLAS threads spin and slow torch's down."""
    with ExitStack() as stack:
        if _BLAS_OWNER.acquire(blocking=False):
            stack.callback(_BLAS_OWNER.release)
            stack.enter_context(_pools("openblas").limit(limits=1))
        yield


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
            stack.enter_context(one_blas_thread())
        yield
