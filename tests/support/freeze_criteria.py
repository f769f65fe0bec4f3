"""Pickles each criterion: `python tests/support/freeze_criteria.py FILE`.

Run it once, with the release's package first on PYTHONPATH.
"""

import pickle
import sys
from pathlib import Path

import torch
from botorch.models import ModelList
from criteria_support import RUNS, each, make_model

import seqdesign_torch as sd

if __name__ == "__main__":
    model, stored = ModelList(sd.Kriging(RUNS, RUNS.sum(1).cos()).fit(), make_model("kriging")), []
    model, options = (model.models[1], {}) if sd.__version__ < "0.2" else (model, {"output": 1})
    for case in each(lambda case: case.optimised and hasattr(sd, case.name)):
        criterion, X = case.build(model, **options), case.points(2, 2)
        with torch.no_grad():
            without = criterion(X)
            criterion.set_X_pending(case.points(1, seed=3))
            stored.append((criterion, criterion.state_dict(), X, criterion(X), without))
    Path(sys.argv[1]).write_bytes(pickle.dumps(stored))
