"""The errors that every folder raises, and their wording. Nothing here imports torch."""

import difflib
import inspect
import os
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager


class StudyError(RuntimeError):
    """The study cannot go on for now. Its journal is sound, and the message gives the cure."""


class UserError(ValueError):
    """A mistake that the user can mend from the message alone."""


class StudyWarning(UserWarning):
    """Any warning of ours. The category tells it from other libraries', whatever line it names."""


class InputWarning(StudyWarning):
    """What the user gave was taken, but may not be what they meant."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence with the choice nearest to a mistyped word, or else with all of them."""
    by_folded = {choice.casefold(): choice for choice in choices}
    if nearest := difflib.get_close_matches(word.casefold(), by_folded, n=1):
        return f"Did you mean {by_folded[nearest[0]]!r}?"
    return f"Choose from: {', '.join(by_folded.values())}."


def warn(message: str, category: type[StudyWarning] = InputWarning) -> None:
    """Warn at the user's own line, however deep in this package the cause was found."""
    level, frame, home = 1, inspect.currentframe(), os.path.dirname(__file__) + os.sep
    while frame is not None:
        file = frame.f_code.co_filename
        if not (file.startswith(home) or file.endswith("contextlib.py")):  # as of our decorators
            break
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def spans(numbers: Iterable[int]) -> list[str]:
    """Run numbers as `0-7`, `9`."""
    groups: list[list[int]] = []
    for number in sorted(numbers):
        if groups and groups[-1][-1] == number - 1:
            groups[-1].append(number)
        else:
            groups.append([number])
    return [f"{g[0]}-{g[-1]}" if len(g) > 1 else str(g[0]) for g in groups]


def runs_named(numbers: Collection[int]) -> str:
    noun = "runs" if len(numbers) > 1 else "run"
    return f"{noun} {', '.join(spans(numbers))}"


def retract_command(numbers: Iterable[int]) -> str:
    return f"seqdesign retract CONFIG {' '.join(spans(numbers))}"


def count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


@contextmanager
def blame(key: str, joint: str = ": ") -> Iterator[None]:
    """Put the config key in front of a refusal from the library, which knows no keys."""
    try:
        yield
    except ValueError as error:
        raise UserError(f"{key}{joint}{error}") from error
