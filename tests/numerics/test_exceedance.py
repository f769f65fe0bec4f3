"""The coarse rules of J^prob against the closed form, on points from smooth to sharp."""

import pytest
import torch

from seqdesign_torch import quantile_segments
from seqdesign_torch.numerics.exceedance import exceedance_by_bivariate, exceedance_by_quadrature


@pytest.mark.parametrize("spread", [1.0, 0.1, 0.0], ids=["steep mean", "gentle mean", "flat mean"])
@pytest.mark.parametrize("reach", [0.0, 0.02, 0.3], ids=["on a run", "weak", "strong"])
def test_quadrature_agrees_with_the_closed_form(spread, reach):
    torch.manual_seed(0)
    size, rank = 600, 60
    intercepts = spread * torch.randn(size, dtype=torch.float64)
    sd = 0.3 * (0.8 * torch.randn(size, dtype=torch.float64)).exp()
    slopes = (sd * (reach * (1 + 2 * torch.randn(2, size, dtype=sd.dtype))).tanh()).requires_grad_()
    arguments = sd.square().expand(2, -1), quantile_segments(intercepts, slopes, rank)
    fast, exact = (
        method(intercepts, slopes, *arguments, sd.new_tensor(1e-12))
        for method in (exceedance_by_quadrature, exceedance_by_bivariate)
    )
    torch.testing.assert_close(fast, exact, rtol=0, atol=1e-6)
    ours, theirs = (torch.autograd.grad(x.sum(), slopes)[0] for x in (fast, exact))
    assert (ours - theirs).norm() <= 1e-3 * theirs.norm() + 1e-9
