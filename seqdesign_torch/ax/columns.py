"""From parameters in the user's units to the columns of Ax's model, by Ax's own transforms."""

from typing import Any

import torch
from ax.adapter.torch import TorchAdapter
from ax.core.observation import ObservationFeatures
from torch import Tensor

from ..acquisition.ax_checks import parameter_of
from ..inputs.environment import Environment
from .options import Table, length


def encoded(table: Table, adapter: TorchAdapter) -> Tensor:
    """`n x d`, from a table of every tunable parameter."""
    rows = zip(*table.values(), strict=True)
    points = [ObservationFeatures(dict(zip(table, row, strict=True))) for row in rows]
    # The adapter's own method would first spend longer than this on copying them.
    for transform in adapter.transforms.values():
        points = transform.transform_observation_features(points)
    values = [[point.parameters[name] for name in adapter.parameters] for point in points]
    return torch.tensor(values, dtype=torch.float64).view(-1, len(adapter.parameters))


def encoded_environment(table: Table, weights: Any, adapter: TorchAdapter) -> Environment:
    # Transforms take whole rows, so the controls get any value that they may have.
    controls = {
        name: [p.values[0] if hasattr(p, "values") else p.lower] * length(table)
        for name, p in adapter.model_space.tunable_parameters.items()
    }
    dims = [i for i, column in enumerate(adapter.parameters) if parameter_of(column) in table]
    return Environment(dims, encoded(controls | table, adapter)[:, dims], weights)
