"""Closed-form q-EI beside BoTorch's qExpectedImprovement, given the same time."""

import argparse
import statistics
from collections.abc import Callable, Sequence

import torch
from batch_choice import hartman_model, unit_box
from botorch.acquisition import qExpectedImprovement
from botorch.sampling import SobolQMCNormalSampler
from meters import clock, sized
from torch import Tensor

from seqdesign_torch import Kriging, qAnalyticExpectedImprovement
from seqdesign_torch.search.batches import STRATEGIES

Criterion = Callable[[Tensor], Tensor]
SCRAMBLES = 4


def with_gradient(criterion: Criterion, X: Tensor) -> tuple[Tensor, Tensor]:
    X = X.clone().requires_grad_()
    value = criterion(X)
    return value.detach(), torch.autograd.grad(value.sum(), X)[0]


def seconds(calls: Sequence[Callable[[], object]], device: torch.device) -> list[float]:
    """The median time of each call. They take turns, so that a busy spell slows all alike."""
    times: list[list[float]] = [[] for _ in calls]
    while len(times[0]) < sized(4, 2) or sum(map(sum, times)) < sized(15, 0) * len(calls) / 100:
        for call, record in zip(calls, times, strict=True):
            start = clock(device)
            call()
            record.append(clock(device) - start)
    return [statistics.median(record[1:]) for record in times]


def monte_carlo(model: Kriging, samples: int, seed: int = 0) -> Criterion:
    sampler = SobolQMCNormalSampler(torch.Size([samples]), seed=seed)
    return qExpectedImprovement(model, model.train_Y.max(), sampler=sampler)


def samples_that_fit(model: Kriging, exact: Criterion, X: Tensor) -> int:
    """The number of samples at which Monte Carlo takes as long as the closed form."""
    samples = 4096
    for _ in range(sized(3, 1)):
        rivals = exact, monte_carlo(model, 16), monte_carlo(model, samples)
        budget, fixed, taken = seconds([lambda c=c: with_gradient(c, X) for c in rivals], X.device)
        growth = (budget - fixed) / max(taken - fixed, 0.05 * fixed)
        samples = min(max(16, int(samples * growth)), sized(2**20, 64))
    return samples


def squared_errors(results: Sequence[tuple[Tensor, Tensor]], truth: Sequence[Tensor]) -> Tensor:
    """The mean squared relative error of the values, and of the gradients in norm."""
    values, gradients = (torch.stack(parts) for parts in zip(*results, strict=True))
    by_value = (values / truth[0] - 1).square().mean()
    by_gradient = (gradients - truth[1]).square().sum() / truth[1].square().sum() / len(results)
    return torch.stack([by_value, by_gradient])


def table_row(cases: Sequence[tuple[Kriging, Tensor]], q: int, per_call: int) -> str:
    model, X = cases[0]
    X = X[torch.arange(per_call) % len(X), :q]
    exact = qAnalyticExpectedImprovement(model, model.train_Y.max())
    calls = [lambda: torch.no_grad()(exact)(X), lambda: with_gradient(exact, X)]
    plain, full = seconds(calls, X.device)
    samples = samples_that_fit(model, exact, X)
    ours, theirs = [], []
    for model, batches in cases:
        X, best = batches[:, :q], model.train_Y.max()
        fine = qAnalyticExpectedImprovement(model, best, num_points=32768)
        truth = with_gradient(fine, X)
        result = with_gradient(qAnalyticExpectedImprovement(model, best), X)
        ours.append(squared_errors([result], truth))
        results = [with_gradient(monte_carlo(model, samples, s), X) for s in range(SCRAMBLES)]
        theirs.append(squared_errors(results, truth))
    our, their = (torch.stack(errors).mean(0).sqrt() for errors in (ours, theirs))
    # At q = 2 no lattice is used, so the finer one measures nothing.
    errors = [
        f"{f'{a:.1e}' if q > 2 else 'exact'} | {b:.1e} | {a / b:.2g}"
        for a, b in zip(our, their, strict=True)
    ]
    times = f"{1e3 * plain:.1f} | {1e3 * full:.1f} | {full / plain:.2f}"
    return f"| {q} | {times} | {samples:,} | {' | '.join(errors)} |"


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument(
        "--q", type=int, nargs="+", default=[2, 3, 4, 5, 6, 8, 10, 20][: sized(8, 1)]
    )
    parser.add_argument("--models", type=int, default=sized(3, 1))
    parser.add_argument("--per-call", type=int, default=4, help="batches in each timed call")
    args = parser.parse_args(argv)
    torch.set_num_threads(args.threads)
    cases = []
    for seed in range(args.models):
        model, box = hartman_model(seed, args.device), unit_box(args.device)
        # The first q points of a greedy batch are that strategy's batch of q.
        greedy = ("cl_min", "cl_max", "believer", "stepwise")[: sized(4, 1)]
        cases.append((model, torch.stack([STRATEGIES[s](model, box, max(args.q)) for s in greedy])))
    print(
        "| q | Value, ms | With gradient, ms | Ratio | Samples in that time | Value error "
        "| Monte Carlo's | Ratio | Gradient error | Monte Carlo's | Ratio |"
    )
    print("|---" * 11 + "|")
    for q in args.q:
        print(table_row(cases, q, args.per_call), flush=True)


if __name__ == "__main__":
    main()
