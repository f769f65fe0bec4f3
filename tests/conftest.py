import gc
import os

import pytest
import torch

# The tensors are small, so more threads only fight the other test processes.
torch.set_num_threads(1)
os.environ["OMP_NUM_THREADS"] = "1"  # for notebooks and commands
# For the test workers and those. By default, glibc gives each large tensor's pages back at once.
os.environ["MALLOC_MMAP_THRESHOLD_"], os.environ["MALLOC_TRIM_THRESHOLD_"] = "33554432", "268435456"
# In those too, a fallback to space-filling runs ("After 8 runs the model ... failed") is an error.
os.environ["PYTHONWARNINGS"] = "error:After:UserWarning"


def pytest_addoption(parser):
    parser.addoption("--standin", action="store_true", help="use the stand-in as the second device")


def pytest_configure(config):
    if config.getoption("--standin"):
        import standin

        standin.register()


def pytest_collection_modifyitems(config, items):
    """Without a second device, `test_standin.py` runs these tests in a process of their own."""
    if not (config.getoption("--standin") or torch.cuda.is_available()):
        elsewhere = [item for item in items if "second_device" in item.fixturenames]
        items[:] = [item for item in items if "second_device" not in item.fixturenames]
        config.hook.pytest_deselected(items=elsewhere)
    # Those take minutes, which at the end would leave the other workers idle.
    items.sort(key=lambda item: item.path.name != "test_standin.py")


def pytest_collection_finish():
    """Else each full collection walks through all that torch, SciPy and Ax have imported."""
    gc.freeze()


@pytest.fixture
def second_device(request):
    return torch.device("standin" if request.config.getoption("--standin") else "cuda", 0)


@pytest.fixture
def short_searches(monkeypatch):
    """Two steps of each search for a point, for tests that do not ask how good that point is."""
    from study_support import shorten_searches

    shorten_searches(monkeypatch.setattr)
