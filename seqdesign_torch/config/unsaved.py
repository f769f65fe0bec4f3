"""What a command says of runs that it could not save. Unlike a script, it cannot try again."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from ..errors import StudyError

if TYPE_CHECKING:  # it loads torch
    from ..study.study import Study


@contextmanager
def listing_unsaved(study: "Study", cure: str) -> Iterator[None]:
    """Whatever ends the block, its error gives those runs as a CSV file that `tell` reads."""
    try:
        yield
    except BaseException:
        if (unsaved := study.unsaved) is None:
            raise
        table = unsaved.csv.rstrip("\n")
        raise StudyError(
            f"{unsaved.reason}\nThese finished runs are not in the journal. {cure}\n{table}"
        ) from None
