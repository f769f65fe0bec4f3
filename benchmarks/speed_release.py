"""The same work on this code and on an earlier commit, taking turns in one process."""

import importlib.util
import io
import subprocess
import sys
import tarfile
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

import torch
from botorch.optim import optimize_acqf
from meters import clock, gradient, seconds, value
from speed_cases import ALPHA, CANDIDATES, fitted, promising, sample
from torch import Tensor

import seqdesign_torch
from seqdesign_torch.problems import PROBLEMS


@contextmanager
def package_at(commit: str) -> Iterator[ModuleType]:
    command = ["git", "archive", f"{commit}:seqdesign_torch"]
    archive = subprocess.check_output(command, cwd=Path(__file__).parents[1])
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        spec = importlib.util.spec_from_file_location("earlier", Path(folder, "__init__.py"))
        package = sys.modules["earlier"] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(package)
        yield package


def criteria(sd: ModuleType, device: torch.device) -> dict[str, tuple[object, Tensor]]:
    """Each with its candidates, on models with the same runs and length scales."""

    def refitted(problem: str, runs: int) -> object:
        model = fitted(problem, runs, device)
        return sd.Kriging(model.train_X, model.train_Y, lengthscale=model.lengthscale).fit()

    model, six = refitted("hartman4", 60), refitted("integrated_hartman6", 82)
    X = promising(fitted("hartman4", 60, device), sample("hartman4", 2**15, 2, device), CANDIDATES)
    small, large = (sample("hartman4", size, 1, device) for size in (3000, 30_000))
    improvement = sd.qLogAnalyticExpectedImprovement(model, model.train_Y.min(), maximize=False)
    support = PROBLEMS["integrated_hartman6"].environment
    environment = sd.Environment([2, 4], support.points, support.weights)
    return {
        "J^Var": (sd.LogQuantileVariance(model, small, ALPHA), X),
        "J^prob": (sd.QuantileProbability(model, small, ALPHA), X),
        "q-EI, q = 2": (improvement, X.view(-1, 2, 4)),
        "q-EI, q = 6": (improvement, X.view(-1, 6, 4)),
        "Integrated EI": (sd.LogIntegratedExpectedImprovement(six, environment, maximize=False), X),
        "PEI": (sd.LogPseudoExpectedImprovement(model, torch.stack(small.aminmax(dim=0))), X),
        "J^Var, l = 30,000": (sd.LogQuantileVariance(model, large, ALPHA), X[::3]),
    }


def _row(work: str, now: float, before: float, note: str = "") -> list[str]:
    return [work, f"{1e3 * now:,.2f}", f"{1e3 * before:,.2f}", f"{now / before:.2f}", note]


def call_rows(pair: list[dict], device: torch.device) -> Iterator[list[str]]:
    """The mean over five sets of candidates, with the largest relative change of a result."""
    for name in list(pair[0])[:-1]:
        for size in (1, 10):
            times, change = torch.zeros(2), 0.0
            for rows in (slice(i * size, (i + 1) * size) for i in range(5)):
                for meter in (value, gradient):
                    calls = [meter(f, X[rows]) for f, X in (each[name] for each in pair)]
                    now, before = (call()[0] if meter is gradient else call() for call in calls)
                    change = max(change, float((now - before).norm() / before.norm()))
                times += torch.tensor(seconds(calls, device, 0.06)) / 5
            yield _row(f"{name}, {size} with gradient", *times.tolist(), f"within {change:.0e}")


def bulk_rows(pair: list[dict], device: torch.device) -> Iterator[list[str]]:
    for name in ("J^Var", "J^Var, l = 30,000"):
        times = seconds([value(*each[name]) for each in pair], device, 1.5)
        yield _row(f"{name}, in bulk", *(t / len(pair[0][name][1]) for t in times), "a candidate")


def search_rows(pair: list[dict], device: torch.device) -> Iterator[list[str]]:
    """The mean over five seeds, with 8 restarts from 256 raw samples."""
    box = torch.tensor([[0.0] * 4, [1.0] * 4], dtype=torch.float64, device=device)
    for name in ("J^Var", "q-EI, q = 2", "q-EI, q = 6"):
        totals = torch.zeros(2, 2)
        for seed in range(5):
            for total, (criterion, X) in zip(totals, (each[name] for each in pair), strict=True):
                torch.manual_seed(seed)
                start = clock(device)
                with warnings.catch_warnings(action="ignore"):
                    reached = optimize_acqf(criterion, box, X.shape[1], 8, 256)[1]
                total += torch.tensor([clock(device) - start, float(reached)]) / 5
        note = "reaches {:.3f} against {:.3f}".format(*totals[:, 1])
        yield _row(f"{name}, `optimize_acqf`", *totals[:, 0].tolist(), note)


def study_rows(packages: list[ModuleType], device: torch.device) -> Iterator[list[str]]:
    """The mean over three seeds."""
    times = [0.0, 0.0]
    for seed in range(3):
        for i, sd in enumerate(packages):
            problem = importlib.import_module(f"{sd.__name__}.problems").PROBLEMS["hartman4"]
            start = clock(device)
            study = sd.Study(sd.Quantile(0.05), problem.inputs, n_init=30, seed=seed, device=device)
            study.run(problem, 90, progress=False)
            times[i] += (clock(device) - start) / 3
    yield _row("The 90-run Hartman study", *times)


def release_rows(device: torch.device, commit: str) -> Iterator[list[str]]:
    yield ["Work", "Now, ms", f"At {commit}", "Ratio", ""]
    with package_at(commit) as earlier:
        pair = [criteria(sd, device) for sd in (seqdesign_torch, earlier)]
        for rows in (call_rows, bulk_rows, search_rows):
            yield from rows(pair, device)
        yield from study_rows([seqdesign_torch, earlier], device)
