import ast
import subprocess
import sys
from pathlib import Path

import pytest

import seqdesign_torch

ROOT = Path(seqdesign_torch.__file__).parent
LAYERS = [
    *("numerics", "inputs", "models", "acquisition", "search", "analysis", "goals", "tables"),
    *("simulators", "journal", "study", "problems", "plots", "config", "report", "cli", "ax"),
]

FRESH_IMPORT = """
import pickle, random, sys
import seqdesign_torch

assert "torch" not in sys.modules
import numpy, torch

def settings():
    return (
        torch.get_default_dtype(), torch.get_default_device(), torch.get_num_threads(),
        torch.is_grad_enabled(), torch.are_deterministic_algorithms_enabled(),
        torch.get_float32_matmul_precision(), torch.get_rng_state().tolist(),
        pickle.dumps(numpy.random.get_state()), numpy.geterr(), random.getstate(),
    )

before = settings()
from seqdesign_torch import QuantileVariance
from botorch.acquisition.input_constructors import get_acqf_input_constructor

get_acqf_input_constructor(QuantileVariance)
from seqdesign_torch import *

assert settings() == before
loaded = {"matplotlib", "typer", "ax", "seqdesign_torch.cli"} & set(sys.modules)
assert not loaded, loaded
"""


def imported_modules(file):
    """The parts of each name that a file imports, from inside a function too."""
    package = file.relative_to(ROOT.parent).parent.parts
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else ()
            module = node.module.split(".") if node.module else []
            yield from ([*base, *module, alias.name] for alias in node.names)


def test_every_folder_has_a_place_in_the_order():
    assert {file.parent.name for file in ROOT.glob("*/*.py")} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_folder_imports_only_from_those_above_it(layer):
    allowed = {*LAYERS[: LAYERS.index(layer) + 1], "__version__", "errors", "capacity", "legacy"}
    for file in (ROOT / layer).rglob("*.py"):
        used = {name[1] for name in imported_modules(file) if name[0] == ROOT.name and name[1:]}
        assert used <= allowed, file


def test_a_study_knows_no_particular_goal():
    names = [name for file in (ROOT / "study").glob("*.py") for name in imported_modules(file)]
    assert {name[2] for name in names if name[1:2] == ["goals"]} == {"base", "wording"}


def test_importing_is_light_registers_with_ax_and_changes_no_global_state():
    command = [sys.executable, "-c", FRESH_IMPORT]
    result = subprocess.run(command, capture_output=True, text=True, cwd=ROOT.parent)
    assert result.returncode == 0, result.stderr


def test_every_public_name_resolves_and_no_other():
    for name in seqdesign_torch.__all__:
        assert getattr(seqdesign_torch, name).__name__ == name
    assert set(seqdesign_torch.__all__) <= set(dir(seqdesign_torch))
    with pytest.raises(AttributeError, match="Krigging"):
        _ = seqdesign_torch.Krigging
