"""Watches over one run of an external program, as a process of its own.

It outlives a command that is killed, so the timeout still holds and the outcome is still written
for the next command to collect. `main` takes its job as JSON on standard input.
"""

import contextlib
import itertools
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from filelock import Timeout

from .locks import acquire

OWN_FILES = RECORD, STDOUT, STDERR = "run.json", "stdout.txt", "stderr.txt"
_POLL_SECONDS = 0.1
_GRACE_SECONDS = 2.0


def command() -> list[str]:
    """Starts a supervisor. -P keeps the files of the current folder from hiding any module."""
    code = f"import sys; sys.path.append(sys.argv[1]); import {__name__} as it; it.main()"
    return [sys.executable, "-P", "-c", code, str(Path(__file__).parents[2])]


def read_record(folder: Path) -> dict[str, Any]:
    try:
        return dict(json.loads((folder / RECORD).read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError):
        return {}


def _write_record(folder: Path, record: dict[str, Any]) -> None:
    draft = folder / f".{RECORD}"
    draft.write_text(json.dumps(record, indent=1), encoding="utf-8")
    draft.replace(folder / RECORD)


def _end_with_children(process: subprocess.Popen[bytes]) -> None:
    if sys.platform == "win32":
        subprocess.run(["taskkill", "/F", "/T", "/PID", str(process.pid)], capture_output=True)
    else:
        # Asking first lets a solver give back its licence, and mpirun end its ranks.
        with contextlib.suppress(ProcessLookupError, PermissionError, subprocess.TimeoutExpired):
            os.killpg(process.pid, signal.SIGTERM)
            process.wait(_GRACE_SECONDS)
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
    process.wait()


def _prepare(job: dict[str, Any], folder: Path) -> None:
    if folder.exists():  # an earlier attempt, whose files may mislead the program
        names = (folder.with_name(f"{folder.name}.old{i}") for i in itertools.count(1))
        folder.rename(next(name for name in names if not name.exists()))
    folder.mkdir()
    for name, content, mode in job["files"]:
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode("latin-1"))
        path.chmod(mode)


def _execute(job: dict[str, Any], folder: Path, stop: Path) -> dict[str, Any] | None:
    """The outcome, or None if the run was stopped and should be issued again."""
    with (folder / STDOUT).open("wb") as stdout, (folder / STDERR).open("wb") as stderr:
        try:
            process = subprocess.Popen(
                job["command"],
                cwd=folder,
                env={**os.environ, **job["environment"]},
                stdin=subprocess.DEVNULL,
                stdout=stdout,
                stderr=stderr,
                start_new_session=True,
            )
        except OSError as error:
            return {"error": f"could not start {job['command'][0]}: {error.strerror}"}
    start = time.monotonic()
    try:
        while not stop.exists():
            with contextlib.suppress(subprocess.TimeoutExpired):
                return {"status": process.wait(_POLL_SECONDS), "seconds": time.monotonic() - start}
            if job["timeout"] and time.monotonic() - start > job["timeout"]:
                return {"error": f"timed out after {job['timeout']:g} s"}
        return None
    finally:
        _end_with_children(process)


def supervise(job: dict[str, Any]) -> None:
    folder, stop = Path(job["folder"]), Path(job["stop"])
    lock = None
    # A run that outlived its command holds the lock; it is awaited, or stopped with this one.
    while lock is None:
        if stop.exists():
            if earlier := read_record(folder).get("stop"):
                stop.with_name(Path(earlier).name).touch()
            return
        with contextlib.suppress(Timeout):
            lock = acquire(stop.with_name(f"{folder.name}.lock"), _POLL_SECONDS)
    try:
        record = read_record(folder)
        # Only a clean exit is reused: a failure may be due to whatever ended the command.
        ours = job["resumed"] or record.get("stop") == stop.name
        if ours and record.get("digest") == job["digest"] and record.get("status") == 0:
            return
        _prepare(job, folder)
        record = {key: job[key] for key in ("inputs", "command", "digest")} | {"stop": stop.name}
        _write_record(folder, record)
        if outcome := _execute(job, folder, stop):
            _write_record(folder, record | outcome)
    finally:
        lock.release()


def main() -> None:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    supervise(json.load(sys.stdin))
