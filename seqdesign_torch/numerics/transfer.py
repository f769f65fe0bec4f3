"""Many small tensors to another device in one copy, since each copy makes the host wait."""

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
