"""The one table that sums up replications."""

from collections.abc import Sequence
from statistics import fmean, median

from ..config.replications import Replicate, Row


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
