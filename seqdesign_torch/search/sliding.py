"""A descent by SLSQP, which slides along the space's constraints and any of its own."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy.linalg import block_diag, orth
from scipy.optimize import minimize
from torch import Tensor

from ..inputs.space import Space
from ..numerics.threads import one_blas_thread
from ..numerics.transfer import together

# From `q x d` points of the unit box to k values and their `k x q x d` gradients. The first is
# to fall, and the others to be at most 0. All are of about the size of a distance in that box.
Terms = Callable[[Tensor], tuple[Tensor, Tensor]]

# In the unit box: how far inside each of those a descent aims.
SLACK = 1e-7
# Likewise. At a kink or on the bounds, SLSQP's line searches ask for many points closer than this.
_SAME = 1e-3 * SLACK


def descended(terms: Terms, space: Space, start: Tensor, maxiter: int) -> Tensor:
    """The best `q x d` points that are seen on the way from `start`."""
    if not space.free.any():
        return start
    descent = _Descent(terms, space, start)
    with one_blas_thread():
        end = descent.search(maxiter)
    seen = descent.seen
    if space.constraints is None:
        return descent.points(np.frombuffer(min(seen, key=lambda key: _rank(seen[key]))).copy())
    # SLSQP nears a curved constraint from outside.
    keys = dict.fromkeys([*sorted(seen, key=lambda key: _rank(seen[key]))[:2], end.tobytes()])
    ends = space.projected(torch.stack([descent.points(np.frombuffer(x).copy()) for x in keys]))
    rivals = [*ends[space.permits(ends).all(1)], *([start] if space.permits(start).all() else [])]
    return min(rivals, key=lambda X: _rank(descent.at(descent.variables(X))), default=start)


def _rank(table: np.ndarray) -> tuple[float, float]:
    return table[1:, 0].clip(0).sum(), table[0, 0]


class _Descent:
    """Its variables are the free columns of the points, in the unit box."""

    def __init__(self, terms: Terms, space: Space, start: Tensor) -> None:
        self.terms, self.space, self.start = terms, space, start
        self.unit, self.free = space.to_unit(start).clamp(0, 1), space.free.expand_as(start)
        self.seen: dict[bytes, np.ndarray] = {}
        self._known: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}

    def variables(self, X: Tensor) -> np.ndarray:
        return self.space.to_unit(X).clamp(0, 1)[self.free].cpu().numpy()

    def _in_box(self, x: np.ndarray) -> Tensor:
        return self.unit.masked_scatter(self.free, self.unit.new_tensor(x))

    def points(self, x: np.ndarray) -> Tensor:
        return self.space.from_unit(self._in_box(x)).where(self.free, self.start)

    def _key(self, x: np.ndarray) -> bytes:
        """That of a point already seen, if x is as good as the same."""
        if (key := x.tobytes()) in self.seen or not self.seen:
            return key
        keys = list(self.seen)
        gaps = np.abs(np.frombuffer(b"".join(keys)).reshape(len(keys), -1) - x).max(1)
        return keys[gaps.argmin()] if gaps.min() < _SAME else key

    def at(self, x: np.ndarray) -> np.ndarray:
        """A row for each term: its value, then its gradient."""
        if (key := self._key(x)) not in self.seen:
            values, slopes = self.terms(self._in_box(x))
            table = torch.cat([values[:, None], slopes[:, self.free]], 1)
            # In tenths of the box, the first step stays local.
            table[0] /= 10
            self.seen[key] = table.nan_to_num().cpu().numpy()
        return self.seen[key]

    def known(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Such tables for the equalities of all the points, and for their inequalities."""
        if (key := x.tobytes()) not in self._known:
            space, X = self.space, self.points(x)
            assert space.constraints is not None
            here = [X, space.widths(X), space.bounds[1], space.free]
            *rows, free = (part.numpy() for part in together(here, torch.device("cpu")))
            values, slopes = space.constraints.linearised(*rows)
            count = len(space.constraints.equalities)
            first, second = (
                np.column_stack([values[:, part].ravel(), block_diag(*slopes[:, part][..., free])])
                for part in (slice(count), slice(count, None))
            )
            self._known[key] = first, second
        return self._known[key]

    def search(self, maxiter: int) -> np.ndarray:
        first, at, rules = self.unit[self.free].cpu().numpy(), self.at, []
        if len(at(first)) > 1:
            rules.append(_rule("ineq", lambda x: at(x)[1:], SLACK))
        if self.space.constraints is not None:
            equalities, inequalities = self.known(first)
            if len(inequalities):
                rules.append(_rule("ineq", lambda x: self.known(x)[1]))
            if equalities[:, 1:].any():
                # SLSQP needs them independent, which they may not be once some inputs are held.
                mixes = orth(equalities[:, 1:], 1e-9).T
                rules.append(_rule("eq", lambda x: mixes @ self.known(x)[0]))
        options: Any = {"maxiter": maxiter, "ftol": 1e-8}
        end = minimize(
            lambda x: (at(x)[0, 0], at(x)[0, 1:].copy()),
            first,
            jac=True,
            method="SLSQP",
            bounds=[(0, 1)] * len(first),
            constraints=rules,
            options=options,
        ).x
        return end if np.isfinite(end).all() else first


def _rule(kind: str, table: Callable[[np.ndarray], np.ndarray], slack: float = 0.0) -> Any:
    return {
        "type": kind,
        "fun": lambda x: -table(x)[:, 0] - slack,
        "jac": lambda x: -table(x)[:, 1:],
    }
