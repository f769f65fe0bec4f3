"""A few problems for every goal, in a quarter of an hour of one core, against a stored run.

Each study is saved as it ends, so the script can be stopped and run again. It exits with 1 if
errors, intervals or times are worse beyond noise.
"""

import argparse
import json
import math
import sys
import time
import warnings
from collections.abc import Sequence
from pathlib import Path

import torch
from threadpoolctl import threadpool_limits
from yardstick_problems import GOALS, Case
from yardstick_table import Studies, table

STORED = Path(__file__).with_name("yardstick.jsonl")


def pace() -> float:
    """The seconds that this machine now takes for fixed work of a study's kind.

    A shared machine's speed drifts severalfold, so times are compared in this unit.
    """
    X = torch.linspace(0, 1, 2000 * 3, dtype=torch.float64).reshape(-1, 3).mul(1e3).sin()
    times = []
    for _ in range(5):
        start = time.process_time()
        for rows in [40] * 24 + [2000]:
            scales = torch.ones(3, dtype=torch.float64, requires_grad=True)
            K = (-((X[:rows, None] - X[:40]) / scales).square().sum(-1)).exp()
            factor = torch.linalg.cholesky(K[:40] + torch.eye(40))
            torch.linalg.solve_triangular(factor, K.T, upper=False).square().sum().backward()
        times.append(time.process_time() - start)
    return sorted(times)[2]


def study(case: Case, seed: int) -> dict:
    before, start = pace(), time.process_time()
    with warnings.catch_warnings(action="ignore"):  # the result lists those that count
        result = case.run(seed)
    seconds, after = time.process_time() - start, pace()
    verdict = case.judge(result)
    (low, high), floor = verdict.interval, case.floor / 100 * abs(verdict.unit)
    # An optimum that is found exactly is known to eight digits only.
    rounding = 1e-7 * abs(verdict.truth)
    figures = {
        "error": max(verdict.error, case.floor),
        "width": max(high - low, floor) / max(abs(verdict.estimate - verdict.truth), floor),
        "seconds": seconds,
        "pace": math.sqrt(before * after),
    }
    return {
        **{key: float(f"{x:.4g}") for key, x in figures.items()},
        "held": bool(low - rounding <= verdict.truth <= high + rounding),
        "warned": bool(result.warnings),
    }


def read(path: Path) -> Studies:
    rows = map(json.loads, path.read_text().splitlines() if path.exists() else [])
    return {(row["name"], row["seed"]): row for row in rows}


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="a file of JSON lines; its studies are not repeated")
    parser.add_argument("--goals", nargs="+", choices=GOALS, default=list(GOALS))
    parser.add_argument("--problems", nargs="+", metavar="NAME", help="only these of the goals'")
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 4), metavar=("FIRST", "END"))
    parser.add_argument("--against", type=Path, default=STORED, help="the run to compare with")
    arguments = parser.parse_args(argv)
    if not arguments.against.is_file() and arguments.against != arguments.out:
        parser.error(f"--against: there is no file {arguments.against}")
    groups = {
        f"{goal}, {kind}": cases for goal in arguments.goals for kind, cases in GOALS[goal].items()
    }
    cases = {name: case for group in groups.values() for name, case in group.items()}
    if unknown := set(arguments.problems or ()) - set(cases):
        parser.error(f"--problems: no {', '.join(sorted(unknown))}; choose from {', '.join(cases)}")
    if not range(*arguments.seeds):
        parser.error("--seeds: END must be above FIRST, and is left out")
    torch.set_num_threads(1)
    threadpool_limits(1)

    wanted = [
        (name, seed) for seed in range(*arguments.seeds) for name in arguments.problems or cases
    ]
    earlier = read(arguments.out).keys() & wanted
    if earlier:
        print(f"{len(earlier)} studies are taken from {arguments.out}, whatever code made them.\n")
    for name, seed in (key for key in wanted if key not in earlier):
        with arguments.out.open("a") as file:
            print(json.dumps({"name": name, "seed": seed, **study(cases[name], seed)}), file=file)
    saved, itself = read(arguments.out), arguments.out.samefile(arguments.against)
    stored = {} if itself else read(arguments.against)
    lines, worse = table(groups, {key: saved[key] for key in wanted}, stored)
    print("\n".join(lines))
    return int(worse)


if __name__ == "__main__":
    sys.exit(main())
