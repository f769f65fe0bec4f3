"""`torch.inference_mode` around any call changes nothing."""

import pytest
import torch
from criteria_support import CRITERIA, MODELS, make_model, value_and_gradient
from study_support import BOX, assert_same, wave

from seqdesign_torch import Emulate, Environment, Minimize, Quantile, Study


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("case", CRITERIA, ids=str)
def test_a_first_prediction_and_a_criterion(case, kind):
    X, model = case.points(2, 1), make_model(kind)
    expected = value_and_gradient(case.build(make_model(kind)), X)
    with torch.inference_mode():
        if kind == "kriging":  # a stock model's own cache is BoTorch's affair
            model = make_model(kind)
            model.posterior(torch.ones(1, 2, dtype=torch.float64))
        criterion = case.build(model)
    assert all(map(torch.equal, value_and_gradient(criterion, X), expected))


@pytest.mark.parametrize(
    "goal",
    [
        lambda: Quantile(0.8, sample_size=50, num_candidates=20),
        Minimize,
        lambda: Minimize(Environment(["b"], [0.0, 1.0])),
        Emulate,
    ],
)
def test_a_study(goal):
    def result():
        study = Study(goal(), BOX, seed=0)
        study.run(wave, 7, progress=False)
        X = study.ask()
        study.tell(X, wave(X))
        return study.result()

    with torch.inference_mode():
        inside = result()
    assert_same(inside, result())
