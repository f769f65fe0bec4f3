"""`Study`: ask, tell, run and result."""

import os
import secrets
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from ..capacity import MAX_BATCH, MAX_RUNS
from ..goals.base import Goal
from ..inputs.space import as_inputs
from ..journal.recorder import Recorder
from ..journal.records import Failure, Point, Step, ask_record
from ..numerics.checks import as_count
from ..numerics.modes import outside_inference
from ..simulators.base import Setting, Simulator
from ..simulators.executors import as_executor
from ..simulators.functions import Function
from .advisor import Advisor, Runs
from .result import Result
from .running import Runner
from .telling import settle, told_runs, without_repeats


class Study:
    """Chooses the runs of a simulator, one or a batch at a time, to answer one question.

    Args:
        goal: the question, such as `Quantile(0.99)` or `Minimize()`.
        inputs: a `2 x d` bounds tensor; a dict from name to `(low, high)` or a distribution; a
            joint distribution; or a table of observed inputs.
        n_init: the size of the starting design. None takes the journal's, or else a default.
        seed: None takes the journal's, or else a fresh one.
        path: the journal file. If it exists, the study resumes from it.
        device: where models are fitted and criteria optimised.
        model: a function from `(X, Y)` to a fitted model, in place of kriging.

    Example:
        >>> study = Study(Quantile(0.95), {"a": (0, 1), "b": (2, 5)}, path="journal.jsonl")
        >>> print(study.run(lambda X: X[:, 0] * X[:, 1].sin(), budget=30))
    """

    @outside_inference
    def __init__(
        self,
        goal: Goal,
        inputs: Any,
        *,
        n_init: int | None = None,
        seed: int | None = None,
        path: str | os.PathLike[str] | None = None,
        device: torch.device | str | None = None,
        model: Callable[[Tensor, Tensor], Model] | None = None,
    ) -> None:
        if not isinstance(goal, Goal):
            raise ValueError(
                f"goal must be a goal, such as Quantile(0.99) or Minimize(); got {goal!r:.200}."
            )
        if path is not None and not isinstance(path, str | os.PathLike):
            raise ValueError(f"path must be the name of the journal file; got {path!r}.")
        if n_init is not None:
            n_init = as_count(n_init, "n_init", most=MAX_RUNS)
        if seed is not None:
            seed = as_count(seed, "seed", least=0)
        self._inputs = as_inputs(inputs)
        self._recorder = Recorder(path)
        self._known = self._recorder.known
        question = {"names": self.names, "inputs": self._inputs.describe(), "goal": goal.describe()}
        recorded = self._recorder.recall(**question, seed=seed, n_init=n_init)
        self._seed: int = recorded.get("seed", secrets.randbits(31)) if seed is None else seed
        self._advisor = Advisor(
            goal,
            self._inputs,
            n_init=recorded.get("n_init", n_init),
            seed=self._seed,
            device=device,
            model=model,
        )
        self._recorder.identify(**question, seed=self.seed, n_init=self.n_init)
        self._handed_out: set[int] = set()

    @property
    def names(self) -> list[str]:
        """Of the inputs, in the order of the columns."""
        return list(self._inputs.names)

    @property
    def seed(self) -> int:
        return self._seed

    @property
    def n_init(self) -> int:
        return self._advisor.n_init

    @property
    def pending(self) -> Tensor:
        """The runs asked for and not yet finished, `m x d`, oldest first."""
        return self._matrix(self._known.pending.values()).to(self._advisor.device)

    @property
    def X(self) -> Tensor:
        """The inputs of the successful runs, `n x d`, in the order in which they finished."""
        return self._matrix(self._known.X).to(self._advisor.device)

    @property
    def Y(self) -> Tensor:
        """Their outputs, `n x 1`."""
        y = torch.tensor(self._known.y, dtype=torch.float64, device=self._advisor.device)
        return y.unsqueeze(-1)

    @property
    def failures(self) -> list[Failure]:
        return list(self._known.failures)

    @property
    def history(self) -> list[Step]:
        """The answer as it stood at each proposal after the starting design."""
        return list(self._known.history)

    def __repr__(self) -> str:
        known = self._known
        return (
            f"<Study of {len(self.names)} inputs: {len(known.y)} successful runs, "
            f"{len(known.failures)} failed, {len(known.pending)} pending>"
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
                self._require_room(new, "q")
                numbers += self._propose(new, may_stop=False)
            self._handed_out.update(numbers)
            return self._matrix(pending[n] for n in numbers).to(self._advisor.device)

    def tell(self, X: Any, Y: Any, *, causes: Sequence[str | None] | None = None) -> None:
        """Record finished runs: all of them, or none if there is an error.

        Args:
            X: `n x d`. A row that equals a pending run, or that run rounded to float32, settles
                it. Any other is imported as an earlier run.
            Y: `n` or `n x 1`. NaN or infinity records a failure.
            causes: for each row, why it failed; read only where `Y` is not finite.
        """
        told = told_runs(X, Y, causes, self._inputs.dim)
        told = without_repeats(told, self._recorder.unsaved)
        with self._recorder.writing():
            runs = settle(told, self._known.pending)
            imported = [run.x for run in runs if run.number is None]
            self._require_room(len(imported), "X")
            self._recorder.finish(runs)
        if imported and (outside := int((~self._inputs.admits(self._matrix(imported))).sum())):
            warnings.warn(
                f"{outside} of the {len(imported)} imported runs lie outside the range or law of "
                "the inputs. They are recorded; check their units, and that the columns are in "
                f"the order {', '.join(self.names)}.",
                stacklevel=2,
            )

    def result(self) -> Result:
        """The answer from the runs finished so far. Changes neither the study nor its journal."""
        memory, notes = self._known.memory, self._known.notes
        return self._advisor.conclude(self._runs(), memory, self.history, self.failures, notes)

    def run(
        self,
        f: Function | Simulator,
        budget: int,
        *,
        batch_size: int = 1,
        executor: Any = None,
        progress: bool = True,
    ) -> Result:
        """Run `f` until `budget` runs have finished or the goal's tolerance is met.

        Pending runs are run first. A run that raises, or gives NaN or infinity, is recorded as a
        failure and the study goes on, unless the first five all fail.

        Args:
            f: maps a float64 `n x d` tensor to `n` or `n x 1` values; or a `Simulator`.
            budget: counts all runs: earlier ones, failed ones and the starting design.
            batch_size: the rows that `f` gets at once or, with an executor, the runs in flight.
            executor: a `concurrent.futures` executor or a Dask client. Each run is one task.
            progress: show a bar with the current estimate.
        """
        if not callable(f) and not isinstance(f, Simulator):
            raise ValueError(f"f must be a function of an n x d tensor; got {f!r:.200}.")
        budget = as_count(budget, "budget", most=MAX_RUNS)
        if max(budget, self._known.finished) < self._advisor.least_runs:
            raise ValueError(
                f"budget must be at least {self._advisor.least_runs}, the fewest runs that the "
                f"model can be fitted to; got {budget}."
            )
        batch_size = as_count(batch_size, "batch_size", most=MAX_BATCH)
        executor = as_executor(executor)
        if isinstance(f, Simulator):
            f = f._for_study(self._setting(executor))
        propose = partial(self._propose, may_stop=True)
        try:
            with self._recorder.writing(), self._bar(budget, progress) as bar:
                show = partial(self._show, bar)
                device = self._advisor.device
                Runner(f, budget, batch_size, device, self._recorder, propose, show).run(executor)
                result = self.result()
                bar.set_postfix_str(f"estimate {result.estimate:.6g}{self._failed()}")
                return result
        except KeyboardInterrupt as interrupt:
            interrupt.add_note(self._how_to_resume())
            raise

    def _setting(self, executor: Any) -> Setting:
        file, whole = self._recorder.file, self._inputs.whole_names()
        local = executor is None or isinstance(executor, ThreadPoolExecutor | ProcessPoolExecutor)
        return Setting(self.names, whole, file.path if file else None, self.pending.tolist(), local)

    def _propose(self, q: int, *, may_stop: bool) -> list[int]:
        known = self._known
        advice = self._advisor.advise(
            self._runs(), q, known.memory, self.history, may_stop=may_stop
        )
        first = known.next_number
        # Advice to stop leaves no record, so that a study extended later equals an unbroken one.
        if len(advice.X):
            record = ask_record(first, advice.X.tolist(), advice.memory, advice.step, advice.notes)
            self._recorder.commit(record)
        for note in advice.notes:
            warnings.warn(note, stacklevel=3)
        return list(range(first, known.next_number))

    def _matrix(self, rows: Iterable[Point]) -> Tensor:
        matrix = torch.tensor(list(rows), dtype=torch.float64, device="cpu")
        return matrix.reshape(-1, self._inputs.dim)

    def _runs(self) -> Runs:
        known = self._known
        return Runs(
            self._matrix(known.X),
            torch.tensor(known.y, dtype=torch.float64, device="cpu"),
            self._matrix(failure.x for failure in known.failures),
            self._matrix(known.pending.values()),
        )

    def _require_room(self, new: int, name: str) -> None:
        if self._known.size + new > MAX_RUNS:
            raise ValueError(
                f"{name} would add {new:,} runs to {self._known.size:,}, but a study holds at "
                f"most {MAX_RUNS:,}. Use fewer."
            )

    def _bar(self, budget: int, progress: bool) -> Any:
        with warnings.catch_warnings():
            # In a notebook without ipywidgets tqdm warns, then draws a text bar that serves.
            warnings.simplefilter("ignore")
            from tqdm.auto import tqdm
        done = self._known.finished
        return tqdm(total=max(budget, done), initial=done, unit="run", disable=not progress)

    def _show(self, bar: Any) -> None:
        history = self._known.history
        stage = f"estimate {history[-1].estimate:.6g}" if history else "starting design"
        bar.set_postfix_str(stage + self._failed(), refresh=False)
        bar.update(self._known.finished - bar.n)

    def _failed(self) -> str:
        return f", {len(self._known.failures)} failed" if self._known.failures else ""

    def _how_to_resume(self) -> str:
        finished, journal = self._known.finished, self._recorder.file
        if journal is None:
            return (
                f"The study keeps its {finished} finished runs in memory. To resume, call run on "
                "it again."
            )
        return (
            f"{finished} finished runs are saved in {journal.path}. To resume, run the same "
            "command or call again."
        )
