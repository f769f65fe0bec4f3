"""The pictures of a study's report, each with a title and a caption."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from matplotlib.figure import Figure

from .. import plots
from ..analysis.sensitivity import Sensitivity
from ..errors import StudyWarning
from ..study.result import Result
from . import html

# Of the goal's outputs, and of the inputs whose main effects are drawn.
_MOST_OUTPUTS, _MOST_EFFECTS = 4, 4


def _picture(title: str, caption: str, plot: Callable[..., Any], *what: Any, **how: Any) -> str:
    drawn = html.drawn(title, lambda figure: plot(*what, **how, ax=figure.add_subplot()))
    return html.figure(title, caption, drawn)


def _effects(result: Result, output: str, found: Sensitivity, figure: Figure) -> None:
    shares, _ = found._ranking
    order = shares.argsort(descending=True).tolist()[:_MOST_EFFECTS]
    columns = [i for i in order if i == order[0] or shares[i] > 0.01]
    first = None
    for place, column in enumerate(columns):
        shape = (len(columns) + 1) // 2, min(len(columns), 2)
        ax = figure.add_subplot(*shape, place + 1, sharey=first)
        plots.plot_main_effect(result, column, output=output, ax=ax)
        if ax.get_xscale() == "linear" and result.names[column] not in (result.categories or {}):
            ax.locator_params(axis="x", nbins=3)
        if place % 2:
            ax.set_ylabel("")
        first = first or ax


def _what_matters(result: Result, output: str, name: str) -> Iterator[str]:
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            found = result.sensitivity(output)
    except ValueError as error:
        yield html.element("p", f"The inputs are not ranked for the {name}. {error}")
        return
    caption = (
        f"Each input's share of the variance of the {name}, over the inputs' distributions and "
        "ranges. A long line means that the runs say little about it."
    )
    if found.shapley is not None:
        caption += " These are Shapley effects: dependent inputs share what they have in common."
    notes = "".join(f" {x.message}" for x in caught if issubclass(x.category, StudyWarning))
    yield _picture(
        f"What matters most to the {name}", caption + notes, plots.plot_sensitivity, found
    )
    title = f"How those inputs move the {name}"
    caption = f"The {name} against each of the leading inputs, averaged over all the others."
    yield html.figure(title, caption, html.drawn(title, partial(_effects, result, output, found)))


def _of_a_calibration(result: Result) -> Iterator[str]:
    caption = (
        "The measurements, each with two standard deviations of its error, over the best run and "
        "the 95% band of the posterior."
    )
    for name in sorted(result.fitted, key=lambda k: -len(result.fitted[k]))[:_MOST_OUTPUTS]:
        yield _picture(f"The fit to {name}", caption, plots.plot_fit, result, output=name)
    caption = "What the best fit leaves. A pattern means that the simulator lacks something."
    yield _picture("The residuals", caption, plots.plot_residuals, result)
    caption = (
        "Parameters that explain the measurements, and the best fit. A thin cloud is a combination "
        "that they determine; separate clouds are separate solutions."
    )
    yield _picture("The parameters in pairs", caption, plots.plot_pairs, result)


def _of_levels(result: Result) -> Iterator[str]:
    caption = (
        "Each run at the dearest level, against what a coarser one gives at the same place; hollow "
        "where that is interpolated. Points on any rising curve mean a useful level."
    )
    for output in list(result.levels[0].agreement)[:_MOST_OUTPUTS]:
        title = f"How well the levels agree on the {output if result.outputs else 'output'}"
        yield _picture(title, caption, plots.plot_levels, result, output=output)


def pictures(result: Result) -> Iterator[str]:
    yield from _of_the_answer(result)
    if "levels" in result.details:
        yield from _of_levels(result)


def _of_the_answer(result: Result) -> Iterator[str]:
    settling = (
        "The answer and its 95% interval as the runs came in. A flat end means that it has settled."
    )
    if "samples" in result.details:
        yield from _of_a_calibration(result)
        yield _picture("How the fit settled", settling, plots.plot_convergence, result)
        return
    behind, models = result._behind, list((result.models or {}).items())[:_MOST_OUTPUTS]
    where = behind.goal.cases(behind.inputs, behind.answer, 2)[2]
    names = {output: output if result.outputs else "output" for output, _ in models}
    for output, name in names.items():
        caption = f"The {name} {where}, as the model of the simulator predicts it."
        title = f"The spread of the {name}"
        yield _picture(title, caption, plots.plot_distribution, result, output=output)
    for output, name in names.items():
        yield from _what_matters(result, output, name)
    yield _picture("How the answer settled", settling, plots.plot_convergence, result)
    if len(result.names) - ("levels" in result.details) <= 2 and result.output not in (
        result.sizes or {}
    ):
        caption = "Every run, over the model's prediction."
        yield _picture("Where the runs went", caption, plots.plot_design, result)
    for output, model in models:
        caption = (
            "Each run, predicted from all the others. In a good model the points lie on the "
            "diagonal, and about one interval in twenty misses it."
        )
        title = f"How well the model predicts the {names[output]}"
        yield _picture(title, caption, plots.plot_leave_one_out, model)
