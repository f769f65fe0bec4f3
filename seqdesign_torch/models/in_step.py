"""Fits that advance in step, so that like searches of several outputs are made as one batch.

A fit is a generator. It yields each `Search` that it needs, and is sent the estimate.
"""

from collections.abc import Generator, Hashable, Sequence
from typing import Any, TypeVar

from ..numerics.modes import outside_inference
from .reml import Estimate, Search

T = TypeVar("T")
Fitting = Generator[Search, Estimate, T]


def _made(searches: Sequence[Search]) -> list[Estimate]:
    return searches[0].likelihood.minimize(searches)


@outside_inference
def in_step(fits: Sequence[Fitting[T]]) -> list[T]:
    """What each fit returns."""
    results: dict[int, T] = {}
    waiting: dict[Hashable, dict[int, Search]] = {}

    def advance(index: int, estimate: Any) -> None:
        try:
            search = fits[index].send(estimate)
            # A search that can join no other does not wait, since it may hold much memory.
            while (key := search.likelihood.batch_key) is None:
                search = fits[index].send(_made([search])[0])
            waiting.setdefault((key, search.maxiter), {})[index] = search
        except StopIteration as end:
            results[index] = end.value

    for index in range(len(fits)):
        advance(index, None)
    while waiting:
        # The smallest batch goes first, so that fits which took a detour catch up with the rest.
        batch = waiting.pop(min(waiting, key=lambda key: len(waiting[key])))
        for index, estimate in zip(batch, _made(list(batch.values())), strict=True):
            advance(index, estimate)
    return [results[index] for index in range(len(fits))]


def alone(fit: Fitting[T]) -> T:
    return in_step([fit])[0]
