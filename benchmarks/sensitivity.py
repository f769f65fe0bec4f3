"""Sobol indices and predictions after a study, against known values.

Each study is saved as it ends, so the script can be stopped and run again.
"""

import time
from statistics import median

import numpy as np
import torch
from campaign import run_campaign
from sensitivity_problems import SENSITIVITY

from seqdesign_torch import Emulate, Minimize, Quantile, Study
from seqdesign_torch.inputs.parsing import as_inputs


def judged(goal, runs_per_input: int):
    def study(name: str, seed: int) -> dict:
        f, inputs, *truth = SENSITIVITY[name]
        result = Study(goal, inputs, seed=seed).run(f, runs_per_input * len(inputs), progress=False)
        start = time.process_time()
        found = result.sensitivity()
        taken, truth = time.process_time() - start, torch.tensor(truth)
        low, high = torch.stack([found.first_interval, found.total_interval]).unbind(-1)
        X = as_inputs(inputs).sample(2048, np.random.default_rng(seed))
        band = result.predict(X)
        return {
            "error": float((torch.stack([found.first, found.total]) - truth).abs().max()),
            "held": float(((low <= truth) & (truth <= high)).double().mean()),
            "width": float((high - low).max()),
            "band": float(((band.low <= f(X)) & (f(X) <= band.high)).double().mean()),
            "taken": taken,
        }

    return study, SENSITIVITY


METHODS = {
    "emulate": judged(Emulate(), 15),
    "quantile": judged(Quantile(0.99), 6),
    "minimize": judged(Minimize(), 6),
}

if __name__ == "__main__":
    rows = run_campaign(METHODS, __doc__)
    print("| Goal | Problem | Largest error | Held | Widest interval | Bands held | Seconds |")
    print("|---" * 7 + "|")
    for method in METHODS:
        for name in SENSITIVITY:
            if own := [row for row in rows if (row["method"], row["name"]) == (method, name)]:
                error, held, width, band, taken = (
                    [row[key] for row in own] for key in ("error", "held", "width", "band", "taken")
                )
                print(
                    f"| {method} | {name} | {median(error):.2g}, {max(error):.2g} | "
                    f"{np.mean(held):.0%} | {median(width):.2g} | {np.mean(band):.0%} | "
                    f"{max(taken):.1f} |"
                )
