"""A seed for each run of a stochastic simulator. Free of torch."""

import hashlib
import inspect
from typing import Any

SEED = "seed"
# Seeds are from 1 to one less than this, which any generator takes.
_PRIME = 2**31 - 1


def run_seed(study_seed: int, number: int) -> int:
    """Fifth powers permute the numbers modulo that prime, so no two runs of a study share one."""
    digest = hashlib.sha256(str(study_seed).encode()).digest()
    start, factor = int.from_bytes(digest[:8]), int.from_bytes(digest[8:16])
    base = 1 + (start + number) % (_PRIME - 1)
    return pow(base, 5, _PRIME) * (1 + factor % (_PRIME - 1)) % _PRIME


def seeded(function: Any, seed: Any) -> dict[str, Any]:
    """The keyword argument for a function that has such a parameter, unless there is no seed."""
    return {SEED: seed} if seed and _parameter(function) else {}


def needs_seed(function: Any) -> bool:
    """Whether it cannot be called without one, which a decorator may supply."""
    parameter = _parameter(function, follow_wrapped=False)
    return parameter is not None and parameter.default is parameter.empty


def _parameter(function: Any, follow_wrapped: bool = True) -> inspect.Parameter | None:
    """Never the first, which takes the inputs."""
    try:
        signature = inspect.signature(function, follow_wrapped=follow_wrapped)
    except (TypeError, ValueError):  # a compiled function may have no signature
        return None
    return signature.parameters[SEED] if SEED in list(signature.parameters)[1:] else None
