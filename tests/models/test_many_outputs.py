"""Several outputs at once: fits in step, stacked predictions, and outputs that are left alone."""

import json

import numpy as np
import pytest
import torch
from botorch.generation import gen
from botorch.models import SingleTaskGP

from seqdesign_torch import Kriging, Limit, Minimize, Study
from seqdesign_torch.goals.base import Proposal, State
from seqdesign_torch.goals.optimum.idle import with_idle_limits
from seqdesign_torch.inputs.parsing import as_inputs
from seqdesign_torch.inputs.scale import Scale
from seqdesign_torch.inputs.space import Space
from seqdesign_torch.models.adapter import moments_of
from seqdesign_torch.models.in_step import in_step
from seqdesign_torch.models.limits import LimitState
from seqdesign_torch.models.modeller import Modeller
from seqdesign_torch.models.needs import Needs, OutputNeeds
from seqdesign_torch.models.panel import Panel
from seqdesign_torch.models.reml import RestrictedLikelihood
from seqdesign_torch.models.runs import Runs
from seqdesign_torch.models.surrogate import Surrogate
from seqdesign_torch.search.problem import Problem

BOX = {"a": (0, 1), "b": (0, 1)}
X = torch.quasirandom.SobolEngine(2, scramble=True, seed=0).draw(24, dtype=torch.float64)
Y = torch.stack([(k * X[:, 0] + (8 - k) * X[:, 1] ** 2).sin() for k in (2, 4, 6)], 1)


@pytest.mark.parametrize(
    ("kernel", "noise", "driver"),
    [("matern52", 0.0, True), ("anova_matern52", None, True), ("matern32", 0.0, False)],
)
def test_fits_in_one_batch_equal_single_ones(monkeypatch, kernel, noise, driver):
    if not driver:
        monkeypatch.delattr(gen, "fmin_l_bfgs_b_batched", raising=False)
    sizes, minimize = [], RestrictedLikelihood.minimize
    counted = lambda self, searches: sizes.append(len(searches)) or minimize(self, searches)  # noqa: E731
    monkeypatch.setattr(RestrictedLikelihood, "minimize", counted)

    def models():  # the last has other runs, and must stay out of the batch
        runs = [*((X, y) for y in Y.T), (X.square(), Y[:, 0])]
        return [Kriging(*own, kernel=kernel, noise_variance=noise) for own in runs]

    together = in_step([model._fitting(None, 2, 6) for model in models()])
    assert sorted(sizes) == [1, 3]
    for ours, single in zip(together, models(), strict=True):
        assert ours.loss == pytest.approx(single.fit(num_starts=2, maxiter=6).loss, abs=1e-4)
        assert torch.allclose(ours.lengthscale, single.lengthscale, rtol=1e-4)


def test_a_panel_gives_each_model_its_own_moments_and_slopes():
    log = Scale.of(X + 1e-3, log_if_positive=True)
    options = [
        {"kernel": "anova_matern52"},
        {"trend": "linear", "input_transform": log},
        {"kernel": "quadratic_matern52"},
        {"kernel": "anova_matern52", "trend": "linear", "noise_variance": 0.01},
        {"kernel": "matern32"},
    ]
    models = [Kriging(X, Y[:, i % 3], **x).fit(maxiter=3) for i, x in enumerate(options)]
    models += [Kriging(X[:9], Y[:9, 0]).fit(maxiter=3), SingleTaskGP(X, Y[:, :1])]
    panel = Panel([moments_of(model) for model in models])
    points = (0.1 + 0.8 * X[:21].flip(1)).view(7, 3, 2).requires_grad_()
    found = panel.marginals(points.unbind(), [True] * 7)
    assert sorted(panel.stacked) == [0, 1, 3, 4]
    assert "_stack" in vars(panel)
    for own, at, ours in zip(panel.members, points, found, strict=True):
        for pair in zip(ours, own.project(at)[2:], strict=True):
            slopes = [torch.autograd.grad(x.sum(), points, retain_graph=True)[0] for x in pair]
            assert torch.allclose(*pair, atol=1e-8)
            assert torch.allclose(*slopes, atol=1e-7)


def test_an_idle_output_keeps_its_hyperparameters_and_its_choice_waits():
    names = ["f", "g", "f"]
    needs = Needs([OutputNeeds(name) for name in names])
    modeller = Modeller(needs, as_inputs(BOX), [(name, None) for name in names], "cpu", {})

    def fit(n, memory, thorough=False):
        outputs = Y[:n, [0, 1, 0]]
        runs = Runs(X[:n], outputs, X[:0], X[:0], 0 * outputs)
        return modeller.fit(runs, 6, memory, np.random.default_rng(0), thorough)

    first = fit(10, {})[1]
    surrogates, kept = fit(14, first | {"idle": [1, 2]})
    scales = [x["model 1"]["start"]["lengthscale"] for x in (first, kept)]
    assert scales[1] == pytest.approx(scales[0], rel=1e-9)
    assert torch.allclose(surrogates[1].predict(X[:14]), Y[:14, 1], atol=1e-4)
    assert (kept["model 1"]["chosen_at"], kept["model"]["chosen_at"]) == (10, 14)
    assert fit(14, kept)[1]["model 1"]["chosen_at"] == 14
    assert fit(14, kept | {"idle": [1]}, thorough=True)[1]["model 1"]["chosen_at"] == 14


def test_a_limit_wakes_when_it_is_near_or_broken_or_surprised():
    inputs = as_inputs(BOX)
    space, smooth = Space.of(inputs, 0, torch.device("cpu")), (X[:, 0] + X[:, 1] ** 2).sin()

    def idle(y, *levels, seen=23):
        outputs = [Kriging(X, z, lengthscale=1.0) for z in (Y[:, 0], y, smooth)]
        surrogates = [Surrogate.of(model, inputs) for model in outputs]
        pairs = zip(surrogates, (0.0, *levels), strict=True)
        problem = Problem.plain([LimitState(own, [(1.0, x)]) for own, x in pairs], space)
        state = State(surrogates, space, {"runs": seen})
        return with_idle_limits(Proposal(X[:1], None), state, problem, X[:2]).idle

    highest, odd = float(smooth[:2].max()), smooth + 0.1 * (torch.arange(24) == 22)
    assert idle(smooth, 3.0, 3.0) == [1, 2]
    assert idle(smooth, highest + 1e-3, 3.0) == [2]
    assert idle(smooth, -1.0, 3.0) == []
    assert idle(odd, 3.0, 3.0, seen=21) == [2]


def test_a_study_with_idle_limits_resumes_exactly(tmp_path):
    def simulator(X):
        a, b = X.T
        return torch.stack([(a - 0.2) ** 2 + b, 0.6 - a - b, (a + b / 2).sin() - 5], 1)

    def run(name, budget):
        goal = Minimize(output="f", subject_to=[Limit("g", high=0), Limit("h", high=0)])
        study = Study(goal, BOX, outputs=["f", "g", "h"], n_init=8, seed=0, path=tmp_path / name)
        while len(study.X) < budget:
            X = study.ask()
            study.tell(X, simulator(X))
        records = map(json.loads, (tmp_path / name).read_text().splitlines())
        return [(x["runs"], x["memory"]) for x in records if x.get("event") == "ask"]

    assert run("broken", 10)[-1][1]["idle"] == [2]
    assert run("broken", 12) == run("whole", 12)


@pytest.mark.parametrize("level", [0.5, -0.9, -2.0], ids=["many", "few", "none"])
def test_ranking_skips_no_term_that_matters(level):
    inputs = as_inputs(BOX)
    surrogates = [Surrogate.of(Kriging(X, y, lengthscale=0.5), inputs) for y in Y.T]
    states = [LimitState(own, [(1.0, level)]) for own in surrogates]
    problem = Problem.plain(states, Space.of(inputs, 0, torch.device("cpu"))).cautious(0.0, 1.0)
    values = problem.values(C := X.flip(1))
    keys = list(zip(problem._broken(values).tolist(), values[:, 0].tolist(), strict=True))
    assert torch.equal(problem.ranked(C, 4), C[sorted(range(len(C)), key=keys.__getitem__)[:4]])
