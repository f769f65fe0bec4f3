"""The bar that `Study.run` shows."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from .question import Question


@cache
def _bar_class() -> Any:
    """tqdm, with only the threads' half of its lock, and no thread of its own that takes it.

    Forked processes share the other half, so one killed while it draws would stop all for good.
    """
    with warnings.catch_warnings():
        # In a notebook without ipywidgets tqdm warns, then draws a text bar that serves.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm
    from tqdm.std import TqdmDefaultWriteLock

    class Bar(tqdm):
        monitor_interval = 0

    Bar.set_lock(TqdmDefaultWriteLock.th_lock)
    return Bar


@contextmanager
def progress_bar(question: Question, budget: float, shown: bool) -> Iterator[Callable[..., None]]:
    """Gives what refreshes the bar: with an estimate, or else with the last step's."""

    def show(estimate: float | None = None) -> None:
        history, failed = question.track.history, len(question.failures)
        if estimate is None and history:
            estimate = history[-1].estimate
        stage = "starting design" if estimate is None else f"estimate {estimate:.6g}"
        bar.set_postfix_str(f"{stage}, {failed} failed" if failed else stage, refresh=False)
        bar.update(question.spent - bar.n)

    done = question.spent
    options = {"unit": "run", "miniters": 0, "disable": not shown}
    if question.inputs.levels:
        options["bar_format"] = "{l_bar}{bar}| cost {n:.6g}/{total:.6g} [{elapsed}{postfix}]"
    with _bar_class()(total=max(budget, done), initial=done, **options) as bar:
        yield show
