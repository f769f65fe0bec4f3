"""A shift at a call centre with six agents. Calls come and end at random, in minutes."""

import heapq

import numpy as np

AGENTS, SHIFT = 6, 480.0


def mean_wait(rate: float, service: float, rng: np.random.Generator) -> float:
    """`rate` calls come in a minute, and take `service` minutes on average."""
    arrivals = np.sort(rng.uniform(0, SHIFT, rng.poisson(rate * SHIFT)))
    lengths = rng.exponential(service, len(arrivals))
    free, waited = [0.0] * AGENTS, 0.0
    for arrival, length in zip(arrivals.tolist(), lengths.tolist(), strict=True):
        start = max(arrival, free[0])
        waited += start - arrival
        heapq.heapreplace(free, start + length)
    return waited / max(len(arrivals), 1)


def shifts(X, seed):
    rows = zip(X.tolist(), seed, strict=True)
    return [mean_wait(*row, np.random.default_rng(own)) for row, own in rows]
