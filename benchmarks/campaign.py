"""Runs methods on problems over seeds, and saves each study as a line of JSON when it ends."""

import argparse
import json
import time
from collections.abc import Callable, Collection
from pathlib import Path

import torch

Method = tuple[Callable[[str, int], dict], Collection[str]]  # with the problems that it is for


def run_campaign(methods: dict[str, Method], description: str) -> list[dict]:
    """Makes the studies that the command line asks for and the file lacks. Returns all in it."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("out", type=Path, help="a file of JSON lines")
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 10), metavar=("FIRST", "END"))
    parser.add_argument("--methods", nargs="*", choices=methods, default=list(methods))
    parser.add_argument("--problems", nargs="+")
    arguments = parser.parse_args()
    torch.set_num_threads(1)

    def saved() -> list[dict]:
        lines = arguments.out.read_text().splitlines() if arguments.out.exists() else []
        return [json.loads(line) for line in lines]

    for seed in range(*arguments.seeds):
        for method in arguments.methods:
            study, names = methods[method]
            for name in (name for name in names if name in (arguments.problems or names)):
                key = {"method": method, "name": name, "seed": seed}
                if not any(key.items() <= row.items() for row in saved()):
                    start = time.process_time()
                    row = key | study(name, seed) | {"seconds": time.process_time() - start}
                    with arguments.out.open("a") as file:
                        print(json.dumps(row), file=file)
    return saved()
