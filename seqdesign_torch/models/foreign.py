"""What can be asked of any BoTorch or GPyTorch model without taking it apart."""

import copy
import math
from functools import reduce
from typing import Any, NoReturn

import torch
from botorch.exceptions.errors import UnsupportedError
from botorch.models import KroneckerMultiTaskGP, MultiTaskGP
from botorch.models.model import Model, ModelList
from botorch.models.transforms import outcome
from botorch.utils.transforms import is_ensemble
from gpytorch.kernels import InducingPointKernel
from gpytorch.models import GP, ApproximateGP, ExactGP
from torch import Tensor, nn

from .output_scale import PLAIN, Affine, Bilog, Chain, Logarithm, OutputScale, Power


class UnsupportedModelError(UnsupportedError, ValueError):
    """The criterion cannot work with this model."""


def refuse(model: Any, reason: str, cure: str = "") -> NoReturn:
    """`model` is the model, or the name of its class."""
    name = model if isinstance(model, str) else type(model).__name__
    cure = cure or "Use Kriging, or a BoTorch or GPyTorch model whose posterior is Gaussian"
    raise UnsupportedModelError(f"model is a {name}, which is not supported: {reason}. {cure}.")


def require_model(model: Any) -> None:
    if not isinstance(model, Model | GP):
        refuse(model, "it is neither a BoTorch nor a GPyTorch model")


def empty_like_model(model: Any) -> Tensor:
    """An empty tensor with the dtype and device of the model."""
    require_model(model)
    for tensor in (*model.parameters(), *model.buffers()):
        if tensor.is_floating_point():
            return tensor.detach().new_empty(0)
    return torch.empty(0, dtype=torch.float64, device="cpu")


def parts_of(model: Any) -> list[Any]:
    """The models of a list; none otherwise."""
    is_list = isinstance(model, ModelList) or type(model).__name__ == "IndependentModelList"
    return list(model.models) if is_list else []


def output_count(model: Any) -> int:
    if isinstance(model, Model):
        return model.num_outputs
    if parts := parts_of(model):
        return sum(map(output_count, parts))
    holders: Any = [getattr(model, name, None) for name in ("variational_strategy", "likelihood")]
    return next((x.num_tasks for x in holders if hasattr(x, "num_tasks")), 1)


def has_members(model: Any) -> bool:
    return isinstance(model, Model) and is_ensemble(model)


def is_stratified(model: Any) -> bool:
    """Whether it standardises each task apart."""
    return isinstance(model, MultiTaskGP) and any(
        isinstance(part, outcome.StratifiedStandardize) for part in model.modules()
    )


def needs_mending(model: Any) -> bool:
    """Whether BoTorch's `posterior` of it, or of a part of it, is not its joint distribution."""
    return any(isinstance(x, KroneckerMultiTaskGP) or is_stratified(x) for x in model.modules())


def declared_batch(model: Any) -> torch.Size:
    """The batch shape that a model states, with an ensemble's members last."""
    try:
        return torch.Size(model.batch_shape or ())
    except (AttributeError, NotImplementedError):
        return torch.Size()


def posterior_cost(model: nn.Module) -> tuple[float, float]:
    """Elements of the largest temporary of BoTorch's posterior: for each point, and for a batch."""
    for_each_point, once = 64.0 * declared_batch(model).numel(), 0.0
    for part in model.modules():
        held = getattr(part, "inducing_points", None)
        if held is None and isinstance(part, GP) and not isinstance(part, ApproximateGP):
            held = (getattr(part, "train_inputs", None) or [None])[0]
        if isinstance(held, Tensor):
            *batch, size, dim = held.shape
            count = max(math.prod(batch), declared_batch(model).numel()) * size
            for_each_point += count * output_count(part)
            # GPyTorch copies the inputs for each batch, and a factor too unless it has just one.
            copied = count > size or hasattr(part, "inducing_points")
            once += count * (dim + size * copied / 4)
    return for_each_point, once


def clear_caches(model: Any) -> None:
    for part in model.modules():
        if hasattr(part, "_clear_cache"):
            part._clear_cache()


def frozen_copy(model: Any) -> Any:
    """In float64, with parameters that take no gradient."""
    # A cache that holds a graph cannot be copied. An exact GP's leaves itself out.
    for part in model.modules():
        if hasattr(part, "_clear_cache") and not isinstance(part, ExactGP):
            part._clear_cache()
    held = [getattr(part, "train_inputs", None) or () for part in model.modules()]
    held += [vars(part).values() for part in model.modules()]
    graphs = [x for each in held for x in each if isinstance(x, Tensor) and not x.is_leaf]
    memo = {id(x): x.detach() for x in graphs}
    twin = copy.deepcopy(model, memo)
    for part in list(twin.modules()):
        if isinstance(part, InducingPointKernel):  # whose copy keeps the original's likelihood
            part.likelihood = copy.deepcopy(part.likelihood, memo)
    for part in twin.modules():
        _count_noise_once(part)
    return twin.double().eval().requires_grad_(False)


def _count_noise_once(part: Any) -> None:
    """BoTorch adds learnt additional noise to a mean noise that includes it already."""
    if getattr(part, "second_noise_covar", None) is not None:
        part.noise_covar.noise, part.second_noise_covar = part.noise.detach(), None


def raw_inputs(model: Any) -> Tensor:
    """An exact GP's runs before its input transform, in eval mode."""
    Z = model.train_inputs[0]
    # A plain attribute, which `.to()` leaves behind.
    transformed = getattr(model, "_has_transformed_inputs", False)
    return model._original_train_inputs.to(Z.device) if transformed else Z


def with_task(X: Tensor, column: int, task: int) -> Tensor:
    return torch.cat([X[..., :column], torch.full_like(X[..., :1], task), X[..., column:]], -1)


def task_rows(model: MultiTaskGP, output: int) -> tuple[Tensor, Tensor]:
    """Its runs without their task's column, and flags of those of that output."""
    X, column = raw_inputs(model), model._task_feature
    others = [i for i in range(X.shape[-1]) if i != column]
    return X[..., others], X[..., column] == model._output_tasks[output]


def outcome_steps(model: Any, output: int) -> list[OutputScale] | None:
    """What the outcome transform does to one output, in order; None if that is not known.

    For a batch of models, the numbers of an `Affine` step are `models x 1`.
    """
    step, count = getattr(model, "outcome_transform", None), output_count(model)
    if isinstance(model, MultiTaskGP):  # whose tasks are all transformed as one output
        output, count = 0, 1
    found: list[OutputScale] = []
    waiting = [] if step is None else [step]
    while waiting:
        step = waiting.pop(0)
        chosen = getattr(step, "_outputs", None)
        if type(step) is outcome.ChainedOutcomeTransform:
            waiting[:0] = step.values()
        elif chosen is not None and output not in [i % count for i in chosen]:
            continue
        elif type(step) is outcome.Standardize:
            each = (x[..., output].double() for x in (step.means, step.stdvs))
            found.append(Affine(*(float(x.mean()) if x.min() == x.max() else x for x in each)))
        elif type(step) is outcome.Power and step.power:
            found.append(Power(step.power))
        elif type(step) in (outcome.Log, outcome.Bilog):
            found.append(Logarithm() if type(step) is outcome.Log else Bilog())
        else:
            return None
    return found


def is_bent(steps: list[OutputScale] | None) -> bool:
    return not all(isinstance(step, Affine) for step in steps or ())


def own_scale(model: Any, steps: list[OutputScale]) -> tuple[OutputScale, Tensor, Tensor]:
    """The scale, and the offset and factor that take the model's targets to it."""
    steps, zero = list(steps), empty_like_model(model).new_zeros((), dtype=torch.float64)
    offset, factor = zero, zero + 1
    while steps and isinstance(last := steps[-1], Affine):
        offset, factor = last.origin + last.unit * offset, last.unit * factor
        steps.pop()
    if any(isinstance(x, Tensor) for step in steps for x in vars(step).values()):
        refuse(model, "its models are standardised before another outcome transform")
    reversing = [i for i, step in enumerate(steps) if isinstance(step, Power) and step.power < 0]
    if reversing not in ([], [len(steps) - 1]):
        refuse(
            model, "a negative Power in its outcome transform has more than Standardize after it"
        )
    sign = -1 if reversing else 1
    return reduce(Chain, steps) if steps else PLAIN, sign * offset, sign * factor
