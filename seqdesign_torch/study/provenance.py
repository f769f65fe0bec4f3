"""Which simulator made each run, and what a study does when it changes."""

import logging
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import UserError, retract_command, runs_named, spans
from ..inputs.naming import listed
from ..journal.recorder import Recorder
from ..journal.records import simulator_record
from ..journal.replay import Replay
from ..simulators.base import Identity, Outcome, Setting
from ..tables.curves import are_close

LOG = logging.getLogger("seqdesign_torch")


def reconcile(simulator: Any, recorder: Recorder, setting: Setting) -> bool:
    """Stage the simulator, with what must be read again. Returns whether any run is affected."""
    known = recorder.known
    if not hasattr(simulator, "_identity"):
        return False
    identity: Identity = simulator._identity(setting.outputs)
    if identity == known.simulator:
        return False
    corrected = _read_again(simulator, identity, known, setting)
    recorder.stage(simulator_record(identity, corrected))
    if corrected:
        LOG.info("The outputs of %s were read again from their folders.", runs_named(corrected))
    return bool(corrected or outdated(known))


def outdated(known: Replay) -> list[int]:
    """The runs with outputs from an earlier simulator, which have not been accepted."""
    now = known.simulator and known.simulator.parts
    return [number for number, run in known.runs.items() if run.y and run.simulator != now]


def simulator_warnings(known: Replay) -> list[str]:
    numbers = outdated(known)
    if not numbers or known.simulator is None:
        return []
    now, earlier = known.simulator.parts, [known.runs[n].simulator or {} for n in numbers]
    changed = [part for part in now if any(then.get(part) != now[part] for then in earlier)]
    later = [n for n in (*known.runs, *known.pending) if n > max(numbers)]
    unbroken = len(spans(numbers)) == 1
    listing = f"range({min(numbers)}, {max(numbers) + 1})" if unbroken else sorted(numbers)
    return [
        f"The simulator changed at run {min(later, default=known.next_number)} "
        f"({listed(changed) or 'its files'}), and the answer still uses "
        f"{runs_named(numbers)} from before. If the change alters their outputs, retract them: "
        f"`{retract_command(numbers)}` or study.retract({listing}). If not, accept them: "
        "`seqdesign accept CONFIG` or study.accept()."
    ]


def _read_again(
    program: Any, identity: Identity, known: Replay, setting: Setting
) -> dict[int, Outcome]:
    """The runs whose outputs differ when they are read in the new way."""
    before: Mapping[str, Any] = known.simulator.reads if known.simulator else {}
    names = [name for name, source in identity.reads.items() if before.get(name) != source]
    if not names:
        return {}
    corrected, gone, altered = {}, [], set()
    for number, run in known.runs.items():
        found = None if run.told else program._read_again(number, run.x, setting)
        if found is None:
            # With no record of how it was read, an output that is there is taken to be right.
            uncertain = any(name in before or name not in run.y for name in names)
            if run.y and uncertain and not run.told:
                gone.append(number)
            continue
        y = {name: x for name, x in run.y.items() if name not in names}
        y |= {name: x for name, x in found.y.items() if name in names}
        if y != run.y:
            corrected[number] = Outcome(y, found.cause)
            altered |= {
                k
                for k, x in run.y.items()
                if not are_close(x, y.get(k, math.nan), 1e-9 * np.abs(x))
            }
    gone += [n for n, run in known.runs.items() if run.told and altered & run.y.keys()]
    if gone:
        raise UserError(
            f"How {listed(names)} is read has changed, or it is new, so the earlier runs must be "
            f"read again. But there is no folder for {runs_named(gone)}. Restore the folders or "
            f"the earlier pattern; or retract those runs (`{retract_command(gone)}`); or start "
            "another study."
        )
    lost = [number for number, outcome in corrected.items() if known.runs[number].y]
    for name in altered:
        if not any(name in corrected.get(n, run).y for n, run in known.runs.items()):
            raise UserError(
                f"Read in the new way, no earlier run has {name}: {corrected[lost[0]].cause}. "
                "Correct the pattern; or if the program's text has changed too, retract those "
                f"runs (`{retract_command(lost)}`)."
            )
    return corrected
