"""What the tests of studies share: a cheap simulator, and an advisor that answers at once."""

import json
import math
import os
import random
from contextvars import ContextVar
from functools import wraps
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from seqdesign_torch import Minimize, Study
from seqdesign_torch.config.loading import default_out, load
from seqdesign_torch.config.replications import finished_rows, plan
from seqdesign_torch.goals.base import Answer
from seqdesign_torch.journal.records import Step
from seqdesign_torch.models.output_kind import EXACT
from seqdesign_torch.search import ascent, sliding
from seqdesign_torch.study.advisor import Advice, Conclusion

BOX = {"a": (0.0, 1.0), "b": (-2.0, 3.0)}
# The tests of accuracy must pass whatever this is.
FIRST_SEED = int(os.environ.get("FIRST_SEED", "0"))
SEED = ContextVar("seed", default=FIRST_SEED)


def on_most_seeds(test):
    """A sound method has unlucky seeds, and a 95% interval misses. Two of three must pass."""

    @wraps(test)
    def wrapped(*args, **kwargs):
        passed, failed = 0, 0
        while passed < 2:
            token = SEED.set(FIRST_SEED + passed + failed)
            try:
                test(*args, **kwargs)
                passed += 1
            except AssertionError:
                if failed:
                    raise
                failed += 1
            finally:
                SEED.reset(token)

    return wrapped


def shorten_searches(assign=setattr):
    """To two steps of each search for a point."""
    climb, slide = ascent.minimize_each, sliding._Descent.search
    assign(ascent, "minimize_each", lambda *x, **y: climb(*x, **y | {"maxiter": 2}))
    assign(sliding._Descent, "search", lambda self, _: slide(self, 2))


def wave(X):
    return (4 * X[:, 0]).sin() + 0.3 * X[:, 1] ** 2


class InstantAdvisor:
    """Proposes at random, seeded by all it is shown, so that any slip in a replay changes X."""

    def __init__(self, goal, inputs, models, *, n_init, seed, device, declared):
        self.inputs, self.seed = inputs, seed
        self.n_init, self.device, self.least_runs = n_init or 4, torch.device("cpu"), 1
        self.levels = None

    def advise(self, runs, q, memory, history, *, may_stop=False, funds=math.inf):
        shown = [part.tolist() for part in (*runs[:-1], *runs.curves.values())]
        draw = random.Random(repr([self.seed, shown, memory, history]))
        unit = [[draw.random() for _ in range(self.inputs.dim)] for _ in range(q)]
        low, high = self.inputs.bounds
        X = low + (high - low) * torch.tensor(unit, dtype=torch.float64)
        step = None
        if len(runs.Y[:, 0]) >= self.n_init:
            step = Step(
                len(runs.Y[:, 0]),
                float(runs.Y[:, 0].min()),
                (-math.inf, float(runs.Y[:, 0].max())),
                0.1,
            )
        return Advice(X, {"draws": (draw.random(), q)}, step, [])

    def conclude(self, runs, memory):
        best = float(runs.Y[:, 0].min())
        details = {"best_names": self.inputs.names}
        answer = Answer(best, (best, best), runs.X, runs.X[runs.Y[:, 0].argmin()], details)
        plain = {"fitted": None, "sides": None, "scatter": None, "sentinels": ()}
        return Conclusion(
            answer,
            [SimpleNamespace(moments=SimpleNamespace(noisy=False), kind=EXACT, **plain)],
            Step(len(runs.Y[:, 0]), best, (best, best)),
            [],
        )


@pytest.fixture
def instant_advisor(monkeypatch):
    """For tests of the bookkeeping, which need hundreds of steps and no model."""
    monkeypatch.setattr("seqdesign_torch.study.question.Advisor", InstantAdvisor)


def open_study(path=None, **options):
    return Study(Minimize(), BOX, path=path, **{"seed": 0, **options})


def records(path):
    return [json.loads(line) for line in Path(path).read_text().splitlines()]


def assert_same(result, expected):
    assert torch.equal(result.X, expected.X)
    assert torch.equal(result.Y, expected.Y)
    assert result.history == expected.history
    assert result.failures == expected.failures
    assert (result.estimate, result.interval) == (expected.estimate, expected.interval)


class Counted:
    """`wave`, keeping the inputs of each call, and interrupted at one of them on request."""

    def __init__(self, interrupt_at=None):
        self.calls, self.interrupt_at = [], interrupt_at

    def __call__(self, X):
        if len(self.calls) == self.interrupt_at:
            raise KeyboardInterrupt
        self.calls.append(X.clone())
        return wave(X)


def load_rows(config, out=None):
    """Of the finished studies of a config with replications."""
    path = Path(config)
    return finished_rows(plan(load(path).variants, path.parent, Path(out or default_out(path))))
