"""The notebooks run, and are stored with their pictures."""

import json
import re
import sys
from pathlib import Path

import pytest

nbclient = pytest.importorskip("nbclient")
nbformat = pytest.importorskip("nbformat")
pytest.importorskip("ipykernel")
KernelManager = pytest.importorskip("jupyter_client").KernelManager

FOLDER = Path(__file__).parents[2] / "notebooks"
NAMES = [
    "batch_optimum",
    "botorch_loop",
    "calibration",
    "constrained_optimum",
    "emulator",
    "environment",
    "failure",
    "fidelity",
    "quantile",
    "replications",
    "stochastic",
]

# What is tested is that they run, not how good their points are.
_BRIEFLY = f"""
import sys
if "study_support" not in sys.modules:
    sys.path.append({str(Path(__file__).parents[1] / "support")!r})
    __import__("study_support").shorten_searches()
"""


def read(name):
    return nbformat.read(FOLDER / f"{name}.ipynb", as_version=4)


def assert_clean_with_pictures(notebook):
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    drawing = [cell for cell in cells if "plot_" in cell.source and "import" not in cell.source]
    assert drawing
    for cell in drawing:
        assert any("image/png" in output.get("data", {}) for output in cell.outputs), cell.source
    for output in (output for cell in cells for output in cell.outputs):
        assert output.output_type != "error"
        assert set(output.get("data", {})) <= {"text/plain", "text/html", "image/png"}


@pytest.fixture(scope="module")
def kernel(tmp_path_factory):
    """One for all notebooks, since each would spend seconds on imports."""
    with pytest.MonkeyPatch.context() as monkeypatch:
        manager = KernelManager(
            kernel_name=installed(tmp_path_factory.mktemp("jupyter"), monkeypatch)
        )
        manager.start_kernel()
    yield manager
    manager.shutdown_kernel(now=True)


def installed(tmp_path, monkeypatch):
    """A kernel on this interpreter: the usual "python3" may belong to another environment."""
    folder = tmp_path / "kernels" / "tested"
    folder.mkdir(parents=True)
    argv = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    spec = {"argv": argv, "display_name": "tested", "language": "python"}
    (folder / "kernel.json").write_text(json.dumps(spec))
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path))
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    # A backend set for headless tests would keep the pictures out of the notebook.
    monkeypatch.delenv("MPLBACKEND", raising=False)
    return folder.name


def test_every_notebook_is_tested():
    assert sorted(path.stem for path in FOLDER.glob("*.ipynb")) == NAMES


@pytest.mark.parametrize("name", NAMES)
def test_stored_notebook_is_small_and_has_its_pictures(name):
    notebook = read(name)
    nbformat.validate(notebook)
    assert_clean_with_pictures(notebook)
    # Warnings and progress bars go to stderr, and carry the paths of whoever ran the notebook.
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert not any(output.get("name") == "stderr" for output in outputs)
    assert (FOLDER / f"{name}.ipynb").stat().st_size < 400_000


@pytest.mark.parametrize("name", NAMES)
def test_notebook_runs_and_draws(name, kernel, tmp_path):
    notebook = read(name)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = []
            # Further steps of the same kind would show nothing more.
            cell.source = re.sub(r"for _ in range\(\d+\)", "for _ in range(3)", cell.source)
            cell.source = re.sub(r"budget=[1-4]\d\b", "budget=15", cell.source)
            cell.source = cell.source.replace("budget=150", "budget=30")
    afresh = f"__import__('os').chdir({str(tmp_path)!r})\n{_BRIEFLY}\n%reset -f"
    notebook.cells.insert(0, nbformat.v4.new_code_cell(afresh))
    client = nbclient.NotebookClient(notebook, km=kernel, timeout=600)
    try:
        client.execute()
    finally:
        client.kc.stop_channels()
    del notebook.cells[0]
    assert_clean_with_pictures(notebook)
