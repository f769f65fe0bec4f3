"""The one way to a model's insides."""

from typing import Any, NamedTuple

import torch
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior
from gpytorch.models import ExactGP
from torch import Tensor

from ..inputs.categories import Embedding
from ..inputs.scale import Scale
from ..numerics.checks import as_count
from ..numerics.folding import spread
from ..numerics.modes import outside_inference
from .foreign import UnsupportedModelError as UnsupportedModelError
from .foreign import empty_like_model as empty_like_model
from .foreign import (
    has_members,
    is_bent,
    outcome_steps,
    output_count,
    parts_of,
    refuse,
    require_model,
)
from .kriging import Kriging
from .linearised import Linearised
from .mixture import Mixture
from .moments import Moments
from .opaque import confirmed, read_posterior
from .output_scale import PLAIN, OutputScale
from .posterior import posterior_of
from .stock import is_standard, read_exact


class Reading(NamedTuple):
    """One output of a model, on the scale on which it is Gaussian."""

    moments: Moments  # a batch, for a batch of models or an ensemble
    scale: OutputScale
    ensemble: bool = False  # whether the batch ends with a dimension of members

    @property
    def models(self) -> torch.Size:
        batch = self.moments.batch_shape
        return batch[:-1] if self.ensemble else batch


class Snapshot(Model):
    """A `Reading` as a model in its own right, whose units are those of the scale."""

    def __init__(self, reading: Reading, like: Tensor) -> None:
        super().__init__()
        self.register_buffer("like", like)
        self.moments, self.ensemble = reading.moments, reading.ensemble

    @property
    def num_outputs(self) -> int:
        return 1

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size()

    def posterior(self, X: Tensor, *_: Any, **options: Any) -> GPyTorchPosterior:
        return posterior_of(moments_of(self), PLAIN, X, self.like, **options)


def _index(model: Any, output: int | None) -> int:
    require_model(model)
    count = output_count(model)
    if output is None and count > 1:
        raise UnsupportedModelError(
            f"model is a {type(model).__name__} with {count} outputs; say which with output=, from "
            f"0 to {count - 1}, or make one of them with a posterior_transform."
        )
    return 0 if output is None else as_count(output, "output", -count, count - 1) % count


def _within(model: Any, index: int) -> tuple[Any, int]:
    """A list's model that holds an output, and the output's index there."""
    for part in parts_of(model):
        if index < output_count(part):
            break
        index -= output_count(part)
    return part, index


def _part(model: Any, output: int | None) -> tuple[Any, int]:
    """The model whose posterior gives an output, and the output's index there."""
    index = _index(model, output)
    while parts_of(model) and is_standard(model):
        model, index = _within(model, index)
    return model, index


def _ready(model: Any) -> None:
    for part in parts_of(model):
        _ready(part)
    if isinstance(model, ExactGP) and len(model.train_inputs or ()) > 1:
        refuse(model, "its forward takes several tensors", "Make them columns of one tensor")
    if has_members(model) and getattr(model, "covar_module", True) is None:
        refuse(model, "it is not fitted", "Fit it first")
    if any(getattr(part, "grid_is_dynamic", False) for part in model.modules()):
        refuse(model, "its grid moves with the points asked", "Give the kernel grid_bounds=")
    # Only in eval mode are the stored inputs transformed, and the transform fixed.
    model.eval()


@torch.no_grad()
def _of_kriging(model: Kriging) -> Moments:
    own = model.own_moments
    if not (models := own.batch_shape):
        return model.moments
    # Fantasies may share their inputs, and hold the graph by which they were drawn.
    X, Z = (spread(x.detach(), models) for x in (own.X, own.Z))
    y, noise = (x.detach().expand_as(own.y) for x in (own.y, own.train_noise))
    own = Moments(own.prior, X, y, noise, own.noise.detach(), Z=Z, dof=own.dof)
    return own if model.scale.is_plain else Linearised(own, model.scale, model.moments.y.detach())


def _taken_apart(model: Any, index: int) -> Reading | None:
    if isinstance(model, Snapshot):
        return Reading(model.moments, PLAIN, model.ensemble)
    if isinstance(model, Kriging):
        return Reading(_of_kriging(model), PLAIN)
    if parts_of(model):
        return read(*_within(model, index))
    _ready(model)
    found = read_exact(model, index)
    return found and Reading(*found, has_members(model))


@outside_inference
def read(model: Any, output: int | None = None, transform: Any = None) -> Reading:
    """A snapshot of one output, or of what a linear posterior transform makes of them all.

    Its scale is the user's units for `Kriging`, and for other models whatever their outcome
    transform makes Gaussian. Later changes to the model do not reach it.
    """
    if transform is not None and output is not None:
        raise ValueError("output and posterior_transform both choose the output; give one.")
    require_model(model)
    model, index = _part(model, output) if transform is None else (model, 0)
    found = _taken_apart(model, index) if transform is None else None
    if found is not None and not is_standard(model):  # its own posterior has the last word
        moments = confirmed(model, index, found.moments)
        found = None if moments is None else found._replace(moments=moments)
    if found is None:
        _ready(model)
        found = Reading(*read_posterior(model, index, transform), has_members(model))
    return found


def _require_one(model: Any, reading: Reading) -> None:
    if reading.models:
        refuse(model, "it is a batch of models, which only the criteria take", "Give one of them")


@outside_inference
def moments_of(model: Any, output: int | None = None, *, batch: bool = False) -> Any:
    """One output as one Gaussian process in the user's units; or if allowed, a `batch` of them."""
    moments, scale, ensemble = reading = read(model, output)
    if ensemble or not batch:
        _require_one(model, reading)
    if not scale.is_plain:
        if not moments.y.numel():
            refuse(model, f"its insides are not known, and its outcome transform is {scale.name}")
        moments = Linearised(moments, scale, scale.inverse(moments.y))
    return Mixture(moments) if ensemble else moments


def on_own_scale(model: Any, output: int | None = None) -> tuple[Model, OutputScale]:
    """A model of one output on the scale on which it was fitted, and that scale."""
    part = _part(model, output)[0]
    if isinstance(part, Kriging):
        reading = Reading(part.own_moments, part.scale)
    else:
        reading = read(model, output)
    _require_one(model, reading)
    same = reading.scale.is_plain and output_count(model) == 1
    return model if same else Snapshot(reading, empty_like_model(model)), reading.scale


def bends_output(model: Any, output: int | None) -> bool:
    """Whether BoTorch's posterior of that output is a transformed normal distribution."""
    try:
        return is_bent(outcome_steps(*_part(model, output)))
    except UnsupportedModelError:
        return False


def input_scale_of(model: Model) -> Scale | None:
    """The scale on which a study's model sees its inputs, if some span decades."""
    scale = model.warp[0] if isinstance(model, Kriging) else None
    scale = scale.first if isinstance(scale, Embedding) else scale
    return scale if isinstance(scale, Scale) and scale.decades.any() else None
