"""The one way to a model's insides."""

from collections.abc import Sequence
from typing import Any

import torch
from botorch.models.model import Model, ModelList
from botorch.posteriors import GPyTorchPosterior
from torch import Tensor, nn

from ..inputs.scale import Scale
from ..numerics.checks import as_count
from ..numerics.modes import outside_inference
from .kriging import Kriging
from .linearised import Linearised
from .mixture import mixed
from .moments import Moments
from .output_scale import PLAIN, Affine, OutputScale
from .posterior import posterior_of
from .stock import UnsupportedModelError as UnsupportedModelError
from .stock import outcome_steps, read_stock, refuse


class Snapshot(Model):
    """One output of a model, on the scale on which it is Gaussian, as a model in its own right."""

    def __init__(self, members: Sequence[Moments], like: Tensor) -> None:
        super().__init__()
        self.register_buffer("like", like)
        self.members: Any = nn.ModuleList(members)

    @property
    def num_outputs(self) -> int:
        return 1

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size()

    def posterior(self, X: Tensor, *_: Any, **options: Any) -> GPyTorchPosterior:
        return posterior_of(mixed(self.members), PLAIN, X, self.like, **options)


def _part(model: Any, output: int | None) -> tuple[Any, int]:
    """The model that holds an output, and the output's index there."""
    if not isinstance(model, Model):
        refuse(model, "it is not a BoTorch model")
    count = model.num_outputs
    if output is None and count > 1:
        raise UnsupportedModelError(
            f"model is a {type(model).__name__} with {count} outputs; say which with output=, from "
            f"0 to {count - 1}."
        )
    index = 0 if output is None else as_count(output, "output", -count, count - 1) % count
    for part in model.models if isinstance(model, ModelList) else ():
        if index < part.num_outputs:
            return _part(part, index)
        index -= part.num_outputs
    return model, index


@outside_inference
def members_of(model: Model, output: int | None = None) -> tuple[list[Moments], OutputScale]:
    """A snapshot of one output: a process for each member, on the scale of the model's posterior.

    That is the user's units for `Kriging`, and for BoTorch's models whatever their outcome
    transform makes Gaussian. Later changes to the model do not reach the snapshot.
    """
    model, index = _part(model, output)
    if isinstance(model, Snapshot):
        return list(model.members), PLAIN
    if not isinstance(model, Kriging):
        return read_stock(model, index)
    if model.batch_shape:
        refuse(model, "it is a batch of fantasy models")
    return [model.moments], PLAIN


@outside_inference
def moments_of(model: Model, output: int | None = None) -> Moments:
    """One output as one Gaussian process in the user's units."""
    members, scale = members_of(model, output)
    if not scale.is_plain:
        members = [Linearised(own, scale, scale.inverse(own.y)) for own in members]
    return mixed(members)


def on_own_scale(model: Model, output: int | None = None) -> tuple[Model, OutputScale]:
    """A model of one output on the scale on which it was fitted, and that scale."""
    part = _part(model, output)[0]
    if isinstance(part, Kriging) and not part.batch_shape:
        members, scale = [part.own_moments], part.scale
    else:
        members, scale = members_of(model, output)
    same = scale.is_plain and model.num_outputs == 1
    return model if same else Snapshot(members, empty_like_model(model)), scale


def bends_output(model: Model, output: int | None) -> bool:
    """Whether BoTorch's posterior of that output is a transformed normal distribution."""
    try:
        return not all(isinstance(step, Affine) for step in outcome_steps(*_part(model, output)))
    except UnsupportedModelError:
        return False


def input_scale_of(model: Model) -> Scale | None:
    """The scale on which a study's model sees its inputs, if some span decades."""
    scale = model.warp[0] if isinstance(model, Kriging) else None
    return scale if isinstance(scale, Scale) and scale.decades.any() else None


def empty_like_model(model: Model) -> torch.Tensor:
    """An empty tensor with the dtype and device of the model."""
    if not isinstance(model, Model):
        refuse(model, "it is not a BoTorch model")
    for tensor in (*model.parameters(), *model.buffers()):
        if tensor.is_floating_point():
            return tensor.detach().new_empty(0)
    return torch.empty(0, dtype=torch.float64, device="cpu")
