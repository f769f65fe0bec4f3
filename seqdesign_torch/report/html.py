"""The parts of a page that needs no other file. All text is escaped here."""

import base64
import io
from collections.abc import Callable, Iterable, Sequence
from html import escape
from pathlib import Path
from typing import Any

from .. import __version__
from ..errors import StudyWarning, warn
from ..tables.files import write_whole

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2733; background: #fff;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.1rem; font-weight: 600; color: #5b6773 }
h2 { font-size: 1.25rem; margin: 2rem 0 .5rem; break-after: avoid }
h3 { font-size: 1rem; margin: 0 }
.answer { font-size: 1.45rem; line-height: 1.35; font-weight: 600; margin: .5rem 0 1rem }
.warnings, .lines { list-style: none; padding: .6rem 1rem; border-left: 4px solid #c5ccd3 }
.warnings { background: #fdf1e6; border-color: #e8710a }
.warnings li + li { margin-top: .5rem }
.pictures { display: grid; gap: 1.5rem 2rem; margin-top: 2rem;
            grid-template-columns: repeat(auto-fit, minmax(min(100%, 20rem), 1fr)) }
@media (min-width: 44rem) { .pictures { grid-template-columns: 1fr 1fr } }
figure { margin: 0; break-inside: avoid }
figcaption p { margin: .1rem 0 .4rem; font-size: .9rem; color: #5b6773 }
img { width: 100%; max-width: 44rem }
.table { overflow-x: auto; margin: .6rem 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: .9rem }
th, td { padding: .15rem .7rem; text-align: right; border-bottom: 1px solid #ddd;
         overflow-wrap: normal }
.text { text-align: left }
tr { break-inside: avoid }
summary { cursor: pointer; font-size: 1.25rem; font-weight: 700; margin-top: 2rem }
footer { margin-top: 2rem; color: #5b6773; font-size: .85rem }
@media print {
  body { margin: 0; font-size: 11pt }
  .pictures { grid-template-columns: 1fr 1fr }
  h2, summary { break-after: avoid }
  .table { overflow: visible; break-inside: avoid }
  details .table { break-inside: auto }
  th, td { padding: .1rem .35rem; font-size: 8pt }
  details:not([open]) { display: none }
}
"""


def element(tag: str, text: str, style: str = "") -> str:
    return f"<{tag}{f' class={style}' if style else ''}>{escape(text)}</{tag}>"


def listing(items: Sequence[str], style: str) -> str:
    return f"<ul class={style}>{''.join(element('li', x) for x in items)}</ul>" if items else ""


def drawn(name: str, drawing: Callable[[Any], object], height: float = 3.9) -> bytes | None:
    """A PNG of what `drawing` puts on a figure, narrow enough for its text to read on a phone."""
    from matplotlib.figure import Figure

    buffer = io.BytesIO()
    try:
        figure = Figure(figsize=(5.2, height), layout="constrained")
        drawing(figure)
        figure.savefig(buffer, format="png", dpi=170)
    except Exception as error:  # the answer and the runs are worth having without a picture
        warn(f"the picture {name!r} is left out: {error}", StudyWarning)
        return None
    return buffer.getvalue()


def figure(title: str, caption: str, picture: bytes | None) -> str:
    if picture is None:
        return ""
    source = f"data:image/png;base64,{base64.b64encode(picture).decode()}"
    words = f"<figcaption>{element('h3', title)}{element('p', caption)}</figcaption>"
    return f'<figure>{words}<img alt="{escape(title)}" src="{source}"></figure>'


def table(
    rows: Iterable[Sequence[object]], number: Callable[[float], str] = "{:.6g}".format
) -> str:
    """Under a header."""
    header, *body = rows

    def text(value: object) -> str:
        return number(value) if isinstance(value, float) else "" if value is None else str(value)

    styles = [
        "text" if all(isinstance(row[i], str | None) for row in body) else ""
        for i in range(len(header))
    ]
    lines = [
        "".join(element(tag, text(value), styles[i]) for i, value in enumerate(row))
        for tag, row in [("th", header), *(("td", row) for row in body)]
    ]
    return (
        "<div class=table><table>\n" + "".join(f"<tr>{x}</tr>\n" for x in lines) + "</table></div>"
    )


def write_page(title: str, parts: Iterable[str], path: Path) -> Path:
    page = [
        '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"{element('title', title)}\n<style>{_STYLE}</style>\n</head>\n<body>",
        element("h1", title),
        *filter(None, parts),
        f"<footer>seqdesign-torch {__version__}</footer>\n</body>\n</html>\n",
    ]
    write_whole(path, "\n".join(page))
    return path
