"""A study's report: one page that can be handed on."""

import math
import os
from collections.abc import Iterator
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from ..inputs.laws import Independent, Inputs, MultivariateNormal, Table
from ..study.listing import run_table
from ..study.result import Result
from . import html


def write_report(
    result: Result,
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    simulator: str | None = None,
) -> Path:
    """Write the answer, its doubts, pictures, set-up and runs as one HTML file.

    Args:
        title: by default the result's `label`.
        simulator: what made the runs, in words.
    """
    from .pictures import pictures

    if not isinstance(result, Result):
        raise ValueError(
            f"result must be what study.result() gives; got a {type(result).__name__}."
        )
    parts = [
        html.element("p", result.sentence, "answer"),
        html.listing([f"Doubt: {warning}" for warning in result.warnings], "doubts"),
        html.listing(result._lines, "lines"),
        "<div class=pictures>",
        *pictures(result),
        "</div>",
        html.element("h2", "The set-up"),
        *_laws(result),
        html.listing(list(_facts(result, simulator)), "lines"),
        f"<details>{html.element('summary', f'All {len(result._behind.runs)} runs')}",
        _runs(result),
        "</details>",
    ]
    return html.write_page(title or result.label, parts, Path(path))


def _written(value: float, spread: float, least: int = 3) -> str:
    """To about a thousandth of the spread of such values."""
    if not (value and spread > 0):
        return f"{value:.6g}"
    digits = min(max(math.ceil(math.log10(abs(value) / spread)) + 3, least), 12)
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:,.12g}" if 1e-4 <= abs(rounded) < 1e9 else f"{rounded:.12g}"


def _law_rows(inputs: Inputs) -> Iterator[list[Any]]:
    """Each input's law, mean, standard deviation and the ends that it has."""
    for i, x in enumerate(inputs.typical.numpy().T):
        if isinstance(inputs, Independent):
            marginal = inputs.marginals[i]
            family = marginal.family or ("in steps" if marginal.grid[1] else "listed values")
            ends = [float(end) if math.isfinite(end) else None for end in marginal.support]
        elif isinstance(inputs, Table):
            family, ends = f"{len(inputs.rows):,} observed rows", inputs.bounds[:, i].tolist()
        else:
            family, ends = (
                "normal" if isinstance(inputs, MultivariateNormal) else "joint",
                [None] * 2,
            )
        # The moments are those of a sample, so their later digits mean nothing.
        mean, sd = _written(float(x.mean()), 10 * float(x.std())), float(f"{x.std():.2g}")
        mean = float(mean.replace(",", "")) * (abs(x.mean()) > 0.005 * sd)
        yield (
            ["fixed", float(x[0]), None, None, None] if not np.ptp(x) else [family, mean, sd, *ends]
        )


def _laws(result: Result) -> Iterator[str]:
    behind = result._behind
    rows = zip(map(result._heading, result.names), _law_rows(behind.inputs), strict=True)
    header = ["Input", "Law", "Mean", "Standard deviation", "From", "To"]
    yield html.table(
        [header, *([name, *row] for name, row in rows)], lambda x, _: _written(x, abs(x), 6)
    )
    if not behind.inputs.is_independent:
        matrix = np.corrcoef(behind.inputs.typical[:, behind.inputs.typical.std(0) > 0].numpy().T)
        names = [name for name in result.names if name not in behind.inputs.constants]
        pairs = zip(*np.nonzero(np.tril(np.abs(np.atleast_2d(matrix)) > 0.05, -1)), strict=True)
        words = "; ".join(f"{names[j]} and {names[i]}, {matrix[i, j]:.2f}" for i, j in pairs)
        yield html.element("p", f"The inputs are dependent. Correlations: {words or 'all small'}.")


def _facts(result: Result, simulator: str | None) -> Iterator[str]:
    behind = result._behind
    yield from behind.goal.conditions_in_words(behind.inputs)
    yield f"Simulator: {simulator or ', '.join(behind.simulator) or 'not recorded'}"
    yield f"Report written on {date.today().isoformat()} by seqdesign-torch {__version__}"
    yield f"Seed: {behind.settings['seed']}"


def _runs(result: Result) -> str:
    behind = result._behind
    header, *rows = run_table(behind.runs, {}, result.names, behind.outputs.names, None)
    columns = ([x for x in column if isinstance(x, float)] for column in zip(*rows, strict=True))
    spreads = [float(np.subtract(*np.percentile(x, [75, 25]))) if x else 0.0 for x in columns]
    header = [header[0].title(), *map(result._heading, header[1:-2]), *map(str.title, header[-2:])]
    return html.table([header, *rows], lambda x, column: _written(x, spreads[column], 4))
