"""`Study`: ask, tell, run and result."""

import math
import os
import secrets
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from ..capacity import MAX_BATCH, MAX_RUNS
from ..errors import StudyError, StudyWarning, count, runs_named, warn
from ..goals.base import Goal
from ..inputs.conditioned import conditioned
from ..inputs.naming import without_names
from ..inputs.parsing import as_inputs
from ..journal.amendments import inputs_header
from ..journal.recorder import Recorder, listing
from ..journal.records import (
    Failure,
    Finished,
    Point,
    Step,
    ask_record,
    numbers_record,
    question_record,
)
from ..journal.replay import Replay, Run
from ..models.fitters import as_fitter
from ..models.output import Output
from ..numerics.checks import as_count
from ..numerics.modes import outside_inference
from ..numerics.threads import one_thread
from ..simulators.base import Outcome, Setting, Simulator
from ..simulators.executors import as_executor
from ..simulators.functions import Function
from ..simulators.outputs import Outputs
from ..simulators.seeds import needs_seed
from ..tables.sheets import to_csv
from .budget import as_budget
from .csv_import import CsvImport, ImportSummary
from .listing import Unsaved, finished_csv, run_table
from .progress import progress_bar
from .provenance import LOG, outdated, reconcile, simulator_warnings
from .question import Question, failure_of, output_matrix, require_goal
from .result import Result
from .running import Runner, how_to_resume
from .runs import matrix
from .telling import named, placed, points_of, remarks_on, rows_of, seeds_in, sort_rows, undecided

Fit = Callable[[Tensor, Tensor], Model]


class Study:
    """Chooses the runs of a simulator, one or a batch at a time, to answer a question.

    Args:
        goal: the question, such as `Quantile(0.99)` or `Minimize()`.
        inputs: a `2 x d` bounds tensor; a dict from name to `(low, high)` or a distribution; a
            joint distribution; or a table of observed inputs.
        outputs: their names, or a dict from name to unit or `Output`. None takes the journal's,
            or else those that the goal has measurements of, or one without a name.
        n_init: the size of the starting design. None takes the journal's, or else a default.
        seed: None takes the journal's, or else a fresh one.
        path: the journal file. If it exists, the study resumes from it.
        device: where models are fitted and criteria optimised.
        model: a function from `(X, Y)` to a fitted model, in place of kriging; or a dict of them
            by output.
        constraints: that every run must meet: texts such as "h1 <= h0" or "a + b + c == 1", and
            functions of an `n x d` tensor that are at most 0 where it is allowed.
        amend: let the journal go on with these inputs and constraints, though it had others.

    Example:
        >>> study = Study(Quantile(0.95), {"a": (0, 1), "b": (2, 5)}, path="journal.jsonl")
        >>> print(study.run(lambda X: X[:, 0] * X[:, 1].sin(), budget=30))
    """

    @outside_inference
    @one_thread()
    def __init__(
        self,
        goal: Goal,
        inputs: Any,
        *,
        outputs: Sequence[str] | Mapping[str, str | Output | None] | None = None,
        n_init: int | None = None,
        seed: int | None = None,
        path: str | os.PathLike[str] | None = None,
        device: torch.device | str | None = None,
        model: Fit | Mapping[str, Fit] | None = None,
        constraints: Sequence[str | Callable[[Tensor], Any]] | None = None,
        amend: bool = False,
    ) -> None:
        require_goal(goal)
        if path is not None and not isinstance(path, str | os.PathLike):
            raise ValueError(f"path must be the name of the journal file; got {path!r}.")
        if n_init is not None:
            n_init = as_count(n_init, "n_init", most=MAX_RUNS)
        if seed is not None:
            seed = as_count(seed, "seed", least=0)
        if not isinstance(amend, bool):
            raise ValueError(
                f"amend must be True or False; got {amend!r:.200}. A new input's value in the "
                "earlier runs goes among its settings, as 'earlier'."
            )
        self._inputs = as_inputs(inputs)
        self._recorder = Recorder(path)
        known = self._known = self._recorder.known
        # Up to release 0.2.0, a table of named tuples gave its journal no names.
        if known.size and known.header["names"][0] == "x1" != self.names[0]:
            self._inputs = as_inputs(without_names(inputs))
        self._inputs = conditioned(self._inputs, constraints)
        changes = self._recorder.amend(self._inputs) if amend else []
        header = inputs_header(self._inputs)
        recorded = self._recorder.recall(**header, seed=seed, n_init=n_init)
        if outputs is None:
            outputs = _outputs_in(known) if known.size else goal._implied_outputs
        self._outputs = Outputs.of(outputs, self.names)
        self._seed: int = recorded.get("seed", secrets.randbits(31)) if seed is None else seed
        self._pose = partial(
            Question,
            inputs=self._inputs,
            outputs=self._outputs,
            known=known,
            model=model,
            seed=self._seed,
            device=device,
        )
        self._question = self._pose(goal, n_init=recorded.get("n_init", n_init))
        self._inputs = self._question.inputs
        self._device = self._question.advisor.device
        header |= {**self._question.record, "seed": self.seed, "n_init": self.n_init}
        self._recorder.identify(self.outputs or None, self._outputs.sizes, **header)
        self._is_amended = bool(changes)
        if changes:
            self._take_up(changes)
        self._handed_out: set[int] = set()
        # The runs that a script which is run again may tell once more.
        self._inherited = {*known.runs, *known.retracted}

    def _take_up(self, changes: list[str]) -> None:
        """Retract the pending runs that an amendment rules out, and say what it has changed."""
        flags = self._inputs.offers(self.pending).tolist()
        if barred := [n for n, flag in zip(self._known.pending, flags, strict=True) if not flag]:
            self._recorder.stage(numbers_record("retract", barred))
        warn(
            f"The journal is amended: {'; '.join(changes)}. Its finished runs all count."
            + (f" No longer allowed, and so not pending: {runs_named(barred)}." if barred else "")
        )

    @property
    def names(self) -> list[str]:
        """Of the inputs, in the order of the columns."""
        return list(self._inputs.names)

    @property
    def outputs(self) -> list[str]:
        """Their names, in the order of `Y`; none if the only one has no name."""
        return list(self._outputs.names) if self._outputs.named else []

    @property
    def seed(self) -> int:
        return self._seed

    @property
    def n_init(self) -> int:
        return self._question.advisor.n_init

    @property
    def pending(self) -> Tensor:
        """The runs asked for and not yet finished, `m x d`, oldest first."""
        return self._matrix(self._known.pending.values())

    @property
    def pending_numbers(self) -> list[int]:
        return list(self._known.pending)

    @property
    def seeds(self) -> dict[int, int]:
        """By number, the seed of each run that was asked for, if an output is stochastic."""
        return dict(self._known.seeds)

    @property
    def X(self) -> Tensor:
        """The inputs of the runs that gave an output, `n x d`, in the order of finishing."""
        return self._matrix(run.x for run in self._successes().values())

    @property
    def Y(self) -> Tensor:
        """Their outputs, `n x m`; NaN where a run lacks one. A curve takes `size` columns."""
        return output_matrix(self._successes().values(), self._outputs, self._device)

    @property
    def numbers(self) -> list[int]:
        """Of the rows of `X`. A run keeps the number, from 0, that it got when asked or told."""
        return list(self._successes())

    @property
    def failures(self) -> list[Failure]:
        """The runs that gave no output."""
        runs, successes = self._known.runs.items(), self._successes()
        return [failure_of(n, run, self._outputs.names) for n, run in runs if n not in successes]

    @property
    def history(self) -> list[Step]:
        """The answer as it stood at each proposal after the starting design."""
        return list(self._question.track.history)

    @property
    def unsaved(self) -> Unsaved | None:
        """The finished runs that a failed write left out of the journal, until they are saved."""
        if not (runs := self._recorder.unsaved):
            return None
        csv = finished_csv(runs, self._question.columns, self._outputs)
        return Unsaved(self._recorder.write_error, csv)

    def __repr__(self) -> str:
        return (
            f"<Study of {len(self.names)} inputs: {len(self.numbers)} successful runs, "
            f"{len(self.failures)} failed, {len(self._known.pending)} pending>"
        )

    def ask(self, q: int = 1, *, reissue: bool = True) -> Tensor:
        """The next `q x d` inputs to run. They stay pending until told.

        Args:
            reissue: first give the pending runs that this object's `ask` has not given yet: those
                inherited from the journal or left by an interrupted `run`. If False, all are new.
        """
        q = as_count(q, "q", most=MAX_BATCH)
        with self._recorder.writing():
            pending = self._known.pending
            numbers = [n for n in pending if reissue and n not in self._handed_out][:q]
            if new := q - len(numbers):
                self._recorder.require_room(new, "q")
                numbers += self._propose(new, may_stop=False)
            self._handed_out.update(numbers)
            return self._matrix(pending[n] for n in numbers)

    def tell(
        self,
        X: Any,
        Y: Any,
        *,
        causes: Sequence[str | None] | None = None,
        replace: bool = False,
        repeats: bool = False,
    ) -> None:
        """Record finished runs: all of them, or none if there is an error.

        The columns of a frame, series or dict are matched by name.

        Args:
            X: `n x d`. A row that equals a pending run, or that run rounded to float32, settles
                it. One that the journal held when this study opened it is not added twice. Any
                other is imported as an earlier run.
            Y: `n x m`, or `n` for one output. NaN, infinity or a masked value records a failure.
                Text such as ">50" or "<0.01" records a bound. A curve is `n x size`.
            causes: for each row, why it failed; read only where `Y` is not finite.
            replace: correct the outputs of the finished runs that have these inputs.
            repeats: the rows are new runs, even if they equal those in the journal.
        """
        rows = rows_of(X, Y, causes, self._inputs, self._outputs)
        with ExitStack() as stack:
            try:
                stack.enter_context(self._recorder.writing())
            except StudyError as error:  # the caller may have no other copy of the outputs
                runs = [Finished(None, row.x, Outcome.of_values(row.y, row.cause)) for row in rows]
                error.add_note(f"Not taken, so tell these again:\n{listing(self._known, runs)}")
                raise
            # Telling again after a failed write must not count twice.
            self._inherited |= self._recorder.rescued
            self._recorder.rescued.clear()
            earlier = set() if repeats else self._inherited
            rows = named(placed(rows, points_of(self._known)), seeds_in(X), self._known)
            told = sort_rows(
                rows,
                self._known,
                earlier,
                handed_out=self._handed_out,
                replace=replace,
                stochastic=self._outputs.stochastic,
            )
            if ambiguous := undecided(told):
                row, numbers = ambiguous
                raise ValueError(
                    f"Row {row} of X could replace any of {runs_named(numbers)}. Tell them "
                    "all, or retract the wrong one and tell this row without replace."
                )
            self._recorder.require_room(len(told.imported), "X")
            self._recorder.finish(told.finished(self._known), "user", told.corrections(self._known))
            remarks = list(remarks_on(told, self._inputs, earlier))
            self._inherited -= {*told.known.values(), *told.withdrawn.values()}
        for remark in remarks:
            warn(remark)

    def tell_csv(
        self,
        path: str | os.PathLike[str],
        *,
        column: str | None = None,
        decimal: str | None = None,
        exact: bool = False,
        replace: bool = False,
    ) -> ImportSummary:
        """Record the finished runs of a CSV file, as `seqdesign tell` does: all of them, or none.

        Unlike `tell`, it matches rounded rows to their runs, and never adds a known run again.

        Args:
            column: the heading of a study's only output, if that is not its name.
            decimal: "." or ",", where the file is ambiguous.
            exact: take the inputs as written, never as rounded.
            replace: correct the outputs of the finished runs that have these inputs.
        """
        if not isinstance(path, str | os.PathLike):
            raise ValueError(f"path must be the name of a CSV file; got {path!r:.200}.")
        self._recorder.save_unsaved()  # the file may hold those runs too
        fitters = self._question.fitters
        rows = CsvImport(
            Path(path),
            self._inputs,
            self._outputs,
            self._recorder,
            noisy=[
                name
                for name in fitters
                if name in self._outputs.stochastic or not as_fitter(fitters[name]).interpolates
            ],
            column=column,
            decimal=decimal,
            exact=exact,
            replace=replace,
        )
        return rows.record(self._question.needs)

    def to_csv(self) -> str:
        """Every finished or pending run, as the text of a file that `tell_csv` reads back."""
        known, outputs = self._known, self._outputs
        table = run_table(
            known.runs, known.pending, self._question.columns, outputs, "failed", known.seeds
        )
        return to_csv(table, integers=True)

    def retract(self, numbers: int | Iterable[int]) -> list[int]:
        """Withdraw finished or pending runs, by number. The journal keeps what they were.

        Returns those of the numbers that were not retracted before.
        """
        known, given = self._known, getattr(numbers, "tolist", lambda: numbers)()
        chosen: dict[int, None] = {}
        with self._recorder.writing():
            for each in given if isinstance(given, Iterable) else [given]:
                number = as_count(each, "Each of numbers", least=0)
                if not any(number in runs for runs in (known.runs, known.pending, known.retracted)):
                    have = [*known.runs, *known.pending]
                    raise ValueError(
                        f"There is no run {number} to retract; the study has "
                        f"{runs_named(have) if have else 'none'}."
                    )
                chosen[number] = None
            if fresh := [number for number in chosen if number not in known.retracted]:
                self._recorder.commit(numbers_record("retract", fresh))
                self._inherited -= set(fresh)
        return fresh

    def reconcile(self, f: Function | Simulator) -> None:
        """Bring the runs in line with the simulator as it is now, without running it.

        As at the start of `run`, a `Program`'s new outputs or patterns are read from the runs'
        folders, and any other change draws a warning. The journal gets this with its next record.
        """
        _require_simulator(f)
        if reconcile(f, self._recorder, self._setting(None)):
            for warning in simulator_warnings(self._known):
                warn(warning)

    def accept(self) -> list[int]:
        """Vouch for the runs that were made before the simulator changed. Returns their numbers."""
        with self._recorder.writing():
            if numbers := outdated(self._known):
                self._recorder.commit(numbers_record("accept", numbers))
        return numbers

    def result(self, goal: Goal | None = None) -> Result:
        """The answer from the runs finished so far. Changes neither the study nor its journal.

        Args:
            goal: another question, to be answered from the same runs.
        """
        if goal is None:
            return self._question.result()
        require_goal(goal)
        return self._pose(goal, n_init=self.n_init).result()

    def run(
        self,
        f: Function | Simulator,
        budget: float,
        *,
        batch_size: int = 1,
        executor: Any = None,
        progress: bool = True,
    ) -> Result:
        """Run `f` until `budget` runs have finished or the goal's tolerance is met.

        Pending runs are run first. A run that raises, or gives NaN or infinity, is recorded as a
        failure and the study goes on, unless the first five all fail.

        Args:
            f: maps a float64 `n x d` tensor to outputs, as `tell` takes them; or a `Simulator`.
                With a stochastic output, its parameter `seed` gets an integer for each row.
            budget: counts all runs: earlier ones, failed ones and the starting design. With a
                `Fidelity` it is their total cost.
            batch_size: the rows that `f` gets at once or, with an executor, the runs in flight.
            executor: a `concurrent.futures` executor or a Dask client. Each run is one task.
            progress: show a bar with the current estimate.
        """
        _require_simulator(f)
        if not self._outputs.stochastic and needs_seed(f.run if isinstance(f, Simulator) else f):
            raise ValueError(
                "f needs a seed, but a run has one only if an output is declared with "
                "Output(stochastic=True). Declare that, or give the parameter a default."
            )
        for remark in self._question.remarks():
            LOG.info(remark)
        budget = as_budget(budget, self._question)
        batch_size = as_count(batch_size, "batch_size", most=MAX_BATCH)
        executor = as_executor(executor)
        if isinstance(f, Simulator):
            f = f._for_study(self._setting(executor))
        propose = partial(self._propose, may_stop=True)
        try:
            with self._recorder.writing():
                if reconcile(f, self._recorder, self._setting(None)) or self._is_amended:
                    self._recorder.commit()
                for warning in simulator_warnings(self._known):
                    warn(warning)
                with progress_bar(self._question, budget, progress) as show:
                    parts = self._question, self._recorder, propose, show
                    Runner(f, budget, batch_size, *parts).run(executor)
                    result = self.result()
                    show(result.estimate)
                return result
        except KeyboardInterrupt as interrupt:
            interrupt.add_note(how_to_resume(self._recorder))
            raise

    def _setting(self, executor: Any) -> Setting:
        file, columns = self._recorder.file, self._question.columns
        local = executor is None or isinstance(executor, ThreadPoolExecutor | ProcessPoolExecutor)
        journal = file.path if file else None
        return Setting(columns, journal, self.pending.tolist(), local, self._outputs)

    def _propose(self, q: int, funds: float = math.inf, *, may_stop: bool) -> list[int]:
        known, question = self._known, self._question
        advice, first = question.advise(q, may_stop, funds), known.next_number
        # Advice to stop leaves no record, so that a study extended later equals an unbroken one.
        if len(advice.X):
            turn = [] if known.tracks[-1] is question.track else [question_record(question.record)]
            X, seeds = advice.X.tolist(), question.seeds(range(first, first + len(advice.X)))
            record = ask_record(first, X, advice.memory, advice.step, advice.notes, seeds)
            self._recorder.commit(*turn, record)
        for note in advice.notes:
            warn(note, StudyWarning)
        if advice.futile:
            warn(
                f"No more untried inputs were found, so the new runs ({len(advice.X)}) include "
                f"{count(advice.futile, 'repeat')} of finished or pending ones. Without noise a "
                "repeat tells nothing: retract it, or allow the inputs more values.",
                StudyWarning,
            )
        return list(range(first, known.next_number))

    def _matrix(self, rows: Iterable[Point]) -> Tensor:
        return matrix(rows, self._inputs.dim, self._device)

    def _successes(self) -> dict[int, Run]:
        names = self._outputs.names
        return {n: run for n, run in self._known.runs.items() if run.y.keys() & names}


def _outputs_in(known: Replay) -> dict[str, Output] | None:
    scattering = known.tracks[-1].question["goal"].get("stochastic", ())
    return {
        name: Output(stochastic=name in scattering, size=known.sizes.get(name))
        for name in known.outputs or ()
    } or None


def _require_simulator(f: Any) -> None:
    if not callable(f) and not isinstance(f, Simulator):
        raise ValueError(f"f must be a function of an n x d tensor; got {f!r:.200}.")
