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


def _alias(x, device):
    """The same memory as a tensor of `device`."""
    old = x.untyped_storage()
    new = torch._C._construct_storage_from_data_pointer(old.data_ptr(), device, old.nbytes())
    new.owner = old
    if device is _HOST:
        empty = torch.empty(0, dtype=x.dtype, device=_HOST)
        return empty.set_(new, x.storage_offset(), x.shape, x.stride())
    return _point(torch._C._acc.create_empty_tensor((0,), x.dtype), new, x)


def _point(x, storage, like):
    set_ = torch.ops.aten.set_.source_Storage_storage_offset
    return set_.redispatch(_CPU, x, storage, like.storage_offset(), like.shape, like.stride())


def _each(function, x):
    if isinstance(x, _SEQUENCES):
        return type(x)([_each(function, y) for y in x])
    return function(x)


def _caller():
    frame = sys._getframe()
    while frame.f_back and frame.f_globals["__name__"].split(".")[0] in ("torch", __name__):
        frame = frame.f_back
    return f"{frame.f_globals['__name__']}:{frame.f_lineno}"


def _check(op, name, args, kwargs, tensors):
    indices = [x for x in args[1] if x is not None] if name in _INDEXED else []
    strays = [x for x in tensors if x.is_cpu and not any(x is i for i in indices)]
    if strays and (name in _TAKE_SCALARS or torch.Tag.pointwise in op.tags):
        written = args[0] if name.endswith("_") or name in _INDEXED else kwargs.get("out")
        strays = [x for x in strays if x.ndim or x is written]
    if strays and name != "copy_":
        raise RuntimeError(f"Expected all tensors to be on one device in {op}: standin and cpu")
    if any(type(x) is torch.Generator for x in (*args, *kwargs.values())):
        raise RuntimeError(f"Expected a 'standin' device type for generator in {op}, found 'cpu'")
    if _lacks_cuda(op):
        raise NotImplementedError(f"{op} has no CUDA kernel")
    if name in _PRODUCTS and not tensors[0].is_floating_point():
        raise NotImplementedError(f"{op} is not implemented on CUDA for {tensors[0].dtype}")
    ops[name] += 1
    if name in _WAITS or strays or any(i.dtype == torch.bool or i.is_cpu for i in indices):
        syncs[name, _caller()] += 1
    if name.rstrip("_") in _ATOMIC and tensors[0].is_floating_point():
        unordered[name, _caller()] += 1


def _kernel(op, name, *args, **kwargs):
    if name == "resize_":
        return _resize(*args)
    originals = {}

    def down(x):
        if not isinstance(x, torch.Tensor):
            return _HOST if type(x) is torch.device else x
        host = x if x.is_cpu else _alias(x, _HOST)
        originals[id(host)] = x, host
        return host

    def up(x):
        if not isinstance(x, torch.Tensor):
            return x
        if id(x) not in originals:
            return _alias(x, _device())
        own = originals[id(x)][0]
        if not own.is_cpu and (own.shape, own.stride()) != (x.shape, x.stride()):
            _point(own, _alias(x, _device()).untyped_storage(), x)
        return own

    given = args, kwargs
    args, kwargs = _each(down, args), {key: _each(down, x) for key, x in kwargs.items()}
    _check(op, name, *given, [x for x, _ in originals.values()])
    for output in op._schema.arguments if kwargs else ():  # an empty `out=` must be able to grow
        if output.is_out and torch.is_tensor(host := kwargs[output.name]) and not host.numel():
            kwargs[output.name] = fresh = host.clone()
            originals[id(fresh)] = originals[id(host)][0], fresh
    # A number that stood for a tensor arrives as a number again, and may need another overload.
    numeric = len(args) > 1 and isinstance(args[1], int | float) and "Tensor" in op._overloadname
    return _each(up, (op.overloadpacket if numeric else op)(*args, **kwargs))


def _resize(x, size):
    host = _alias(x, _HOST).clone().resize_(size)
    return (
        x if x.shape == host.shape else _point(x, _alias(host, _device()).untyped_storage(), host)
    )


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


@cache
def _lacks_cuda(op):
    return op.name().removeprefix("aten::") in _cpu_only()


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
            moves_no_data = op.is_view or packet == "set_"
            kernel = partial(op.redispatch, _CPU) if moves_no_data else partial(_kernel, op, packet)
            library.impl(op, kernel, "PrivateUse1")
    return library
