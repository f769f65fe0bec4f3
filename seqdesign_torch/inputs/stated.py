"""From the constraints as a user states them, in text or as functions, to `Constraints`."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ..capacity import MAX_CONSTRAINTS
from ..numerics.arrays import as_array
from .constraints import Constraint, Constraints
from .distributions import Inputs
from .formulas import Comparison, Formula, coefficients, evaluate, parse
from .mixtures import Part
from .naming import listed


@dataclass(frozen=True)
class _Difference:
    comparison: Comparison

    def __call__(self, X: np.ndarray) -> np.ndarray:
        left, _, right = self.comparison
        with np.errstate(all="ignore"):
            return (evaluate(left, X) - evaluate(right, X))[:, None]


@dataclass(frozen=True)
class _Function:
    function: Callable[[torch.Tensor], Any]
    argument: str

    def __call__(self, X: np.ndarray) -> np.ndarray:
        needs = f"{self.argument} must take an n x d tensor, and return n or n x k numbers"
        try:
            with torch.no_grad(), np.errstate(all="ignore"):
                given = self.function(torch.from_numpy(X.copy()))
        except Exception as error:
            raise ValueError(f"{needs}. It raised {type(error).__name__}: {error}") from error
        values = as_array(given, f"What {self.argument} returns")
        if values.ndim not in (1, 2) or len(values) != len(X) or not values.size:
            raise ValueError(f"{needs}. For {len(X)} rows it gave the shape {values.shape}.")
        # True for allowed would be read as 1, which is broken.
        if np.asarray(given.cpu() if torch.is_tensor(given) else given).dtype == bool:
            raise ValueError(f"{needs} that are at most 0 where it is met, not True and False.")
        return values.reshape(len(X), -1)


def _typical_size(values: np.ndarray) -> np.ndarray:
    """Of each column of `n x k` values; 1 if they give none."""
    each = (np.abs(x[np.isfinite(x) & (x != 0)]) for x in values.T)
    return np.array([np.median(x) if len(x) else 1.0 for x in each])


def _on_steps(inputs: Inputs, columns: Sequence[int]) -> bool:
    return bool(inputs.stepped[list(columns)].all())


def _compared(inputs: Inputs, comparison: Comparison, text: str, argument: str) -> Constraint:
    (left, relation, right), X, line = comparison, inputs.typical.numpy(), None
    columns = sorted({step for step in (*left, *right) if isinstance(step, int)})
    if not columns:
        raise ValueError(f"{argument}, {text!r:.200}, compares no input; remove or correct it.")
    if (levels := inputs.levels) and levels.column in columns:
        raise ValueError(
            f"{argument}, {text!r:.200}, has {inputs.names[levels.column]}, which is the Fidelity. "
            "A constraint holds at every level, so write a number in its place."
        )
    for name in (inputs.names[i] for i in columns if inputs.names[i] in inputs.labels):
        raise ValueError(
            f"{argument}, {text!r:.200}, does arithmetic on {name}, which is a category. In "
            "Python, give a function, which gets each category's index."
        )
    constants = {inputs.names.index(name): x for name, x in inputs.constants.items()}
    if relation == "==":
        line = coefficients((*left, *right, np.subtract), inputs.dim, constants)
        if line is None:
            raise ValueError(
                f"{argument}, {text!r:.200}, is an equality that is not linear. Multiply it out; "
                "or drop one input, and let the simulator compute it from the others."
            )
        terms = np.abs(X) @ np.abs(line[:-1]) + abs(line[-1])
    else:
        terms = np.abs(evaluate(left, X)) + np.abs(evaluate(right, X))
    values, varying = _Difference(comparison), [i for i in columns if i not in constants]
    sizes = _typical_size(values(X)), _typical_size(terms[:, None])
    identity = "".join(text.split())
    return Constraint(
        text, identity, values, relation, varying, *sizes, _on_steps(inputs, varying), line
    )


def _fingerprint(inputs: Inputs, function: _Function) -> str:
    """Its values at points that no seed or library decides."""
    unit = np.outer(np.arange(1, 65), np.sqrt(np.arange(inputs.dim) + 2.5)) % 1
    low, high = inputs.bounds.numpy()
    X = low + unit * (high - low)
    for i, marginal in enumerate(inputs.marginals):
        X[:, i] = marginal.snapped(X[:, i])
    values = np.nan_to_num(function(X), posinf=0, neginf=0)
    return f"a function: {values.clip(0).mean():.7g} {values.clip(max=0).mean():.7g}"


def _called(inputs: Inputs, given: Any, argument: str) -> Constraint:
    function, rows = _Function(given, argument), inputs.typical.numpy()
    values, columns = function(rows), []
    for i in range(inputs.dim):
        others = rows.copy()
        others[:, i] = np.roll(rows[:, i], 1)
        if not np.array_equal(function(others), values, equal_nan=True):
            columns.append(i)
    name, size = getattr(given, "__name__", "<lambda>"), _typical_size(values)
    words = argument if name == "<lambda>" else f"the function {name}"
    identity = _fingerprint(inputs, function)
    return Constraint(
        words, identity, function, "<=", columns, size, size, _on_steps(inputs, columns)
    )


def _mixtures(inputs: Inputs) -> Iterator[Constraint]:
    """The parts of a Dirichlet distribution add up to 1, whether or not the user says so."""
    parts = {i: m for i, m in enumerate(inputs.marginals) if isinstance(m, Part)}
    for mixture in dict.fromkeys(part.mixture for part in parts.values()):
        first, *rest = (i for i, part in parts.items() if part.mixture == mixture)
        total: Formula = (first, *(step for i in rest for step in (i, np.add)))
        text = " + ".join(inputs.names[i] for i in (first, *rest)) + " == 1"
        yield _compared(inputs, Comparison(total, "==", (1.0,)), text, "inputs")


def as_constraints(given: Any, inputs: Inputs) -> Constraints | None:
    given = [given] if isinstance(given, str) or callable(given) else given
    given = () if given is None else given
    if not isinstance(given, list | tuple):
        raise ValueError(
            f'constraints must be a list of texts, such as "a <= b", or functions; got '
            f"{given!r:.200}."
        )
    if len(given) > MAX_CONSTRAINTS:
        raise ValueError(
            f"constraints has {len(given):,} entries, and the limit is {MAX_CONSTRAINTS}. In "
            "Python, one function may return many."
        )
    each = list(_mixtures(inputs))
    for i, entry in enumerate(given):
        argument = f"constraints[{i}]"
        if isinstance(entry, str):
            found = parse(entry, inputs.names, argument)
            each += [_compared(inputs, x, entry.strip(), argument) for x in found]
        elif callable(entry):
            each.append(_called(inputs, entry, argument))
        else:
            raise ValueError(
                f"{argument} must be text about {listed(inputs.names)}, or a function; got "
                f"{entry!r:.200}. A Limit on an output belongs to the goal."
            )
    return Constraints(each, inputs.typical[0].numpy(), slice(None)) if each else None
