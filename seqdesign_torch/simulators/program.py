"""A simulator that is an external program, with a folder for each run."""

import contextlib
import copy
import hashlib
import json
import math
import os
import re
import shutil
import subprocess
import tempfile
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

from ..errors import UserError, blame, warn
from ..tables.curves import Curve, is_finite
from ..tables.files import digest_of, read_bytes
from ..tables.numbers import Reading
from . import supervisor
from .base import Identity, Outcome, RunFailed, Setting, Simulator
from .outputs import Outputs
from .reading import CurveSource, Source, check_column, check_pattern, last_line, sources_of, tail
from .seeds import SEED
from .templates import Template, check_labels, fill, stays_inside, used_names

Name = str | os.PathLike[str]
JOURNAL = "journal.jsonl"
# Other files that a command names may be ones that it writes, such as a log.
_SCRIPT = re.compile(r"\.(py|sh|bash|r|m|jl|js|pl|rb|tcl|awk|lua|bat|ps1|sce)", re.IGNORECASE)


def _texts(value: Any, name: str) -> list[str]:
    if not isinstance(value, list | tuple) or not all(
        isinstance(word, str | os.PathLike) and os.fspath(word) for word in value
    ):
        raise UserError(f"{name}: should be text or paths, none of them empty; got {value!r:.200}.")
    return [os.fspath(word) for word in value]


def _by_output(value: Any, check: Any) -> Any:
    """One setting, or a dict of them by output, checked."""
    if isinstance(value, Mapping):
        return {name: _by_output(each, check) for name, each in value.items()}
    return None if value is None else check(value)


def _result_file(name: Any) -> str:
    if not stays_inside(text := _texts([name], "output")[0]):
        raise UserError("output: should be a file inside the run's own folder.")
    return text


def check_words(command: Any) -> Any:
    if isinstance(command, str) or not command:
        raise ValueError(
            'should be a list of words, such as ["solver", "-i", "case.in"]. '
            'For a shell, write ["sh", "-c", "..."].'
        )
    return command


class Program(Simulator):
    """An external program, for `Study.run`. Each run has a folder of its own, such as `0007`.

    `${name}` in the command or in a template becomes the value of the study's input of that name.
    With a stochastic output, `${seed}` becomes the run's.

    Args:
        command: the program and its arguments, a word each. No shell reads them.
        template: a file or a list of files, copied to each run's folder and filled in.
        output: the file in the run's folder that holds the result; by default standard output.
            With several outputs, one file for all or a dict by output.
        pattern: a regular expression whose group is the result; the last match counts. By default
            the last number does. With several outputs, a dict by output. A curve is every match.
        column: of a curve with no pattern, in the lines that hold only numbers: its heading, or its
            place, from 1. By default the last. With several curves, a dict by output.
        timeout: seconds after which the program and its children are ended, and the run fails.
        folder: holds the runs' folders. By default `runs` beside a `journal.jsonl`, `NAME.runs`
            beside any other journal, and a new temporary folder without one.
        base: where templates and the files that `command` names are; by default the current folder.

    Example:
        >>> program = Program(["ngspice", "-b", "rc.cir"], template="rc.cir", pattern="f3db =(.*)")
        >>> Study(Quantile(0.99), {"R": (900, 1100)}, path="rc.jsonl").run(program, budget=20)
    """

    def __init__(
        self,
        command: Sequence[Name],
        *,
        template: Name | Sequence[Name] | None = None,
        output: Name | Mapping[str, Name] | None = None,
        pattern: str | Mapping[str, str] | None = None,
        column: int | str | Mapping[str, int | str] | None = None,
        timeout: float | None = None,
        folder: Name | None = None,
        base: Name = os.curdir,
    ) -> None:
        with blame("command"):
            check_words(command)
        with blame("pattern"):
            self.pattern = _by_output(pattern or None, check_pattern)
        with blame("column"):
            self.column = _by_output(column, check_column)
        if timeout is not None and not (
            isinstance(timeout, int | float) and 0 < timeout < math.inf
        ):
            raise UserError(f"timeout: should be seconds above zero, or None; got {timeout!r}.")
        self.command, self.timeout = _texts(command, "command"), timeout
        self.base = Path(*_texts([base], "base")).absolute()
        self.folder = None if folder is None else Path(*_texts([folder], "folder")).absolute()
        self.output = _by_output(output, _result_file)
        written = self.output.values() if isinstance(self.output, dict) else [self.output]
        files = [template] if isinstance(template, str | os.PathLike) else template or []
        self._templates = [Template(Path(base), name) for name in _texts(files, "template")]
        copied = [template.name for template in self._templates]
        for name in copied:
            if name in supervisor.OWN_FILES or copied.count(name) > 1:
                raise UserError(f"template: each run already has a {name}; rename it.")
        self._words = self._locate(self.command, [*copied, *filter(None, written)])
        self._runs, self._token = self.folder, uuid.uuid4().hex
        self._setting: Setting | None = None

    def _check(self, inputs: Sequence[str], outputs: Outputs, local: bool) -> list[str]:
        """Refuse what would fail at every run. Returns the inputs that it is never given."""
        names = [*inputs, *([SEED] if outputs.stochastic else [])]
        used = set().union(
            *(used_names(word, names, "command") for word in self.command),
            *(used_names(t.text, names, f"template: {t.name}", True) for t in self._templates),
        )
        if not used:
            raise UserError(
                f"command: no input reaches the program. Write ${{{names[0]}}} in its command, or "
                "in a file named as its template."
            )
        first = self._words[0]
        if local and not self._is_copied(first) and not shutil.which(first):
            cure = "is not executable" if os.path.isfile(first) else "is not on the PATH"
            raise UserError(
                f"command: {first!r} {cure}. The first word should be a program, and each of its "
                "arguments a word of its own."
            )
        return [name for name in names if name not in used]

    def _is_copied(self, word: str) -> bool:
        return any(Path(word) == Path(template.name) for template in self._templates)

    def _identity(self, outputs: Outputs) -> Identity:
        parts = {"the command": digest_of(json.dumps(self.command).encode())}
        parts |= {f"the template {t.name}": digest_of(t.text.encode()) for t in self._templates}
        for word, path in zip(self.command, map(Path, self._words), strict=True):
            if _SCRIPT.fullmatch(path.suffix) and path.is_absolute() and path.is_file():
                parts[f"the script {Path(word).name}"] = digest_of(read_bytes(path))
        return Identity(parts, {name: list(x) for name, x in self._sources(outputs).items()})

    def _sources(self, outputs: Outputs) -> dict[str, Source | CurveSource]:
        return sources_of(self.output, self.pattern, self.column, outputs)

    def _read_again(self, number: int, row: Sequence[float], setting: Setting) -> Outcome | None:
        """From a finished run's folder; None if that is gone, or is another run's."""
        runs = self.folder or (_folder_for(setting.journal) if setting.journal else self._runs)
        folder = (runs or Path()) / f"{number:04d}"
        record = supervisor.read_record(folder) if runs else {}
        # An input that an amendment has added is not in the earlier folders.
        inputs = record.get("inputs")
        if not (
            isinstance(inputs, dict) and inputs and inputs.items() <= _named(row, setting).items()
        ):
            return None
        try:
            return Outcome.of_values(self._readings(record, folder, setting))
        except RunFailed as failure:
            return Outcome.of_error(failure)

    def _for_study(self, setting: Setting) -> Self:
        self._sources(setting.outputs)
        if unused := self._check(setting.columns.names, setting.outputs, setting.local):
            warn(f"the program is never given {', '.join(unused)}.")
        check_labels(self.command, self._templates, setting.columns.labels)
        if self._setting is not None:  # an earlier call's order to stop must not reach these runs
            self._token = uuid.uuid4().hex
        self._setting, self._runs = setting, self.folder or _folder_for(setting.journal)
        return copy.copy(self)

    def _locate(self, words: list[str], own: list[str]) -> list[str]:
        """Make the files in `base` reachable from a run's folder."""

        def is_own(word: str) -> bool:
            return Path(word) in map(Path, own)

        def beside(word: str) -> bool:
            return not is_own(word) and os.path.isfile(self.base / word)

        first, *rest = words
        if beside(first) and (os.path.dirname(first) or not shutil.which(first)):
            first = str(self.base / first)
        return [first, *(str(self.base / word) if beside(word) else word for word in rest)]

    def _job(
        self, number: int, row: list[float], seed: int | None, setting: Setting, runs: Path
    ) -> dict[str, Any]:
        inputs = _named(row, setting)
        values = {name: str(x) for name, x in setting.columns.written(row).items()}
        values |= {SEED: str(seed)} if seed else {}
        files = [template.filled(values) for template in self._templates]
        identity = json.dumps([inputs, self.command, files])
        folder, (first, *rest) = runs / f"{number:04d}", (fill(w, values) for w in self._words)
        return {
            "folder": str(folder),
            "stop": str(self._stop_file(runs)),
            # Only these rows may be recovered from an earlier call's folders. Any other match is
            # left from a journal that was deleted, perhaps because the program has changed.
            "resumed": list(row) in setting.unfinished,
            "inputs": inputs,
            "files": files,
            # Windows looks for a program in its parent's folder, not in the one where it starts.
            "command": [str(folder / first) if self._is_copied(first) else first, *rest],
            "environment": {"SEQDESIGN_RUN": str(number), "SEQDESIGN_CONFIG_DIR": str(self.base)},
            "timeout": self.timeout,
            "digest": hashlib.sha256(identity.encode()).hexdigest(),
        }

    def run(self, number: int, row: list[float], seed: int | None = None) -> Any:
        if self._setting is None or self._runs is None:
            raise UserError(
                "A Program learns its inputs' names from a study; pass it to Study.run."
            )
        job = self._job(number, row, seed, self._setting, self._runs)
        folder = Path(job["folder"])
        Path(job["stop"]).parent.mkdir(parents=True, exist_ok=True)
        with subprocess.Popen(
            supervisor.command(),
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            start_new_session=True,
        ) as process:
            try:
                _, complaint = process.communicate(json.dumps(job).encode())
            except BaseException:
                self.stop()
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(10)
                raise
        record = supervisor.read_record(folder)
        if process.returncode or record.get("digest") != job["digest"]:
            record = {"error": last_line(complaint) or "was stopped"}
        readings = self._readings(record, folder, self._setting)
        return readings if len(readings) > 1 else readings.popitem()[1]

    def _stop_file(self, runs: Path) -> Path:
        """A file, unlike a signal, also reaches the runs on a cluster's other machines."""
        return runs / ".control" / f"stop-{self._token}"

    def stop(self) -> None:
        if self._runs is not None and self._stop_file(self._runs).parent.is_dir():
            self._stop_file(self._runs).touch()

    def _readings(
        self, record: dict[str, Any], folder: Path, setting: Setting
    ) -> dict[str, Reading | Curve]:
        """Each output, or why it is missing. Raises `RunFailed` if they all are."""
        # A study's folder may be moved or sent on, so its own runs are named from it.
        inside = (
            setting.journal is not None and setting.journal.parent == folder.resolve().parents[1]
        )
        see = f" (see {Path(*folder.parts[-3:]) if inside else folder})"
        if reason := _failure(record, folder):
            raise RunFailed(reason + see)
        readings = {name: x.read(folder) for name, x in self._sources(setting.outputs).items()}
        missing: dict[str, Any] = {name: x for name, x in readings.items() if not is_finite(x)}
        if len(missing) == len(readings):
            raise RunFailed("; ".join(dict.fromkeys(x.note for x in missing.values())) + see)
        return readings | {name: x.noting(f"{name}: {x.note}{see}") for name, x in missing.items()}


def _named(row: Sequence[float], setting: Setting) -> dict[str, Any]:
    return setting.columns._replace(whole=()).written(row)


def _failure(record: dict[str, Any], folder: Path) -> str | None:
    if "status" not in record:
        return str(record.get("error", "was stopped"))
    if not (status := record["status"]):
        return None
    how = f"ended by signal {-status}" if status < 0 else f"exit status {status}"
    said = last_line(tail(folder / supervisor.STDERR)) or last_line(
        tail(folder / supervisor.STDOUT)
    )
    return f"{how}: {said}" if said else how


def _folder_for(journal: Path | None) -> Path:
    if journal is None:
        return Path(tempfile.mkdtemp(prefix="seqdesign-runs-"))
    return journal.with_name("runs" if journal.name == JOURNAL else f"{journal.stem}.runs")
