"""A simulator that is an external program, with a folder for each run."""

import contextlib
import hashlib
import json
import math
import os
import re
import shutil
import subprocess
import sys
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ..study.simulator import RunFailed, Simulator
from . import supervisor
from .files import MAX_FILE_BYTES, decode, encoding_of, read_bytes
from .messages import UserError, blame, suggest
from .numbers import last_number, read_plain
from .schema import SimulatorSection

_PLACEHOLDER = re.compile(r"\$(\$?)\{([^{}\n]*)\}")
_OWN_FILES = (supervisor.RECORD, supervisor.STDOUT, supervisor.STDERR)


def _fill(text: str, values: Mapping[str, str]) -> str:
    return _PLACEHOLDER.sub(lambda found: found[0][1:] if found[1] else values[found[2]], text)


def _stays_inside(name: str) -> bool:
    return not Path(name).is_absolute() and ".." not in Path(name).parts


class _Template:
    """A file whose bytes, line ends and encoding are kept outside its placeholders."""

    def __init__(self, base: Path, name: str) -> None:
        with blame("simulator.template"):
            data = read_bytes(base / name)
        self.name = Path(name).as_posix() if _stays_inside(name) else Path(name).name
        self.encoding = encoding_of(data) or "latin-1"
        with blame(f"simulator.template: {name}"):
            self.text = data.decode(self.encoding)
        self.mode = (base / name).stat().st_mode & 0o777 | 0o600

    def filled(self, values: Mapping[str, str]) -> tuple[str, str, int]:
        # Latin-1 carries any bytes through JSON.
        content = _fill(self.text, values).encode(self.encoding).decode("latin-1")
        return self.name, content, self.mode


class Program(Simulator):
    """Runs `section.command` in `runs/0007`, and reads one number from what it writes.

    Args:
        section: the config's [simulator].
        names: of the inputs, in the order of a row.
        base: the folder that the config's paths are relative to.
        runs: the folder that holds the runs' folders.
        whole: the inputs that are written without a decimal point.
    """

    def __init__(
        self,
        section: SimulatorSection,
        names: Sequence[str],
        base: Path,
        runs: Path,
        whole: Sequence[str] = (),
    ) -> None:
        self.section, self.names, self.whole = section, list(names), set(whole)
        self.base, self.runs = base.absolute(), runs.absolute()
        self.templates = [_Template(base, name) for name in section.template]
        copied = [template.name for template in self.templates]
        for name in copied:
            if name in _OWN_FILES or copied.count(name) > 1:
                raise UserError(f"simulator.template: each run already has a {name}; rename it.")
        if section.output and not _stays_inside(section.output):
            raise UserError("simulator.output: should be a file inside the run's own folder.")
        self.unused = self._check_placeholders()
        self.command = self._locate(section.command or [], [*copied, section.output or ""])
        # Only these rows may be recovered from an earlier command's folders. Any other match is
        # left from a journal that was deleted, perhaps because the program has changed.
        self.unfinished: list[list[float]] = []
        # A file, unlike a signal, also reaches the runs on a cluster's other machines.
        self._stop = self.runs / ".control" / f"stop-{uuid.uuid4().hex}"

    def _check_placeholders(self) -> list[str]:
        texts = [("simulator.command", word) for word in self.section.command or []]
        texts += [(template.name, template.text) for template in self.templates]
        used = set()
        for where, text in texts:
            for found in _PLACEHOLDER.finditer(text):
                if found[1]:
                    continue
                if found[2] not in self.names:
                    if where != "simulator.command":
                        where += ", line " + str(text.count("\n", 0, found.start()) + 1)
                    raise UserError(
                        f"{where}: {found[0]} is not an input. {suggest(found[2], self.names)} "
                        f"To pass it on unchanged, write ${found[0]}."
                    )
                used.add(found[2])
        if not used:
            raise UserError(
                f"simulator: no input reaches the program. Write ${{{self.names[0]}}} in its "
                "command, or in a file named by simulator.template."
            )
        return [name for name in self.names if name not in used]

    def _locate(self, words: list[str], own: list[str]) -> list[str]:
        """Make the files beside the config reachable from a run's folder."""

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

    def check_installed(self) -> None:
        """Refuse a program that this machine cannot start."""
        first = self.command[0]
        if any(Path(first) == Path(template.name) for template in self.templates):
            return
        if not shutil.which(first):
            cure = "is not executable" if os.path.isfile(first) else "is not on the PATH"
            raise UserError(
                f"simulator.command: {first!r} {cure}. The first word should be a program, and "
                "each of its arguments a word of its own."
            )

    def _job(self, number: int, row: list[float], folder: Path) -> dict[str, Any]:
        inputs = dict(zip(self.names, map(float, row), strict=True))
        values = {name: repr(round(x) if name in self.whole else x) for name, x in inputs.items()}
        files = [template.filled(values) for template in self.templates]
        identity = json.dumps([inputs, self.section.command, files])
        return {
            "folder": str(folder),
            "stop": str(self._stop),
            "resumed": list(row) in self.unfinished,
            "inputs": inputs,
            "files": files,
            "command": [_fill(word, values) for word in self.command],
            "environment": {"SEQDESIGN_RUN": str(number), "SEQDESIGN_CONFIG_DIR": str(self.base)},
            "timeout": self.section.timeout,
            "digest": hashlib.sha256(identity.encode()).hexdigest(),
        }

    def run(self, number: int, row: list[float]) -> float:
        folder = self.runs / f"{number:04d}"
        job = self._job(number, row, folder)
        self._stop.parent.mkdir(parents=True, exist_ok=True)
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
            record = {"error": _last_line(complaint) or "was stopped"}
        try:
            return self._result(record, folder)
        except RunFailed as failure:
            place = folder.relative_to(self.runs.parent.parent)
            raise RunFailed(f"{failure} (see {place})") from None

    def stop(self) -> None:
        if self._stop.parent.is_dir():
            self._stop.touch()

    def _result(self, record: dict[str, Any], folder: Path) -> float:
        if "status" not in record:
            raise RunFailed(record.get("error", "was stopped"))
        if status := record["status"]:
            how = f"ended by signal {-status}" if status < 0 else f"exit status {status}"
            said = _last_line(_tail(folder / supervisor.STDERR))
            said = said or _last_line(_tail(folder / supervisor.STDOUT))
            raise RunFailed(f"{how}: {said}" if said else how)
        source = self.section.output or supervisor.STDOUT
        if not (folder / source).is_file():
            raise RunFailed(f"the program wrote no {source}")
        return read_output(decode(_tail(folder / source)), self.section.pattern, source)


def read_output(text: str, pattern: str | None, source: str) -> float:
    """The last match of the pattern, or the last number."""
    if pattern is None:
        word = last_number(text)
    else:
        matches = re.findall(pattern, text, flags=re.MULTILINE)
        word = matches[-1].strip() if matches else None
    if word is None:
        raise RunFailed(f"{source} has no {'match for simulator.pattern' if pattern else 'number'}")
    shown = read_plain(word.rstrip(",;"))
    if shown is None or not math.isfinite(shown.value):
        raise RunFailed(f"{source} gives {word!r:.60}, which is not a finite number")
    return shown.value


def _tail(path: Path) -> bytes:
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - MAX_FILE_BYTES, 0))
        return file.read()


def _last_line(data: bytes) -> str:
    return decode(data[-4000:]).strip().rpartition("\n")[2].strip()[:200]
