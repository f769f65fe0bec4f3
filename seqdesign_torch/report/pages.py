"""One self-contained HTML page for a study or for replications."""

import base64
import io
import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import is_dataclass
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .. import __version__
from ..config.replications import COLUMNS
from ..tables.files import write_whole
from ..tables.sheets import to_csv
from .summary import Summary

if TYPE_CHECKING:
    from ..study.result import Result

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
pre { font: inherit; font-size: 1.1rem; white-space: pre-wrap; background: #f3f5f7; padding: 1rem }
img { max-width: 100%; width: 30rem; vertical-align: top }
img:only-of-type { width: 44rem }
div { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: .9rem }
th, td { padding: .15rem .7rem; text-align: right; border-bottom: 1px solid #ddd }
footer { margin-top: 2rem; color: #666; font-size: .85rem }
"""


def study_json(result: "Result") -> dict[str, Any]:
    return {
        "label": result.label,
        "output": result.output,
        "estimate": result.estimate,
        "interval": list(result.interval),
        "best_x": None if result.best_x is None else result.best_x.tolist(),
        "best_names": result.best_names,
        "runs": result.runs,
        "failed": result.failed,
        "warnings": result.warnings,
        "details": {name: _plain(value) for name, value in result.details.items()},
    }


def _plain(value: Any) -> Any:
    """As strict JSON can hold it."""
    if is_dataclass(value):
        value = vars(value)
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_study_report(result: "Result", title: str, out: Path) -> Path:
    from .. import plots

    drawings = {"Convergence": lambda ax: plots.plot_convergence(result, ax=ax)}
    if len(result.names) <= 2:
        drawings["Design"] = lambda ax: plots.plot_design(result, ax=ax)
    drawings["Leave-one-out check"] = lambda ax: plots.plot_leave_one_out(result.model, ax=ax)
    runs = zip(result.numbers, result.X.tolist(), result.Y.tolist(), strict=True)
    rows = ([n, *x, *(None if math.isnan(value) else value for value in y)] for n, x, y in runs)
    header = ["Run", *map(result._heading, result.names)]
    outputs = map(result._heading, result.outputs or ["y"])
    parts = [
        f"<pre>{escape(str(result))}</pre>",
        *(_image(name, _draw(name, drawing)) for name, drawing in drawings.items()),
        _table("Runs, in order of finishing", [[*header, *outputs], *rows]),
    ]
    if result.failures:
        failures = ([failure.number, *failure.x, failure.cause] for failure in result.failures)
        parts.append(_table("Failed runs", [[*header, "Cause"], *failures]))
    return _write_page(title, parts, out)


def write_replications_report(summary: Summary, title: str, out: Path) -> Path:
    """Write summary.csv, summary.png and the page."""
    rows = [COLUMNS, *([row[key] for key in COLUMNS] for row in summary.finished)]
    write_whole(out / "summary.csv", to_csv(rows))

    def drawing(ax: Any) -> None:
        from .. import plots

        plots.plot_replications(summary.values(), summary.label, ax=ax)

    picture = _draw("Replications", drawing, height=max(3.0, 1.2 + 0.4 * len(summary.values())))
    if picture:
        (out / "summary.png").write_bytes(picture)
    parts = [
        _table(summary.label, summary.table()),
        _image("Replications", picture),
        _table("Studies", rows),
    ]
    return _write_page(title, parts, out)


def _draw(name: str, drawing: Callable[[Any], object], height: float = 4.4) -> bytes | None:
    from matplotlib.figure import Figure

    buffer = io.BytesIO()
    try:
        figure = Figure(figsize=(6.4, height), layout="constrained")
        drawing(figure.add_subplot())
        figure.savefig(buffer, format="png", dpi=130)
    except Exception as error:  # the answer and the runs are worth having without a picture
        warnings.warn(f"the picture {name!r} is left out: {error}", stacklevel=1)
        return None
    return buffer.getvalue()


def _image(name: str, picture: bytes | None) -> str:
    if picture is None:
        return ""
    return f'<img alt="{name}" src="data:image/png;base64,{base64.b64encode(picture).decode()}">'


def _table(title: str, rows: Iterable[Sequence[object]]) -> str:
    def cell(value: object) -> str:
        text = f"{value:.8g}" if isinstance(value, float) else "" if value is None else str(value)
        return escape(text)

    lines = []
    for index, row in enumerate(rows):
        tag = "td" if index else "th"
        lines.append("<tr>" + "".join(f"<{tag}>{cell(value)}</{tag}>" for value in row) + "</tr>")
    return "\n".join([f"<h2>{escape(title)}</h2>", "<div><table>", *lines, "</table></div>"])


def _write_page(title: str, parts: list[str], out: Path) -> Path:
    page = [
        '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>",
        f"<h1>{escape(title)}</h1>",
        *parts,
        f"<footer>seqdesign-torch {__version__}</footer>\n</body>\n</html>\n",
    ]
    write_whole(out / "report.html", "\n".join(page))
    return out / "report.html"
