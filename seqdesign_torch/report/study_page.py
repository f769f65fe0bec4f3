"""A study's report: one page that can be handed on."""

import math
import os
from collections.abc import Iterator
from datetime import date
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from ..inputs.columns import Columns
from ..inputs.distributions import Inputs
from ..inputs.joint import MultivariateNormal, Table
from ..study.listing import run_table
from ..study.result import Result
from ..tables.numbers import side_of
from . import html


def write_report(
    result: Result,
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    simulator: str | None = None,
) -> Path:
    """Write the answer, its warnings, pictures, set-up and runs as one HTML file.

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
        html.listing([f"Warning: {warning}" for warning in result.warnings], "warnings"),
        html.listing(result._lines, "lines"),
        "<div class=pictures>",
        *pictures(result),
        "</div>",
        html.element("h2", "The set-up"),
        *_inputs(result),
        html.listing(list(_facts(result, simulator)), "lines"),
        f"<details>{html.element('summary', f'All {len(result._behind.runs)} runs')}",
        _runs(result),
        "</details>",
    ]
    return html.write_page(title or result.label, parts, Path(path))


def _rounded(value: float, spread: float, least: int = 3) -> float:
    """To about a thousandth of the spread of such values, and to `least` digits or more."""
    digits = math.ceil(math.log10(abs(value) / spread)) + 3 if value and spread > 0 else 6
    return float(f"{value:.{min(max(digits, least), 12)}g}")


def _written(value: float) -> str:
    return f"{value:,.12g}" if 1e-4 <= abs(value) < 1e9 else f"{value:.12g}"


def _summary(inputs: Inputs, column: int, sample: np.ndarray) -> list[Any]:
    """Its name, mean and standard deviation, and the ends that it has."""
    if (levels := inputs.levels) and levels.column == column:
        name, columns = inputs.names[column], Columns.of(inputs)
        values = (columns.written([x], [name])[name] for x in levels.values)
        words = (f"{x} at a cost of {cost:g}" for x, cost in zip(values, levels.costs, strict=True))
        return [f"fidelity: {', '.join(words)}", None, None, None, None]
    if (labels := inputs.labels.get(inputs.names[column])) is not None:
        shares = np.bincount(sample.astype(int), minlength=len(labels)) / len(sample)
        words = (f"{label} ({share:.0%})" for label, share in zip(labels, shares, strict=True))
        return [", ".join(words), None, None, None, None]
    if not np.ptp(sample):
        return ["fixed", float(sample[0]), None, None, None]
    family = "normal" if isinstance(inputs.base, MultivariateNormal) else "joint"
    ends = [math.inf] * 2
    if inputs.marginals:
        marginal = inputs.marginals[column]
        family = marginal.family or ("in steps" if marginal.grid[1] else "listed values")
        ends = list(marginal.support)
    elif isinstance(inputs, Table):
        family, ends = f"{len(inputs.rows):,} observed rows", inputs.bounds[:, column].tolist()
    # The moments are those of a sample, so their later digits mean nothing.
    mean, sd = float(sample.mean()), float(sample.std())
    moments = _rounded(mean * (abs(mean) > 0.002 * sd), 10 * sd), _rounded(sd, 10 * sd)
    return [family, *moments, *(_rounded(x, sd, 6) if math.isfinite(x) else None for x in ends)]


def _inputs(result: Result) -> Iterator[str]:
    inputs = result._behind.nominal
    sample = inputs.sample(2**16, np.random.default_rng(0)).numpy().T
    rows = (
        [result._heading(name), *_summary(inputs, i, sample[i])]
        for i, name in enumerate(inputs.names)
    )
    yield html.table(
        [["Input", "Distribution", "Mean", "Standard deviation", "From", "To"], *rows], _written
    )
    if inputs.constraints is not None:
        words = "; ".join(dict.fromkeys(x.words for x in inputs.constraints.each))
        yield html.element("p", f"Only the cases count that meet these constraints: {words}.")
    if not inputs.is_independent:
        varied = np.flatnonzero(np.ptp(sample, axis=1)).tolist()
        pairs = combinations([i for i in varied if i not in inputs.categories], 2)
        words = "; ".join(
            f"{inputs.names[i]} and {inputs.names[j]}, {r:.2f}"
            for i, j in pairs
            if abs(r := np.corrcoef(sample[i], sample[j])[0, 1]) > 0.05
        )
        yield html.element("p", f"The inputs are dependent. Correlations: {words or 'all small'}.")


def _facts(result: Result, simulator: str | None) -> Iterator[str]:
    behind = result._behind
    yield from behind.goal.conditions_in_words(behind.inputs)
    yield f"Simulator: {simulator or ', '.join(behind.simulator) or 'not recorded'}"
    yield f"Report written on {date.today().isoformat()} by seqdesign-torch {__version__}"
    yield f"Seed: {behind.settings['seed']}"


def _runs(result: Result) -> str:
    behind = result._behind
    header, *rows = run_table(
        behind.runs, {}, Columns.of(behind.inputs), behind.outputs, None, behind.seeds, curves=False
    )
    for i, column in enumerate(zip(*rows, strict=True)):
        numbers = [x for x in column if isinstance(x, float)]
        if numbers and header[i] not in behind.inputs.labels:
            # Between the quartiles, since a sentinel would cost the other runs all their digits.
            spread = float(np.subtract(*np.percentile(numbers, [75, 25])))
            for row in (row for row in rows if row[i] is not None):
                row[i] = repr(row[i]) if side_of(row[i]) else _rounded(row[i], spread, 4)
    own = {*behind.inputs.names, *behind.outputs.names}
    header = [result._heading(name) if name in own else name.title() for name in header]
    return html.table([header, *rows], _written)
