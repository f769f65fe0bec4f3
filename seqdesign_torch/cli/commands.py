"""What each command does, once its arguments are parsed."""

import json
import re
import shlex
import warnings
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..capacity import MAX_BATCH
from ..config.build import Builder
from ..config.loading import Replications, load
from ..config.replications import Replicate, finished_rows, plan, run_replicates, select
from ..config.schema import Config, Machines
from ..config.section import validate
from ..config.unsaved import listing_unsaved
from ..errors import InputWarning, UserError, count, retract_command, runs_named
from ..inputs.naming import heading
from ..report.answer_json import study_json
from ..report.replications import Summary, write_replications_report
from ..simulators.executors import open_executor
from ..simulators.outputs import UNNAMED
from ..simulators.program import JOURNAL, Program
from ..simulators.seeds import SEED
from ..tables.sheets import check_decimal, to_csv
from .messages import note, warnings_last
from .predictions import print_predictions

if TYPE_CHECKING:
    from ..study.study import Study


def run(path: Path, out: Path, amend: bool, variants: list[str], workers: int | None) -> None:
    config = load(path)
    machines = config.machines if isinstance(config, Replications) else config
    if workers is not None:
        machines = validate(Machines, {"workers": workers}, "--workers")
    if isinstance(config, Replications):
        if amend:
            raise UserError("--amend serves one study; a variant that changes starts afresh.")
        replicates = plan(config.variants, path.parent, out)
        broken = run_replicates(select(replicates, variants), machines, note)
        _sum_up(replicates, path, out)
        if broken:
            raise UserError(f"{broken} of the studies did not finish; the reasons are above.")
        return
    if variants:
        raise UserError(f"--variant: {path} has no [replications].")

    builder = Builder(config, path.parent, local=not machines.scheduler, amend=amend)
    simulator, budget = builder.simulator(out), config.budget or 0
    batch_size = config.batch_size or min(machines.workers, MAX_BATCH)
    if batch_size < machines.workers:
        note(f"Warning: batch_size = {batch_size} leaves some of the workers idle.")
    study = builder.study(out)
    note(_taken(study, builder))
    if done := _finished(study):
        note(f"{out} already holds {count(done, 'run')}; the budget is {budget}.")
    threads = isinstance(simulator, Program)
    cure = (
        "To keep them, copy the lines below to a CSV file, and give it to `seqdesign tell` before "
        "you resume."
    )
    with (
        listing_unsaved(study, cure),
        open_executor(machines.workers, machines.scheduler, threads=threads) as executor,
    ):
        result = study.run(simulator, budget, batch_size=batch_size, executor=executor)
    print(result)


def ask(path: Path, out: Path, amend: bool, number: int, pending: bool, numbered: bool) -> None:
    builder = _single(path, "ask", amend)
    study = _opened(builder, out)
    points = study.pending if pending else study.ask(number, reissue=False)
    earlier = len(study.pending) - len(points)
    numbers = study.pending_numbers[earlier:]
    seeds = study.seeds
    table: list[list[Any]] = [["run", *study.names, *([SEED] if seeds else [])]]
    for n, row in zip(numbers, points.tolist(), strict=True):
        table.append(
            [n, *builder.columns.written(row).values(), *([seeds.get(n)] if seeds else [])]
        )
    print(to_csv(table if numbered else [row[1:] for row in table], integers=True), end="")
    if numbers and not numbered:
        note(f"In order, {runs_named(numbers)}.")
    if earlier:
        note(f"{count(earlier, 'earlier run')} still pending; --pending lists them all.")


def tell(path: Path, out: Path, amend: bool, file: Path, **how: Any) -> None:
    builder = _single(path, "tell", amend)
    check_decimal(how["decimal"], "--decimal")
    study = _opened(builder, out)
    outputs = study.outputs or [UNNAMED]
    with warnings_last():
        told = study.tell_csv(file, **how)
        added = [*told.settled, *told.imported]
        failed = sum(failure.number in added for failure in study.failures)
        print(
            f"Added {count(len(added), 'run')}: {len(told.settled)} asked for, "
            f"{len(told.imported)} imported, {failed} of them failed. "
            f"Skipped {len(told.skipped)} already known and {told.unfinished} with no "
            f"{how['column'] or (outputs[0] if len(outputs) == 1 else 'output')}."
        )
        if added:
            print(f"New: {runs_named(added)}.")
        if told.corrected:
            print(f"Corrected: {runs_named(told.corrected)}.")
        _print_counts(study)
    if (waiting := study.pending_numbers) and told.imported:
        note(
            f"Still pending: {runs_named(waiting)}. To settle a run, tell it with the inputs that "
            "`ask --pending` prints. If it will not be made as asked, retract it: "
            f"{retract_command(waiting)}. If an input can only be set in steps, give it a step."
        )


def retract(path: Path, out: Path, amend: bool, words: list[str]) -> None:
    ranges = []
    for word in " ".join(words).replace(",", " ").split():
        ends = re.fullmatch(r"([0-9]{1,9})(?:[-–]([0-9]{1,9}))?", word)
        ranges.append(range(int(ends[1]), int(ends[2] or ends[1]) + 1) if ends else range(0))
        if not ranges[-1]:
            raise UserError(
                f"{word!r:.60} is not a run's number, such as 7, or a range, such as 0-4."
            )
    builder = _single(path, "retract", amend)
    _require_study(out)
    # Not `_opened`: this may be the very cure for runs that cannot be read again.
    study = builder.study(out)
    fresh = study.retract(chain(*ranges))
    print(f"Retracted {runs_named(fresh)}." if fresh else "Those runs were retracted already.")
    _print_counts(study)


def accept(path: Path, out: Path, amend: bool) -> None:
    builder = _single(path, "accept", amend)
    _require_study(out)
    numbers = _opened(builder, out, quiet=True).accept()
    print(f"Accepted {runs_named(numbers)}." if numbers else "No run is from an earlier simulator.")


def report(path: Path, out: Path, amend: bool, as_json: bool) -> None:
    config = load(path)
    if isinstance(config, Replications):
        replicates = plan(config.variants, path.parent, out)
        if as_json:
            print(json.dumps(finished_rows(replicates), indent=2))
        else:
            _sum_up(replicates, path, out)
        return
    _require_study(out)
    result = _opened(Builder(config, path.parent, amend=amend), out, quiet=True).result()
    if as_json:
        print(json.dumps(study_json(result), indent=2))
    else:
        from ..report.study_page import write_report

        print(result)
        page = write_report(result, out / "report.html", title=path.stem, simulator=_words(config))
        note(f"Report: {page}")


def predict(
    path: Path, out: Path, amend: bool, file: Path, outputs: list[str], decimal: str | None
) -> None:
    builder = _single(path, "predict", amend)
    check_decimal(decimal, "--decimal")
    _require_study(out)
    print_predictions(_opened(builder, out, quiet=True), builder.columns, file, outputs, decimal)


def export(path: Path, out: Path, amend: bool) -> None:
    builder = _single(path, "export", amend)
    _require_study(out)
    print(_opened(builder, out).to_csv(), end="")


def _words(config: Config) -> str | None:
    """For the simulator."""
    if (simulator := config.simulator) is None:
        return "runs made outside this program"
    return simulator.function or simulator.problem or shlex.join(simulator.command or ())


def _single(path: Path, command: str, amend: bool) -> Builder:
    config = load(path)
    if isinstance(config, Replications):
        raise UserError(f"{command} serves one study; remove [replications] from {path}.")
    return Builder(config, path.parent, amend=amend)


def _require_study(out: Path) -> None:
    if not (out / JOURNAL).is_file():
        raise UserError(f"There is no study in {out}. Start one with run or tell, or give --out.")


def _opened(builder: Builder, out: Path, quiet: bool = False) -> "Study":
    """The study, brought in line with the simulator as it is now."""
    study, simulator = builder.study(out), None
    with suppress(UserError):  # a study may be sent on without its simulator's files
        simulator = builder.recorded(out)
    if simulator is not None:
        with warnings.catch_warnings():
            if quiet:
                warnings.simplefilter("ignore", InputWarning)
            study.reconcile(simulator)
    return study


def _taken(study: "Study", builder: Builder) -> str:
    units = {**builder.columns.units, **{k: x.unit for k, x in (builder.outputs or {}).items()}}
    inputs, outputs = (
        ", ".join(heading(name, units.get(name)) for name in names)
        for names in (study.names, study.outputs or [UNNAMED])
    )
    return f"Inputs: {inputs}\nOutputs: {outputs}"


def _print_counts(study: "Study") -> None:
    print(
        f"The study has {count(_finished(study), 'finished run')} and {len(study.pending)} pending."
    )


def _finished(study: "Study") -> int:
    return len(study.X) + len(study.failures)


def _sum_up(replicates: list[Replicate], path: Path, out: Path) -> None:
    summary = Summary(replicates)
    print(summary)
    if summary.finished:
        page = write_replications_report(summary, path.stem, out)
        note(f"Report: {page}, with summary.csv and summary.png beside it")
