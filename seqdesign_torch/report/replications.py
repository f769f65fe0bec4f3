"""The table that sums up replications, and its page and picture."""

from collections.abc import Sequence
from pathlib import Path
from statistics import fmean, median
from typing import Any

from ..config.replications import COLUMNS, Replicate, Row
from ..tables.files import write_whole
from ..tables.sheets import to_csv
from . import html


class Summary:
    """The finished studies, by variant."""

    def __init__(self, replicates: Sequence[Replicate]) -> None:
        self.planned = {r.variant.name: len(r.variant.seeds) for r in replicates}
        self.rows: dict[str, list[Row]] = {name: [] for name in self.planned}
        for replicate in replicates:
            if row := replicate.summary():
                self.rows[replicate.variant.name].append(row)
        self.finished = [row for rows in self.rows.values() for row in rows]
        # Errors and estimates cannot share a column or an axis.
        known = self.finished and all(row["error"] is not None for row in self.finished)
        self.measure = "error" if known else "estimate"

    @property
    def label(self) -> str:
        key = "error_label" if self.measure == "error" else "label"
        return "\n".join(dict.fromkeys(row[key] for row in self.finished))

    def values(self) -> dict[str, list[float]]:
        return {name: [r[self.measure] for r in rows] for name, rows in self.rows.items() if rows}

    def table(self) -> list[list[str]]:
        header = ["Variant", "Seeds", f"Mean {self.measure}", f"Median {self.measure}"]
        table = [[*header, "Coverage", "Median width", "Failed runs", "Mean seconds"]]
        digits = 3 if self.measure == "error" else 6
        for name, rows in self.rows.items():
            cells = ["-"] * 6
            if rows:
                values = [row[self.measure] for row in rows]
                held = [r["low"] <= r["truth"] <= r["high"] for r in rows if r["truth"] is not None]
                cells = [
                    f"{fmean(values):.{digits}g}",
                    f"{median(values):.{digits}g}",
                    f"{sum(held)}/{len(held)}" if held else "-",
                    f"{median(row['high'] - row['low'] for row in rows):.3g}",
                    str(sum(row["failed"] for row in rows)),
                    f"{fmean(row['seconds'] for row in rows):.1f}",
                ]
            table.append([name, f"{len(rows)}/{self.planned[name]}", *cells])
        return table

    def __str__(self) -> str:
        table = self.table()
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
            for row in table
        ]
        return "\n".join([self.label, *lines] if self.finished else lines)


def write_replications_report(summary: Summary, title: str, out: Path) -> Path:
    """Write summary.csv, summary.png and the page."""
    rows = [COLUMNS, *([row[key] for key in COLUMNS] for row in summary.finished)]
    write_whole(out / "summary.csv", to_csv(rows))

    def drawing(figure: Any) -> None:
        from .. import plots

        plots.plot_replications(summary.values(), summary.label, ax=figure.add_subplot())

    picture = html.drawn("Replications", drawing, max(3.0, 1.2 + 0.4 * len(summary.values())))
    if picture:
        (out / "summary.png").write_bytes(picture)
    caption = "Each dot is a study, the bar its variant's median and the band the middle half."
    parts = [
        html.element("h2", summary.label),
        html.table(summary.table()),
        html.figure("Replications", caption, picture),
        html.element("h2", "Studies"),
        html.table(rows),
    ]
    return html.write_page(title, parts, out / "report.html")
