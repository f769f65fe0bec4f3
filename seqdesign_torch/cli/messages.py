"""What the command says to its user."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from ..errors import InputWarning
from ..simulators.user_warnings import show_warning


def note(message: str) -> None:
    """Say something without touching standard output, which may be CSV or JSON."""
    print(message, file=sys.stderr, flush=True)


@contextmanager
def warnings_last() -> Iterator[None]:
    """Hold warnings back, so that they come below what the block prints."""
    with warnings.catch_warnings(record=True) as held:
        try:
            yield
        finally:
            for each in held:
                show_warning(each.message, each.category, each.filename)


@contextmanager
def warnings_as_notes() -> Iterator[None]:
    """Show the log, and the warnings that concern the user, as plain lines."""
    log, handler = logging.getLogger("seqdesign_torch"), logging.StreamHandler(sys.stderr)
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", InputWarning)
            warnings.showwarning = show_warning
            yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
