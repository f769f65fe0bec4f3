"""Many seeds and variants of a study, each with its own journal and a cached summary."""

import json
import re
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from ..errors import UserError, blame, suggest
from ..simulators.base import Simulator
from ..simulators.executors import as_executor, first_done, open_executor
from ..tables.files import write_whole
from .build import Builder
from .loading import Variant
from .schema import Machines
from .unsaved import listing_unsaved

COLUMNS = (
    *("variant", "seed", "estimate", "low", "high"),
    *("error", "truth", "runs", "failed", "seconds"),
)
Row = dict[str, Any]
Note = Callable[[str], None]


@dataclass(frozen=True)
class Replicate:
    """One whole study: a variant with one seed."""

    variant: Variant
    seed: int
    base: Path
    folder: Path

    def __str__(self) -> str:
        return f"{self.variant.name}, seed {self.seed}"

    @property
    def builder(self) -> Builder:
        return Builder(self.variant.config, self.base)

    def saved(self) -> Row:
        try:
            return dict(json.loads((self.folder / "summary.json").read_text(encoding="utf-8")))
        except (FileNotFoundError, ValueError, TypeError):
            return {}  # the journal has all that is needed to make it again

    def save(self, summary: Row) -> None:
        write_whole(self.folder / "summary.json", json.dumps(summary, indent=1))

    def summary(self) -> Row | None:
        """What the study concluded, if it has finished with the present budget."""
        saved = self.saved()
        finished = "estimate" in saved and saved.get("budget") == self.variant.config.budget
        return saved if finished else None


def plan(variants: Sequence[Variant], base: Path, out: Path) -> list[Replicate]:
    """The studies, variant by variant. A variant's settings are in the name of its folder."""
    replicates = []
    for variant in variants:
        words = re.sub(r"[^a-z0-9]+", "-", variant.name.lower()).strip("-")[:60] or "variant"
        with blame(f"variant {variant.name!r}"):
            fingerprint = Builder(variant.config, base).fingerprint(variant.name)
        folder = out.absolute() / f"{words}-{fingerprint}"
        replicates += [
            Replicate(variant, seed, base.absolute(), folder / f"seed-{seed}")
            for seed in variant.seeds
        ]
    return replicates


def finished_rows(replicates: Sequence[Replicate]) -> list[Row]:
    return [{key: row[key] for key in COLUMNS} for r in replicates if (row := r.summary())]


def select(replicates: list[Replicate], names: Sequence[str]) -> list[Replicate]:
    known = [replicate.variant.name for replicate in replicates]
    for name in names:
        if name not in known:
            raise UserError(f"--variant: {name!r} is unknown. {suggest(name, known)}")
    return [replicate for replicate in replicates if not names or replicate.variant.name in names]


def run_replicates(replicates: Sequence[Replicate], machines: Machines, note: Note) -> int:
    """Finish the studies that are not finished, and return how many of them broke down."""
    todo = [replicate for replicate in replicates if replicate.summary() is None]
    _check(todo, not machines.scheduler, note)
    # Seed by seed, so that the variants can be compared whenever the work is stopped.
    todo.sort(key=lambda replicate: replicate.variant.seeds.index(replicate.seed))
    done, broken = len(replicates) - len(todo), 0
    for replicate, outcome in _outcomes(todo, machines) if todo else ():
        done += 1
        if isinstance(outcome, str):
            broken += 1
            said = f"Error: {outcome}"
        else:
            error = "" if outcome["error"] is None else f", error {outcome['error']:.3g}"
            said = f"{outcome['estimate']:.6g}{error} ({outcome['seconds']:.0f} s)"
        note(f"[{done}/{len(replicates)}] {replicate}: {said}")
    return broken


def _check(todo: list[Replicate], local: bool, note: Note) -> None:
    """Find every variant's mistakes before the first study starts."""
    for replicate in {replicate.variant.name: replicate for replicate in todo}.values():
        name, home = replicate.variant.name, replicate.folder.parent
        with blame(f"variant {name!r}"):
            Builder(replicate.variant.config, replicate.base, local).simulator(replicate.folder)
            replicate.builder.study(None, replicate.seed)
        earlier = home.parent.glob(f"{home.name[:-8]}{'?' * 8}")
        if not home.exists() and (old := next(earlier, None)):
            note(f"Variant {name!r} starts afresh; the results of other settings stay in {old}.")
    for replicate in todo:
        saved = replicate.saved()
        runs = saved.get("runs", 0)
        if (saved.get("cost") or runs) > (replicate.variant.config.budget or 0) * (1 + 1e-9):
            raise UserError(
                f"budget: {replicate} already has {runs} runs. For a smaller budget, rename the "
                "variant or give another --out."
            )


def _outcomes(todo: list[Replicate], machines: Machines) -> Iterator[tuple[Replicate, Row | str]]:
    # The simulators are made here so that this process can stop their programs.
    tasks = [(r, Builder(r.variant.config, r.base, local=False).simulator(r.folder)) for r in todo]
    with open_executor(machines.workers, machines.scheduler) as opened:
        if (executor := as_executor(opened)) is None:
            yield from ((task[0], _attempt(*task)) for task in tasks)
            return
        futures = {}
        try:
            for task in tasks:  # bound, since Dask takes apart a dataclass among the arguments
                futures[executor.submit(partial(_attempt, *task))] = task[0]
            while futures:
                future = first_done(executor, futures)[0]
                error = CancelledError() if future.cancelled() else future.exception()
                if isinstance(error, BrokenExecutor):
                    raise UserError(
                        "A worker process died, perhaps for lack of memory. Run the same command "
                        "to resume, with fewer --workers if it happens again."
                    )
                yield futures.pop(future), repr(error) if error else future.result()
        except BaseException:
            for _, simulator in tasks:
                if isinstance(simulator, Simulator):
                    simulator.stop()
            raise


def _attempt(replicate: Replicate, simulator: Any) -> Row | str:
    """The summary, or why there is none: one study's failure should not end a night's work."""
    if summary := replicate.summary():  # another command has finished it meanwhile
        return summary
    start, saved = time.perf_counter(), replicate.saved()
    log, reason = replicate.folder / "error.txt", ""
    try:
        try:
            saved |= _conclude(replicate, simulator)
            log.unlink(missing_ok=True)
        except Exception as error:
            reason = str(error)
            write_whole(log, traceback.format_exc())
            return f"{reason} (see {log})"
        finally:
            # Time spent before an interruption counts too.
            saved["seconds"] = saved.get("seconds", 0.0) + time.perf_counter() - start
            replicate.save(saved)
    except OSError as error:  # a full disk must not hide the error that it caused
        return reason or str(error)
    return saved


def _conclude(replicate: Replicate, simulator: Any) -> Row:
    builder, config = replicate.builder, replicate.variant.config
    assert config.budget is not None
    study = builder.study(replicate.folder, replicate.seed)
    with listing_unsaved(study, "The same command will take them up again."):
        batch_size = config.batch_size or 1
        result = study.run(simulator, config.budget, batch_size=batch_size, progress=False)
    # A problem's known answer holds only for its own inputs and environment.
    is_own = config.inputs is config.goal.environment is None and not config.constraints
    problem = builder.problem if is_own else None
    goal = builder.goal()
    error = None if problem is None else problem.error(goal, result)
    return {
        "variant": replicate.variant.name,
        "seed": replicate.seed,
        "estimate": result.estimate,
        "low": result.interval[0],
        "high": result.interval[1],
        "error": error,
        "truth": None if problem is None else problem.truth(goal, result),
        "runs": result.runs,
        **({"cost": result.cost} if config.has_levels else {}),
        "failed": result.failed,
        "warnings": result.warnings,
        "budget": config.budget,
        "label": result.label,
        "error_label": None if problem is None or error is None else problem.error_label(goal),
    }
