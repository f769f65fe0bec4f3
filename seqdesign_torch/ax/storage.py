"""What Ax needs to save and load a client, as JSON or in a database.

Saved clients hold the names and keys below, so they are kept for good.
"""

from typing import Any

from ax.storage.botorch_modular_registry import (
    register_acquisition,
    register_acquisition_function,
    register_model,
)
from ax.storage.json_store.registry import CORE_DECODER_REGISTRY, CORE_ENCODER_REGISTRY

from ..acquisition.ax_inputs import CRITERIA, register_environment
from ..models.kriging import Kriging
from .nodes import CriterionNode, StartingDesignDone
from .search import CriterionAcquisition


def _store(kind: type, name: str, *keys: str) -> None:
    """By the attributes that are also its constructor's arguments."""

    def encode(value: Any) -> dict[str, Any]:
        return {"__type": name} | {key: getattr(value, key) for key in keys}

    CORE_ENCODER_REGISTRY[kind] = encode
    # Given a class, Ax would leave the objects among its arguments undecoded.
    CORE_DECODER_REGISTRY[name] = lambda **arguments: kind(**arguments)


def register() -> None:
    for criterion in CRITERIA:
        register_acquisition_function(criterion)
    register_acquisition(CriterionAcquisition)
    register_model(Kriging)
    register_environment()
    _store(StartingDesignDone, "seqdesign_torch.StartingDesignDone", "transition_to", "n_init")
    _store(
        CriterionNode,
        "seqdesign_torch.CriterionNode",
        *("criterion", "options", "surrogate", "optimizer_options"),
    )
