"""Many small tensors to another device in one copy, since each copy makes the host wait."""

import copy
from collections import OrderedDict
from collections.abc import Sequence
from typing import TypeVar

import torch
from torch import Tensor, nn

M = TypeVar("M", bound=nn.Module)


def together(tensors: Sequence[Tensor], device: torch.device) -> list[Tensor]:
    """Their entries must be exact in float64, and they must share a device."""
    if tensors[0].device == device:
        return list(tensors)
    joined = torch.cat([x.detach().flatten().double() for x in tensors]).to(device)
    parts = zip(joined.split([x.numel() for x in tensors]), tensors, strict=True)
    return [part.view(x.shape).to(x.dtype, copy=True) for part, x in parts]


def moved(module: M, device: torch.device) -> M:
    """`module.to(device)`."""
    own = [x for x in (*module.parameters(), *module.buffers()) if x.device != device]
    copies = dict(zip(map(id, own), together(own, device), strict=True)) if own else {}
    return module._apply(lambda x: copies[id(x)] if id(x) in copies else x.to(device))


def double_copy(module: nn.Module) -> nn.Module:
    """A deep copy in float64."""
    # Most of a small module is empty tables of hooks, which `deepcopy` is slow to rebuild.
    tables = (x for part in module.modules() for x in vars(part).values())
    memo = {id(x): type(x)() for x in tables if type(x) in (dict, OrderedDict, set) and not x}
    return copy.deepcopy(module, memo).double()
