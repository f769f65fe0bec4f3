"""Work that must not depend on torch's global state: its autograd mode and its generator."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor

P = ParamSpec("P")
T = TypeVar("T")


def outside_inference(function: Callable[P, T]) -> Callable[P, T]:
    """Take `torch.inference_mode` as `no_grad`.

    `enable_grad` does not leave that mode, and a tensor cached inside it can never enter a graph.
    """

    @wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        if not torch.is_inference_mode_enabled():
            return function(*args, **kwargs)
        with torch.inference_mode(False), torch.no_grad():
            return function(*args, **kwargs)

    return wrapped


def unrecorded(function: Callable[P, tuple[Tensor, ...]]) -> Callable[P, tuple[Tensor, ...]]:
    """Run many small operations without autograd's bookkeeping, and return ordinary tensors."""

    @wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> tuple[Tensor, ...]:
        with torch.inference_mode():
            results = function(*args, **kwargs)
        return tuple(x.clone() for x in results)

    return wrapped


@contextmanager
def seeded_torch(rng: np.random.Generator) -> Iterator[None]:
    """Seed torch from `rng` inside the block, and restore its state afterwards."""
    devices = list(range(torch.cuda.device_count())) if torch.cuda.is_initialized() else []
    with torch.random.fork_rng(devices=devices):
        seed = int(rng.integers(2**63))
        torch.default_generator.manual_seed(seed)
        if devices:
            torch.cuda.manual_seed_all(seed)
        yield
