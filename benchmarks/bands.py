"""How often the default model's own 95% bands hold, and what averaging models does to that.

The functions are BoTorch's, on which nothing here was tuned, at ten runs an input.
"""

import argparse
from statistics import geometric_mean, mean

import torch
from botorch import test_functions as functions
from scipy.stats import qmc

from seqdesign_torch import Emulate, KrigingFitter, Study, leave_one_out

FUNCTIONS = [
    functions.Ackley(dim=3),
    functions.Beale(),
    functions.Bukin(),
    functions.Cosine8(),
    functions.DixonPrice(dim=4),
    functions.DropWave(),
    functions.EggHolder(),
    functions.Griewank(dim=3),
    functions.HolderTable(),
    functions.Levy(dim=4),
    functions.Michalewicz(dim=2),
    functions.Powell(dim=4),
    functions.Rosenbrock(dim=3),
    functions.Shekel(),
    functions.SixHumpCamel(),
    functions.StyblinskiTang(dim=3),
    functions.ThreeHumpCamel(),
]
KERNELS = ["matern32", "matern52", "rbf", "anova_matern52", "anova_rbf", "quadratic_matern52"]


def averaged(models: list, X: torch.Tensor) -> tuple[torch.Tensor, ...]:
    """The mixture's mean and band, each model weighted by its inverse leave-one-out error."""
    errors = [(leave_one_out(m)[0] - m.train_targets).square().mean() for m in models]
    weights = (-torch.stack(errors).log()).softmax(0)
    each = [model.posterior(X[:, None]) for model in models]
    means = torch.stack([x.mean.flatten() for x in each])
    centre, variances = weights @ means, torch.stack([x.variance.flatten() for x in each])
    reach = 1.96 * (weights @ (variances + (means - centre).square())).sqrt()
    return centre, centre - reach, centre + reach


def bands(f, seed: int) -> dict[str, tuple[float, float]]:
    """For each way: the share of 2,000 points within the band, and the RMSE."""
    low, high = f.bounds.double()
    X, new = (
        low + (high - low) * torch.tensor(qmc.LatinHypercube(f.dim, seed=seed).random(n))
        for n in (10 * f.dim, 2000)
    )
    y, truth = f(X), f(new)
    chosen, others = KrigingFitter()(X, y), [KrigingFitter(kernel=k)(X, y) for k in KERNELS]
    ranked = sorted(others, key=lambda m: (leave_one_out(m)[0] - y).square().mean())
    study = Study(Emulate(), dict(zip("abcdefgh", f.bounds.T.tolist(), strict=False)), seed=seed)
    study.tell(X, y)
    found = study.result().predict(new)
    ways = {
        "The default model": averaged([chosen], new),
        "With its rival": averaged([chosen, others[-1]], new),
        "The three best kernels": averaged(ranked[:3], new),
        "All six": averaged(others, new),
        "A result's `predict`": (found.mean, found.low, found.high),
    }
    return {
        name: (
            float(((low <= truth) & (truth <= high)).double().mean()),
            float((centre - truth).square().mean().sqrt()),
        )
        for name, (centre, low, high) in ways.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 3), metavar=("FIRST", "END"))
    torch.set_num_threads(1)
    rows = [bands(f, seed) for seed in range(*parser.parse_args().seeds) for f in FUNCTIONS]
    print("| Band | Points held | RMSE, over the default's |")
    for name in rows[0]:
        ratio = geometric_mean(row[name][1] / row["The default model"][1] for row in rows)
        print(f"| {name} | {mean(row[name][0] for row in rows):.0%} | {ratio:.2f} |")


if __name__ == "__main__":
    main()
