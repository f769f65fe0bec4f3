"""Draws docs/images/quantile.png: python benchmarks/readme_picture.py"""

import io
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

from seqdesign_torch import Quantile, Result, Study
from seqdesign_torch.plots import plot_convergence, plot_design
from seqdesign_torch.problems import PROBLEMS

ALPHA, BUDGET = 0.85, 24
PICTURE = Path(__file__).parents[1] / "docs" / "images" / "quantile.png"


def draw(result: Result, truth: float) -> None:
    figure = Figure(figsize=(10.5, 4.5), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[1, 1.05], gridspec_kw={"wspace": 0.07})
    plot_design(result, ax=left).set_title("The runs gather on the quantile's contour")
    plot_convergence(result, truth=truth, ax=right).set_title(
        f"{result.estimate:.1f} after {result.runs} runs; Branin's true value is {truth:.1f}"
    )
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=150)
    # A palette makes the file much smaller.
    Image.open(buffer).convert("RGB").quantize(256).save(PICTURE, optimize=True)


def main() -> None:
    branin = PROBLEMS["branin"]
    result = Study(Quantile(ALPHA), branin.inputs, n_init=7, seed=0).run(branin, BUDGET)
    print(result)
    draw(result, branin.quantiles(ALPHA)[0])


if __name__ == "__main__":
    main()
