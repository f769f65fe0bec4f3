"""A stand-in for a GPU: a real torch device, "standin:0", whose memory is the host's.

    standin.register()  # once in a process, before any backward pass
    x = torch.ones(3, device="standin")

Its tensors are plain `torch.Tensor`s on the PrivateUse1 backend, so `.numpy()`, autograd's device
checks and `Module.to` act as with CUDA. Each kernel is the CPU's, run on the same memory, after
CUDA's rules: no CPU tensor among device tensors (but for 0-d operands of pointwise operations,
indices and copies), no CPU generator, no operation without a CUDA kernel, no integer matmul.
`ops` counts kernels; `syncs` and `unordered` count, by operation and calling line, what would make
the host wait and what CUDA would add up in no fixed order.

Limits: the rules are written from knowledge of CUDA, not checked against one. It shows nothing of
CUDA's rounding, ties, speed or memory. `is_cuda` is False. Random numbers are the CPU generator's.
It cannot be undone, and uses private parts of torch (written on 2.13).
"""

import re
import sys
from collections import Counter
from functools import cache, partial
from pathlib import Path

import torch
import torchgen
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

NAME = "standin"
ops, syncs, unordered = Counter(), Counter(), Counter()

_CPU, _HOST = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU), torch.device("cpu")
_SET = torch.ops.aten.set_.source_Storage_storage_offset
_storage_at = torch._C._construct_storage_from_data_pointer
_SEQUENCES = (list, tuple)
_INDEXED = {"index", "index_put_", "_index_put_impl_"}
_TAKE_SCALARS = _INDEXED | {"fill_", "masked_fill_", "index_fill_", "where"}
_PRODUCTS = {"mm", "bmm", "mv", "dot", "addmm", "addmv", "baddbmm"}
_WAITS = {"_local_scalar_dense", "nonzero", "masked_select", "equal", "_unique2", "unique_dim"}
_WAITS |= {"unique_consecutive", "bincount", "repeat_interleave", "_linalg_eigh", "_linalg_svd"}
_ATOMIC = {"scatter_add", "scatter_reduce", "index_add", "index_reduce", "put", "cumsum"}


@cache
def _device():
    return torch.device(NAME, 0)


def _on_host(x):
    """The same memory as a CPU tensor."""
    host = x.untyped_storage().host
    if host.dtype == x.dtype:
        return host.as_strided(x.shape, x.stride(), x.storage_offset())
    empty = torch.empty(0, dtype=x.dtype, device=_HOST)
    return empty.set_(host.untyped_storage(), x.storage_offset(), x.shape, x.stride())


def _on_device(host, x=None):
    """The same memory as a tensor of the stand-in: a new one, or else `x`."""
    memory = host.untyped_storage()
    storage = _storage_at(memory.data_ptr(), _device(), memory.nbytes())
    storage.host = host
    x = torch._C._acc.create_empty_tensor((0,), host.dtype) if x is None else x
    return _SET.redispatch(_CPU, x, storage, host.storage_offset(), host.shape, host.stride())


def _caller():
    frame = sys._getframe()
    while frame.f_back and frame.f_globals["__name__"].split(".")[0] in ("torch", __name__):
        frame = frame.f_back
    return f"{frame.f_globals['__name__']}:{frame.f_lineno}"


class _Kernel:
    """One operation. A study calls it very often, so all that is known of it is looked up once."""

    def __init__(self, op, name):
        self.op, self.name = op, name
        self.takes_scalars = name in _TAKE_SCALARS or torch.Tag.pointwise in op.tags
        self.lacks_cuda = op.name().removeprefix("aten::") in _cpu_only()
        self.outputs = [x.name for x in op._schema.arguments if x.is_out]
        self.is_for_tensors = "Tensor" in op._overloadname
        self.is_atomic = name.rstrip("_") in _ATOMIC

    def _waits(self, args, kwargs, strays):
        """Whether the host must, given the operands that are on it."""
        name = self.name
        indices = [x for x in args[1] if x is not None] if name in _INDEXED else []
        strays = [x for x in strays if not any(x is i for i in indices)]
        if self.takes_scalars:
            written = args[0] if name.endswith("_") or name in _INDEXED else kwargs.get("out")
            strays = [x for x in strays if x.ndim or x is written]
        if strays and name != "copy_":
            raise RuntimeError(
                f"Expected all tensors to be on one device in {self.op}: standin and cpu"
            )
        return strays or any(i.dtype == torch.bool or i.is_cpu for i in indices)

    def _check(self, args, kwargs, tensors, strays):
        op, name = self.op, self.name
        waits = (strays or name in _INDEXED) and self._waits(args, kwargs, strays)
        if self.lacks_cuda:
            raise NotImplementedError(f"{op} has no CUDA kernel")
        if name in _PRODUCTS and not tensors[0].is_floating_point():
            raise NotImplementedError(f"{op} is not implemented on CUDA for {tensors[0].dtype}")
        ops[name] += 1
        if waits or name in _WAITS:
            syncs[name, _caller()] += 1
        if self.is_atomic and tensors[0].is_floating_point():
            unordered[name, _caller()] += 1

    def __call__(self, *args, **kwargs):
        tensors, strays, originals = [], [], {}

        def down(x):
            if isinstance(x, torch.Tensor):
                tensors.append(host := x if x.is_cpu else _on_host(x))
                originals[id(host)] = x
                if host is x:
                    strays.append(x)
                return host
            if type(x) is torch.Generator:
                raise RuntimeError(
                    f"Expected a 'standin' device type for generator in {self.op}, found 'cpu'"
                )
            if isinstance(x, _SEQUENCES):
                return [down(y) for y in x]
            return _HOST if type(x) is torch.device else x

        def up(x):
            if not isinstance(x, torch.Tensor):
                return type(x)([up(y) for y in x]) if isinstance(x, _SEQUENCES) else x
            if (own := originals.get(id(x))) is None:
                return _on_device(x)
            is_same = own is x or (own.shape, own.stride()) == (x.shape, x.stride())
            return own if is_same else _on_device(x, own)

        here, named = [down(x) for x in args], {key: down(x) for key, x in kwargs.items()}
        self._check(args, kwargs, tensors, strays)
        for key in self.outputs:  # an empty `out=` must be able to grow
            if torch.is_tensor(named[key]) and not named[key].numel():
                named[key] = named[key].clone()
                originals[id(named[key])] = kwargs[key]
        # A number that stood for a tensor arrives as a number again, and may need another overload.
        is_numeric = self.is_for_tensors and len(args) > 1 and isinstance(args[1], int | float)
        return up((self.op.overloadpacket if is_numeric else self.op)(*here, **named))


def _resize(x, size):
    host = _on_host(x).clone().resize_(size)
    return x if x.shape == host.shape else _on_device(host, x)


@cache
def _cpu_only():
    """The operations for which torch's own table lists a CPU kernel and none that CUDA can use."""
    table = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    names = set()
    for entry in table.read_text(encoding="utf-8").split("\n- func: ")[1:]:
        keys = set(re.findall(r"\w+", " ".join(re.findall(r"^    ([\w, ]+):", entry, re.M))))
        if "CPU" in keys and not any(k == "CUDA" or k.startswith("Composite") for k in keys):
            names.add(entry.partition("(")[0])
    return names


def _clone_storage(storage, clone=torch.UntypedStorage.clone):
    """For deepcopy, since Python cannot give a backend an allocator."""
    if storage.device.type != NAME:
        return clone(storage)
    return torch.empty(0, dtype=torch.uint8, device=NAME).set_(storage).clone().untyped_storage()


@cache
def register():
    """Make the device. The cache keeps the library alive, and with it the kernels."""
    _setup_privateuseone_for_python_backend(NAME)
    torch.autograd.set_multithreading_enabled(False)
    torch.UntypedStorage.clone = _clone_storage
    library = torch.library.Library("aten", "IMPL")
    for name in torch._C._dispatch_get_all_op_names():
        has = partial(torch._C._dispatch_has_kernel_for_dispatch_key, name)
        own = name.startswith("aten::") and has("CPU") and not has("CompositeImplicitAutograd")
        if own or name == "aten::copy_":
            packet, _, overload = name.removeprefix("aten::").partition(".")
            op = getattr(getattr(torch.ops.aten, packet), overload or "default")
            if op.is_view or packet == "set_":  # these move no data
                kernel = partial(op.redispatch, _CPU)
            else:
                kernel = _resize if packet == "resize_" else _Kernel(op, packet)
            library.impl(op, kernel, "PrivateUse1")
    return library
