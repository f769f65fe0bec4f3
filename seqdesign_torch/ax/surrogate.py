"""Ax's surrogate in the user's units, and `Kriging` as that surrogate."""

import inspect
from dataclasses import replace
from typing import Any

from ax.generators.torch.botorch_modular.surrogate import submodel_input_constructor
from ax.generators.torch.botorch_modular.utils import ModelConfig, fit_botorch_model
from botorch.models.model import Model
from botorch.models.transforms import Standardize
from botorch.utils.types import DEFAULT

from ..models.kriging import Kriging


def model_config(surrogate: Any) -> ModelConfig:
    """With the output standardised inside the model, so that it answers in the user's units."""
    if surrogate is None or (isinstance(surrogate, type) and issubclass(surrogate, Model)):
        surrogate = ModelConfig(botorch_model_class=surrogate)
    if not isinstance(surrogate, ModelConfig):
        raise ValueError(
            "surrogate must be a model's class, such as Kriging, or Ax's ModelConfig; got "
            f"{surrogate!r:.200}."
        )
    kind = surrogate.botorch_model_class
    takes_one = kind is None or "outcome_transform" in inspect.signature(kind).parameters
    if surrogate.outcome_transform_classes is not None or not takes_one:
        return surrogate
    return replace(
        surrogate,
        outcome_transform_classes=[Standardize],
        # By default a spread below 1e-8 counts as none, though it may be one of farads.
        outcome_transform_options={"Standardize": {"min_stdv": 1e-30}},
    )


@submodel_input_constructor.register(Kriging)
def _kriging_inputs(kind: type, model_config: ModelConfig, **given: Any) -> dict[str, Any]:
    # Kriging scales its own inputs.
    if model_config.input_transform_classes is DEFAULT:
        model_config = replace(model_config, input_transform_classes=None)
    options = model_config.model_options
    if given["dataset"].Yvar is not None and "noise_variance" in options:
        # Reported errors come first, as with Ax's own GP.
        options = {name: value for name, value in options.items() if name != "noise_variance"}
        model_config = replace(model_config, model_options=options)
    return submodel_input_constructor.dispatch(Model)(kind, model_config=model_config, **given)


@fit_botorch_model.register(Kriging)
def _fit_kriging(model: Kriging, **_: Any) -> None:
    model.fit()
