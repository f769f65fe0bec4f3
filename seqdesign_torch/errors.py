"""The errors that every folder raises, and their wording. Nothing here imports torch."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class StudyError(RuntimeError):
    """The study cannot go on for now. Its journal is sound, and the message gives the cure."""


class UserError(ValueError):
    """A mistake that the user can mend from the message alone."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence with the choice nearest to a mistyped word, or else with all of them."""
    by_folded = {choice.casefold(): choice for choice in choices}
    if nearest := difflib.get_close_matches(word.casefold(), by_folded, n=1):
        return f"Did you mean {by_folded[nearest[0]]!r}?"
    return f"Choose from: {', '.join(by_folded.values())}."


def count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


@contextmanager
def blame(key: str, joint: str = ": ") -> Iterator[None]:
    """Put the config key in front of a refusal from the library, which knows no keys."""
    try:
        yield
    except ValueError as error:
        raise UserError(f"{key}{joint}{error}") from error
