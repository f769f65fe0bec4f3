"""Time every criterion beside its baseline, and print the tables of docs/speed.md."""

import argparse
import os
from collections.abc import Iterable, Iterator, Sequence

import multipoint
import torch
from meters import TINY, Call, cuda_counts, device_named, gradient, peak_megabytes, seconds, value
from speed_batches import batch_rows
from speed_cases import all_work, leave_one_out_calls
from speed_goals import step_rows, study_seconds
from speed_release import release_rows
from speed_scale import memory_rows, scale_rows

Rows = Iterator[list[str]]


def number(x: float) -> str:
    return f"{x:,.0f}" if x >= 100 else f"{x:.3g}" if x >= 10 else f"{x:#.2g}"


def side_by_side(values: Iterable[float], unit: str = "") -> str:
    return " / ".join(number(x) + unit for x in values)


def milliseconds(calls: Sequence[Call], device: torch.device, threads: list[int]) -> torch.Tensor:
    """`calls x threads`."""
    columns = []
    for count in threads:
        torch.set_num_threads(count)
        columns.append(seconds(calls, device))
    torch.set_num_threads(threads[0])
    return 1e3 * torch.tensor(columns).T


def criteria_rows(device: torch.device, threads: list[int]) -> Rows:
    yield ["Work", "Value", "With gradient", "Peak MB", "Baseline", "Its time", "Ratio"]
    for work in all_work(device):
        calls = [value(work.criterion, work.X), gradient(work.criterion, work.X)]
        times = milliseconds([*calls, *(b.call for b in work.baselines)], device, threads)
        plain, full = times[:2] / len(work.X)
        peak = number(peak_megabytes(calls[1], device))
        ours = [work.name, side_by_side(plain), side_by_side(full), peak]
        for baseline, total in zip(work.baselines, times[2:], strict=True):
            each = total / baseline.candidates
            yield [*ours, baseline.name, side_by_side(each), side_by_side(each / plain, "×")]
            ours = [""] * 4
        if not work.baselines:
            yield [*ours, "", "", ""]
    calls = list(leave_one_out_calls(device))
    plain, rebuilt = milliseconds(calls, device, threads)
    peak = number(peak_megabytes(calls[0], device))
    rival = ["Rebuilt models", side_by_side(rebuilt), side_by_side(rebuilt / plain, "×")]
    yield ["ES-LOO, all 200 runs", side_by_side(plain), "", peak, *rival]


def call_rows(device: torch.device, threads: list[int]) -> Rows:
    yield ["Work", "One candidate, ms", "Candidates", "Operations", "Synchronisations"]
    for work in all_work(device):
        one = milliseconds([gradient(work.criterion, work.X[:1])], device, threads)[0]
        # The bivariate form fills one of CUDA's chunks with ten candidates.
        sizes = (1, 10) if "bivariate" in work.name else (10, 100)
        X = work.X[torch.arange(sizes[1]) % len(work.X)]
        counts = [cuda_counts(gradient(work.criterion, X[:size])) for size in sizes]
        pairs = (sizes, *zip(*counts, strict=True))
        yield [work.name, side_by_side(one), *(f"{a:,} → {b:,}" for a, b in pairs)]


def study_rows(device: torch.device, threads: list[int]) -> Rows:
    yield ["Work", "Seconds"]
    columns = []
    for count in threads:
        torch.set_num_threads(count)
        columns.append(dict(study_seconds(device)))
    for name in columns[0]:
        yield [name, side_by_side(column[name] for column in columns)]


SECTIONS = {
    "criteria": criteria_rows,
    "calls": call_rows,
    "models": lambda device, threads: batch_rows(device),
    "study": study_rows,
    "scale": lambda device, threads: scale_rows(device),
    "steps": lambda device, threads: step_rows(device),
    "memory": lambda device, threads: memory_rows(device),
}


def print_table(rows: Rows) -> None:
    for i, row in enumerate(rows):
        print(f"| {' | '.join(row)} |", flush=True)
        if not i:
            print("|---" * len(row) + "|")


def main(argv: Sequence[str] | None = None) -> None:
    names = [*SECTIONS, "multipoint"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=device_named, default="cpu")
    parser.add_argument("--threads", type=int, nargs="+", help="default: 1 and 2 on a CPU")
    parser.add_argument("--only", nargs="*", choices=names, default=names)
    parser.add_argument("--against", metavar="COMMIT", help="also time that commit's code")
    parser.add_argument("--tiny", action="store_true", help="only check that everything runs")
    args = parser.parse_args(argv)
    if args.tiny:
        os.environ[TINY] = "1"
        print("The sizes are tiny, whatever the rows say, so the figures mean nothing.")
    if args.device.type == "cuda" and not torch.cuda.is_available():
        parser.error("--device asks for CUDA, which this PyTorch cannot find")
    threads = args.threads or ([1, 2] if args.device.type == "cpu" else [1])
    if min(threads) < 1:
        parser.error("--threads must be at least 1")
    print(f"PyTorch {torch.__version__}, {args.device}, threads {' / '.join(map(str, threads))}")
    for name in args.only:
        torch.set_num_threads(threads[0])
        print(f"\n## {name}\n")
        if name == "multipoint":
            multipoint.main(["--device", str(args.device), "--threads", str(threads[0])])
        else:
            print_table(SECTIONS[name](args.device, threads))
    if args.against:
        torch.set_num_threads(threads[0])
        print(f"\n## against {args.against}\n")
        print_table(release_rows(args.device, args.against))


if __name__ == "__main__":
    main()
