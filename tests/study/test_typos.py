"""Slips of the hand in told runs are pointed out, and heavy tails are not."""

import pytest
import torch

from seqdesign_torch import Maximize, Study
from seqdesign_torch.errors import InputWarning

X = torch.linspace(120, 180, 7)[:, None]


def typos(X, y):
    study = Study(Maximize(), {"heat": (120, 180)}, outputs=["strength"], seed=0)
    study.tell(X, y)
    return [warning for warning in study.result().warnings if "typo" in warning]


@pytest.mark.parametrize("slip", [359, -359])
def test_an_output_that_stands_alone(slip):
    (warning,) = typos(X, [10, 25, slip, 40, 38, 30, 15])
    assert warning.startswith(f"Run 2 was told with strength = {slip}, while all the others lie")


def test_a_heavy_tail_is_no_typo():
    assert typos(X, [10.0**k for k in range(7)]) == []


def test_an_input_far_outside_its_range():
    with pytest.warns(InputWarning):
        (warning,) = typos(torch.cat([X, X.new_tensor([[185], [1580]])]), list(range(9)))
    assert "inputs of run 8 lie far outside" in warning
