"""Choose 6 points after 50 runs in 6 inputs: each strategy beside BoTorch's Monte Carlo q-EI."""

import argparse
from collections.abc import Callable, Sequence

import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.optim import optimize_acqf
from botorch.test_functions import Hartmann
from meters import clock, sized
from scipy.stats import qmc
from torch import Tensor

from seqdesign_torch import Kriging, qAnalyticExpectedImprovement
from seqdesign_torch.search.batches import STRATEGIES

BASELINE = "`optimize_acqf` on `qLogExpectedImprovement`"


def hartman_model(seed: int, device: torch.device) -> Kriging:
    """A model of log(-Hartman 6), to be maximised, from 50 runs."""
    X = torch.from_numpy(qmc.LatinHypercube(6, seed=seed).random(sized(50, 12)))
    return Kriging(X.to(device), Hartmann(6, negate=True)(X).log().to(device)).fit()


def unit_box(device: torch.device) -> Tensor:
    return torch.tensor([[0.0] * 6, [1.0] * 6], dtype=torch.float64, device=device)


def monte_carlo_choice(model: Kriging, bounds: Tensor, q: int, *, seed: int) -> Tensor:
    torch.manual_seed(seed)
    criterion = qLogExpectedImprovement(model, model.train_Y.max())
    return optimize_acqf(criterion, bounds, q, num_restarts=10, raw_samples=512)[0]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--models", type=int, default=10)
    args = parser.parse_args(argv)
    torch.set_num_threads(args.threads)
    models = [hartman_model(seed, args.device) for seed in range(args.models)]
    judges = [qAnalyticExpectedImprovement(m, m.train_Y.max(), num_points=16384) for m in models]
    bounds = unit_box(args.device)
    choosers: dict[str, Callable[..., Tensor]] = {BASELINE: monte_carlo_choice}
    choosers.update({f"`{choose.__name__}`": choose for choose in STRATEGIES.values()})

    print("| Strategy | Mean q-EI | Against BoTorch | Models at least as high | Seconds |")
    print("|---|---|---|---|---|")
    values = {}
    for name, choose in choosers.items():
        start = clock(args.device)
        batches = [choose(model, bounds, 6, seed=seed) for seed, model in enumerate(models)]
        seconds = (clock(args.device) - start) / len(models)
        with torch.no_grad():
            values[name] = torch.cat([judge(X) for judge, X in zip(judges, batches, strict=True)])
        mean, wins = values[name].mean(), (values[name] >= values[BASELINE]).sum()
        versus = f"{mean / values[BASELINE].mean() - 1:+.2%} | {wins} of {len(models)}"
        print(f"| {name} | {mean:.4f} | {' | ' if name == BASELINE else versus} | {seconds:.2f} |")


if __name__ == "__main__":
    main()
