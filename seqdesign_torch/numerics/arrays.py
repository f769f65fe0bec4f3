"""Numbers from whatever holds them, with masked and missing ones as NaN. Free of torch."""

from typing import Any

import numpy as np


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [x if type(x) is float else _plain(x) for x in value]
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value.astype(np.float64), np.nan)
    if hasattr(value, "get_mask"):  # torch's MaskedTensor
        return np.where(_plain(value.get_mask()), _plain(value.get_data()), np.nan)
    if hasattr(value, "detach"):
        return value.detach().cpu().double().numpy()
    if type(value).__name__ in ("NAType", "NaTType"):
        return np.nan
    if hasattr(value, "to_numpy"):
        value = value.to_numpy()
    objects = isinstance(value, np.ndarray) and value.dtype == object
    return _plain(value.tolist()) if objects else value


def as_array(value: Any, name: str) -> np.ndarray:
    """A float64 copy, never by way of float32."""
    try:
        return np.array(_plain(value), dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be a tensor, array or list of numbers, with rows of one length."
        ) from None
