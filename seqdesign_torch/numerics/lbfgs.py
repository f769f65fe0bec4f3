"""SciPy's L-BFGS-B, from several starts at once."""

from collections.abc import Callable

import numpy as np
from botorch.generation import gen
from scipy.optimize import minimize

from .threads import one_blas_thread

Objective = Callable[..., tuple[np.ndarray, np.ndarray]]


def minimize_each(
    objective: Objective,
    starts: np.ndarray,
    bounds: np.ndarray,
    *,
    ftol: float,
    maxiter: int,
    indexed: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """Minimise from each row of `starts` (`b x k`) within `bounds` (`k x 2`).

    `objective` maps `b x k` points to `b` values and `b x k` gradients. Returns the `b x k` end
    points and their values, each no worse than its start however the search stopped. If
    `indexed`, the objective also gets the list of the starts that the points have come from.
    """
    options = {"ftol": ftol, "maxiter": maxiter, "maxls": 8}
    box = [tuple(pair) for pair in bounds]

    def several(x: np.ndarray, batch_indices: list[int]) -> tuple[np.ndarray, np.ndarray]:
        return objective(x, batch_indices) if indexed else objective(x)

    def single(x: np.ndarray, row: int) -> tuple[float, np.ndarray]:
        value, gradient = several(x[None], [row])
        return value[0], gradient[0]

    with one_blas_thread():
        # BoTorch offers its batched driver only for the versions of SciPy that it has checked.
        if batched := getattr(gen, "fmin_l_bfgs_b_batched", None):
            how = {"bounds": box, "factr": None, "pass_batch_indices": True}
            return batched(several, starts, **how, **options)[:2]
        ends = [
            minimize(single, x, (row,), jac=True, method="L-BFGS-B", bounds=box, options=options)
            for row, x in enumerate(starts)
        ]
    return np.stack([end.x for end in ends]), np.array([end.fun for end in ends])
