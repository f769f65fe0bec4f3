"""How a study's inputs differ from those in its journal, and the record that lets it go on."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ..inputs.distributions import Inputs
from ..inputs.naming import listed
from .file import Record, as_stored
from .replay import Replay, as_point


def inputs_header(inputs: Inputs) -> Record:
    """The fields of a journal's header that are about the inputs."""
    header = {"names": inputs.names, "inputs": inputs.describe(), "categories": inputs.labels}
    return as_stored(header)


def _by_input(identity: Record) -> dict[str, Any] | None:
    """None for a joint distribution or a table."""
    names, each = identity["names"], identity["law"]
    each = each.get("marginals") if isinstance(each, dict) else each
    if not (isinstance(each, list) and len(each) == len(names)):
        return None
    return dict(zip(names, each, strict=True)) if all(isinstance(x, list) for x in each) else None


def _range(identity: Sequence[Any]) -> str:
    if identity[0] == "value":
        return f"{identity[1]:.12g}"
    return "" if isinstance(identity[0], str) else f"{identity[0]:.6g} to {identity[1]:.6g}"


def _distributions(old: Record, new: Record) -> Iterator[str]:
    before, after = _by_input(old["inputs"]), _by_input(new["inputs"])
    laws = [header["inputs"]["law"] for header in (old, new)]
    if before is None or after is None:
        if laws[0] != laws[1]:
            yield "their distribution or table has changed"
        return
    for name in (name for name in after if after[name] != before.get(name, after[name])):
        was, now = (header["categories"].get(name, ()) for header in (old, new))
        ranges = _range(before[name]), _range(after[name])
        if before[name][0] == after[name][0] == "levels":
            yield f"the levels of {name}, or which is the dearest, have changed"
        elif was and now and was != now:
            yield f"the categories of {name} were {listed(was)}, and are now {listed(now)}"
        else:
            ends = " (it was {}, and is now {})".format(*ranges)
            shown = ends if all(ranges) and ranges[0] != ranges[1] else ""
            yield f"the range or distribution of {name} has changed{shown}"
    first, second = (x.get("correlation") if isinstance(x, dict) else None for x in laws)
    if first != second and old["names"] == new["names"]:
        yield "their correlation has changed"


def changes(old: Record, new: Record) -> list[str]:
    """In words. The headers' fingerprints would mean nothing to the user."""
    said = list(_distributions(old, new))
    if old["names"] != new["names"]:
        said.insert(0, f"names was {old['names']!r:.200} and is now {new['names']!r:.200}")
    was, now = ({*header["inputs"].get("constraints", ())} for header in (old, new))
    functions = [{x for x in each if " " in x} for each in (was - now, now - was)]
    if all(functions):
        said.append("a constraint given as a function has changed")
        was, now = was - functions[0], now - functions[1]
    for own, others, verb in ((now, was, "is new"), (was, now, "is gone")):
        words = ("given as a function" if " " in x else f"{x:.200}" for x in sorted(own - others))
        said += [f"the constraint {x} {verb}" for x in words]
    return said


def _earlier(known: Replay, inputs: Inputs) -> Mapping[str, Any]:
    """The value that each new input had in the runs so far."""
    own = dict(zip(inputs.names, inputs.marginals, strict=False))
    found: dict[str, Any] = {}
    for name in (name for name in inputs.names if name not in known.header["names"]):
        found[name] = own[name].earlier if name in own else None
        if found[name] is None and not (name in own and own[name].costs):
            found[name] = inputs.constants.get(name)
        if found[name] is None:
            raise ValueError(
                f"amend needs the value that the new input {name} had in the earlier runs. Give "
                f"it as 'earlier' among the settings of {name}, beside low and high or values."
            )
    return found


def amend_record(known: Replay, inputs: Inputs) -> Record | None:
    """None if there is nothing to amend."""
    old, new = known.header, inputs_header(inputs)
    if not known.size or all(old[key] == value for key, value in new.items()):
        return None
    for name in (name for name in old["names"] if name not in inputs.names):
        raise ValueError(
            f"amend cannot drop or rename the input {name}, on which the earlier runs depend. Keep "
            'it; to hold it, give it {"value": ...}.'
        )
    earlier = _earlier(known, inputs)
    for number, x in {**known.pending, **{n: run.x for n, run in known.runs.items()}}.items():
        try:
            point = inputs.bounds.new_tensor(as_point({**earlier, **known.by_name(x)}, new))
        except ValueError as error:
            raise ValueError(
                f"amend cannot place run {number}: {error} Keep that value among the input's "
                "values; with a weight of 0 it is not run again."
            ) from None
        if inputs.levels and not inputs.levels.holds(point):
            raise ValueError(
                f"amend cannot place run {number}: {inputs.no_level(point)}. Make that a level too."
            )
    said = changes(old, new) + [f"{k} was {x} in the earlier runs" for k, x in earlier.items()]
    return {"event": "amend", **new, "earlier": earlier, "changes": said}
