"""A simulator that is an external program, with a folder for each run."""

import contextlib
import copy
import hashlib
import json
import math
import os
import shutil
import subprocess
import sys
import tempfile
import uuid
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

from ..errors import UserError, blame
from ..tables.files import decode
from . import supervisor
from .base import RunFailed, Setting, Simulator
from .reading import check_pattern, last_line, read_output, tail
from .templates import Template, fill, stays_inside, used_names

Name = str | os.PathLike[str]
JOURNAL = "journal.jsonl"


def _texts(value: Any, name: str) -> list[str]:
    if not isinstance(value, list | tuple) or not all(
        isinstance(word, str | os.PathLike) and os.fspath(word) for word in value
    ):
        raise UserError(f"{name}: should be text or paths, none of them empty; got {value!r:.200}.")
    return [os.fspath(word) for word in value]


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

    Args:
        command: the program and its arguments, a word each. No shell reads them.
        template: a file or a list of files, copied to each run's folder and filled in.
        output: the file in the run's folder that holds the result; by default standard output.
        pattern: a regular expression whose group is the result; the last match counts. By default
            the last number does.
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
        output: Name | None = None,
        pattern: str | None = None,
        timeout: float | None = None,
        folder: Name | None = None,
        base: Name = os.curdir,
    ) -> None:
        with blame("command"):
            check_words(command)
        with blame("pattern"):
            self.pattern = pattern and check_pattern(pattern)
        if timeout is not None and not (
            isinstance(timeout, int | float) and 0 < timeout < math.inf
        ):
            raise UserError(f"timeout: should be seconds above zero, or None; got {timeout!r}.")
        self.command, self.timeout = _texts(command, "command"), timeout
        self.base = Path(*_texts([base], "base")).absolute()
        self.folder = None if folder is None else Path(*_texts([folder], "folder")).absolute()
        self.output = None if output is None else _texts([output], "output")[0]
        if self.output and not stays_inside(self.output):
            raise UserError("output: should be a file inside the run's own folder.")
        files = [template] if isinstance(template, str | os.PathLike) else template or []
        self._templates = [Template(Path(base), name) for name in _texts(files, "template")]
        copied = [template.name for template in self._templates]
        for name in copied:
            if name in supervisor.OWN_FILES or copied.count(name) > 1:
                raise UserError(f"template: each run already has a {name}; rename it.")
        self._words = self._locate(self.command, [*copied, self.output or ""])
        self._runs, self._token = self.folder, uuid.uuid4().hex
        self._setting: Setting | None = None

    def _check(self, names: Sequence[str], local: bool) -> list[str]:
        """Refuse what would fail at every run. Returns the inputs that it is never given."""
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
        copied = any(Path(first) == Path(template.name) for template in self._templates)
        if local and not copied and not shutil.which(first):
            cure = "is not executable" if os.path.isfile(first) else "is not on the PATH"
            raise UserError(
                f"command: {first!r} {cure}. The first word should be a program, and each of its "
                "arguments a word of its own."
            )
        return [name for name in names if name not in used]

    def _for_study(self, setting: Setting) -> Self:
        if unused := self._check(setting.names, setting.local):
            warnings.warn(f"the program is never given {', '.join(unused)}.", stacklevel=3)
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
        if is_own(first):
            first = os.path.join(os.curdir, first)
        elif beside(first) and (os.path.dirname(first) or not shutil.which(first)):
            first = str(self.base / first)
        return [first, *(str(self.base / word) if beside(word) else word for word in rest)]

    def _job(self, number: int, row: list[float], setting: Setting, runs: Path) -> dict[str, Any]:
        inputs = dict(zip(setting.names, map(float, row), strict=True))
        whole = {name: int(x) for name in setting.whole if (x := inputs[name]).is_integer()}
        values = {name: repr(x) for name, x in (inputs | whole).items()}
        files = [template.filled(values) for template in self._templates]
        identity = json.dumps([inputs, self.command, files])
        return {
            "folder": str(runs / f"{number:04d}"),
            "stop": str(self._stop_file(runs)),
            # Only these rows may be recovered from an earlier call's folders. Any other match is
            # left from a journal that was deleted, perhaps because the program has changed.
            "resumed": list(row) in setting.unfinished,
            "inputs": inputs,
            "files": files,
            "command": [fill(word, values) for word in self._words],
            "environment": {"SEQDESIGN_RUN": str(number), "SEQDESIGN_CONFIG_DIR": str(self.base)},
            "timeout": self.timeout,
            "digest": hashlib.sha256(identity.encode()).hexdigest(),
        }

    def run(self, number: int, row: list[float]) -> float:
        if self._setting is None or self._runs is None:
            raise UserError(
                "A Program learns its inputs' names from a study; pass it to Study.run."
            )
        job = self._job(number, row, self._setting, self._runs)
        folder = Path(job["folder"])
        Path(job["stop"]).parent.mkdir(parents=True, exist_ok=True)
        # -P keeps this package's modules from hiding the standard library's.
        with subprocess.Popen(
            [sys.executable, "-P", supervisor.__file__],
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
        try:
            return self._result(record, folder)
        except RunFailed as failure:
            # A study's folder may be moved or sent on, so its own runs are named from it.
            journal = self._setting.journal
            inside = journal is not None and journal.parent == self._runs.resolve().parent
            place = Path(*folder.parts[-3:]) if inside else folder
            raise RunFailed(f"{failure} (see {place})") from None

    def _stop_file(self, runs: Path) -> Path:
        """A file, unlike a signal, also reaches the runs on a cluster's other machines."""
        return runs / ".control" / f"stop-{self._token}"

    def stop(self) -> None:
        if self._runs is not None and self._stop_file(self._runs).parent.is_dir():
            self._stop_file(self._runs).touch()

    def _result(self, record: dict[str, Any], folder: Path) -> float:
        if "status" not in record:
            raise RunFailed(record.get("error", "was stopped"))
        if status := record["status"]:
            how = f"ended by signal {-status}" if status < 0 else f"exit status {status}"
            said = last_line(tail(folder / supervisor.STDERR))
            said = said or last_line(tail(folder / supervisor.STDOUT))
            raise RunFailed(f"{how}: {said}" if said else how)
        source = self.output or supervisor.STDOUT
        if not (folder / source).is_file():
            raise RunFailed(f"the program wrote no {source}")
        return read_output(decode(tail(folder / source)), self.pattern, source)


def _folder_for(journal: Path | None) -> Path:
    if journal is None:
        return Path(tempfile.mkdtemp(prefix="seqdesign-runs-"))
    return journal.with_name("runs" if journal.name == JOURNAL else f"{journal.stem}.runs")
