"""Pickles a model with each kind of kernel: `python tests/support/freeze_kernels.py FILE`.

Run it once, with the release's package first on PYTHONPATH.
"""

import pickle
import sys
from pathlib import Path

import numpy as np
import torch
from gpytorch.kernels import MaternKernel

import seqdesign_torch as sd

POINTS = torch.from_numpy(np.random.default_rng(0).normal(size=(200, 2)))
X, NEW = POINTS[:20], POINTS[20:23]
Y = 1 + X.sum(1).abs() + 0.2 * (X[:, 0] - X[:, 1]).sin()


def models():
    for kernel in ("matern32", "matern", "anova_matern52", "anova_rbf"):
        yield kernel, sd.Kriging(X, Y, kernel=kernel)
    yield "gpytorch", sd.Kriging(X, Y, kernel=MaternKernel(ard_num_dims=2))
    if sd.__version__ == "0.1.0":
        return
    yield "additive_rbf", sd.Kriging(X, Y, kernel="additive_rbf")
    yield "log", sd.Kriging(X, Y, output_scale="log")


def stored(model):
    posterior = model.posterior(NEW)
    moments = {"mean": posterior.mean.detach(), "variance": posterior.variance.detach()}
    return {"model": model, "state_dict": model.state_dict(), "loss": model.loss} | moments


def main(path):
    data = {"X": X, "Y": Y, "sample": POINTS, "new": NEW, "fitter": sd.KrigingFitter()}
    data["models"] = {name: stored(model) for name, model in models()}
    if sd.__version__ != "0.1.0":
        from seqdesign_torch.models.hints import Hints

        model, data["memory"] = data["fitter"].refit(X, Y, POINTS, None, hints=Hints(may_turn=True))
        assert "frame" in data["memory"]
        data["models"]["rotated"] = stored(model)
    path.write_bytes(pickle.dumps(data))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
