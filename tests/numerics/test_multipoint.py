"""Tallis' formula, against reference values and plain quadrature."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.stats import norm

from seqdesign_torch import multipoint_expected_improvement as qei
from seqdesign_torch.numerics import chunks
from seqdesign_torch.numerics.lattice import generating_vector
from seqdesign_torch.numerics.multipoint import log_multipoint

CASES = json.loads((Path(__file__).parents[1] / "data" / "multipoint_ei.json").read_text())


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def tolerance(q):
    return 1e-6 if q <= 4 else 1e-4 if q <= 6 else 3e-4


def single_ei(mean, sd):
    return mean * norm.cdf(mean / sd) + sd * norm.pdf(mean / sd)


def random_normal(q, *batch):
    generator = torch.Generator().manual_seed(q)
    draws = torch.randn(*batch, q, 2 * q + 1, dtype=torch.float64, generator=generator)
    return 0.5 * draws[..., 0], draws[..., 1:] @ draws[..., 1:].mT / (2 * q)


def gradients(function, *inputs):
    leaves = [x.clone().requires_grad_() for x in inputs]
    value = function(*leaves)
    return value.detach(), *torch.autograd.grad(value.sum(), leaves)


def one_factor_quadrature(mean, common, own, reach):
    """log q-EI of mean + common·Z + own·ε, as the integral of P(max > t) over 0 < t < reach."""
    nodes, weights = map(tensor, np.polynomial.legendre.leggauss(80))
    t, z = reach * (nodes + 1) / 2, torch.arange(-9, 50, 0.1, dtype=torch.float64)
    scores = (t[:, None, None] - mean - common * z[:, None]) / own
    above = -torch.special.log_ndtr(scores).sum(-1).expm1()
    logs = above.clamp_min(1e-300).log() - z**2 / 2 + weights.log()[:, None]
    return logs.logsumexp((0, 1)) + math.log(0.1 * reach / 2 / math.sqrt(2 * math.pi))


def one_factor_tallis(mean, common, own):
    return log_multipoint(mean, torch.outer(common, common) + torch.diag(own**2))


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_reference_values_in_any_order(case):
    mean, covariance = tensor(case["mean"]), tensor(case["cov"])
    q = len(mean)
    for order in (torch.arange(q), torch.arange(q).flip(0), torch.arange(q).roll(1)):
        value = qei(mean[order], covariance[order][:, order], case["best_f"])
        assert value.item() == pytest.approx(case["truth"], rel=tolerance(q))


@pytest.mark.parametrize("mean", [-30.0, -2.0, 0.0, 5.0])
def test_one_point_is_expected_improvement(mean):
    value = qei(tensor([mean + 1]), tensor([[4.0]]), 1.0)
    assert value.item() == pytest.approx(single_ei(mean, 2), rel=1e-10, abs=0)


@pytest.mark.parametrize("q", [2, 3, 5, 7, 9, 14, 20])
def test_value_and_gradient_match_quadrature(q):
    mean, common = random_normal(q)[0], torch.linspace(-0.5, 0.9, q).double()
    own = torch.linspace(0.8, 0.4, q).double()
    truth, *slopes = gradients(lambda *normal: one_factor_quadrature(*normal, 9), mean, common, own)
    value, *ours = gradients(one_factor_tallis, mean, common, own)
    assert abs(value - truth) < tolerance(q)
    assert (torch.cat(ours) - torch.cat(slopes)).norm() < 1e-3 * torch.cat(slopes).norm()


@pytest.mark.parametrize("q", [2, 3, 4, 6, 10])
@pytest.mark.parametrize("depth", [3, 8, 40, 200])
def test_the_log_is_right_far_below_the_threshold(q, depth):
    # Correlated so strongly that the sum of the single EIs is no answer.
    own = torch.full((q,), 1.5 / depth, dtype=torch.float64)
    normal = -depth - torch.linspace(0, 0.5, q).double() / depth, (1 - own**2).sqrt(), own
    value, slope, *_ = gradients(one_factor_tallis, *normal)

    def conditional_on_own_parts(mean):
        # The maximum of the own parts has a closed-form CDF, and the common part gives an EI.
        s = torch.linspace(-8, 12, 2001, dtype=torch.float64)[:, None] * own[0] - depth
        scores = (s - mean) / own
        below = torch.special.log_ndtr(scores)
        density = below.sum(1) + (-(scores**2) / 2 - below).logsumexp(1)
        u = -s[:, 0] / normal[1][0]
        mills = math.sqrt(math.pi / 2) * torch.special.erfcx(u / math.sqrt(2))
        log_ei = normal[1][0].log() - u**2 / 2 + (1 - u * mills).log()
        return (density + log_ei).logsumexp(0) + math.log(0.01 / (2 * math.pi))

    truth, true_slope = gradients(conditional_on_own_parts, normal[0])
    assert abs(value - truth) < 2e-3
    assert (slope - true_slope).norm() < 2e-3 * true_slope.norm()


@pytest.mark.parametrize("depth", [100.0, 900.0, 2e3, 1e8])
def test_a_hopeless_batch_follows_its_best_point(depth):
    mean, covariance = tensor([-2, -1, -3]) * depth, 0.5 + 0.5 * torch.eye(3).double()
    value, slope, _ = gradients(log_multipoint, mean, covariance)
    assert value.item() == pytest.approx(norm.logpdf(depth) - 2 * math.log(depth), rel=1e-6)
    assert slope.tolist() == pytest.approx([0, depth, 0], rel=1e-3)


@pytest.mark.parametrize("q", [1, 2, 3, 4])
def test_gradcheck(q):
    inputs = [x.requires_grad_() for x in (*random_normal(q), tensor(0.3))]
    assert torch.autograd.gradcheck(qei, inputs)


@pytest.mark.parametrize("case", [c for c in CASES if len(c["mean"]) > 4], ids=lambda c: c["name"])
def test_large_gradients_match_a_much_finer_lattice(case):
    def slope(num_points):
        normal = tensor(case["mean"]), tensor(case["cov"])
        # Through the Cholesky factor, both parts of the gradient are in the same units.
        _, by_mean, by_covariance = gradients(
            lambda *x: qei(*x, case["best_f"], num_points=num_points), *normal
        )
        return torch.cat(
            [by_mean, (2 * by_covariance @ torch.linalg.cholesky(normal[1])).flatten()]
        )

    fine = slope(32768)
    assert (slope(None) - fine).norm() < 1e-3 * fine.norm()


@pytest.mark.parametrize("q", [2, 3, 4, 7])
def test_a_symmetric_batch_has_equal_derivatives(q):
    normal = torch.zeros(q).double(), 0.3 + torch.eye(q).double()
    _, by_mean, by_covariance = gradients(lambda *x: qei(*x, 0.5), *normal)
    for part in (by_mean, by_covariance.diagonal(), by_covariance[~torch.eye(q, dtype=bool)]):
        assert part.abs().min() > 0
        torch.testing.assert_close(part, part[0].expand_as(part), rtol=1e-9, atol=0)


@pytest.mark.parametrize("rows", [[0, 0], [0, 0, 0], [0, 1, 0], [1, 0, 1, 0], [0, 1, 2, 1]])
def test_repeats_give_the_smaller_batch(rows):
    mean, covariance = random_normal(max(rows) + 1)
    ours = gradients(lambda m, c: qei(m[rows], c[rows][:, rows], 0.2), mean, covariance)
    smaller = gradients(lambda m, c: qei(m, c, 0.2), mean, covariance)
    torch.testing.assert_close(ours, smaller, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("variance", [0, 1e-30, 1e-16])
@pytest.mark.parametrize("constant", [-1, -1e-9, 0, 1e-9, 0.7])
@pytest.mark.parametrize("q", [1, 2, 3])
def test_a_known_output_only_moves_the_threshold(q, constant, variance):
    mean, covariance = random_normal(q)
    normal = torch.cat([mean, tensor([constant])]), torch.block_diag(covariance, tensor(variance))
    value, *slopes = gradients(lambda *x: qei(*x, 0.0), *normal)
    gain = max(constant, 0)
    assert value.item() == pytest.approx(gain + qei(mean, covariance, gain).item(), rel=1e-6)
    assert all(slope.isfinite().all() for slope in slopes)


@pytest.mark.parametrize("mean", [[-1.0], [2.0], [0.0, 0.0], [-1.0, -2.0], [1.0, 3.0, 3.0]])
def test_constants_alone(mean):
    normal = tensor(mean), torch.zeros(len(mean), len(mean)).double()
    value, *slopes = gradients(lambda *x: qei(*x, 0.0), *normal)
    assert value.item() == pytest.approx(max(*mean, 0))
    assert all(slope.isfinite().all() for slope in slopes)


@pytest.mark.parametrize("slopes", [[1, -2], [1, 2, 3], [-1, 0.5, 2, 1]])
def test_outputs_that_all_tie_at_once(slopes):
    a = tensor(slopes)
    truth = (max(*slopes, 0) - min(*slopes, 0)) * norm.pdf(0)
    assert qei(0 * a, torch.outer(a, a), 0.0).item() == pytest.approx(truth, rel=1e-4)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_units_do_not_matter(scale):
    mean, covariance = random_normal(5)
    scaled = qei(scale * mean, scale**2 * covariance, 0.0) / scale
    torch.testing.assert_close(scaled, qei(mean, covariance, 0.0), rtol=1e-10, atol=0)


def test_batches_broadcast_and_chunks_change_nothing(monkeypatch):
    (mean, covariance), best = random_normal(4, 3), tensor([[0.0], [0.5]])
    rows = [[qei(m, c, t[0]) for m, c in zip(mean, covariance, strict=True)] for t in best]
    whole = gradients(qei, mean, covariance, best)
    torch.testing.assert_close(whole[0], tensor(rows), rtol=1e-12, atol=0)
    monkeypatch.setitem(chunks.CHUNK_ELEMENTS, "cpu", 100)
    torch.testing.assert_close(gradients(qei, mean, covariance, best), whole)
    assert qei(mean[:0], covariance[:0], 0.0).shape == (0,)
    assert qei(mean.float(), covariance.float(), 0.0).dtype == torch.float32


def test_more_points_give_more_accuracy():
    case = next(case for case in CASES if case["name"] == "branin_q6_cl")
    coarse, fine = (
        abs(qei(case["mean"], case["cov"], case["best_f"], num_points=n) / case["truth"] - 1)
        for n in (32, 32768)
    )
    assert fine < 2e-6 < coarse


def test_the_second_lattice_component_is_the_best_of_all():
    def error(vector):
        x = np.outer(np.arange(101), vector) % 101 / 101
        series = sum(2 * np.cos(2 * np.pi * h * x) / h**4 for h in range(1, 400))
        return (1 + 0.2 * series).prod(1).mean() - 1

    best = min(error([1, z]) for z in range(1, 101))
    assert error(generating_vector(101, np.full(2, 0.2))) == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"mean": torch.zeros(21), "covariance": torch.eye(21)}, "qLogExpectedImprovement"),
        ({"mean": torch.zeros(3)}, "mean must have shape"),
        ({"mean": tensor([0, math.nan])}, "mean has NaN"),
        ({"mean": torch.zeros(3, 2), "best_f": torch.zeros(2)}, "must broadcast"),
        ({"covariance": tensor([[1, 2], [2, 1]])}, "positive semi-definite"),
        ({"covariance": tensor([[1, 0], [0.5, 1]])}, "symmetric"),
        ({"best_f": math.inf}, "best_f"),
        ({"num_points": 2}, "num_points"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        qei(**{"mean": torch.zeros(2), "covariance": torch.eye(2), "best_f": 0.0, **change})
