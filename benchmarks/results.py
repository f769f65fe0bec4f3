"""Print the manual's tables, and draw its pictures, from the finished experiments."""

import argparse
from collections import defaultdict
from pathlib import Path
from statistics import geometric_mean, mean, median

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from seqdesign_torch.config.loading import default_out, load
from seqdesign_torch.config.replications import plan
from seqdesign_torch.plots import plot_replications
from seqdesign_torch.problems import PROBLEMS

ROOT = Path(__file__).parents[1]
EMULATION = ("franke", "hartman3", "friedman", "gramacy_lee", "otl_circuit", "piston")
# For each group: its configs by title, the statistic over seeds, and what the errors are.
GROUPS = {
    "quantile": (
        {
            "Branin 85%": "papers/quantile_branin_85",
            "Hartman 5%": "papers/quantile_hartman_05",
            "Hartman 97%": "papers/quantile_hartman_97",
            "Ackley 15%": "papers/quantile_ackley_15",
            "Ackley 97%": "papers/quantile_ackley_97",
        },
        mean,
        "Error, % of the range",
    ),
    "skewed": (
        {n: f"skewed/{n}" for n in ("oscillator", "flood", "borehole", "steel_column", "truss")},
        mean,
        "Error, % of the range",
    ),
    "batch": (
        {"Hartman 6": "papers/batch_hartman", "Rastrigin": "papers/batch_rastrigin"},
        median,
        "Regret",
    ),
    "integrated": (
        {
            "Branin product, maximum": "papers/integrated_branin_max",
            "Branin product, minimum": "papers/integrated_branin_min",
            "Log-Hartman 6": "papers/integrated_hartman",
        },
        median,
        "Gap, %",
    ),
    "emulation": ({name: f"papers/emulation_{name}" for name in EMULATION}, median, "RMSE"),
}
Studies = dict[str, list[dict]]


def config_path(name: str) -> Path:
    return ROOT / "configs" / f"{name}.toml"


def studies_of(name: str, folder: Path | None) -> Studies:
    by_variant, path = defaultdict(list), config_path(name)
    out = folder / path.stem if folder else default_out(path)
    for replicate in plan(load(path).variants, path.parent, out):
        if row := replicate.summary():
            by_variant[row["variant"]].append(row)
    return by_variant


def errors(rows: list[dict]) -> list[float]:
    return [row["error"] for row in rows]


def print_table(header: list[str], rows: list[list[str]]) -> None:
    print(f"\n| {' | '.join(header)} |\n{'|---' * len(header)}|")
    print("\n".join(f"| {' | '.join(row)} |" for row in rows))


def print_errors(cases: dict[str, Studies], statistic) -> None:
    def cell(rows: list[dict]) -> str:
        if not rows:
            return "not run"
        return f"{statistic(errors(rows)):.3g}" + f" ({len(rows)})" * (len(rows) != 10)

    variants = dict.fromkeys(variant for studies in cases.values() for variant in studies)
    rows = [[v, *(cell(studies.get(v, [])) for studies in cases.values())] for v in variants]
    print_table(["", *cases], rows)


def print_ratios(cases: dict[str, Studies]) -> None:
    """Each emulation variant against the Latin hypercube under the same model."""
    rows = []
    for variant in next(iter(cases.values())):
        rival = "Latin hypercube" + ", paper's model" * (not variant.startswith("default"))
        both_ran = all(variant in s and rival in s for s in cases.values())
        if both_ran and not variant.startswith("Latin"):
            ratios = [median(errors(s[variant])) / median(errors(s[rival])) for s in cases.values()]
            rows.append([variant, *(f"{x:.2f}" for x in (*ratios, geometric_mean(ratios)))])
    print_table(["", *cases, "Geometric mean"], rows)


def interval_row(group: str, title: str, name: str, rows: list[dict]) -> list[str]:
    """Widths and misses are in the unit of the group's errors; an emulator's in % of its RMSE."""

    def unit(row: dict) -> float:
        if group in ("quantile", "skewed"):
            problem = load(config_path(name)).variants[0].config.simulator.problem
            low, high = PROBLEMS[problem].quantiles(0.05, 0.95)
            return (high - low) / 100
        return 1.0 if group == "batch" else abs(row["truth"]) / 100

    width = median((row["high"] - row["low"]) / unit(row) for row in rows)
    miss = median(abs(row["estimate"] - row["truth"]) / unit(row) for row in rows)
    return [group, title, f"{held(rows)} of {len(rows)}", f"{width:.3g}", f"{miss:.3g}"]


def held(rows: list[dict]) -> int:
    return sum(row["low"] <= row["truth"] <= row["high"] for row in rows)


def draw(group: str, cases: dict[str, Studies], label: str) -> None:
    columns = min(len(cases), 3)
    lines, variants = -(-len(cases) // columns), max(map(len, cases.values()))
    figure = Figure(figsize=(4.6 * columns, lines * (1.5 + 0.27 * variants)), layout="constrained")
    for i, (title, studies) in enumerate(cases.items()):
        ax = figure.add_subplot(lines, columns, i + 1)
        plot_replications({v: errors(rows) for v, rows in studies.items()}, label, ax=ax)
        ax.set_title(title)
        ax.get_legend().remove()
        ax.tick_params(labelleft=i % columns == 0)
        if ax.get_xscale() == "log":
            ax.xaxis.set_major_locator(LogLocator(numticks=5))
    figure.savefig(ROOT / "docs" / "images" / f"results_{group}.png", dpi=75)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=Path, help="holds each config's --out, under its name")
    folder = parser.parse_args().studies
    intervals, defaults = [], []
    for group, (names, statistic, label) in GROUPS.items():
        cases = {title: s for title, name in names.items() if (s := studies_of(name, folder))}
        if not cases:
            continue
        print(f"\n## {group}: {statistic.__name__} of {label}")
        print_errors(cases, statistic)
        if group == "emulation":
            print_ratios(cases)
        draw(group, cases, label)
        for title, studies in cases.items():
            if rows := studies.get("default"):
                intervals.append(interval_row(group, title, names[title], rows))
                defaults += rows
    print(f"\n## intervals: {held(defaults)} of {len(defaults)} hold the truth")
    print(f"{sum(bool(row['warnings']) for row in defaults)} of them warn")
    print_table(["Goal", "Problem", "Held", "Median width", "Median miss"], intervals)


if __name__ == "__main__":
    main()
