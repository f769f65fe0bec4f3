"""Tensors that travel together arrive as they would one by one."""

import torch

from seqdesign_torch.numerics.transfer import moved, together

META = torch.device("meta")


def test_each_keeps_its_shape_and_dtype():
    tensors = [torch.ones(2, 3).T, torch.tensor(True), torch.arange(4), torch.empty(0, 2).double()]
    arrived = together(tensors, META)
    assert [(x.shape, x.dtype, x.device) for x in arrived] == [
        (x.shape, x.dtype, META) for x in tensors
    ]
    assert all(x is y for x, y in zip(together(tensors, torch.device("cpu")), tensors, strict=True))


def test_a_module_moves_with_its_buffers_and_stays_trainable():
    module = moved(torch.nn.BatchNorm1d(3), META)
    assert {x.device for x in module.state_dict().values()} == {META}
    assert module.weight.requires_grad
