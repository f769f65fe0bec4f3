import numpy as np
import pytest
import torch
from math_support import double, unit_points

from seqdesign_torch.inputs.parsing import as_inputs
from seqdesign_torch.models.regions import Region
from seqdesign_torch.models.sentinels import find_sentinels


@pytest.mark.parametrize("seed", range(5))
def test_penalties_are_found_on_either_side(seed):
    y = double(np.random.default_rng(seed).normal(3, 2, 30))
    y[:3], y[3] = 1e10, -9999
    above, below = find_sentinels(y, 3, 12)
    assert above.rows.nonzero().flatten().tolist() == [0, 1, 2]
    assert below.rows.nonzero().flatten().tolist() == [3]


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.lognormal(0, 3, 20),
        lambda rng: 10 ** rng.uniform(-6, 6, 12),
        lambda rng: np.append(rng.uniform(1, 50, 8), 1e-9 * rng.random(30)),  # a converged search
    ],
)
def test_heavy_tails_are_no_sentinels(draw):
    assert (
        sum(bool(find_sentinels(double(draw(np.random.default_rng(s))), 3, 8)) for s in range(200))
        <= 2
    )


@pytest.mark.parametrize("inside", [lambda X: X[:, 2] > 0.8, lambda X: X[:, 0] + X[:, 1] > 1.4])
def test_a_region_is_learnt_from_its_runs(inside):
    X, new = unit_points(60, 3), unit_points(2000, 3, seed=1)
    inputs = as_inputs(double([[0] * 3, [1] * 3]))
    region = Region.between(inputs, X[~inside(X)], X[inside(X)], X.device)
    assert not region.may_be_chance
    wrong, chance = region.holds(new) != inside(new), region.chance(new)
    assert wrong.double().mean() < 0.04
    assert torch.where(inside(new), chance, 1 - chance).quantile(0.002) > 0.02


def test_a_search_that_nears_zero_does_not_turn_a_sentinel_into_a_tail():
    y = torch.tensor([0.3, 0.1, 9999, 0.2, 0.05, 0.4, 1e-3, 1e-6, 1e-9], dtype=torch.float64)
    for sign in (1, -1):
        (sentinel,) = find_sentinels(sign * y, 3, 6)
        assert (sentinel.side, sentinel.low) == (sign, sign * 9999)


def test_outputs_that_differ_by_rounding_errors_have_no_range_to_lie_beyond():
    assert not find_sentinels((double([0, 2, 8, 10, 12, 18, 20]) * np.pi / 5).cos(), 3, 7)
