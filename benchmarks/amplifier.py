"""Plain Monte Carlo runs of an amplifier config in ngspice, to check a study's answer against."""

import argparse
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from scipy.stats import binomtest

from seqdesign_torch.config.build import Builder
from seqdesign_torch.config.loading import load
from seqdesign_torch.inputs.parsing import as_inputs
from seqdesign_torch.simulators.templates import fill

CONFIGS = Path(__file__).parents[1] / "configs"


def broken_limits(config, rows: list[dict]) -> np.ndarray:
    """`runs x limits` flags."""
    netlist, flags = (CONFIGS / "amplifier.cir").read_text(), []
    with tempfile.TemporaryDirectory() as folder:
        for row in rows:
            Path(folder, "run.cir").write_text(fill(netlist, {k: repr(x) for k, x in row.items()}))
            text = subprocess.check_output(["ngspice", "-b", "run.cir"], cwd=folder, text=True)
            y = {k: float(re.search(x.pattern, text)[1]) for k, x in config.outputs.items()}
            flags.append(
                [
                    not (x.low or -np.inf) <= y[k] <= (x.high or np.inf)
                    for k, x in config.limits.items()
                ]
            )
    return np.array(flags)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=10_000)
    arguments = parser.parse_args()
    config, rng = load(CONFIGS / "amplifier.toml"), np.random.default_rng(0)
    inputs = as_inputs(Builder(config, CONFIGS).inputs())
    X = inputs.normal_space(rng.standard_normal((arguments.runs, inputs.dim)))
    flags = broken_limits(config, [dict(zip(inputs.names, x, strict=True)) for x in X.tolist()])
    for name, broken in zip([*config.limits, "any"], [*flags.T, flags.any(1)], strict=True):
        low, high = binomtest(int(broken.sum()), len(broken)).proportion_ci()
        print(f"{name}: {broken.sum()} of {len(broken)}, 95% interval {low:.4f} to {high:.4f}")


if __name__ == "__main__":
    main()
