"""What the command says to its user."""

import difflib
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class UserError(ValueError):
    """A mistake that the user can mend from the message alone."""


def note(message: str) -> None:
    """Say something without touching standard output, which may be CSV or JSON."""
    print(message, file=sys.stderr, flush=True)


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence with the choice nearest to a mistyped word, or else with all of them."""
    by_folded = {choice.casefold(): choice for choice in choices}
    if nearest := difflib.get_close_matches(word.casefold(), by_folded, n=1):
        return f"Did you mean {by_folded[nearest[0]]!r}?"
    return f"Choose from: {', '.join(by_folded.values())}."


def count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


@contextmanager
def blame(key: str) -> Iterator[None]:
    """Put the config key in front of a refusal from the library, which knows no keys."""
    try:
        yield
    except ValueError as error:
        raise UserError(f"{key}: {error}") from error
