"""A study's answer as plain data."""

import math
from dataclasses import is_dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ..study.result import Result


def study_json(result: "Result") -> dict[str, Any]:
    return {
        "label": result.label,
        "sentence": result.sentence,
        "output": result.output,
        "estimate": result.estimate,
        "interval": list(result.interval),
        "best_x": None if result.best_x is None else result.best_x.tolist(),
        "best_names": result.best_names,
        "best": result.best,
        "runs": result.runs,
        "failed": result.failed,
        "kinds": dict(result.kinds or {}),
        "warnings": result.warnings,
        "details": {name: _plain(value) for name, value in result.details.items()},
    }


def _plain(value: Any) -> Any:
    """As strict JSON can hold it."""
    if is_dataclass(value):
        value = vars(value)
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
