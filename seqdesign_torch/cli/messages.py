"""What the command says to its user."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager


def note(message: str) -> None:
    """Say something without touching standard output, which may be CSV or JSON."""
    print(message, file=sys.stderr, flush=True)


@contextmanager
def warnings_as_notes() -> Iterator[None]:
    """The library's source file and line mean nothing to the user of a command."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: note(f"Warning: {message}")
        yield
