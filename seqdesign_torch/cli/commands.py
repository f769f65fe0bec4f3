"""What each command does, once its arguments are parsed."""

import json
import math
from pathlib import Path
from typing import TYPE_CHECKING

from ..capacity import MAX_BATCH, MAX_RUNS
from ..config.build import Builder
from ..config.loading import Replications, load
from ..config.replications import Replicate, finished_rows, plan, run_replicates, select
from ..config.schema import Machines
from ..config.section import validate
from ..errors import UserError, count
from ..report.pages import study_json, write_replications_report, write_study_report
from ..report.summary import Summary
from ..simulators.executors import open_executor
from ..simulators.program import JOURNAL, Program
from ..tables.sheets import read_sheet, to_csv
from .messages import note

if TYPE_CHECKING:
    from ..study.study import Study


def run(path: Path, out: Path, variants: list[str], workers: int | None) -> None:
    config = load(path)
    machines = config.machines if isinstance(config, Replications) else config
    if workers is not None:
        machines = validate(Machines, {"workers": workers}, "--workers")
    if isinstance(config, Replications):
        replicates = plan(config.variants, path.parent, out)
        broken = run_replicates(select(replicates, variants), machines, note)
        _sum_up(replicates, path, out)
        if broken:
            raise UserError(f"{broken} of the studies did not finish; the reasons are above.")
        return
    if variants:
        raise UserError(f"--variant: {path} has no [replications].")

    builder = Builder(config, path.parent, local=not machines.scheduler)
    simulator, budget = builder.simulator(out), config.budget or 0
    batch_size = config.batch_size or min(machines.workers, MAX_BATCH)
    if batch_size < machines.workers:
        note(f"Warning: batch_size = {batch_size} leaves some of the workers idle.")
    study = builder.study(out)
    if done := _finished(study):
        note(f"{out} already holds {count(done, 'run')}; the budget is {budget}.")
    threads = isinstance(simulator, Program)
    with open_executor(machines.workers, machines.scheduler, threads=threads) as executor:
        result = study.run(simulator, budget, batch_size=batch_size, executor=executor)
    print(result)


def ask(path: Path, out: Path, number: int, pending: bool) -> None:
    builder = _single(path, "ask")
    study = builder.study(out)
    points = study.pending if pending else study.ask(number, reissue=False)
    print(to_csv([study.names, *points.tolist()]), end="")
    if not pending and (earlier := len(study.pending) - len(points)):
        note(f"{count(earlier, 'earlier run')} still pending; --pending lists them all.")


def tell(path: Path, out: Path, file: Path, column: str, decimal: str | None, exact: bool) -> None:
    from ..tables.matching import match_rows

    builder = _single(path, "tell")
    if decimal not in (None, ".", ","):
        raise UserError(f"--decimal: should be . or , and not {decimal!r}.")
    if column in builder.names:
        raise UserError(f"{column!r} is an input; name the column of outputs with --column.")
    sheet = read_sheet(file, [*builder.names, column], decimal, max_rows=MAX_RUNS)
    study = builder.study(out)
    finished = list(zip(study.X.tolist(), study.Y.flatten().tolist(), strict=True))
    finished += [(list(failure.x), math.nan) for failure in study.failures]
    widths, noisy = builder.widths(), builder.config.model.noisy
    told = match_rows(sheet, study.pending.tolist(), finished, widths, noisy=noisy, exact=exact)
    if told.X:
        study.tell(told.X, told.Y, causes=told.causes)
    print(
        f"Added {count(len(told.X), 'run')}: {told.settled} asked for, "
        f"{len(told.X) - told.settled} imported, {sum(map(math.isnan, told.Y))} of them failed. "
        f"Skipped {told.known} already known and {told.empty} with no {column}.\n"
        f"The study has {count(_finished(study), 'finished run')} and {len(study.pending)} pending."
    )


def report(path: Path, out: Path, as_json: bool) -> None:
    config = load(path)
    if isinstance(config, Replications):
        replicates = plan(config.variants, path.parent, out)
        if as_json:
            print(json.dumps(finished_rows(replicates), indent=2))
        else:
            _sum_up(replicates, path, out)
        return
    if not (out / JOURNAL).is_file():
        raise UserError(f"There is no study in {out}. Start one with run or tell, or give --out.")
    result = Builder(config, path.parent).study(out).result()
    if as_json:
        print(json.dumps(study_json(result), indent=2))
    else:
        print(result)
        note(f"Report: {write_study_report(result, path.stem, out)}")


def _single(path: Path, command: str) -> Builder:
    config = load(path)
    if isinstance(config, Replications):
        raise UserError(f"{command} serves one study; remove [replications] from {path}.")
    return Builder(config, path.parent)


def _finished(study: "Study") -> int:
    return len(study.X) + len(study.failures)


def _sum_up(replicates: list[Replicate], path: Path, out: Path) -> None:
    summary = Summary(replicates)
    print(summary)
    if summary.finished:
        page = write_replications_report(summary, path.stem, out)
        note(f"Report: {page}, with summary.csv and summary.png beside it")
