"""The package as a user gets it: from a wheel and from git, away from the checkout."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
pytestmark = pytest.mark.install


def call(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture
def source(tmp_path):
    copy = tmp_path / "source"
    skipped = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "seqdesign_torch", copy / "seqdesign_torch", ignore=skipped)
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    return copy


def from_wheel(source):
    call(sys.executable, "-m", "build", "--wheel", source)
    return next((source / "dist").glob("*.whl"))


def from_git(source):
    if not shutil.which("git"):
        pytest.skip("git is not installed")
    identity = ("-c", "user.name=test", "-c", "user.email=test@example.invalid")
    for step in (("init",), ("add", "."), (*identity, "commit", "-m", "Add the package")):
        call("git", *step, cwd=source)
    return f"git+{source.as_uri()}"


def installed(package, target):
    call(sys.executable, "-m", "pip", "install", "--no-deps", "--target", target, package)
    return target


def files_of(folder):
    paths = (folder / "seqdesign_torch").rglob("*.*")
    return {x.relative_to(folder): x.read_bytes() for x in paths if x.suffix != ".pyc"}


def test_a_copy_from_git_has_every_file_and_the_command(tmp_path, source):
    target = installed(from_git(source), tmp_path / "site")
    assert files_of(target) == files_of(source) != {}
    assert (target / "bin" / "seqdesign").is_file()


def test_a_copy_from_a_wheel_runs_the_flood_study(tmp_path, source):
    target, work = installed(from_wheel(source), tmp_path / "site"), tmp_path / "work"
    work.mkdir()
    # The full budget's accuracy is tested elsewhere.
    config = (
        (ROOT / "configs/flood.toml")
        .read_text()
        .replace("budget = 60", "budget = 30\nbatch_size = 6")
    )
    (work / "flood.toml").write_text(config)
    there = {"cwd": work, "env": {**os.environ, "PYTHONPATH": str(target), "OMP_NUM_THREADS": "1"}}
    found = call(sys.executable, "-c", "import seqdesign_torch as s; print(s.__file__)", **there)
    assert Path(found.strip()).with_name("py.typed").is_file()
    assert Path(found.strip()).is_relative_to(target)
    command = target / "bin" / "seqdesign"
    assert "99% quantile" in call(command, "run", "flood.toml", **there)
    report = json.loads(call(command, "report", "flood.toml", "--json", **there))
    assert report["estimate"] == pytest.approx(-8.21, abs=0.1)
