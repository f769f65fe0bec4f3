"""An Ax client's generation strategy, in one line."""

from collections.abc import Mapping
from typing import Any

from ax.adapter.registry import Generators
from ax.core.experiment_status import ExperimentStatus
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generation_strategy.generator_spec import GeneratorSpec
from ax.generators.torch.botorch_modular.utils import ModelConfig
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model

from ..numerics.checks import as_count
from .nodes import CriterionNode, StartingDesignDone
from .options import plain_options
from .surrogate import model_config


def generation_strategy(
    criterion: type[AcquisitionFunction],
    *,
    n_init: int | None = None,
    surrogate: type[Model] | ModelConfig | None = None,
    optimizer_options: Mapping[str, Any] | None = None,
    **options: Any,
) -> GenerationStrategy:
    """Sobol trials and then a criterion's, for `Client.set_generation_strategy`.

    Args:
        criterion: its class, such as `LogQuantileVariance`.
        n_init: the size of the starting design, attached trials included. By default three for
            each parameter, but from 4 to 20 more than there are parameters.
        surrogate: a model's class, such as `Kriging`, or Ax's `ModelConfig`. By default Ax's GP.
        optimizer_options: of Ax's search, such as `num_restarts` and `raw_samples`.
        options: the criterion's own. Points are a dict of columns, a data frame or a list of
            dicts, by parameter name. They and the output's levels are in the user's units.
    """
    n_init = None if n_init is None else as_count(n_init, "n_init", least=0)
    if not isinstance(optimizer_options, Mapping | None):
        raise ValueError(
            "optimizer_options must be a dict, such as {'num_restarts': 4}; got "
            f"{optimizer_options!r:.200}."
        )
    options = plain_options(criterion, options)
    node = CriterionNode(criterion, options, model_config(surrogate), dict(optimizer_options or {}))
    start = GenerationNode(
        "Sobol",
        [GeneratorSpec(Generators.SOBOL)],
        transition_criteria=[StartingDesignDone(node.name, n_init)],
        should_deduplicate=True,
        suggested_experiment_status=ExperimentStatus.INITIALIZATION,
    )
    return GenerationStrategy(nodes=[start, node])
