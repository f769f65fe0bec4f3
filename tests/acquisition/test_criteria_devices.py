"""The rules for every criterion: dtype, device and copies."""

import copy
import pickle

import pytest
import torch
from criteria_support import CRITERIA, MODELS, make_model, value_and_gradient
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from math_support import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

pytestmark = [
    pytest.mark.parametrize("kind", MODELS),
    pytest.mark.parametrize("case", CRITERIA, ids=str),
]


class NoStrayTensors(TorchDispatchMode):
    """Fails on a tensor that has the default device, meta, or the default dtype, float16."""

    def __enter__(self):
        torch.set_default_dtype(torch.float16)
        return super().__enter__()

    def __exit__(self, *error):
        torch.set_default_dtype(torch.float32)
        return super().__exit__(*error)

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        for x in tree_leaves((args, kwargs, result)):
            if isinstance(x, torch.Tensor):
                assert not x.is_meta, f"{func} met a tensor made without device="
                assert x.dtype != torch.float16, f"{func} met a tensor made without dtype="
        return result


def tensors_in(value, seen):
    if id(value) in seen:
        return
    seen.add(id(value))
    if isinstance(value, torch.Tensor):
        yield value
    elif isinstance(value, torch.nn.Module):
        yield from tensors_in(vars(value), seen)
    elif isinstance(value, dict | list | tuple):
        for part in value.values() if isinstance(value, dict) else value:
            yield from tensors_in(part, seen)


def test_follows_the_dtype_of_the_model(case, kind):
    X = case.points(3, 1).float()
    expected = case.build(make_model(kind), X_pending=X[0] + 0.3)(X)
    assert expected.dtype == torch.float64
    built = case.build(make_model(kind, dtype=torch.float32), X_pending=X[0] + 0.3)
    moved = case.build(make_model(kind), X_pending=X[0] + 0.3).to(torch.float32)
    for criterion in (built, moved):
        value, gradient = value_and_gradient(criterion, X)
        assert value.dtype == gradient.dtype == criterion.X_pending.dtype == torch.float32
        assert gradient.isfinite().all()
        assert_close(value, expected, 1e-3)


def test_survives_deepcopy_and_pickling_after_use(case, kind):
    criterion, X = case.build(make_model(kind), X_pending=case.points(1, seed=3)), case.points(2, 1)
    expected, _ = value_and_gradient(criterion, X)
    for twin in (copy.deepcopy(criterion), pickle.loads(pickle.dumps(criterion))):
        assert_close(twin(X), expected, 1e-12)
        twin.set_X_pending(None)
    assert torch.equal(criterion(X), expected)


def test_makes_no_tensor_without_device_and_dtype(case, kind):
    model, X, pending = make_model(kind), case.points(2, 2), case.points(2, seed=3)
    criterion = case.build(model)
    with torch.device("meta"), NoStrayTensors():
        # These make or copy GPyTorch modules, which start in float32 on the default device.
        if kind != "stock" and "Pseudo" not in case.name:
            criterion = case.build(model)
        value_and_gradient(criterion, X[:, :1])
        criterion.set_X_pending(pending)
        value_and_gradient(criterion, X)


def test_to_moves_every_cached_tensor(case, kind):
    criterion = case.build(make_model(kind), X_pending=case.points(1, seed=3))
    criterion(case.points(2, 1))
    criterion.to("meta")
    # What a stock model, a prior or a constraint keeps for itself is not ours to move.
    theirs = [m for m in criterion.modules() if isinstance(m, Prior | Interval)]
    theirs += [criterion.model] * (kind == "stock")
    tensors = list(tensors_in(criterion, set(map(id, theirs))))
    assert tensors
    assert all(x.is_meta for x in tensors)
