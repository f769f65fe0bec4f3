"""Pickles a result with crashes and a sentinel value: `python tests/support/freeze_rough.py FILE`.

Run it once, with the release's package first on PYTHONPATH.
"""

import pickle
import sys
from pathlib import Path

import torch

import seqdesign_torch as sd


def rough(X):
    return X.sum(1).sin().masked_fill(X[:, 0] < 0.2, 1e10).masked_fill(X[:, 0] > 0.8, torch.nan)


if __name__ == "__main__":
    study = sd.Study(sd.Quantile(0.5), {"a": (0, 1), "b": (0, 1)}, seed=0, n_init=20)
    result = study.run(rough, 20, progress=False)
    X = torch.tensor(
        [[0.08, 0.5], [0.5, 0.5], min(x.x for x in result.failures)], dtype=torch.float64
    )
    found = result.predict(X)
    stored = {"result": result, "text": str(result), "X": X}
    stored |= {"mean": found.mean, "outside": found.outside}
    Path(sys.argv[1]).write_bytes(pickle.dumps(stored))
