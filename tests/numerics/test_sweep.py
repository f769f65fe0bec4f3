"""The sweep against sorting, on generic lines and on every kind of tie."""

import math

import pytest
import torch

from seqdesign_torch import quantile_segments
from seqdesign_torch.numerics import chunks
from seqdesign_torch.numerics.sweep import Z_MAX

SETS = 3


def normal(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def generic(size):
    return normal(size), 0.3 * normal(SETS, size)


def own_intercepts(size):
    return normal(SETS, size), normal(SETS, size)


def repeated_points(size):
    b, a = generic(size)
    rows = torch.randint(1 + size // 4, (size,))
    return b[rows], a[:, rows]


def one_point(size):
    return normal(1).expand(size), normal(SETS, 1).expand(-1, size)


def parallel(size):
    return normal(size), normal(SETS, 1).expand(-1, size)


def three_directions(size):
    return normal(size), normal(SETS, 3)[:, torch.randint(3, (size,))]


def whole_numbers(size):
    """Many lines meet in each crossing, some of them on the cuts."""
    return (4 * normal(size)).round(), (2 * normal(SETS, size)).round()


def thirds(size):
    """The same meetings, blurred by rounding."""
    b, a = whole_numbers(size)
    return b / 3, a / 7


def flat_mean(size):
    return torch.zeros(size, dtype=torch.float64), normal(SETS, size)


def through_one_point(size):
    a = normal(SETS, size)
    return 0.3 - a * normal(SETS, 1), a


def on_a_run(size):
    return normal(size), torch.zeros(SETS, size, dtype=torch.float64)


def many_scales(size):
    return normal(size) * (8 * normal(size)).exp(), normal(SETS, size) * (8 * normal(size)).exp()


def far_from_zero(size):
    b, a = generic(size)
    return b + 1e6, a


def tiny(size):
    b, a = generic(size)
    return 1e-100 * b, 1e-100 * a


FAMILIES = [
    *(generic, own_intercepts, repeated_points, one_point, parallel, three_directions),
    *(whole_numbers, thirds, flat_mean, through_one_point, on_a_run, many_scales),
    *(far_from_zero, tiny),
]


@pytest.fixture(params=[2**10, 2**17, 2**21])
def _each_plan(request, monkeypatch):
    """The size of a chunk decides how many pieces and groups there are."""
    monkeypatch.setitem(chunks.CHUNK_ELEMENTS, "cpu", request.param)


def assert_matches_sorting(intercepts, slopes, rank, z_max=Z_MAX):
    segments = quantile_segments(intercepts, slopes, rank, z_max=z_max)
    for b, a, index, ends in zip(intercepts.expand_as(slopes), slopes, *segments, strict=True):
        count = int((ends < math.inf).sum())
        assert ends[0] == -math.inf
        assert (ends[: count + 1].diff() > 0).all()
        assert (index[:count].diff() != 0).all()
        assert (index[count:] == index[count - 1]).all()
        # Both ends and the middle of up to 100 segments, and a grid that knows nothing of them.
        chosen = torch.randperm(count)[:100]
        low, high = ends[chosen].clamp_min(-z_max), ends[chosen + 1].clamp_max(z_max)
        grid = torch.linspace(-z_max, z_max, 49, dtype=torch.float64)
        z = torch.cat([low, (low + high) / 2, high, grid])
        line = index[torch.cat([chosen.repeat(3), torch.searchsorted(ends, grid) - 1])]
        truth, other = (b + a * z[:, None]).kthvalue(rank + 1)
        # Rounding moves a breakpoint, so the error goes with the steepest line that meets there.
        scale = b[line].abs() + b[other].abs() + z_max * a[index].abs().max()
        assert ((b[line] + a[line] * z - truth).abs() <= 1e-12 * scale).all()


@pytest.mark.usefixtures("_each_plan")
@pytest.mark.parametrize("family", FAMILIES)
def test_the_level_is_that_of_sorting(family):
    torch.manual_seed(0)
    for size in (1, 2, 7, 150, 1200):
        for rank in sorted({0, size // 20, size // 2, size - 1}):
            assert_matches_sorting(*family(size), rank)


@pytest.mark.parametrize("family", [generic, repeated_points, three_directions])
def test_a_large_sample_is_cut_several_times(family):
    torch.manual_seed(1)
    assert_matches_sorting(*family(20_000), 19_000)


@pytest.mark.parametrize("z_max", [0.01, 40.0])
def test_other_ranges(z_max):
    torch.manual_seed(2)
    assert_matches_sorting(*generic(4000), 1000, z_max)


def test_three_lines_by_hand():
    index, breakpoints = quantile_segments(torch.tensor([0.0, 1, 2]), torch.tensor([1.0, 0, 0]), 1)
    assert index.tolist() == [1, 0, 2]
    assert breakpoints.tolist() == pytest.approx([-math.inf, 1, 2, math.inf], abs=1e-13)


def test_a_batch_equals_its_sets_alone():
    torch.manual_seed(3)
    b, a = normal(2000), 0.2 * normal(2, 3, 2000)
    together = quantile_segments(b, a, 300)
    assert together.index.shape[:2] == (2, 3)
    for slopes, index, ends in zip(*(x.flatten(0, 1) for x in (a, *together)), strict=True):
        alone = quantile_segments(b, slopes, 300)
        count = len(alone.index)
        assert index[:count].equal(alone.index)
        torch.testing.assert_close(ends[: count + 1], alone.breakpoints, rtol=0, atol=1e-12)


def test_an_empty_batch_has_no_segments():
    index, breakpoints = quantile_segments(normal(5), normal(0, 5), 2)
    assert (index.shape, breakpoints.shape) == ((0, 1), (0, 2))


@pytest.mark.parametrize(
    ("slope", "rank", "z_max", "words"),
    [(1, 3, 6, "rank"), (1, -1, 6, "rank"), (1, 0, 0, "z_max"), (math.nan, 0, 6, "finite")],
)
def test_bad_input_is_refused(slope, rank, z_max, words):
    with pytest.raises(ValueError, match=words):
        quantile_segments(torch.zeros(3), torch.tensor([0.0, 2, slope]), rank, z_max=z_max)
