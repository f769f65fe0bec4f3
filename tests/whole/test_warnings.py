"""What other libraries deprecate fails no test and reaches no user of the command. Ours do both."""

import os
import subprocess
import sys
import warnings

import pytest
from botorch.exceptions.warnings import OptimizationWarning
from linear_operator.utils.warnings import NumericalWarning

from seqdesign_torch.errors import InputWarning, StudyWarning
from seqdesign_torch.simulators.user_warnings import show_warning


class RemovedInThree(Warning):
    pass


CATEGORIES = [
    *(DeprecationWarning, PendingDeprecationWarning, FutureWarning),
    *(UserWarning, RuntimeWarning, RemovedInThree),
]


def warn_from(module, category):
    warnings.warn_explicit("f is deprecated", category, f"{module}.py", 1, module)


@pytest.mark.parametrize("category", CATEGORIES)
@pytest.mark.parametrize("module", ["torch.jit._script", "a_library_of_next_year"])
def test_a_warning_between_libraries_fails_no_test(module, category):
    with warnings.catch_warnings(record=True) as caught:  # under the suite's own filters
        warn_from(module, category)
    assert [each.category for each in caught] == [category]


@pytest.mark.parametrize(
    ("module", "category"),
    [
        *(("seqdesign_torch.models.kriging", category) for category in CATEGORIES),
        (__name__, FutureWarning),
        ("study_support", FutureWarning),
        # Ours name the caller's line, which may be a library's.
        ("torch.utils._contextlib", InputWarning),
        ("concurrent.futures.thread", StudyWarning),
        ("linear_operator.utils.cholesky", NumericalWarning),
        ("botorch.optim.fit", OptimizationWarning),
    ],
)
def test_a_warning_by_us_or_about_us_fails_its_test(module, category):
    with pytest.raises(category):
        warn_from(module, category)


@pytest.mark.parametrize(
    ("message", "category", "shown"),
    [
        *(("f is deprecated", category, False) for category in CATEGORIES),
        ("g takes no axis from 3.0 on", UserWarning, False),
        ("overflow encountered in exp", RuntimeWarning, True),
        ("the column 'deprecated' counts the rows", InputWarning, True),
        ("After 8 runs the model or its search failed", StudyWarning, True),
    ],
)
def test_what_the_command_shows(capsys, message, category, shown):
    show_warning(category(message), category, "/venv/site-packages/torch/x.py", 1)
    assert capsys.readouterr().err == f"Warning: {message}\n" * shown


SOLVER = """
import atexit, warnings

warnings.warn("importing this is deprecated", FutureWarning)
atexit.register(warnings.warn, "and so is leaving", FutureWarning)

def solve(X):
    warnings.warn("solve will be removed in 3.0", UserWarning)
    warnings.warn("the solver did not converge", UserWarning)
    return X.sum(1)
"""
MODEL = """
import warnings
import solver

def f(X):
    warnings.warn("my own mesh option is deprecated", FutureWarning)
    return solver.solve(X)
"""
CONFIG = """
budget = 4
n_init = 4
goal = { kind = "minimize" }
simulator = { function = "model.py:f" }
inputs = { a = { low = 0, high = 1 } }
"""


@pytest.mark.parametrize("workers", ["1", "2"])
def test_the_command_shows_only_the_simulators_own_warnings(tmp_path, workers):
    library = tmp_path / ".venv" / "site-packages"
    library.mkdir(parents=True)
    (library / "solver.py").write_text(SOLVER)
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "s.toml").write_text(CONFIG)
    command = [sys.executable, "-m", "seqdesign_torch", "run", "s.toml", "--workers", workers]
    there = {"cwd": tmp_path, "env": {**os.environ, "PYTHONPATH": str(library)}}
    done = subprocess.run(command, capture_output=True, text=True, **there)
    assert done.returncode == 0, done.stderr
    assert {
        line.rpartition("Warning: ")[2] for line in done.stderr.splitlines() if "Warning" in line
    } == {
        "my own mesh option is deprecated",
        "the solver did not converge",
    }


def test_every_test_has_a_time_limit(request):
    assert request.config.pluginmanager.has_plugin("timeout")
    assert 0 < float(request.config.getini("timeout")) <= 600
