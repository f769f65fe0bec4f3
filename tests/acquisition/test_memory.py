"""What a full chunk holds at once under the CUDA plan, which is run at a part of its size."""

from functools import cache

import pytest
import torch
from criteria_support import RUNS, each, make_model
from foreign_support import BATCHES, foreign
from math_support import points, response, stock_model
from meters import gradient, peak_megabytes

import seqdesign_torch as sd
from seqdesign_torch.numerics.chunks import CHUNK_ELEMENTS

SHRINK, MOST_MEGABYTES = 32, 2000
X = points(2000, seed=5)
MODELS = {
    "2,000 runs": lambda: sd.Kriging(
        X, response(X), lengthscale=[1.3, 0.9], variance=1.0, noise_variance=0.01
    ),
    "2,000 runs, stock": lambda: stock_model(X, response(X)),
    "few runs": lambda: make_model("kriging"),
    "lines that coincide": lambda: sd.Kriging(RUNS, 0 * response(RUNS)),
    "a batch": lambda: BATCHES["stock"](4, 100)[0],
    "variational": lambda: foreign("variational").model,
}
model_of = cache(lambda name: MODELS[name]())
pytestmark = pytest.mark.filterwarnings("ignore:Data .* is not (standardized|contained)")


def tried(case, name):
    if name == "2,000 runs":
        return case.optimised or "method" in case.options
    some = ("Quantile",) if name == "lines that coincide" else ("Quantile", "Analytic")
    return case.optimised and any(word in case.name for word in some)


@pytest.mark.parametrize(
    ("case", "name"),
    [pytest.param(c, name, id=f"{c}-{name}") for name in MODELS for c in each() if tried(c, name)],
)
def test_the_peak_stays_within_the_plan(case, name, monkeypatch):
    options = {"X_mc": points(3000, seed=1)} if "X_mc" in case.options else {}
    if "method" in case.options:
        options = {"X_mc": points(300, seed=1)}
    if "Pseudo" in case.name:  # a fit to 2,000 runs is not what is measured
        monkeypatch.setattr(sd.Kriging, "fit", _unfitted)
    criterion = case.build(model_of(name), **options)
    size = CHUNK_ELEMENTS["cuda"] // SHRINK
    for device in CHUNK_ELEMENTS:
        monkeypatch.setitem(CHUNK_ELEMENTS, device, size)
    rows = max(int(size / criterion._chunk_cost(2)), 1)
    candidates = case.points(rows, *criterion._models, 2)
    torch.no_grad()(criterion)(candidates[:1])  # a model caches its factor at first use
    peak = peak_megabytes(gradient(criterion, candidates), candidates.device)
    assert 10 < SHRINK * peak < MOST_MEGABYTES


def _unfitted(model, **_):
    model.loss = 0.0
    return model
