"""The bar that `Study.run` shows."""

import warnings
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


class Progress:
    def __init__(self, question: Question, budget: int, shown: bool) -> None:
        self.question, done = question, len(question.known.runs)
        self.bar = _bar_class()(
            total=max(budget, done), initial=done, unit="run", miniters=0, disable=not shown
        )

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: Any) -> None:
        self.bar.close()

    def show(self, estimate: float | None = None) -> None:
        history, failed = self.question.track.history, len(self.question.failures)
        if estimate is None and history:
            estimate = history[-1].estimate
        stage = "starting design" if estimate is None else f"estimate {estimate:.6g}"
        self.bar.set_postfix_str(f"{stage}, {failed} failed" if failed else stage, refresh=False)
        self.bar.update(len(self.question.known.runs) - self.bar.n)
