"""The CPU time of `tell` and `ask` with 25 runs at each of 200 settings, and with one at each."""

import time

import numpy as np

from seqdesign_torch import KrigingFitter, Minimize, Output, Quantile, Study

SETTINGS = np.random.default_rng(0).uniform(size=(200, 3))
KINDS = {
    "noise": {"model": KrigingFitter(noise_variance=None)},
    "stochastic": {"outputs": {"y": Output(stochastic=True)}},
}


def seconds(goal, kind: str, repeats: int) -> float:
    X = SETTINGS.repeat(repeats, 0)[:4999]  # the study has room for one more
    y = np.square(X - 0.3).sum(1) + 0.1 * np.random.default_rng(1).normal(size=len(X))
    study = Study(goal, dict.fromkeys("abc", (0, 1)), seed=0, **KINDS[kind])
    start = time.process_time()
    study.tell(X, y)
    study.ask()
    return time.process_time() - start


if __name__ == "__main__":
    seconds(Minimize(), "noise", 1)  # for the imports
    print("| Goal | Scatter | Seconds | Over those without repeats |")
    for goal in (Minimize(), Quantile(0.95)):
        for kind in KINDS:
            few, many = (seconds(goal, kind, repeats) for repeats in (1, 25))
            print(f"| {type(goal).__name__} | {kind} | {many:.1f} | {many / few:.1f} |")
