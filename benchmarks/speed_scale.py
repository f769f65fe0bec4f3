"""Time and memory at ten times the usual sizes, and the memory of long or very large work."""

import multiprocessing
import re
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch
from meters import clock, device_named, gradient, peak_megabytes, sized
from speed_cases import ALPHA, fitted, promising, sample
from torch import Tensor

import seqdesign_torch as sd

USUAL = {"runs": 100, "size": 3000, "candidates": 300, "inputs": 3}
LARGE = {
    "1,000 runs": {"runs": 1000},
    "l = 30,000": {"size": 30_000, "candidates": 100},
    "10,000 candidates": {"candidates": 10_000},
    "30 inputs": {"inputs": 30},
}


def _model(X: Tensor, y: Tensor | None = None) -> sd.Kriging:
    """Fixed length scales, shorter with more runs, keep the sizes alike in difficulty."""
    runs, inputs = X.shape
    y = (6 * X).sin().sum(1) if y is None else y
    return sd.Kriging(X, y, lengthscale=inputs**0.5 * runs ** (-1 / inputs), variance=float(inputs))


def _measure(name: str, device: torch.device, sizes: dict[str, int]) -> tuple[float, float]:
    generator = torch.Generator().manual_seed(0)
    sizes = {key: sized(n, min(n, 4 if key == "inputs" else 30)) for key, n in sizes.items()}
    runs, X_mc, X = (
        torch.rand(sizes[key], sizes["inputs"], generator=generator, dtype=torch.float64).to(device)
        for key in ("runs", "size", "candidates")
    )
    model = _model(runs)
    if name == "Integrated EI":
        support = torch.linspace(0, 1, 49, dtype=torch.float64)
        criterion = sd.LogIntegratedExpectedImprovement(model, sd.Environment([0], support))
        X = X[:, 1:]
    elif name == "Excursion variance":
        criterion = sd.LogExcursionVariance(model, X_mc, float(model.train_Y.cpu().quantile(ALPHA)))
    elif name == "Weighted variance":
        criterion = sd.LogWeightedIntegratedVariance(model, X_mc)
    else:
        kind = sd.QuantileVariance if name == "J^Var" else sd.QuantileProbability
        criterion = kind(model, X_mc, ALPHA)
    peak_megabytes(gradient(criterion, X[:2, None]), device)
    # The largest calls are too long to make twice, so all are timed with the memory meter on.
    start = clock(device)
    peak = peak_megabytes(gradient(criterion, X[:, None]), device)
    return (clock(device) - start) / len(X), peak


def scale_rows(device: torch.device) -> Iterator[list[str]]:
    """For each criterion, one call with gradient at the usual size and with one size larger."""
    yield ["Criterion", "Size", "ms a candidate", "Against the usual", "Peak MB"]
    for name in ("J^Var", "J^prob", "Excursion variance", "Weighted variance", "Integrated EI"):
        each, peak = _measure(name, device, USUAL)
        yield [name, "Usual", f"{1e3 * each:.3g}", "", f"{peak:.0f}"]
        for label, change in LARGE.items():
            if name != "Integrated EI" or "size" not in change:
                taken, peak = _measure(name, device, USUAL | change)
                yield ["", label, f"{1e3 * taken:.3g}", f"{taken / each:.1f}×", f"{peak:.0f}"]


def _process_memory(device: torch.device, field: str) -> str:
    """The whole process's memory now (VmRSS) or at its peak (VmHWM), or the GPU's."""
    if device.type == "cuda":
        read = torch.cuda.memory_allocated if field == "VmRSS" else torch.cuda.max_memory_allocated
        return f"{read(device) / 1e6:,.0f}"
    status = Path("/proc/self/status")
    found = re.search(rf"{field}:\s*(\d+)", status.read_text()) if status.exists() else None
    return f"{int(found[1]) * 1024 / 1e6:,.0f}" if found else "not measured"


def _long_loop(device: torch.device) -> list[list[str]]:
    box = torch.tensor([[0.0] * 3, [1.0] * 3], dtype=torch.float64)
    goal = sd.Quantile(ALPHA, sample_size=200, num_candidates=10, polish=False)
    study = sd.Study(goal, box, n_init=10, seed=0, device=device, model=_model)
    rows, start = [], clock(device)
    for step in range(-9, sized(201, 3)):
        X = study.ask()
        study.tell(X, (6 * X).sin().sum(1))
        if step in (sized(10, 2), 50, 100, 150, 200):
            memory = [_process_memory(device, field) for field in ("VmRSS", "VmHWM")]
            rows.append([f"A study after {step} steps", f"{clock(device) - start:.1f}", *memory])
    return rows


def _million(device: torch.device) -> list[list[str]]:
    model, X_mc = fitted("hartman4", 60, device), sample("hartman4", 10**6, 1, device)
    X, start = promising(model, X_mc[: 2**14], 4), clock(device)
    gradient(sd.QuantileVariance(model, X_mc, ALPHA), X)()
    memory = [_process_memory(device, field) for field in ("VmRSS", "VmHWM")]
    return [["J^Var at l = 1,000,000", f"{clock(device) - start:.1f}", *memory]]


def _on_device(work: Callable[[torch.device], list[list[str]]], name: str) -> list[list[str]]:
    torch.set_num_threads(1)
    return work(device_named(name))


def memory_rows(device: torch.device) -> Iterator[list[str]]:
    """Each in a new process, whose memory owes nothing to the work before."""
    yield ["Work", "Seconds", "MB in use after", "Peak MB"]
    for work in (_million, _long_loop):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            yield from pool.submit(_on_device, work, str(device)).result()
