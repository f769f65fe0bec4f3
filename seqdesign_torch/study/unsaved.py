"""What a command says of runs that it could not save. Unlike a script, it cannot try again."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from ..errors import StudyError
from ..tables.sheets import to_csv

if TYPE_CHECKING:  # it loads torch
    from .study import Study


@contextmanager
def listing_unsaved(study: "Study", cure: str) -> Iterator[None]:
    """Whatever ends the block, its error gives those runs as a CSV file that `tell` reads."""
    recorder, outputs = study._recorder, study._outputs.names
    try:
        yield
    except BaseException:
        if not recorder.unsaved:
            raise
        rows = [
            [*x, *(outcome.y.get(name, "failed") for name in outputs)]
            for _, x, outcome in recorder.unsaved
        ]
        table = to_csv([[*study.names, *outputs], *rows]).rstrip("\n")
        raise StudyError(
            f"{recorder.write_error}\nThese finished runs are not in the journal. {cure}\n{table}"
        ) from None
