"""The page, table and picture that sum up replications."""

from pathlib import Path
from typing import Any

from ..config.replications import COLUMNS
from ..tables.files import write_whole
from ..tables.sheets import to_csv
from . import html
from .summary import Summary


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
