"""The problems against their published answers and independent formulas."""

import math

import numpy as np
import pytest
import torch
from botorch.test_functions import Ackley, Branin, Hartmann, Rastrigin
from scipy import optimize

from seqdesign_torch import Emulate, Maximize, Minimize, Quantile, Study
from seqdesign_torch.inputs.parsing import as_inputs
from seqdesign_torch.problems import PROBLEMS


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def cube(dim):
    return torch.from_numpy(np.random.default_rng(0).random((20, dim)))


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_problem_is_finite_and_varies_over_its_inputs(name):
    problem = PROBLEMS[name]
    y = problem(as_inputs(problem.inputs).sample(512, np.random.default_rng(0)))
    assert y.shape == (512,)
    assert y.isfinite().all()
    assert y.std() > 0


@pytest.mark.parametrize(
    ("name", "dim", "peer"),
    [
        ("branin", 2, lambda X: Branin()(15 * X - tensor([5, 0]))),
        ("ackley6", 6, lambda X: Ackley(6)(X - 0.5)),
        ("hartman3", 3, lambda X: Hartmann(3)(X)),
        ("log_hartman6", 6, lambda X: -(-Hartmann(6)(X)).log()),
        ("rastrigin", 2, lambda X: Rastrigin(2)(X - tensor([0.9, 1.4]))),
    ],
)
def test_a_function_matches_botorch(name, dim, peer):
    torch.testing.assert_close(PROBLEMS[name](cube(dim)), peer(cube(dim)), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "controls", "sign", "published"),
    [
        ("branin_product", [0.20263, 0.25445], -1, 323.01174),
        ("branin_product", [0, 1], 1, 16261.37),
        ("integrated_hartman6", [0.40459, 0.88231, 0.57389, 0.03865], -1, -1.13630),
        ("branin", [(math.pi + 5) / 15, 2.275 / 15], -1, 0.397887),
        ("log_hartman6", [0.20169, 0.150011, 0.476874, 0.275332, 0.311652, 0.6573], -1, -1.200678),
    ],
)
def test_a_known_optimum_is_reached_there_and_beaten_nowhere(name, controls, sign, published):
    problem = PROBLEMS[name]
    known = problem.maximum if sign > 0 else problem.minimum
    assert known == pytest.approx(published, rel=1e-5)
    assert problem.mean_response(tensor(controls)) == pytest.approx(published, rel=1e-5)
    for start in cube(len(controls))[:6].numpy():
        found = optimize.minimize(
            lambda c: -sign * problem.mean_response(tensor(c)), start, bounds=[(0, 1)] * len(start)
        )
        assert -found.fun <= sign * known + 1e-5 * abs(known)


def test_the_truss_matches_a_stiffness_solution():
    nodes = np.array([[2.0 * i, 2.0 * (i % 2)] for i in range(13)])
    x = as_inputs(PROBLEMS["truss"].inputs).sample(1, np.random.default_rng(1))[0].numpy()
    bars = [(i, i + 2, x[0] * x[2]) for i in range(11)] + [
        (i, i + 1, x[1] * x[3]) for i in range(12)
    ]
    stiffness, force = np.zeros((26, 26)), np.zeros(26)
    for i, j, rigidity in bars:
        along, stretch = nodes[j] - nodes[i], np.zeros((13, 2))
        stretch[i], stretch[j] = -along, along
        stiffness += rigidity * np.outer(stretch, stretch) / np.linalg.norm(along) ** 3
    force[3::4] = x[4:]
    free = np.setdiff1d(np.arange(26), [0, 1, 25])
    moved = np.linalg.solve(stiffness[np.ix_(free, free)], force[free])
    assert float(PROBLEMS["truss"](x[None])) == pytest.approx(moved[list(free).index(13)])


def test_the_flood_quantile_is_the_published_one():
    assert PROBLEMS["flood"].truth(Quantile(0.99)) == pytest.approx(-8.21, abs=0.005)


def test_an_unknown_answer_gives_no_error_and_an_emulator_its_test_error():
    franke = PROBLEMS["franke"]
    result = Study(Emulate(), franke.inputs, n_init=20, seed=0).run(franke, 20, progress=False)
    assert franke.error(Maximize(), result) is None
    assert PROBLEMS["branin"].truth(Minimize(PROBLEMS["branin_product"].environment)) is None
    X = torch.from_numpy(np.random.default_rng(0).random((4000, 2)))
    error = result.model.posterior(X[:, None]).mean.flatten() - franke(X)
    assert franke.error(Emulate(), result) == pytest.approx(
        float(error.square().mean().sqrt()), 0.1
    )
