"""A result as a notebook shows it."""

from collections.abc import Sequence
from html import escape

# Colours are left to the notebook, which may be dark. The classes keep $ from opening a formula.
_CARD = """<div class="tex2jax_ignore mathjax_ignore" style="max-width: 46em; padding: .7em 1em; \
border: 1px solid #8886; border-left: 4px solid #2468a8; border-radius: 4px; line-height: 1.5">
<div style="font-size: 1.1em; font-weight: 600; margin-bottom: .4em">{sentence}</div>
{warnings}<div style="opacity: .8">{lines}</div>
</div>"""
_WARNING = """<div style="margin-bottom: .4em; padding: .3em .6em; background: #e8710a22">\
<b>Warning:</b> {}</div>
"""


def card(sentence: str, lines: Sequence[str], warnings: Sequence[str]) -> str:
    return _CARD.format(
        sentence=escape(sentence),
        warnings="".join(_WARNING.format(escape(warning)) for warning in warnings),
        lines="<br>".join(map(escape, lines)),
    )
