"""A constraint's text as arithmetic on the inputs. It is parsed here, and never run as code.

    comparisons = sum (relation sum)+          sum = product (("+" | "-") product)*
    product = signed (("*" | "/") signed)*     signed = ("+" | "-") signed | atom ["**" signed]
    atom = number | input | "pi" | function "(" sum ("," sum)* ")" | "(" sum ")"

Python's own parser would not do, since an input may be called `lambda` or `inlet speed`.
"""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np

from ..capacity import MAX_FORMULA_CHARACTERS, MAX_FORMULA_DEPTH
from ..errors import suggest

FUNCTIONS: dict[str, np.ufunc] = {
    **{name: getattr(np, name) for name in ("abs", "sqrt", "exp", "log", "log10")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan")},
    "min": np.minimum,
    "max": np.maximum,
}
_OPERATORS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide}
_RELATIONS = ("<=", ">=", "==", "<", ">")
_SYNONYMS = {"≤": "<=", "≥": ">=", "^": "**", "−": "-"}
_NUMBER = re.compile(r"([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_WORD, _SIGN = re.compile(r"\w+"), re.compile(r"\*\*|[<>=!]=|.", re.DOTALL)

# In postfix order: an int is an input's column, a float a number, and the rest take their operands.
Formula = tuple[int | float | np.ufunc, ...]


class Comparison(NamedTuple):
    left: Formula
    relation: str  # "<=", "<" or "=="
    right: Formula


class _Token(NamedTuple):
    text: str  # empty at the end
    start: int
    operand: int | float | None = None


def evaluate(formula: Formula, X: np.ndarray) -> np.ndarray:
    """`n x d` to `n`; NaN where it is not defined."""
    stack: list[Any] = []
    with np.errstate(all="ignore"):
        for step in formula:
            if isinstance(step, np.ufunc):
                stack[-step.nin :] = [step(*stack[-step.nin :])]
            else:
                stack.append(X[:, step] if isinstance(step, int) else step)
    return np.broadcast_to(stack[0], len(X))


def coefficients(formula: Formula, dim: int, constants: Mapping[int, float]) -> np.ndarray | None:
    """The `d` slopes and then the intercept; None unless it is linear in the inputs that vary."""
    stack, basis = [], np.eye(dim + 1)
    for step in formula:
        if not isinstance(step, np.ufunc):
            value = constants.get(step) if isinstance(step, int) else step
            stack.append(basis[int(step)] if value is None else value * basis[-1])
            continue
        operands = stack[-step.nin :]
        varies = [bool(x[:-1].any()) for x in operands]
        with np.errstate(all="ignore"):
            if step in (np.add, np.subtract, np.negative):
                result = step(*operands)
            elif not any(varies):
                result = step(*(x[-1] for x in operands)) * basis[-1]
            elif step in (np.multiply, np.divide) and not varies[1]:
                result = step(operands[0], operands[1][-1])
            elif step is np.multiply and not varies[0]:
                result = operands[0][-1] * operands[1]
            else:
                return None
        stack[-step.nin :] = [result]
    return stack[0] if np.isfinite(stack[0]).all() else None


def parse(text: str, names: Sequence[str], argument: str) -> list[Comparison]:
    """One for each relation of a chain such as `0 <= a - b <= 1`."""
    if len(text) > MAX_FORMULA_CHARACTERS:
        raise ValueError(
            f"{argument} has {len(text):,} characters, and the limit is "
            f"{MAX_FORMULA_CHARACTERS:,}. Split it, or in Python give a function."
        )
    return _Parser(text, names, argument).comparisons()


class _Parser:
    def __init__(self, text: str, names: Sequence[str], argument: str) -> None:
        self.text, self.names, self.argument = text, names, argument
        self.token, self.depth = self._token_from(0), 0
        self.steps: list[Any] = []

    def _refuse(self, problem: str, start: int | None = None) -> NoReturn:
        position = (self.token.start if start is None else start) + 1
        raise ValueError(f"{self.argument}, {self.text!r:.200}, at character {position}: {problem}")

    def _token_from(self, start: int) -> _Token:
        rest = self.text[start:].lstrip()
        start = len(self.text) - len(rest)
        word, number = _WORD.match(rest), _NUMBER.match(rest)
        if word and word[0] in FUNCTIONS and rest[word.end() :].lstrip().startswith("("):
            return _Token(word[0], start)
        whole = [
            name
            for name in self.names
            if rest.startswith(name) and not re.match(r"\w\w", rest[len(name) - 1 :])
        ]
        if name := max(whole, key=len, default=""):
            return _Token(name, start, self.names.index(name))
        if number:
            if math.isinf(value := float(number[0])):
                self._refuse("that number is too large.", start)
            return _Token(number[0], start, value)
        found = word or _SIGN.match(rest)
        text = found[0] if found else ""
        return _Token(text, start, math.pi if text == "pi" else None)

    def _advance(self) -> None:
        self.token = self._token_from(self.token.start + len(self.token.text))

    def _take(self, *signs: str) -> str | None:
        """The next token, if it is one of those."""
        sign = _SYNONYMS.get(self.token.text, self.token.text)
        if self.token.operand is not None or sign not in signs:
            return None
        self._advance()
        return sign

    def _expected(self, what: str) -> NoReturn:
        found = repr(self.token.text) if self.token.text else "the end"
        cure = {"=": " For an equality, write ==.", "and": " List each constraint by itself."}
        self._refuse(f"expected {what}, but found {found:.60}.{cure.get(self.token.text, '')}")

    def comparisons(self) -> list[Comparison]:
        found, left = [], self._side()
        while relation := self._take(*_RELATIONS):
            right = self._side()
            ends = (right, left) if relation[0] == ">" else (left, right)
            found.append(Comparison(ends[0], relation.replace(">", "<"), ends[1]))
            left = right
        if self.token.text or not found:
            self._expected(f"an operator or one of {', '.join(_RELATIONS)}")
        return found

    def _side(self) -> Formula:
        self.steps = []
        self._sum()
        return tuple(self.steps)

    def _sum(self) -> None:
        self._product()
        while sign := self._take("+", "-"):
            self._product()
            self.steps.append(_OPERATORS[sign])

    def _product(self) -> None:
        self._signed()
        while sign := self._take("*", "/"):
            self._signed()
            self.steps.append(_OPERATORS[sign])

    def _signed(self) -> None:
        self.depth += 1
        if self.depth > MAX_FORMULA_DEPTH:
            self._refuse(f"it is nested more than {MAX_FORMULA_DEPTH} deep. Simplify it.")
        if sign := self._take("+", "-"):
            self._signed()
            if sign == "-":
                self.steps.append(np.negative)
        else:
            self._atom()
            if self._take("**"):
                self._signed()
                self.steps.append(np.power)
        self.depth -= 1

    def _atom(self) -> None:
        token = self.token
        if token.operand is not None:
            self.steps.append(token.operand)
            self._advance()
        elif self._take("("):
            self._sum()
            self._require(")")
        elif name := self._take(*FUNCTIONS):
            self._call(FUNCTIONS[name])
        elif not _WORD.match(token.text):
            self._expected("a number, an input or (")
        elif self.text[token.start + len(token.text) :].lstrip().startswith("("):
            self._refuse(f"{token.text!r:.60} is not a function. {suggest(token.text, FUNCTIONS)}")
        else:
            self._refuse(f"{token.text!r:.60} is not an input. {suggest(token.text, self.names)}")

    def _call(self, function: np.ufunc) -> None:
        self._require("(")
        self._sum()
        if function.nin == 2:
            self._require(",")
            self._sum()
        self.steps.append(function)
        while function.nin == 2 and self._take(","):
            self._sum()
            self.steps.append(function)
        self._require(")")

    def _require(self, sign: str) -> None:
        if not self._take(sign):
            self._expected(repr(sign))
