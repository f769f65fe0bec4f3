"""From a config to the library's objects. Torch is imported only inside the functions."""

import hashlib
import json
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import UserError, blame, suggest
from ..simulators.file_function import FileFunction
from ..simulators.program import JOURNAL, Program
from ..tables.files import read_bytes
from ..tables.sheets import read_sheet
from .laws import JointNormal, JointPoints, Law, Observed, Points
from .schema import Config

if TYPE_CHECKING:
    from ..study.study import Study


@dataclass
class Builder:
    """A config, and the folder that its paths are relative to."""

    config: Config
    base: Path
    local: bool = True  # whether the runs are made on this machine

    def study(self, out: Path | None, seed: int | None = None) -> "Study":
        """The study whose journal is in `out`; without one, it only checks the config."""
        inputs, goal, model = self.inputs(), self.goal(), self.model()
        from ..study.study import Study

        return Study(
            goal,
            inputs,
            n_init=self.config.n_init,
            seed=self.config.seed if seed is None else seed,
            path=out and out / JOURNAL,
            device=self.config.device,
            model=model,
        )

    @property
    def problem(self) -> Any:
        name = self.config.problem
        if name is None:
            return None
        from ..problems import PROBLEMS

        if name not in PROBLEMS:
            raise UserError(f"simulator.problem: {name!r} is unknown. {suggest(name, PROBLEMS)}")
        return PROBLEMS[name]

    @cached_property
    def _observed(self) -> tuple[list[str], list[list[float]]]:
        assert isinstance(self.config.inputs, Observed)
        return self._read(self.config.inputs, "inputs.table")

    def _read(self, section: Observed, key: str) -> tuple[list[str], list[list[float]]]:
        with blame(key):
            sheet = read_sheet(self.base / section.table, section.names, section.decimal)
            if not sheet.rows:
                raise UserError(f"{sheet.path} has no rows below its header.")
            try:
                return sheet.names, sheet.values()
            except UserError as error:
                hint = "" if section.names else " To leave out a column, list the others in names."
                raise UserError(f"{error}{hint}") from None

    @cached_property
    def names(self) -> list[str]:
        section = self.config.inputs
        if section is None:
            return _names_of(self.problem)
        if isinstance(section, Observed):
            return self._observed[0]
        return section.names if isinstance(section, JointNormal) else list(section)

    def inputs(self) -> Any:
        section = self.config.inputs
        if section is None:
            return self.problem.inputs
        # A problem reads its columns by position, so its own names in another order would mislead.
        if self.problem is not None:
            own = _names_of(self.problem)
            if len(own) != len(self.names) or (own != self.names and set(own) == set(self.names)):
                raise UserError(f"inputs: {self.config.problem} takes, in order: {', '.join(own)}.")
        if isinstance(section, dict):
            return {name: _marginal(law, f"inputs.{name}") for name, law in section.items()}
        names = self.names
        from ..inputs.laws import MultivariateNormal, Table

        with blame("inputs"):
            if isinstance(section, JointNormal):
                return MultivariateNormal(section.mean, section.covariance, names)
            return Table(self._observed[1], names)

    def widths(self) -> list[float]:
        """The range that is searched, for each input."""
        from ..inputs.space import as_inputs

        low, high = as_inputs(self.inputs()).bounds
        return (high - low).tolist()

    def goal(self) -> Any:
        section = self.config.goal
        options = section.given("kind", "environment", "num_nodes")
        if section.kind in ("minimize", "maximize"):
            options["environment"] = self._environment()
        import seqdesign_torch

        goal = getattr(seqdesign_torch, section.kind.capitalize())
        if section.criterion is not None and section.criterion not in goal.CRITERIA:
            hint = suggest(section.criterion, goal.CRITERIA)
            raise UserError(f"goal.criterion: {section.criterion!r} is unknown. {hint}")
        with blame("goal"):
            return goal(**options)

    def _environment(self) -> Any:
        section, key = self.config.goal.environment, "goal.environment"
        if section is None:
            return self.problem.environment if self.problem is not None else None
        weights = None
        if isinstance(section, Observed):
            names, points = self._read(section, f"{key}.table")
            if names[-1].casefold() == "weight" and names[-1] not in self.names:
                weights = [row.pop() for row in points]
                names = names[:-1]
        elif isinstance(section, JointPoints):
            names, points, weights = section.names, section.points, section.weights
        else:
            names = list(section)
        for name in names:
            if name not in self.names:
                raise UserError(f"{key}: {name!r} is not in [inputs]. {suggest(name, self.names)}")
        from ..inputs.environment import Environment

        if not isinstance(section, dict):
            with blame(key):
                return Environment(names, points, weights)
        laws = {name: _environmental(law, f"{key}.{name}") for name, law in section.items()}
        nodes = self.config.goal.num_nodes
        with blame(key):
            return Environment.independent(laws, **({"num_nodes": nodes} if nodes else {}))

    def model(self) -> Any:
        section = self.config.model
        if not section.model_fields_set:
            return None
        from ..models.fitting import KrigingFitter, fit_single_task_gp

        if section.kind == "single_task_gp":
            return fit_single_task_gp
        with blame("model"):
            return KrigingFitter(**section.given("kind"))

    def simulator(self, out: Path) -> Any:
        """The simulator of `run`, once all that would fail at its first run is refused."""
        section = self.config.simulator
        if self.config.budget is None:
            raise UserError("budget: is missing; give the number of runs at the top of the file.")
        if section is None:
            raise UserError(
                "simulator: is missing. Add [simulator] with a command, a function or a problem, "
                "or do the runs yourself with `seqdesign ask` and `seqdesign tell`."
            )
        if section.function:
            return FileFunction(section.function, self.base)
        if section.problem:
            return self.problem
        names = self.names
        with blame("simulator", "."):
            program = Program(**section.given(), folder=out / "runs", base=self.base)
            program._check(names, self.local)
        return program

    def fingerprint(self, name: str) -> str:
        """Changes with the settings and the files they name, but not with the budget or seed."""
        config = self.config
        settings = config.model_dump(exclude_defaults=True, exclude={"budget", "seed"})
        order = list(config.inputs) if isinstance(config.inputs, dict) else []
        digest = hashlib.sha256(json.dumps([name, settings, order], sort_keys=True).encode())
        tables = (config.inputs, config.goal.environment)
        files = [table.table for table in tables if isinstance(table, Observed)]
        if section := config.simulator:
            files += section.template
            files += [section.function.rpartition(":")[0]] if section.function else []
        for file in files:
            digest.update(read_bytes(self.base / file))
        return digest.hexdigest()[:8]


def _names_of(problem: Any) -> list[str]:
    from ..inputs.space import as_inputs

    return list(as_inputs(problem.inputs).names)


def _marginal(law: Law, key: str) -> Any:
    with blame(key):
        return law.build()


def _environmental(law: Law | Points, key: str) -> Any:
    if isinstance(law, Points):
        return law.points, law.weights
    if law.values is not None:
        return law.values, law.weights
    return _marginal(law, key)
