"""Measure one call: its time, its peak memory, and what it would cost a GPU in launches."""

import importlib
import os
import sys
import time
import weakref
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from seqdesign_torch.numerics.chunks import CHUNK_ELEMENTS

Call = Callable[[], object]
# Operations whose result, or its shape, the host must wait for, and copies from the host.
_WAITING = {
    *("_local_scalar_dense", "equal", "nonzero", "masked_select", "repeat_interleave"),
    *("_unique2", "unique_dim", "unique_consecutive", "bincount"),
    *("_linalg_check_errors", "_linalg_eigh", "lift_fresh"),
}


# In the environment, so that child processes see it too.
TINY = "SEQDESIGN_TINY_BENCHMARKS"


def sized(usual: int, tiny: int) -> int:
    return tiny if os.environ.get(TINY) else usual


@cache
def device_named(name: str) -> torch.device:
    """Any of torch's, or "standin": the tests' device with CUDA's rules."""
    if name.startswith("standin"):
        sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
        importlib.import_module("standin").register()
    return torch.device(name)


def value(criterion: Callable[[Tensor], Tensor], X: Tensor) -> Call:
    return lambda: torch.no_grad()(criterion)(X)


def gradient(criterion: Callable[[Tensor], Tensor], X: Tensor) -> Call:
    X = X.clone().requires_grad_()
    return lambda: torch.autograd.grad(criterion(X).sum(), X)


def clock(device: torch.device) -> float:
    """Seconds. One CPU thread is timed by its own use, so that waiting for a core is left out."""
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    alone = device.type == "cpu" and torch.get_num_threads() == 1
    return time.process_time() if alone else time.perf_counter()


def seconds(calls: Sequence[Call], device: torch.device, budget: float = 0.8) -> list[float]:
    """The least time of each call, in turns while it has used less than `budget`."""
    times: list[list[float]] = [[] for _ in calls]
    for _ in range(sized(15, 1)):
        for call, record in zip(calls, times, strict=True):
            if not record or sum(record) < budget:
                start = clock(device)
                call()
                record.append(clock(device) - start)
    return [min(record) for record in times]


@cache
def _allocates(func: Any) -> bool:
    return all(result.alias_info is None for result in func._schema.returns)


class _LiveBytes(TorchDispatchMode):
    """The bytes of the tensors made so far and still alive, and their peak."""

    def __init__(self) -> None:
        super().__init__()
        self.now = self.peak = 0
        self._live: dict[int, weakref.ref] = {}

    def _add(self, storage: torch.UntypedStorage) -> None:
        key, size = id(storage), storage.nbytes()

        def release(_: object) -> None:
            self.now -= size
            del self._live[key]

        if key not in self._live:
            self._live[key] = weakref.ref(storage, release)
            self.now += size
            self.peak = max(self.peak, self.now)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if _allocates(func):
            for x in result if isinstance(result, tuple | list) else [result]:
                if isinstance(x, Tensor):
                    self._add(x.untyped_storage())
        return result


def peak_megabytes(call: Call, device: torch.device) -> float:
    """The most memory that the call's own tensors hold at once."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        call()
        return (torch.cuda.max_memory_allocated(device) - before) / 1e6
    with _LiveBytes() as meter:
        call()
    return meter.peak / 1e6


class Counts(NamedTuple):
    operations: int
    waits: int


class _Counter(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.operations = self.waits = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = func.overloadpacket.__name__
        masked = name in ("index", "index_put", "index_put_") and any(
            x is not None and x.dtype == torch.bool for x in args[1]
        )
        self.operations += not func.is_view
        self.waits += masked or name in _WAITING
        return func(*args, **(kwargs or {}))


def cuda_counts(call: Call) -> Counts:
    """Operations other than views, and host synchronisations, with the chunks that CUDA gets."""
    counter = _Counter()

    # On a CPU these read the memory directly, unseen by the dispatcher.
    def counted(method: Callable[..., Any]) -> Callable[..., Any]:
        def wrapper(*args: Any, **kwargs: Any) -> Any:
            counter.waits += 1
            return method(*args, **kwargs)

        return wrapper

    readers = {name: counted(getattr(Tensor, name)) for name in ("tolist", "numpy")}
    with (
        mock.patch.dict(CHUNK_ELEMENTS, cpu=CHUNK_ELEMENTS["cuda"]),
        mock.patch.multiple(Tensor, **readers),
        counter,
    ):
        call()
    return Counts(counter.operations, counter.waits)
