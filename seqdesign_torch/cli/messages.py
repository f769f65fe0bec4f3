"""What the command says to its user."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from ..errors import InputWarning


def note(message: str) -> None:
    """Say something without touching standard output, which may be CSV or JSON."""
    print(message, file=sys.stderr, flush=True)


@contextmanager
def warnings_as_notes() -> Iterator[None]:
    """The library's source file and line mean nothing to the user of a command."""
    log, handler = logging.getLogger("seqdesign_torch"), logging.StreamHandler(sys.stderr)
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", InputWarning)
            warnings.showwarning = lambda message, *_, **__: note(f"Warning: {message}")
            yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
