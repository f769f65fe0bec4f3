"""The tests of a second device, on a stand-in for a GPU, which a process cannot unload."""

import subprocess
import sys
from pathlib import Path

import pytest
from torch.utils import backend_registration

pytestmark = pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot have a device written in Python",
)


@pytest.mark.parametrize("file", ["test_device_criteria.py", "test_device_studies.py"])
def test_on_the_stand_in(file):
    words = ["-m", "pytest", "--standin", "-q", "-p", "no:cacheprovider", f"tests/whole/{file}"]
    done = subprocess.run(
        [sys.executable, *words], cwd=Path(__file__).parents[2], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout[-6000:] + done.stderr[-2000:]


def test_the_speed_benchmark_runs_off_the_cpu():
    words = ["benchmarks/speed.py", "--device", "standin:0", "--tiny"]
    words += ["--only", "calls", "models", "memory"]  # whole studies are tested above
    done = subprocess.run(
        [sys.executable, *words], cwd=Path(__file__).parents[2], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-4000:]
    tables = done.stdout.split("\n## ")[1:]
    assert len(tables) == 3
    assert all(table.count("\n| ") > 1 for table in tables)
