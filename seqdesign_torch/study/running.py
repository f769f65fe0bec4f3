"""Spends a budget of runs, in this process or on an executor."""

from collections import Counter
from collections.abc import Callable, Mapping
from concurrent.futures import BrokenExecutor, CancelledError, Future, wait
from dataclasses import dataclass, field
from functools import partial
from itertools import compress
from typing import Any

from ..capacity import MAX_RUNS
from ..errors import StudyError, runs_named, warn
from ..journal.recorder import Recorder
from ..journal.records import Finished, dismiss_record, numbers_record
from ..simulators.base import Outcome, Simulator, run_simulator
from ..simulators.executors import first_done, killed_its_worker
from ..simulators.functions import Function, run_row, run_rows
from .budget import ALLOWANCE
from .question import Question
from .runs import matrix

# This many failures before any success mean a broken simulator, not a failing region.
FIRST_RUNS = 5


@dataclass
class Runner:
    """One call of `Study.run`, which holds the recorder's lock meanwhile.

    `propose(q, funds)` records up to q new pending runs that cost no more, and returns their
    numbers; none if the goal is met. `show()` refreshes the progress bar.
    """

    f: Function | Simulator
    budget: float
    batch_size: int
    question: Question
    recorder: Recorder
    propose: Callable[[int, float], list[int]]
    show: Callable[[], None]
    _flying: dict[Future[Outcome], int] = field(default_factory=dict)
    _well_formed: bool = False
    _warned: set[str] = field(default_factory=set)
    _last_failure: Outcome | None = None
    _alone: int | None = None  # a run that is on trial for killing a worker

    def run(self, executor: Any) -> None:
        try:
            if executor is None:
                self._run_here()
            else:
                self._run_on(executor)
            fewest = (
                self.question.advisor.least_runs if self.question.inputs.levels else self.budget
            )
            if self._hopeless(min(FIRST_RUNS, fewest)) and (self._last_failure or self._barren):
                raise self._give_up()
        except BaseException as error:
            self._wind_down(error)
            raise

    def _next(self, room: int) -> list[int]:
        """Up to `room` runs to start: unfinished ones if there are any, or else new ones."""
        known, question = self.recorder.known, self.question
        started = {n: known.pending[n] for n in self._flying.values()}
        funds = self.budget * ALLOWANCE - question.spent - question.cost(started.values())
        cheapest = question.inputs.levels.costs[0] if question.inputs.levels else 1
        room = min(room, int(funds / cheapest), MAX_RUNS - len(known.runs) - len(started))
        # Failures already on record do not stop a call that has yet to try f.
        if room <= 0 or (self._last_failure is not None and self._hopeless(FIRST_RUNS)):
            return []
        if suspects := [n for n in known.pending if n in known.suspects]:
            # Alone, to see which of them kills workers.
            return [] if started else self._within(suspects, funds)[:1]
        # A broken batch is not topped up, so that later batches are those of an unbroken study.
        waiting = [n for n in known.pending if n not in started]
        numbers = self._within(waiting, funds)[:room] if waiting else self.propose(room, funds)
        self.show()
        return numbers

    def _within(self, numbers: list[int], funds: float) -> list[int]:
        """Those of the pending runs that can be paid for, in turn."""
        paid = []
        for number in numbers:
            if (cost := self.question.cost([self.recorder.known.pending[number]])) <= funds:
                paid.append(number)
                funds -= cost
        return paid

    def _run_here(self) -> None:
        f, outputs, pending = self.f, self.question.outputs, self.recorder.known.pending
        while numbers := self._next(self.batch_size):
            if isinstance(f, Simulator):
                first = numbers[0]  # the rest of its batch stays pending, and so comes next
                row, seeds = list(pending[first]), self.question.seeds([first])
                self._record({first: run_simulator(f, outputs, first, row, *seeds)})
            else:
                self._call(f, numbers)

    def _call(self, f: Function, numbers: list[int]) -> None:
        rows = [self.recorder.known.pending[n] for n in numbers]
        device, seeds = self.question.advisor.device, self.question.seeds(numbers)
        outcomes = run_rows(f, self.question.outputs, rows, device, seeds)
        if not isinstance(outcomes, Outcome):
            self._record(dict(zip(numbers, outcomes, strict=True)))
        elif len(numbers) == 1:
            self._record({numbers[0]: outcomes})
        else:
            self._require_well_formed(outcomes)
            # One bad row must not cost the others their outputs.
            for number in numbers:
                self._call(f, [number])

    def _run_on(self, executor: Any) -> None:
        while True:
            while numbers := self._next(self.batch_size - len(self._flying)):
                for number in numbers:
                    self._flying[self._submit(executor, number)] = number
            if not self._flying:
                return
            self._collect(first_done(executor, self._flying))

    def _submit(self, executor: Any, number: int) -> Future[Outcome]:
        x, outputs = self.recorder.known.pending[number], self.question.outputs
        seeds = self.question.seeds([number])
        # Bound here, since Dask takes apart the lists and dataclasses among a task's arguments.
        if isinstance(self.f, Simulator):
            task = partial(run_simulator, self.f, outputs, number, list(x), *seeds)
        else:
            task = partial(run_row, self.f, outputs, x, *seeds)
        try:
            if number in self.recorder.known.suspects:
                # Workers that die on receiving f, whatever the run, are the executor's fault.
                first_done(executor, [executor.submit(partial(_receive, task))])[0].result()
                self._alone = number
            return executor.submit(task)
        except Exception as error:
            if killed_its_worker(error):
                # A pool refuses new runs a moment before it tells which ones it lost.
                self._collect(list(wait(self._flying, 5.0).done))
            raise _executor_error(error) from error

    def _collect(self, done: list[Future[Outcome]]) -> None:
        """Record what came back. Tasks catch f's errors, so any other is the executor's."""
        outcomes, trouble, suspects = {}, None, []
        for future in done:
            cancelled = future.cancelled()
            error = CancelledError("a run was cancelled") if cancelled else future.exception()
            if error is None:
                outcomes[self._flying[future]] = future.result()
            elif not killed_its_worker(error):
                trouble = error
            elif self._flying[future] == self._alone:
                outcomes[self._flying[future]] = Outcome.of_error(error)
            else:
                suspects.append(self._flying[future])
        if isinstance(trouble, KeyboardInterrupt):
            raise trouble
        self._record(outcomes)
        if suspects:
            self.recorder.commit(numbers_record("suspect", suspects))
        for future in done:
            del self._flying[future]
        if trouble is not None:
            raise _executor_error(trouble) from trouble

    def _require_well_formed(self, outcome: Outcome) -> None:
        """A wrong shape from the start is a mistake in f; a later one is a failed run."""
        if outcome.malformed and not self._well_formed:
            raise ValueError(outcome.cause)

    def _record(self, outcomes: Mapping[int, Outcome]) -> None:
        self._well_formed |= any(outcome.y for outcome in outcomes.values())
        for outcome in outcomes.values():
            self._require_well_formed(outcome)
            if not outcome.y.keys() >= set(self.question.needs):
                self._last_failure = outcome
        pending = self.recorder.known.pending
        finished = [Finished(n, pending[n], outcome) for n, outcome in outcomes.items()]
        self.recorder.finish(finished, "study")
        self.show()
        for outcome in outcomes.values():
            self._check_outputs(outcome)

    def _check_outputs(self, last: Outcome) -> None:
        """Say at once if an output never varies or never comes, as the wrong text may be read."""
        runs, outputs = self.recorder.known.runs.values(), self.question.outputs
        for name in outputs.names if last.y else ():
            values = [run.y[name] for run in runs if name in run.y]
            subject = name if outputs.named else "the output"
            if name in last.y and len(values) >= FIRST_RUNS and len(set(values)) == 1:
                if name in outputs.declared and values[0] in outputs.declared[name]._ends:
                    continue
                same = "the same curve" if name in outputs.sizes else f"{values[0]:.12g}"
                read = f", read from {last.texts[name]}" if name in last.texts else ""
                words = (
                    f"All {len(values)} runs so far gave {same} as {subject}{read}. "
                    "Check that this is the right number, and that the inputs reach the simulator. "
                    "If it is a clip or a flag, all is well: the next runs go further out."
                )
            elif not values and sum(bool(run.y) for run in runs) >= FIRST_RUNS:
                words = f"No run so far has given {subject}: {last.cause}"
            else:
                continue
            if name not in self._warned:
                self._warned.add(name)
                warn(words)

    def _hopeless(self, failures: float) -> bool:
        """Whether no run has succeeded; or at a fidelity's dearest level, none of so many."""
        question, levels = self.question, self.question.inputs.levels
        if levels is None or not question.successes:
            return not question.successes and len(self.recorder.known.runs) >= failures
        fine = question.runs().at_finest(levels)
        return not len(fine.X) and len(fine.failed) >= failures

    @property
    def _barren(self) -> bool:
        return not any(run.y for run in self.recorder.known.runs.values())

    def _give_up(self) -> StudyError:
        failures, where = self.question.failures, ""
        if self.question.successes and (levels := self.question.inputs.levels):
            flags = levels.is_finest(matrix((x.x for x in failures), self.question.inputs.dim))
            failures, where = [*compress(failures, flags)], " at the dearest level"
        causes = Counter(failure.cause for failure in failures).most_common(FIRST_RUNS)
        count = len(failures)
        reason = (
            f"The first run{where} failed"
            if count == 1
            else f"The first {count} runs{where} all failed"
        )
        lines = [f"{reason}:"]
        lines += [f"  {cause} ({n} runs)" if n > 1 else f"  {cause}" for cause, n in causes]
        if self._last_failure is not None and self._last_failure.trace:
            lines.append(self._last_failure.trace.rstrip())
        if not isinstance(self.f, Simulator) and causes[0][0].startswith("TypeError"):
            lines.append("f gets one argument: an n x d tensor, with a row for each run.")
        if where:
            named = runs_named([x.number for x in failures if x.number is not None])
            cure = f"Correct the simulator, retract {named} to free their cost, and run again."
        elif not self._barren:
            cure = "They are kept, for their other outputs. Correct the simulator, and run again."
        else:
            cure = (
                "Correct the simulator or the inputs, and run again: these failures are dismissed "
                "and do not count against the budget."
            )
            self.recorder.commit(dismiss_record(reason))
        return StudyError("\n".join([*lines, cure]))

    def _wind_down(self, error: BaseException) -> None:
        """Keep the outputs that have arrived and end the rest, which stay pending."""
        try:
            if arrived := self._arrived():
                self.recorder.finish(arrived, "study")
        except StudyError as failed_write:
            error.add_note(str(failed_write))
        finally:
            for future in self._flying:
                future.cancel()
            if isinstance(self.f, Simulator):
                self.f.stop()

    def _arrived(self) -> list[Finished]:
        """Successes only: Ctrl-C reaches the children too, and is no fault of their inputs."""
        pending = self.recorder.known.pending
        kept = {run.number for run in self.recorder.unsaved}
        return [
            Finished(number, pending[number], future.result())
            for future, number in self._flying.items()
            if number in pending and number not in kept and _succeeded(future)
        ]


def how_to_resume(recorder: Recorder) -> str:
    finished = len(recorder.known.runs)
    if recorder.file is None:
        return (
            f"The study keeps its {finished} finished runs in memory. To resume, call run on it "
            "again."
        )
    return (
        f"{finished} finished runs are saved in {recorder.file.path}. To resume, run the same "
        "command or call again."
    )


def _receive(task: Any) -> None:
    """Runs nothing; only unpickles it."""


def _succeeded(future: Future[Outcome]) -> bool:
    if not future.done() or future.cancelled() or future.exception() is not None:
        return False
    return bool(future.result().y)


def _executor_error(error: BaseException) -> StudyError:
    if isinstance(error, BrokenExecutor):
        cure = (
            "Run again with a new executor. The runs that were under way will be tried one at a "
            "time, and one that ends its worker again is recorded as failed."
        )
    else:
        cure = (
            "Check that the executor is still open and that its workers can load f (a process "
            "pool needs a function defined at the top level of a module), then run again."
        )
    return StudyError(
        f"The executor failed ({type(error).__name__}: {error}). The unfinished runs stay pending "
        f"and have cost none of the budget. {cure}"
    )
