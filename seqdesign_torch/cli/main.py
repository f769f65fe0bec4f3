"""The arguments of the seqdesign command. Imports are late, so that --help answers at once."""

import shlex
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from .. import __version__
from ..capacity import MAX_BATCH
from .messages import note, warnings_as_notes

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

ConfigPath = Annotated[Path, typer.Argument(help="The study's TOML file.")]
Out = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="The study's folder; by default NAME.study beside NAME.toml."),
]
Amend = Annotated[
    bool, typer.Option("--amend", help="Go on from the journal's runs, though the inputs differ.")
]
Decimal = Annotated[
    str | None, typer.Option(metavar="MARK", help="The decimal mark, if the file is ambiguous.")
]


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"seqdesign {__version__}")
        raise typer.Exit


@app.callback()
def _main(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Find a quantile, a yield, an optimum or an emulator of a slow simulator in few runs."""


@contextmanager
def _command(config: Path, out: Path | None, interrupted: str = "Interrupted.") -> Iterator[Path]:
    """Give the study's folder, and turn refusals into a message and an exit status."""
    from ..config.loading import default_out
    from ..errors import StudyError

    # A queueing system ends a job with SIGTERM, which deserves the same care as Ctrl-C.
    main = threading.current_thread() is threading.main_thread()
    before = signal.signal(signal.SIGTERM, signal.default_int_handler) if main else None
    try:
        with warnings_as_notes():
            yield out or default_out(config)
    except KeyboardInterrupt:
        note(f"\n{interrupted}")
        raise typer.Exit(130) from None
    except (ValueError, StudyError, OSError) as error:
        note(f"Error: {error}")
        raise typer.Exit(1) from None
    finally:
        if before is not None:
            signal.signal(signal.SIGTERM, before)


@app.command()
def run(
    config: ConfigPath,
    out: Out = None,
    amend: Amend = False,
    variant: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Run only this variant of the replications; repeatable."),
    ] = None,
    workers: Annotated[
        int | None,
        typer.Option(metavar="N", help="Local workers, in place of those in the config."),
    ] = None,
) -> None:
    """Run the study, or resume it, and print the answer."""
    from . import commands

    options = [("--out", out), *(("--variant", v) for v in variant or []), ("--workers", workers)]
    words = [str(word) for option in options if option[1] is not None for word in option]
    again = shlex.join(["seqdesign", "run", str(config), *words, *(["--amend"] if amend else [])])
    message = f"Interrupted. Every finished run is saved. To resume:\n    {again}"
    with _command(config, out, message) as folder:
        commands.run(config, folder, amend, variant or [], workers)


@app.command()
def ask(
    config: ConfigPath,
    out: Out = None,
    amend: Amend = False,
    number: Annotated[
        int, typer.Option("-n", "--number", min=1, max=MAX_BATCH, metavar="N", help="How many.")
    ] = 1,
    pending: Annotated[
        bool, typer.Option("--pending", help="List the unfinished runs instead of new ones.")
    ] = False,
    numbered: Annotated[
        bool, typer.Option("--numbered", help="Add a first column with each run's number.")
    ] = False,
) -> None:
    """Print the next runs to do, as CSV."""
    from . import commands

    with _command(config, out) as folder:
        commands.ask(config, folder, amend, number, pending, numbered)


@app.command()
def tell(
    config: ConfigPath,
    file: Annotated[
        Path, typer.Argument(help="CSV: the inputs, and a column y or one for each output.")
    ],
    out: Out = None,
    amend: Amend = False,
    column: Annotated[
        str | None, typer.Option(metavar="NAME", help="The column of a study's only output.")
    ] = None,
    decimal: Decimal = None,
    exact: Annotated[
        bool, typer.Option("--exact", help="Take the inputs as written, never as rounded.")
    ] = False,
    replace: Annotated[
        bool, typer.Option("--replace", help="Correct the outputs of runs that were told before.")
    ] = False,
) -> None:
    """Add finished runs from a CSV file, whether asked for or not."""
    from . import commands

    with _command(config, out) as folder:
        commands.tell(
            config,
            folder,
            amend,
            file,
            column=column,
            decimal=decimal,
            exact=exact,
            replace=replace,
        )


@app.command()
def retract(
    config: ConfigPath,
    numbers: Annotated[list[str], typer.Argument(help="Run numbers or ranges, such as 3 7-9.")],
    out: Out = None,
    amend: Amend = False,
) -> None:
    """Withdraw finished or pending runs. The journal keeps what they were."""
    from . import commands

    with _command(config, out) as folder:
        commands.retract(config, folder, amend, numbers)


@app.command()
def accept(config: ConfigPath, out: Out = None, amend: Amend = False) -> None:
    """Vouch for the runs that were made before the simulator changed."""
    from . import commands

    with _command(config, out) as folder:
        commands.accept(config, folder, amend)


@app.command()
def report(
    config: ConfigPath,
    out: Out = None,
    amend: Amend = False,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print the answer as JSON, and write no page.")
    ] = False,
) -> None:
    """Print the answer so far, and write report.html."""
    from . import commands

    with _command(config, out) as folder:
        commands.report(config, folder, amend, as_json)


@app.command()
def predict(
    config: ConfigPath,
    file: Annotated[Path, typer.Argument(help="CSV: a column for each input.")],
    out: Out = None,
    amend: Amend = False,
    output: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="In place of the goal's outputs; repeatable."),
    ] = None,
    decimal: Decimal = None,
) -> None:
    """Print the model's predictions, with 95% bands, as CSV."""
    from . import commands

    with _command(config, out) as folder:
        commands.predict(config, folder, amend, file, output or [], decimal)


@app.command()
def export(config: ConfigPath, out: Out = None, amend: Amend = False) -> None:
    """Print every run as CSV, in a form that tell reads back."""
    from . import commands

    with _command(config, out) as folder:
        commands.export(config, folder, amend)
