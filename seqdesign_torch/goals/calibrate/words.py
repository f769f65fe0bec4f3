"""A calibration's answer in words."""

from collections.abc import Iterator, Sequence

from torch import Tensor

from ...errors import count
from ..base import Answer
from ..wording import Terms, briefly, percent

_MOST_IN_A_SENTENCE = 6


def _joined(names: Sequence[str]) -> str:
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"


def _each(best: Tensor, intervals: Tensor, terms: Terms) -> dict[str, tuple[str, str]]:
    """By name, each parameter's value and its interval; none for a category or a constant."""
    inputs, texts = terms.inputs, {}
    for name, x, (low, high) in zip(inputs.names, best.tolist(), intervals.tolist(), strict=True):
        if name in inputs.labels or name in inputs.whole:
            value, first, last = (str(inputs.written([k], [name])[name]) for k in (x, low, high))
        else:
            value, first, last = briefly(x, (low, high))
        unit = terms.unit(name)
        if name not in inputs.constants:
            texts[name] = value + unit, "" if name in inputs.labels else f"{first} to {last}{unit}"
    return texts


def _shares(answer: Answer, terms: Terms, name: str) -> str:
    column = answer.details["samples"][:, terms.inputs.names.index(name)].cpu().long()
    shares = (column.bincount() / len(column)).tolist()
    pairs = sorted(zip(shares, terms.inputs.labels[name], strict=False), key=lambda x: -x[0])
    return ", ".join(f"{label} {percent(share, 0)}" for share, label in pairs if share)


def _findings(answer: Answer) -> Iterator[str]:
    details = answer.details
    subject = "The measurements" if details["fits"] else "With such a misfit, the measurements"
    if details["undetermined"]:
        yield f"{subject} do not determine {_joined(details['undetermined'])}."
    for group in details["combinations"]:
        yield f"{subject} determine {_joined(group)} only in combination."
    if len(details["modes"]) > 1:
        yield f"There are {len(details['modes'])} separate solutions, which the intervals span."


def lines(answer: Answer, terms: Terms) -> list[str]:
    details = answer.details
    said = [f"Best fit, from {'a run' if details['best_is_a_run'] else 'the emulator'}:"]
    assert answer.best_x is not None
    for name, (value, ends) in _each(answer.best_x, details["parameter_intervals"], terms).items():
        rest = f"95% interval: {ends}" if ends else f"chances: {_shares(answer, terms, name)}"
        said.append(f"{name} = {value}; {rest}")
    if len(details["estimated_sd"]) < len(details["fitted"]):
        said.append(f"χ²: {details['chi2']:.4g} for {count(details['dof'], 'degree')} of freedom")
    for name, sd in details["estimated_sd"].items():
        said.append(f"Estimated error of {name}: {sd:.3g}{terms.unit(name)}")
    said += _findings(answer)
    for number, mode in enumerate(details["modes"] if len(details["modes"]) > 1 else (), 1):
        each = _each(mode.median, mode.intervals, terms).items()
        values = ", ".join(f"{name} {ends or value}" for name, (value, ends) in each)
        said.append(f"Solution {number}, with {percent(mode.share, 0)} of the posterior: {values}")
    return said


def sentence(answer: Answer, terms: Terms) -> str:
    details = answer.details
    assert answer.best_x is not None
    each = list(_each(answer.best_x, details["parameter_intervals"], terms).items())
    values = [f"{k} = {x} ({ends})" if ends else f"{k} = {x}" for k, (x, ends) in each]
    if len(values) > _MOST_IN_A_SENTENCE:
        values[_MOST_IN_A_SENTENCE - 1 :] = [f"{len(values) - _MOST_IN_A_SENTENCE + 1} more"]
    opening = "The measurements are best explained by"
    if not details["is_confirmed"]:
        opening = "The runs do not bear out a fit. They come nearest with"
    elif not details["fits"]:
        opening = "The model does not fit the measurements. It comes nearest with"
    return " ".join([f"{opening} {_joined(values)}, with 95% intervals.", *_findings(answer)])
