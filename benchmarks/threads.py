"""A study's time with the default threads, over that with a rival setting, on two cores (Linux).

Each study is a new process. The two settings take turns, and the least time of each counts, since
whatever else slows a shared machine only adds to it.
"""

import argparse
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

GOALS = ("quantile", "failure", "optimum", "emulator")
SETTINGS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


def study_seconds(name: str, runs: int) -> float:
    """A whole study of 30 runs; or if there are more, one proposal and the result."""
    import numpy as np
    import torch

    import seqdesign_torch as sd
    from seqdesign_torch.problems import PROBLEMS

    problem, Study = PROBLEMS["hartman4"], sd.Study  # loaded before the clock starts
    goal = {
        "quantile": sd.Quantile(0.05),
        "failure": sd.FailureProbability(sd.Limit(low=problem.quantiles(0.01)[0])),
        "optimum": sd.Minimize(),
        "emulator": sd.Emulate(),
    }[name]
    X = torch.from_numpy(np.random.default_rng(0).random((runs - 1, 4)))
    start = time.perf_counter()
    study = Study(goal, problem.inputs, seed=0)
    if runs > 30:
        study.tell(X, problem(X))
    study.run(problem, runs, progress=False)
    return time.perf_counter() - start


def in_a_process(name: str, runs: int, settings: dict[str, str]) -> float:
    environment = {k: v for k, v in os.environ.items() if k not in SETTINGS} | settings
    command = [sys.executable, "-W", "ignore", __file__, "--one", name, str(runs)]
    return float(subprocess.check_output(command, env=environment))


def ratio(name: str, runs: int, rival: dict[str, str], turns: int) -> float:
    pairs = [[in_a_process(name, runs, each) for each in ({}, rival)] for _ in range(turns)]
    print(name, runs, *(f"{a:.1f}/{b:.1f}" for a, b in pairs), "seconds", file=sys.stderr)
    return min(a for a, _ in pairs) / min(b for _, b in pairs)


@contextmanager
def busy_core(wanted: bool) -> Iterator[None]:
    with subprocess.Popen([sys.executable, "-c", f"while {wanted}: pass"]) as simulator:
        try:
            yield
        finally:
            simulator.kill()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--goals", nargs="+", choices=GOALS, default=GOALS)
    parser.add_argument("--turns", type=int, default=5)
    parser.add_argument(
        "--release", metavar="FOLDER", help="a checkout, the rival on an idle machine"
    )
    parser.add_argument("--one", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.one:
        return print(study_seconds(arguments.one[0], int(arguments.one[1])))
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    rows = [("One core busy, 30 runs", True, 30, {"OMP_NUM_THREADS": "1"})]
    if arguments.release:
        rows.append(("Idle, 1,000 runs", False, 1000, {"PYTHONPATH": arguments.release}))
    print(f"| Machine | Against | {' | '.join(arguments.goals)} |")
    print("|---" * (2 + len(arguments.goals)) + "|")
    for title, busy, runs, rival in rows:
        with busy_core(busy):
            ratios = [ratio(name, runs, rival, arguments.turns) for name in arguments.goals]
        against = "`OMP_NUM_THREADS=1`" if busy else "The release"
        print(f"| {title} | {against} | {' | '.join(f'{x:.2f}' for x in ratios)} |", flush=True)


if __name__ == "__main__":
    main()
